//! Values and lists of them as SQL writes them, which is how AML does too.

use crate::scanner::Scanner;
use crate::{Result, WireError, too_complex};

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

/// Returns the property that a name in a condition means. SQL ignores the case of a name, and no property is
/// capitalised.
pub fn property_name(name: &str) -> String {
    if name.starts_with(char::is_uppercase) { name.to_lowercase() } else { name.into() }
}
