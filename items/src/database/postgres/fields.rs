//! An item's **fields**: its plain properties as conditions and orders see them.
//!
//! PostgreSQL's `jsonb` refuses some JSON that an item may hold, and forgets the order of keys. So an item is loaded from
//! its JSON text, and searched by its fields. Each field is a text or a number, as SQLite's `->>` would give it.

use serde_json::{Map, Value};

use super::values::escape;
use crate::item::names::FILE;
use crate::item::standard::media_type;
use crate::item::text_of;

/// The field of a File with the media type that its name suggests.
pub const MEDIA_TYPE_FIELD: &str = "@media_type";

/// Returns the fields of an item as JSON.
pub fn fields_of(kind: &str, properties: &Map<String, Value>) -> String {
    let mut fields = Map::new();
    for (name, value) in properties {
        let field = match value {
            Value::Null => continue,
            Value::Bool(flag) => u8::from(*flag).into(),
            Value::Number(number) if number.is_i64() => value.clone(),
            Value::Number(number) => {
                let rounded: f64 = number.as_str().parse().unwrap_or_default();
                rounded.clamp(f64::MIN, f64::MAX).into()
            }
            Value::String(text) => escape(text).into(),
            Value::Array(_) | Value::Object(_) => value.to_string().into(),
        };
        fields.insert(escape(name).into(), field);
    }
    if kind.eq_ignore_ascii_case(FILE) {
        let filename = properties.get("filename").and_then(text_of).unwrap_or_default();
        fields.insert(MEDIA_TYPE_FIELD.into(), media_type(&filename).into());
    }
    Value::Object(fields).to_string()
}

/// Returns a text or a list with each text in it as that would be stored.
pub fn escape_json(value: Value) -> Value {
    match value {
        Value::String(text) => escape(&text).into(),
        Value::Array(values) => values.into_iter().map(escape_json).collect(),
        other => other,
    }
}
