//! The functions that queries use besides SQLite's own.

use chunkvault_wire::odata::filter::{Pattern, Words};
use chunkvault_wire::text::fold_case;
use chunkvault_wire::time;
use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value, ValueRef};

use crate::item::standard::{id_of_type, media_type};

/// How much of a text decides its place in an order. A sort holds the keys of many items at once, and writes all of
/// them to disk.
const SORTED_BYTES: usize = 4096;

/// Makes the functions of this file known to a connection.
pub fn add_to(sqlite: &Connection) -> rusqlite::Result<()> {
    let pure = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    sqlite.create_scalar_function("as_number", 1, pure, |call| Ok(as_number(call.get_raw(0))))?;
    sqlite.create_scalar_function("number_if_any", 1, pure, |call| Ok(number_if_any(call.get_raw(0))))?;
    sqlite.create_scalar_function("time_if_any", 1, pure, |call| Ok(time_if_any(call.get_raw(0))))?;
    sqlite.create_scalar_function("sort_key", 1, pure, |call| Ok(sort_key(call.get_raw(0))))?;
    sqlite.create_scalar_function("folded", 1, pure, |call| Ok(folded(call.get_raw(0))))?;
    sqlite.create_scalar_function("id_of_type", 1, pure, |call| Ok(id_of_type(text_in(call.get_raw(0)))))?;
    sqlite.create_scalar_function("media_type", 1, pure, |call| Ok(media_type(text_in(call.get_raw(0)))))?;
    for (name, is_strict) in [("has_words", false), ("has_words_strictly", true)] {
        sqlite.create_scalar_function(name, 2, pure, move |call| {
            let words = Words { wanted: text_in(call.get_raw(1)).into(), is_strict };
            Ok(words.are_in(text_in(call.get_raw(0))))
        })?;
    }
    sqlite.create_scalar_function("fits_pattern", 2, pure, |call| {
        let Ok(text) = call.get_raw(0).as_bytes() else { return Ok(None) };
        let pattern = call.get_raw(1).as_bytes().unwrap_or_default();
        Ok(Some(fits_pattern(text, pattern)))
    })
}

fn text_in(value: ValueRef<'_>) -> &str {
    value.as_str().unwrap_or_default()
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

/// Returns the number that a text spells, and any other value as it is.
fn number_if_any(value: ValueRef<'_>) -> Value {
    match as_number(value) {
        Value::Null => value.into(),
        number => number,
    }
}

/// Returns a date in the one form that sorts as times do, and any other value as it is.
fn time_if_any(value: ValueRef<'_>) -> Value {
    time::in_utc(text_in(value)).map_or_else(|| value.into(), Value::Text)
}

/// Returns the start of a text, and any other value as it is.
fn sort_key(value: ValueRef<'_>) -> Value {
    let ValueRef::Text(text) = value else { return value.into() };
    let start = &text[..text.len().min(SORTED_BYTES)];
    Value::Text(String::from_utf8_lossy(start).into_owned())
}

/// Returns a text in the form in which letter case does not matter, and any other value as it is.
fn folded(value: ValueRef<'_>) -> Value {
    let ValueRef::Text(text) = value else { return value.into() };
    Value::Text(fold_case(&String::from_utf8_lossy(text)))
}

/// Does what LIKE does, for a pattern whose ASCII letters are in lower case. LIKE itself can take the product of the
/// two lengths, in one step that nothing interrupts.
fn fits_pattern(text: &[u8], pattern: &[u8]) -> bool {
    let text = text.to_ascii_lowercase();
    if pattern.contains(&Pattern::ANY_CHARACTER) {
        return fits_short_pattern(&text, pattern);
    }
    let mut pieces = pattern.split(|byte| *byte == Pattern::ANY_TEXT);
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

/// Does the same for a pattern with both kinds of wildcard, in one pass. Bit `n` of `reached` says that the text so far
/// can end after the pattern's first `n` steps, where a step is a byte or any one character.
fn fits_short_pattern(text: &[u8], pattern: &[u8]) -> bool {
    const CONTINUATION_BYTES: std::ops::Range<usize> = 0x80..0xC0;

    // For each byte: the steps that it can complete, and those after which it may follow without being one.
    let mut completes = [0u128; 256];
    let mut prolongs = [0u128; 256];
    let mut last_step = 1u128;
    for &wanted in pattern.iter().take(Pattern::MAX_BYTES_WITH_ANY_CHARACTER) {
        if wanted == Pattern::ANY_TEXT {
            prolongs.iter_mut().for_each(|steps| *steps |= last_step);
            continue;
        }
        last_step <<= 1;
        if wanted != Pattern::ANY_CHARACTER {
            completes[usize::from(wanted)] |= last_step;
            continue;
        }
        for byte in 0..256 {
            let steps = if CONTINUATION_BYTES.contains(&byte) { &mut prolongs } else { &mut completes };
            steps[byte] |= last_step;
        }
    }

    let mut reached = 1u128;
    for byte in text.iter().map(|byte| usize::from(*byte)) {
        reached = (reached << 1) & completes[byte] | reached & prolongs[byte];
    }
    reached & last_step != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_pattern_fits_what_like_matches(text in "[abAä]{0,8}", pattern in "[abä%]{0,6}|[abä%_]{0,6}") {
            let sql = Connection::open_in_memory().unwrap();
            let expected: bool = sql.query_row("SELECT ?1 LIKE ?2", [&text, &pattern], |row| row.get(0)).unwrap();
            let pattern = Pattern::from_sql(&pattern).unwrap();
            assert_eq!(fits_pattern(text.as_bytes(), pattern.as_bytes()), expected);
        }
    }
}
