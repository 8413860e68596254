//! The functions that queries use besides SQLite's own.

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value, ValueRef};

/// Stands for any text in a pattern. UTF-8 has no such byte.
pub const WILDCARD: u8 = 0xFF;

/// Text is ordered by its start. A sort holds the keys of many items at once, and writes all of them to disk.
const SORTED_BYTES: usize = 4096;

pub fn add_to(sql: &Connection) -> rusqlite::Result<()> {
    let pure = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    sql.create_scalar_function("as_number", 1, pure, |call| Ok(as_number(call.get_raw(0))))?;
    sql.create_scalar_function("sort_key", 1, pure, |call| Ok(sort_key(call.get_raw(0))))?;
    sql.create_scalar_function("fits_pattern", 2, pure, |call| {
        let pattern = call.get_raw(1).as_bytes().unwrap_or_default();
        Ok(call.get_raw(0).as_bytes().ok().map(|text| fits_pattern(text, pattern)))
    })
}

/// AML stores every value as text, so text that spells a number compares as one.
fn as_number(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Integer(_) | ValueRef::Real(_) => value.into(),
        ValueRef::Text(text) => {
            let text = str::from_utf8(text).unwrap_or_default();
            let decimal = || text.parse().ok().filter(|number: &f64| number.is_finite()).map(Value::Real);
            text.parse().ok().map(Value::Integer).or_else(decimal).unwrap_or(Value::Null)
        }
        _ => Value::Null,
    }
}

fn sort_key(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Text(text) => {
            Value::Text(String::from_utf8_lossy(&text[..text.len().min(SORTED_BYTES)]).into_owned())
        }
        other => other.into(),
    }
}

/// As LIKE, for a pattern whose ASCII letters are in lower case. LIKE itself can take the product of the two lengths,
/// in one step that nothing interrupts.
fn fits_pattern(text: &[u8], pattern: &[u8]) -> bool {
    let text = text.to_ascii_lowercase();
    let mut pieces = pattern.split(|byte| *byte == WILDCARD);
    let first = pieces.next().unwrap_or_default();
    let Some(last) = pieces.next_back() else { return text == first };
    let Some(mut rest) = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last)) else { return false };
    for piece in pieces {
        match memchr::memmem::find(rest, piece) {
            Some(at) => rest = &rest[at + piece.len()..],
            None => return false,
        }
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
