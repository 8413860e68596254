//! Rewriting a statement that was written for SQLite. It sees only this crate's own SQL, and never a caller's text.
//!
//! | Written | Becomes | Why |
//! |---|---|---|
//! | `?1` | `$1` | |
//! | `IFNULL`, `BLOB`, `json_each` | `COALESCE`, `BYTEA`, `each_number` | |
//! | `user` | `"user"` | It is a reserved word. |
//! | `INDEXED BY x`, `NOT INDEXED` | nothing | |
//! | `CROSS JOIN x ON` | `JOIN x ON` | The session's settings keep the order of the joins. |
//! | `CROSS JOIN entries e ON e.x = y.node` | a lateral subquery | Without statistics, the planner would read all entries for each step of a walk. |
//! | `+column` | `GREATEST(column)` | Both keep the column's index from being used. |
//! | `props ->> '$.x'` | `fields ->> 'x'` | |
//! | `type = x`, `type IN (x)` | `type_key = nocase(x)`, `type_key IN (nocase(x))` | The case of a type does not matter. |
//! | `BY type`, `CASE type` | `BY type_key`, `CASE type_key` | |

/// Returns the statement in PostgreSQL's dialect.
pub fn translate(statement: &str) -> String {
    rewrite(&split(statement))
}

/// A word, a parameter, a quoted text or a sign, and the spaces in front of it.
#[derive(Clone, Copy)]
struct Token<'a> {
    spaces: &'a str,
    text: &'a str,
}

fn split(statement: &str) -> Vec<Token<'_>> {
    let is_in_word = |character: char| character.is_alphanumeric() || "_.".contains(character);
    let mut tokens = Vec::new();
    let mut rest = statement;
    while let Some(start) = rest.find(|character: char| !character.is_whitespace()) {
        let (spaces, from_token) = rest.split_at(start);
        let mut characters = from_token.chars();
        let first = characters.next().unwrap_or_default();
        let after_first = characters.as_str();
        let further_bytes = match first {
            '\'' | '"' => after_first.find(first).map(|end| end + 1),
            '-' if after_first.starts_with(">>") => Some(2),
            _ if is_in_word(first) || "?+".contains(first) => after_first.find(|next| !is_in_word(next)),
            _ => Some(0),
        };
        let (text, after) = from_token.split_at(first.len_utf8() + further_bytes.unwrap_or(after_first.len()));
        tokens.push(Token { spaces, text });
        rest = after;
    }
    tokens
}

