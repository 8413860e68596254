//! `$filter` as a typed tree.

use super::super::{Result, WireError, malformed, too_deep};

/// Keeps the SQL that a filter becomes within SQLite's limits.
const MAX_CONDITIONS: usize = 500;
const MAX_PATH_NAMES: usize = 16;

#[derive(Debug, Clone, PartialEq)]
pub enum Filter {
    All(Vec<Filter>),
    Any(Vec<Filter>),
    Not(Box<Filter>),
    /// The path leads through item properties and relationships to a property.
    Test(Vec<String>, Test),
    /// Holds when one linked item or relationship row meets the whole inner filter. Only AML writes this.
    Through(String, std::sync::Arc<Filter>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Test {
    Compare(Comparison, Literal),
    Contains(String),
    StartsWith(String),
    EndsWith(String),
    /// AML's pattern, where `%` and `*` stand for any text. `$filter` has no way to write it.
    Like(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Eq,
    Ne,
    Gt,
    Ge,
    Lt,
    Le,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Literal {
    Null,
    Bool(bool),
    Integer(i64),
    Decimal(f64),
    Text(String),
}

enum Operand {
    Path(Vec<String>),
    Literal(Literal),
}

pub fn parse(text: &str, max_nesting: usize) -> Result<Filter> {
    let mut parser = Parser { text, rest: text, max_nesting, conditions: 0 };
    let filter = parser.any(0)?;
    if parser.rest.trim().is_empty() { Ok(filter) } else { parser.expected("`and`, `or` or the end") }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    max_nesting: usize,
    conditions: usize,
}

impl<'a> Parser<'a> {
    fn expected<T>(&self, what: &str) -> Result<T> {
        let position = self.text[..self.text.len() - self.rest.trim_start().len()].chars().count() + 1;
        malformed(format!("$filter: expected {what} at position {position}"))
    }

    fn symbol(&mut self, symbol: char) -> bool {
        self.rest.trim_start().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn require(&mut self, symbol: char) -> Result<()> {
        if self.symbol(symbol) { Ok(()) } else { self.expected(&format!("`{symbol}`")) }
    }

    /// The next word, and what follows it.
    fn peek(&self) -> (&'a str, &'a str) {
        let rest = self.rest.trim_start();
        rest.split_at(rest.find(|c: char| !c.is_alphanumeric() && !"_-+.:$".contains(c)).unwrap_or(rest.len()))
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        let (word, rest) = self.peek();
        word.eq_ignore_ascii_case(keyword).then(|| self.rest = rest).is_some()
    }

    fn any(&mut self, depth: usize) -> Result<Filter> {
        self.joined("or", Filter::Any, |parser| parser.joined("and", Filter::All, |parser| parser.single(depth)))
    }

    fn joined(
        &mut self,
        word: &str,
        join: fn(Vec<Filter>) -> Filter,
        item: impl Fn(&mut Self) -> Result<Filter>,
    ) -> Result<Filter> {
        let mut items = vec![item(self)?];
        while self.keyword(word) {
            items.push(item(self)?);
        }
        Ok(if items.len() == 1 { items.remove(0) } else { join(items) })
    }

    fn single(&mut self, depth: usize) -> Result<Filter> {
        if depth > self.max_nesting {
            return too_deep("$filter", self.max_nesting);
        }
        if self.keyword("not") {
            return Ok(Filter::Not(Box::new(self.single(depth + 1)?)));
        }
        if self.symbol('(') {
            let inner = self.any(depth + 1)?;
            return self.require(')').map(|()| inner);
        }
        self.conditions += 1;
        if self.conditions > MAX_CONDITIONS {
            return Err(WireError::TooComplex(format!("$filter holds more than {MAX_CONDITIONS} conditions")));
        }
        match self.peek() {
            (name, rest) if rest.starts_with('(') => self.function(name, rest),
            _ => self.comparison(),
        }
    }

    fn function(&mut self, name: &str, rest: &'a str) -> Result<Filter> {
        let test = match name.to_ascii_lowercase().as_str() {
            "contains" => Test::Contains,
            "startswith" => Test::StartsWith,
            "endswith" => Test::EndsWith,
            "is_defined" | "is_classified_by" | "in" => {
                return Err(WireError::Unsupported(format!("the function {name} (extended classes) is not supported")));
            }
            _ => return self.expected("contains, startswith or endswith"),
        };
        self.rest = rest;
        self.require('(')?;
        let path = self.path()?;
        self.require(',')?;
        let Some(text) = self.string()? else { return self.expected("a quoted string") };
        self.require(')')?;
        let call = Filter::Test(path, test(text));
        let Some(equal) = [("eq", true), ("ne", false)].into_iter().find(|(word, _)| self.keyword(word)) else {
            return Ok(call);
        };
        match [("true", true), ("false", false)].into_iter().find(|(word, _)| self.keyword(word)) {
            Some(value) if value.1 == equal.1 => Ok(call),
            Some(_) => Ok(Filter::Not(Box::new(call))),
            None => self.expected("true or false"),
        }
    }

    fn comparison(&mut self) -> Result<Filter> {
        use Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
        let left = self.operand()?;
        let operators =
            [("eq", Eq, Eq), ("ne", Ne, Ne), ("gt", Gt, Lt), ("ge", Ge, Le), ("lt", Lt, Gt), ("le", Le, Ge)];
        let Some((_, comparison, mirrored)) = operators.into_iter().find(|(word, ..)| self.keyword(word)) else {
            return self.expected("eq, ne, gt, ge, lt or le");
        };
        let before = self.rest;
        match (left, self.operand()?) {
            (Operand::Path(path), Operand::Literal(value)) => Ok(Filter::Test(path, Test::Compare(comparison, value))),
            (Operand::Literal(value), Operand::Path(path)) => Ok(Filter::Test(path, Test::Compare(mirrored, value))),
            (left, _) => {
                self.rest = before;
                self.expected(if matches!(left, Operand::Path(_)) {
                    "a value (text goes in quotes)"
                } else {
                    "a property"
                })
            }
        }
    }

    fn operand(&mut self) -> Result<Operand> {
        if let Some(text) = self.string()? {
            return Ok(Operand::Literal(Literal::Text(text)));
        }
        let (word, rest) = self.peek();
        let is_date = word.len() >= 10
            && word
                .bytes()
                .take(10)
                .zip(*b"0000-00-00")
                .all(|(byte, shape)| if shape == b'0' { byte.is_ascii_digit() } else { byte == shape });
        let literal = match word {
            "null" => Literal::Null,
            "true" | "false" => Literal::Bool(word == "true"),
            // Dates are stored as text in UTC, which sorts as they do.
            _ if is_date && !word[10..].contains(['+', '-']) => Literal::Text(word.trim_end_matches('Z').into()),
            _ if !word.starts_with(|c: char| c.is_ascii_digit() || c == '-' || c == '+') => {
                return self.path().map(Operand::Path);
            }
            _ => match (word.parse(), word.parse::<f64>()) {
                (Ok(integer), _) => Literal::Integer(integer),
                (_, Ok(decimal)) if decimal.is_finite() => Literal::Decimal(decimal),
                _ => return self.expected("a number, or a date in UTC"),
            },
        };
        self.rest = rest;
        Ok(Operand::Literal(literal))
    }

    /// Either kind of quote, doubled to stand for itself.
    fn string(&mut self) -> Result<Option<String>> {
        let Some(quote) = ['\'', '"'].into_iter().find(|quote| self.symbol(*quote)) else { return Ok(None) };
        let mut text = String::new();
        loop {
            let Some((piece, rest)) = self.rest.split_once(quote) else {
                self.rest = "";
                return self.expected("a closing quote");
            };
            text.push_str(piece);
            self.rest = rest.strip_prefix(quote).unwrap_or(rest);
            if self.rest.len() == rest.len() {
                return Ok(Some(text));
            }
            text.push(quote);
        }
    }

    fn path(&mut self) -> Result<Vec<String>> {
        let mut path = Vec::new();
        loop {
            let named = if self.symbol('[') { self.rest.split_once(']') } else { Some(self.peek()) };
            let Some((name, rest)) = named.filter(|(name, _)| !name.trim().is_empty() && !name.starts_with('$')) else {
                return self.expected("a property name");
            };
            if path.len() == MAX_PATH_NAMES {
                return self.expected("a shorter path");
            }
            path.push(name.trim().to_string());
            self.rest = rest;
            if !self.symbol('/') {
                return Ok(path);
            }
        }
    }
}
