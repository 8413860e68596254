//! The functions that queries use besides SQLite's own.

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value, ValueRef};

/// The byte that stands for any text in a pattern. UTF-8 has no such byte.
pub const WILDCARD: u8 = 0xFF;

/// How much of a text decides its place in an order. A sort holds the keys of many items at once, and writes all of
/// them to disk.
const SORTED_BYTES: usize = 4096;

/// Makes `as_number`, `sort_key` and `fits_pattern` known to a connection.
pub fn add_to(sqlite: &Connection) -> rusqlite::Result<()> {
    let pure = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    sqlite.create_scalar_function("as_number", 1, pure, |call| Ok(as_number(call.get_raw(0))))?;
    sqlite.create_scalar_function("sort_key", 1, pure, |call| Ok(sort_key(call.get_raw(0))))?;
    sqlite.create_scalar_function("fits_pattern", 2, pure, |call| {
        let Ok(text) = call.get_raw(0).as_bytes() else { return Ok(None) };
        let pattern = call.get_raw(1).as_bytes().unwrap_or_default();
        Ok(Some(fits_pattern(text, pattern)))
    })
}

/// Returns the number that a value is or spells, or else null. AML stores every value as text.
fn as_number(value: ValueRef<'_>) -> Value {
    let text = match value {
        ValueRef::Integer(_) | ValueRef::Real(_) => return value.into(),
        ValueRef::Null | ValueRef::Blob(_) => return Value::Null,
        ValueRef::Text(text) => str::from_utf8(text).unwrap_or_default(),
    };
    if let Ok(integer) = text.parse() {
        return Value::Integer(integer);
    }
    match text.parse::<f64>() {
        Ok(decimal) if decimal.is_finite() => Value::Real(decimal),
        _ => Value::Null,
    }
}

/// Returns the start of a text, and any other value as it is.
fn sort_key(value: ValueRef<'_>) -> Value {
    let ValueRef::Text(text) = value else { return value.into() };
    let start = &text[..text.len().min(SORTED_BYTES)];
    Value::Text(String::from_utf8_lossy(start).into_owned())
}

/// Does what LIKE does, for a pattern whose ASCII letters are in lower case. LIKE itself can take the product of the
/// two lengths, in one step that nothing interrupts.
fn fits_pattern(text: &[u8], pattern: &[u8]) -> bool {
    let text = text.to_ascii_lowercase();
    let mut pieces = pattern.split(|byte| *byte == WILDCARD);
    let first = pieces.next().unwrap_or_default();
    let Some(last) = pieces.next_back() else { return text == first };

    let Some(after_first) = text.strip_prefix(first) else { return false };
    let Some(mut rest) = after_first.strip_suffix(last) else { return false };
    for piece in pieces {
        let Some(start) = memchr::memmem::find(rest, piece) else { return false };
        rest = &rest[start + piece.len()..];
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_pattern_fits_what_like_matches(text in "[abAä]{0,8}", pattern in "[abä%]{0,6}") {
            let sql = Connection::open_in_memory().unwrap();
            let expected: bool = sql.query_row("SELECT ?1 LIKE ?2", [&text, &pattern], |row| row.get(0)).unwrap();
            let pattern: Vec<_> = pattern.bytes().map(|byte| if byte == b'%' { WILDCARD } else { byte }).collect();
            assert_eq!(fits_pattern(text.as_bytes(), &pattern), expected);
        }
    }
}