fn rewrite(tokens: &[Token<'_>]) -> String {
    let mut rewritten = String::new();
    let mut index = 0;
    while let Some(token) = tokens.get(index) {
        let previous = index.checked_sub(1).map_or("", |previous| tokens[previous].text);
        let (replacement, tokens_taken) = rewrite_first(previous, &tokens[index..]);
        if !replacement.is_empty() {
            rewritten += token.spaces;
            rewritten += &replacement;
        }
        index += tokens_taken;
    }
    rewritten
}

/// Returns what the start of the tokens becomes, and how many of them that stands for.
fn rewrite_first(previous: &str, tokens: &[Token<'_>]) -> (String, usize) {
    let text_at = |index: usize| tokens.get(index).map_or("", |token| token.text);
    let first = text_at(0);
    let column = first.rsplit(['.', '+']).next().unwrap_or_default();
    let key = || word(&format!("{first}_key"));

    match (column, text_at(1), text_at(2)) {
        ("INDEXED", "BY", _) => (String::new(), 3),
        ("NOT", "INDEXED", _) => (String::new(), 2),
        ("CROSS", "JOIN", "entries") if text_at(7).ends_with(".node") => {
            let condition = rewrite(&tokens[5..8]);
            (format!("CROSS JOIN LATERAL (SELECT * FROM entries e WHERE{condition} OFFSET 0) e"), 8)
        }
        ("CROSS", "JOIN", _) if has_on_clause(&tokens[2..]) => ("JOIN".into(), 2),
        ("props", "->>", path) => {
            let fields = first.replace("props", "fields");
            match path.strip_prefix("'$.") {
                Some(name) => (format!("{fields} ->> '{}", name.replace('"', "")), 3),
                None => (fields, 1),
            }
        }
        ("type", ..) if matches!(previous, "BY" | "CASE") => (key(), 1),
        ("type", operator @ ("=" | ">"), _) if previous != "SET" => {
            let operand = operand(&tokens[2..]);
            (format!("{} {operator} nocase({})", key(), rewrite(operand).trim()), 2 + operand.len())
        }
        ("type", "IN", _) => type_in_list(&format!("{} IN", key()), tokens, 2),
        ("type", "NOT", "IN") => type_in_list(&format!("{} NOT IN", key()), tokens, 3),
        _ => (word(first), 1),
    }
}

/// Rewrites a token that needs no look at its neighbours.
fn word(text: &str) -> String {
    if let Some(number) = text.strip_prefix('?') {
        return format!("${number}");
    }
    if let Some(column) = text.strip_prefix('+').filter(|column| !column.is_empty()) {
        return format!("GREATEST({})", word(column));
    }
    match text {
        "IFNULL" => "COALESCE",
        "BLOB" => "BYTEA",
        "json_each" => "each_number",
        "user" => "\"user\"",
        other => other,
    }
    .into()
}

/// Whether the table at the start of the tokens is followed by ON, after its alias and its index.
fn has_on_clause(tokens: &[Token<'_>]) -> bool {
    let mut following = tokens.iter().map(|token| token.text);
    following.find(|text| matches!(*text, "ON" | "WHERE" | "CROSS" | "LEFT" | ")")) == Some("ON")
}

/// Returns the first token, or if that opens a bracket, all up to the one that closes it.
fn operand<'t, 'a>(tokens: &'t [Token<'a>]) -> &'t [Token<'a>] {
    let mut depth = 0;
    for (index, token) in tokens.iter().enumerate() {
        depth += i32::from(token.text == "(") - i32::from(token.text == ")");
        if depth == 0 {
            return &tokens[..=index];
        }
    }
    tokens
}

/// Rewrites the list of names or parameters that begins at `list_start`.
fn type_in_list(test: &str, tokens: &[Token<'_>], list_start: usize) -> (String, usize) {
    let list = operand(&tokens[list_start..]);
    let members = list.iter().filter(|token| !matches!(token.text, "(" | "," | ")"));
    let members: Vec<_> = members.map(|token| format!("nocase({})", word(token.text))).collect();
    (format!("{test} ({})", members.join(", ")), list_start + list.len())
}

#[cfg(test)]
mod tests {
    use super::translate;

    #[test]
    fn each_rule_rewrites_what_it_is_for_and_nothing_in_a_quoted_text() {
        for (written, expected) in [
            ("SELECT user, IFNULL(m.user, ?12) + 1", "SELECT \"user\", COALESCE(m.user, $12) + 1"),
            ("SELECT 'user ?1 IFNULL +a type = b', '#>>'", "SELECT 'user ?1 IFNULL +a type = b', '#>>'"),
            ("FROM json_each(?1) j CROSS JOIN items a NOT INDEXED ON x", "FROM each_number($1) j JOIN items a ON x"),
            (
                "FROM m CROSS JOIN items g INDEXED BY i WHERE +g.name",
                "FROM m CROSS JOIN items g WHERE GREATEST(g.name)",
            ),
            ("a.props ->> '$.\"@x\"', props ->> '$.y', a.props", "a.fields ->> '@x', fields ->> 'y', a.props"),
            (
                "b CROSS JOIN entries e ON e.folder = b.node WHERE x",
                "b CROSS JOIN LATERAL (SELECT * FROM entries e WHERE e.folder = b.node OFFSET 0) e WHERE x",
            ),
            ("SET type = ?2 WHERE type = (a || ?3)", "SET type = $2 WHERE type_key = nocase((a || $3))"),
            ("+a.type NOT IN ('File', ?2) AND b", "GREATEST(a.type_key) NOT IN (nocase('File'), nocase($2)) AND b"),
            ("SELECT type FROM items ORDER BY type", "SELECT type FROM items ORDER BY type_key"),
        ] {
            assert_eq!(translate(written), expected);
        }
    }
}
