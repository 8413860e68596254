//! The pieces of SQL that have to be written differently for each database.
//!
//! All other SQL is written once, for SQLite, and `postgres/translate.rs` rewrites a few of its words.
//!
//! A property's value may be a text on one item and a number on the next. SQLite takes that as it comes. In PostgreSQL
//! such a **loose value** is a `jsonb`, and has to be converted wherever it meets a plain text or number.

use serde_json::Value as Json;

use super::postgres::fields::escape_json;

/// The database that a statement is written for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Sqlite,
    Postgres,
}

impl Dialect {
    /// Returns the columns that hold an item's plain properties.
    pub fn property_columns(self) -> &'static str {
        match self {
            Self::Sqlite => "props",
            Self::Postgres => "props, fields",
        }
    }

    /// Returns the loose value of a text or a number. A constant text needs a cast to `TEXT` first.
    pub fn loose(self, plain: &str) -> String {
        match self {
            Self::Sqlite => plain.into(),
            Self::Postgres => format!("to_jsonb({plain})"),
        }
    }

    /// Returns a loose value as text.
    pub fn text_of(self, loose: &str) -> String {
        match self {
            Self::Sqlite => format!("CAST({loose} AS TEXT)"),
            Self::Postgres => format!("((({loose}) #>> '{{}}') COLLATE \"C\")"),
        }
    }

    /// Returns a loose value in a form that `<` and `>` take: numbers come first, and then texts by their bytes.
    pub fn ordered(self, loose: &str) -> String {
        match self {
            Self::Sqlite => loose.into(),
            Self::Postgres => self.sort_key(loose),
        }
    }

    /// Does the same with no more than the start of a text.
    pub fn sort_key(self, loose: &str) -> String {
        match self {
            Self::Sqlite => format!("sort_key({loose})"),
            Self::Postgres => format!("(sort_key({loose}) COLLATE \"C\")"),
        }
    }

    /// Returns a time in Unix seconds as the text by which items show it.
    pub fn time_text(self, seconds: &str) -> String {
        match self {
            Self::Sqlite => format!("strftime('%Y-%m-%dT%H:%M:%S', {seconds}, 'unixepoch')"),
            Self::Postgres => format!("time_text({seconds})"),
        }
    }

    /// Returns a text in the form in which the case of its ASCII letters does not matter to a comparison.
    pub fn any_case(self, text: &str) -> String {
        match self {
            Self::Sqlite => format!("{text} COLLATE NOCASE"),
            Self::Postgres => format!("nocase({text})"),
        }
    }

    /// Returns the comparison of an indexed text with another, in which the case of ASCII letters does not matter.
    pub fn indexed(self, text: &str, operator: &str, other: &str) -> String {
        if self == Self::Sqlite {
            return format!("{text} COLLATE NOCASE {operator} {other}");
        }
        // An index of PostgreSQL has only the start of each text, which two different ones may share.
        let of_starts = if operator == "<" { "<=" } else { operator };
        format!("(index_key({text}) {of_starts} index_key({other}) AND nocase({text}) {operator} nocase({other}))")
    }

    /// Returns the condition that a value without an index is among those that a query finds, which is run once.
    pub fn is_among(self, value: &str, query: &str) -> String {
        match self {
            Self::Sqlite => format!("{value} IN ({query})"),
            // Without the test it would become a join, and with it the query's result goes into a hash table.
            Self::Postgres => format!("({value} IN ({query})) IS TRUE"),
        }
    }

    /// Returns a table whose column `value` has each text of a JSON list. `json_each` itself is for whole numbers.
    pub fn each_text(self, list: &str) -> String {
        match self {
            Self::Sqlite => format!("json_each({list})"),
            Self::Postgres => format!("each_text({list})"),
        }
    }

    /// Does the same for a list of loose values.
    pub fn each_loose(self, list: &str) -> String {
        match self {
            Self::Sqlite => format!("json_each({list})"),
            Self::Postgres => format!("each_loose({list})"),
        }
    }

    /// Returns the text of a parameter that holds JSON.
    pub fn json(self, value: Json) -> String {
        match self {
            Self::Sqlite => value.to_string(),
            Self::Postgres => escape_json(value).to_string(),
        }
    }
}
