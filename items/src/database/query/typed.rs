//! Comparing by the kind that a property is known to have, so that dates compare as times and numbers as numbers, however
//! they are spelt. A literal of another kind is refused, since as text it would match almost everything or nothing.

use std::rc::Rc;

use chunkvault_wire::odata::filter::{Comparison, Literal};
use chunkvault_wire::text::{excerpt, fold_case};
use chunkvault_wire::time;

use super::filter::operator;
use super::statement::Statement;
use super::values::last_name;
use crate::error::{ItemError, Result};
use crate::item::data_type::DataType;
use crate::item::declaration::Declaration;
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
        let declarations = self.declarations_at(item, path)?;
        if is_extended(name) {
            // A type that is assigned no such xProperty may have anything under its name, unless a class gives it.
            let assigns =
                |declaration: &Rc<Declaration>| declaration.extended.iter().any(|property| property.name == name);
            let is_defined_here = declarations.is_empty() || declarations.iter().any(assigns);
            if !is_defined_here && !self.transaction.is_given_by_a_class(name)? {
                return Ok(None);
            }
            return self.transaction.kind_of_extended(name);
        }
        // A poly type has no items of its own, and a type that lacks the property has no say.
        let mut kinds = declarations.iter().filter_map(|declaration| Some(declaration.property(name)?.data_type));
        let first = kinds.next();
        Ok(first.filter(|first| kinds.all(|kind| kind == *first)))
    }

    /// Returns the declarations of the items that have the last name of a path. There are none where that is unknown.
    fn declarations_at(&self, item: &str, path: &[String]) -> Result<Vec<Rc<Declaration>>> {
        let mut declarations = self.declarations_of(item).unwrap_or_default().to_vec();
        for link in &path[..path.len().saturating_sub(1)] {
            let target = declarations.iter().find_map(|declaration| declaration.property(link)?.target.clone());
            let kinds = target.map(|kind| self.transaction.concrete_types(&kind)).transpose()?.unwrap_or_default();
            declarations = self.transaction.declarations_of_types(&kinds)?;
        }
        Ok(declarations)
    }

    /// Returns the literals of an equality in the form that stored values have after [`Self::typed_value`].
    pub fn typed_literals(&self, item: &str, path: &[String], texts: &[String]) -> Result<Vec<String>> {
        let kind = self.kind_at(item, path)?;
        let typed = |text: &String| match (kind, text.as_str()) {
            (Some(DataType::Date), date) if !date.is_empty() => require_date(path, date),
            (Some(DataType::Boolean), "true") => Ok("1".into()),
            (Some(DataType::Boolean), "false") => Ok("0".into()),
            _ => Ok(text.clone()),
        };
        texts.iter().map(typed).collect()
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
        let given = match time::in_utc(text) {
            Some(date) => self.bind(date),
            None if is_start_of_date(text) => self.bind(text.to_string()),
            None => return Err(not_a_date(path, text)),
        };
        let stored = self.dialect.ordered(&self.typed_value(item, path)?);
        Ok(format!("{stored} {} {}", operator(comparison), self.dialect.ordered(&self.dialect.loose(&given))))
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
        match (self.kind_at(item, path)?, number) {
            (Some(DataType::Date), _) => return self.compare_date(item, path, comparison, &require_date(path, text)?),
            (Some(DataType::Text | DataType::Multilingual | DataType::Sequence), _) => {}
            (_, Some(number)) => return self.compare(item, path, comparison, &number),
            (Some(DataType::Integer | DataType::Decimal), None) => return Err(not_of_kind(path, "a number", text)),
            (_, None) => {
                if let Some(date) = time::in_utc(text) {
                    let stored = self.text(item, path)?;
                    return Ok(format!("time_if_any({stored}) {} {}", operator(comparison), self.bind(date)));
                }
            }
        }
        let stored = self.text(item, path)?;
        Ok(format!("folded({stored}) {} {}", operator(comparison), self.bind(fold_case(text))))
    }
}

/// Whether a text is the start of a date, such as a year. That compares as one would expect.
fn is_start_of_date(text: &str) -> bool {
    const FORM: &str = "0000-00-00T00:00:00";
    let fits = |(given, wanted): (u8, u8)| given == wanted || wanted == b'0' && given.is_ascii_digit();
    text.len() <= FORM.len() && text.bytes().zip(FORM.bytes()).all(fits)
}

/// Returns a literal that a date is compared with, in the form of [`Statement::typed_value`].
fn require_date(path: &[String], text: &str) -> Result<String> {
    time::in_utc(text).ok_or_else(|| not_a_date(path, text))
}

/// Returns the error for a literal that a date cannot be compared with.
pub fn not_a_date(path: &[String], text: &str) -> ItemError {
    not_of_kind(path, "a date such as 2026-03-01T09:00:00", text)
}

fn not_of_kind(path: &[String], expected: &str, text: &str) -> ItemError {
    ItemError::BadRequest(format!("{} must be compared with {expected}, not {}", last_name(path), excerpt(text)))
}
