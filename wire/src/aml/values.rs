//! Values and lists of them as SQL writes them, which is how AML does too.

use crate::odata::filter::{Comparison, Literal, Test};
use crate::scanner::Scanner;
use crate::text::{excerpt, split_date};
use crate::{Result, WireError, malformed, too_complex};

const MAX_LIST_VALUES: usize = 50_000;

/// Parses a list such as `'a', N'b', 3`, which may stand in parentheses.
pub fn parse_list(label: &'static str, text: &str) -> Result<Vec<String>> {
    let mut scanner = Scanner::new(label, text);
    if scanner.is_at_end() {
        return Ok(Vec::new());
    }
    let is_in_parentheses = scanner.accept_symbol('(');
    let values = list(&mut scanner, |scanner| match accept_string(scanner)? {
        Some(string) => Ok(string),
        None => bare_value(scanner),
    })?;
    if is_in_parentheses {
        scanner.require_symbol(')')?;
    }
    if !scanner.is_at_end() {
        return scanner.expected("`,` or the end");
    }
    Ok(values)
}

/// Reads values with commas between.
pub(super) fn list(scanner: &mut Scanner<'_>, value: fn(&mut Scanner<'_>) -> Result<String>) -> Result<Vec<String>> {
    if scanner.accept_keyword("select") {
        return Err(WireError::Unsupported("a sub-select is not supported".into()));
    }
    let mut values = vec![value(scanner)?];
    while scanner.accept_symbol(',') {
        if values.len() == MAX_LIST_VALUES {
            return too_complex(format!("a list has at most {MAX_LIST_VALUES} values"));
        }
        values.push(value(scanner)?);
    }
    values.shrink_to_fit();
    Ok(values)
}

/// Reads a value that has no quotes, such as a number or an id.
fn bare_value(scanner: &mut Scanner<'_>) -> Result<String> {
    match scanner.word() {
        "" => scanner.expected("a value"),
        word => Ok(word.into()),
    }
}

/// Reads `'text'` or `N'text'`, if that comes next. In SQL, double quotes do not make a string.
pub(super) fn accept_string(scanner: &mut Scanner<'_>) -> Result<Option<String>> {
    let mut ahead = *scanner;
    if ahead.accept_keyword("N") && ahead.touches('\'') {
        *scanner = ahead;
    }
    if !scanner.is_at('\'') {
        return Ok(None);
    }
    scanner.accept_string()
}

/// Returns the test that a property stands in this order to a value. The value's text tells whether it is a number.
pub(super) fn ordering(comparison: Comparison, text: &str) -> Result<Test> {
    if let Some(number) = Literal::number(text.trim()) {
        return Ok(Test::Compare(comparison, number));
    }
    let time = as_stored_time(text.trim())?;
    Ok(Test::CompareAnyCase(comparison, time.unwrap_or_else(|| text.into())))
}

/// Returns a date with a time of day in the form in which the server writes one, or none for any other text.
fn as_stored_time(text: &str) -> Result<Option<String>> {
    let Some((date, rest)) = split_date(text) else { return Ok(None) };
    let Some(time) = rest.strip_prefix(['T', ' ']).filter(|time| time.contains(':')) else { return Ok(None) };
    let time = time.trim_end_matches('Z').trim_end_matches("+00:00");
    if time.contains(['+', '-']) {
        return malformed(format!("{} has an offset; give times in UTC", excerpt(text)));
    }
    let without_zero_fraction = match time.split_once('.') {
        Some((seconds, fraction)) if fraction.bytes().all(|digit| digit == b'0') => seconds,
        _ => time,
    };
    Ok(Some(format!("{date}T{without_zero_fraction}")))
}

/// Returns the property that a name in a condition means. SQL ignores the case of a name, and no property is
/// capitalised.
pub fn property_name(name: &str) -> String {
    if name.starts_with(char::is_uppercase) { name.to_lowercase() } else { name.into() }
}
