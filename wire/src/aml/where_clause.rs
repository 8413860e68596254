//! Parses the part of SQL that a `where` may use, with a method for each rule of this grammar:
//!
//! ```text
//! disjunction = conjunction { "OR" conjunction }
//! conjunction = condition { "AND" condition }
//! condition   = "NOT" condition | "(" disjunction ")" | column predicate
//! predicate   = operator value | "IS" [ "NOT" ] "NULL"
//!             | [ "NOT" ] ( "LIKE" string | "IN" "(" value { "," value } ")" | "BETWEEN" value "AND" value )
//! column      = [ [ "innovator" "." ] type "." ] name
//! value       = string | number
//! ```
//!
//! In SQL, neither a comparison nor its opposite holds for a null. A filter has no such third truth value, so each
//! `NOT` is carried down to the comparisons, which then leave nulls out.

use super::condition::within;
use super::values::{accept_string, list, property_name};
use crate::odata::filter::{Comparison, Filter, Literal, MAX_CONDITIONS, Pattern, Test};
use crate::scanner::Scanner;
use crate::text::excerpt;
use crate::{Result, WireError, too_complex, too_deep};

/// The schema, the table and the column.
const MAX_COLUMN_PARTS: usize = 3;

/// Parses the `where` of an Item whose type is `kind`.
pub fn parse_where(text: &str, kind: &str, max_nesting: usize) -> Result<Filter> {
    let mut parser = Parser { scanner: Scanner::new("where", text), kind, max_nesting, conditions_seen: 0 };
    let filter = parser.disjunction(Place { depth: 0, is_negated: false })?;
    if !parser.scanner.is_at_end() {
        return parser.scanner.expected("AND, OR or the end");
    }
    Ok(filter)
}

/// What stands around a part of the text.
#[derive(Clone, Copy)]
struct Place {
    depth: usize,
    /// Whether an odd number of `NOT`s applies to it.
    is_negated: bool,
}

struct Parser<'a> {
    scanner: Scanner<'a>,
    kind: &'a str,
    max_nesting: usize,
    conditions_seen: usize,
}

