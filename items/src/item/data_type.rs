//! The kinds of value that a declared property can have.

use chunkvault_wire::odata::filter::Literal;
use chunkvault_wire::text::excerpt;
use chunkvault_wire::time;
use serde_json::{Number, Value};

use super::text_of;
use crate::error::{Result, bad_request};

/// A Property's `data_type`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DataType {
    Text,
    /// Text that may be given in several languages.
    Multilingual,
    Integer,
    Decimal,
    Boolean,
    Date,
    /// A link to another item.
    Item,
    /// Text that is taken from a Sequence unless it is given.
    Sequence,
}

/// Aras's names. Many of them differ only in how its forms show the text.
const NAMES: [(&str, DataType); 18] = [
    ("string", DataType::Text),
    ("text", DataType::Text),
    ("formatted text", DataType::Text),
    ("list", DataType::Text),
    ("filter list", DataType::Text),
    ("color list", DataType::Text),
    ("mv_list", DataType::Text),
    ("color", DataType::Text),
    ("image", DataType::Text),
    ("md5", DataType::Text),
    ("ml_string", DataType::Multilingual),
    ("integer", DataType::Integer),
    ("decimal", DataType::Decimal),
    ("float", DataType::Decimal),
    ("boolean", DataType::Boolean),
    ("date", DataType::Date),
    ("item", DataType::Item),
    ("sequence", DataType::Sequence),
];

impl DataType {
    /// Reads a `data_type`. One that is missing means text, and one that is unknown gives none.
    pub fn named(name: Option<&str>) -> Option<Self> {
        let Some(name) = name.map(str::trim).filter(|name| !name.is_empty()) else { return Some(Self::Text) };
        let (_, data_type) = NAMES.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(data_type)
    }

    /// Returns what to store for a value of the property `name`, or fails if the value is of another kind. A number
    /// that comes as text, as it does in AML, becomes a number.
    pub fn accept(self, name: &str, value: &Value) -> Result<Value> {
        let Some(text) = text_of(value) else { return Ok(Value::Null) };
        let text = text.trim();
        let (accepted, expected) = match self {
            Self::Text | Self::Multilingual | Self::Item | Self::Sequence => return Ok(value.clone()),
            _ if text.is_empty() => return Ok(Value::Null),
            Self::Integer => (text.parse::<i64>().ok().map(Value::from), "a whole number"),
            Self::Decimal => (decimal(text), "a number"),
            Self::Boolean => (boolean(value, text), "1 or 0"),
            Self::Date => (time::in_utc(text).map(|_| value.clone()), "a date such as 2026-03-01T09:00:00"),
        };
        match accepted {
            Some(accepted) => Ok(accepted),
            None => bad_request(format!("{name} must be {expected}, not {}", excerpt(text))),
        }
    }
}

/// Turns the texts `true` and `false` into Aras's own. A query sees JSON's booleans as those already.
fn boolean(value: &Value, text: &str) -> Option<Value> {
    match text {
        "1" | "0" | "true" | "false" if !value.is_string() => Some(value.clone()),
        "1" | "true" => Some("1".into()),
        "0" | "false" => Some("0".into()),
        _ => None,
    }
}

/// Keeps every digit of a number that is written as JSON would write it.
fn decimal(text: &str) -> Option<Value> {
    let rounded = match Literal::number(text)? {
        Literal::Integer(number) => number.into(),
        Literal::Decimal(number) => Number::from_f64(number)?,
        _ => return None,
    };
    Some(text.parse().unwrap_or(rounded).into())
}
