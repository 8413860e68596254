//! Comparing by the kind that a property is known to have, so that dates compare as times and numbers as numbers, however
//! they are spelt. A literal of another kind is refused, since as text it would match almost everything or nothing.

use chunkvault_wire::odata::filter::{Comparison, Literal};
use chunkvault_wire::text::{excerpt, fold_case, split_date};
use chunkvault_wire::time;

use super::filter::operator;
use super::statement::Statement;
use crate::error::{ItemError, Result};
use crate::item::data_type::DataType;
use crate::item::names::is_extended;

/// The dates that the server sets. They are in the right form already.
const SYSTEM_DATES: [&str; 2] = ["created_on", "modified_on"];

impl Statement<'_> {
    /// Returns the kind of the value at a path, if all the items that may be there have the same.
    pub fn kind_at(&self, item: &str, path: &[String]) -> Result<Option<DataType>> {
        let name = last_name(path);
        if SYSTEM_DATES.contains(&name) {
            return Ok(Some(DataType::Date));
        }
        if is_extended(name) {
            return self.transaction.kind_of_extended(name);
        }
        let Some(declarations) = self.declarations_of(item).filter(|_| path.len() == 1) else { return Ok(None) };
        // A poly type has no items of its own, and a type that lacks the property has no say.
        let mut kinds = declarations.iter().filter_map(|declaration| Some(declaration.property(name)?.data_type));
        let first = kinds.next();
        Ok(first.filter(|first| kinds.all(|kind| kind == *first)))
    }

    /// Returns the value at a path in the form that all spellings of it share.
    pub fn typed_value(&mut self, item: &str, path: &[String]) -> Result<String> {
        let value = self.value(item, path)?;
        Ok(match self.kind_at(item, path)? {
            Some(DataType::Date) if !SYSTEM_DATES.contains(&last_name(path)) => format!("time_if_any({value})"),
            Some(DataType::Integer | DataType::Decimal) => format!("number_if_any({value})"),
            _ => value,
        })
    }

    /// Returns the condition that a date stands in this order to a literal of `$filter` or `where`.
    pub fn compare_date(&mut self, item: &str, path: &[String], comparison: Comparison, text: &str) -> Result<String> {
        // A shorter text, such as a year, still compares as one would expect.
        let given = self.bind(time::in_utc(text).unwrap_or_else(|| text.into()));
        Ok(format!("{} {} {given}", self.typed_value(item, path)?, operator(comparison)))
    }

    /// Returns the condition that a value stands in this order to a text of AML, where every value is written as text.
    pub fn compare_any_case(
        &mut self,
        item: &str,
        path: &[String],
        comparison: Comparison,
        text: &str,
    ) -> Result<String> {
        let number = Literal::number(text.trim());
        let given = match (self.kind_at(item, path)?, number) {
            (Some(DataType::Date), _) => return self.compare_date(item, path, comparison, &require_date(path, text)?),
            (Some(DataType::Text | DataType::Multilingual | DataType::Sequence), _) => text.into(),
            (_, Some(number)) => return self.compare(item, path, comparison, &number),
            (Some(DataType::Integer | DataType::Decimal), None) => return Err(not_of_kind(path, "a number", text)),
            // Nothing says that the property is a date, so a bare day stays as it may have been stored.
            _ if split_date(text.trim()).is_some_and(|(_, time)| time.is_empty()) => text.into(),
            _ => time::in_utc(text).unwrap_or_else(|| text.into()),
        };
        let stored = self.text(item, path)?;
        Ok(format!("folded({stored}) {} {}", operator(comparison), self.bind(fold_case(&given))))
    }
}

fn last_name(path: &[String]) -> &str {
    path.last().map_or("", String::as_str)
}

/// Returns a literal that a date is compared with, in the form of [`Statement::typed_value`].
pub fn require_date(path: &[String], text: &str) -> Result<String> {
    time::in_utc(text).ok_or_else(|| not_a_date(path, text))
}

/// Returns the error for a literal that a date cannot be compared with.
pub fn not_a_date(path: &[String], text: &str) -> ItemError {
    not_of_kind(path, "a date such as 2026-03-01T09:00:00", text)
}

fn not_of_kind(path: &[String], expected: &str, text: &str) -> ItemError {
    ItemError::BadRequest(format!("{} must be compared with {expected}, not {}", last_name(path), excerpt(text)))
}