impl Parser<'_> {
    fn disjunction(&mut self, place: Place) -> Result<Filter> {
        let alternatives = self.parts_between("or", place, Self::conjunction)?;
        Ok(Filter::joined(alternatives, if place.is_negated { Filter::All } else { Filter::Any }))
    }

    fn conjunction(&mut self, place: Place) -> Result<Filter> {
        let conditions = self.parts_between("and", place, Self::condition)?;
        Ok(Filter::joined(conditions, if place.is_negated { Filter::Any } else { Filter::All }))
    }

    fn parts_between(
        &mut self,
        keyword: &str,
        place: Place,
        part: fn(&mut Self, Place) -> Result<Filter>,
    ) -> Result<Vec<Filter>> {
        let mut parts = vec![part(self, place)?];
        while self.scanner.accept_keyword(keyword) {
            parts.push(part(self, place)?);
        }
        Ok(parts)
    }

    fn condition(&mut self, place: Place) -> Result<Filter> {
        if place.depth > self.max_nesting {
            return too_deep("where", self.max_nesting);
        }
        let depth = place.depth + 1;
        if self.scanner.accept_keyword("not") {
            return self.condition(Place { depth, is_negated: !place.is_negated });
        }
        if self.scanner.accept_symbol('(') {
            let inner = self.disjunction(Place { depth, ..place })?;
            self.scanner.require_symbol(')')?;
            return Ok(inner);
        }

        self.conditions_seen += 1;
        if self.conditions_seen > MAX_CONDITIONS {
            return too_complex(format!("where holds more than {MAX_CONDITIONS} conditions"));
        }
        let name = self.column()?;
        self.predicate(&name, place.is_negated)
    }

    fn predicate(&mut self, name: &str, mut is_negated: bool) -> Result<Filter> {
        if self.scanner.accept_keyword("is") {
            is_negated ^= self.scanner.accept_keyword("not");
            self.scanner.require_keyword("null")?;
            return Ok(Filter::on(name, if is_negated { Test::IS_NOT_NULL } else { Test::IS_NULL }));
        }

        let positive = if let Some(comparison) = self.scanner.accept_operator() {
            is_negated ^= comparison == Comparison::Ne;
            Filter::on(name, self.comparison(comparison)?)
        } else {
            is_negated ^= self.scanner.accept_keyword("not");
            self.keyword_predicate(name)?
        };
        if is_negated {
            return Ok(Filter::All(vec![Filter::on(name, Test::IS_NOT_NULL), positive.negated()]));
        }
        Ok(positive)
    }

    /// Reads the value after an operator. For `<>` it returns the test of `=`, which the caller negates.
    fn comparison(&mut self, comparison: Comparison) -> Result<Test> {
        let is_quoted = accept_string(&mut self.scanner.clone())?.is_some();
        let text = value(&mut self.scanner)?;
        let comparison = if comparison == Comparison::Ne { Comparison::Eq } else { comparison };
        Ok(match Literal::number(&text) {
            Some(number) if !is_quoted => Test::Compare(comparison, number),
            _ if comparison == Comparison::Eq => Test::OneOf(vec![text]),
            _ => Test::CompareAnyCase(comparison, text),
        })
    }

    fn keyword_predicate(&mut self, name: &str) -> Result<Filter> {
        if self.scanner.accept_keyword("like") {
            let Some(pattern) = accept_string(&mut self.scanner)? else { return self.scanner.expected("a 'pattern'") };
            return Ok(Filter::on(name, Test::Like(Pattern::from_sql(&pattern)?)));
        }
        if self.scanner.accept_keyword("in") {
            self.scanner.require_symbol('(')?;
            let values = list(&mut self.scanner, value)?;
            self.scanner.require_symbol(')')?;
            return Ok(Filter::on(name, Test::OneOf(values)));
        }
        if self.scanner.accept_keyword("between") {
            let low = self.comparison(Comparison::Ge)?;
            self.scanner.require_keyword("and")?;
            return Ok(within(name, low, self.comparison(Comparison::Le)?));
        }
        self.scanner.expected("=, <>, <, <=, >, >=, LIKE, IN, BETWEEN or IS")
    }

    /// Reads a column of the Item's own type, and returns the name of its property.
    fn column(&mut self) -> Result<String> {
        let start = self.scanner;
        let parts = self.dotted_names()?;
        if self.scanner.touches('(') {
            return unsupported(&format!("the function {}", excerpt(&parts.join("."))));
        }
        let is_own_table = |table: &str| table.replace(' ', "_").eq_ignore_ascii_case(self.kind);
        match &parts[..] {
            [name] => Ok(property_name(name)),
            [table, name] if is_own_table(table) => Ok(property_name(name)),
            [schema, table, name] if schema.eq_ignore_ascii_case("innovator") && is_own_table(table) => {
                Ok(property_name(name))
            }
            [.., table, _] => unsupported(&format!("a column of the table {}", excerpt(table))),
            [] => start.expected("a property"),
        }
    }

    /// Reads names with dots between, any of which may stand in square brackets.
    fn dotted_names(&mut self) -> Result<Vec<String>> {
        let mut parts = Vec::new();
        loop {
            let start = self.scanner;
            let mut has_more = false;
            if self.scanner.is_at('[') {
                parts.push(self.scanner.property_name()?.text.to_string());
            } else {
                // The scanner takes a dot for part of a word.
                let word = self.scanner.word();
                has_more = word.ends_with('.');
                for name in word.strip_suffix('.').unwrap_or(word).split('.').take(MAX_COLUMN_PARTS + 1) {
                    if !is_bare_name(name) {
                        return start.expected("a property");
                    }
                    parts.push(name.to_string());
                }
            }
            if parts.len() > MAX_COLUMN_PARTS {
                return start.expected("a shorter name");
            }
            if !has_more && !self.scanner.accept_symbol('.') {
                return Ok(parts);
            }
        }
    }
}

/// Reads a string or a number, and returns its text.
fn value(scanner: &mut Scanner<'_>) -> Result<String> {
    if let Some(string) = accept_string(scanner)? {
        return Ok(string);
    }
    let start = *scanner;
    let word = scanner.word();
    if Literal::number(word).is_none() {
        return start.expected("a number, or text in single quotes");
    }
    Ok(word.into())
}

/// Tells whether a name may stand without brackets. Outside the name of an xProperty, a `-` would be a subtraction.
fn is_bare_name(name: &str) -> bool {
    let is_allowed = |c: char| c.is_alphanumeric() || c == '_' || c == '-' && name.starts_with("xp-");
    name.starts_with(|c: char| c.is_alphabetic() || c == '_') && name.chars().all(is_allowed)
}

fn unsupported<T>(what: &str) -> Result<T> {
    Err(WireError::Unsupported(format!("where: {what} is not supported")))
}
