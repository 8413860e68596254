//! `attrfilter`, such as `{AT_NAME = pump} AND {AT_AUTH -}`, as the filter that all protocols share.

use chrono::NaiveTime;

use super::attribute::AttributeType;
use crate::odata::filter::{Comparison, Filter, Literal, MAX_CONDITIONS, Pattern, Test, Words};
use crate::scanner::Scanner;
use crate::text::excerpt;
use crate::{Result, malformed, time, too_complex, too_deep};

const LABEL: &str = "attrfilter";
/// The most conditions that one test becomes.
const CONDITIONS_OF_A_TEST: usize = 3;

/// How a text is held against an attribute.
#[derive(Debug, Clone, Copy, Default)]
pub struct Matching {
    /// The case of letters counts, and so does the order of words.
    pub minds_case: bool,
    /// The text must be the whole value.
    pub is_exact: bool,
}

/// Parses one test, or tests in braces that are joined by `AND` and `OR`. `AND` binds first.
pub fn parse_filter(text: &str, matching: Matching, max_nesting: usize) -> Result<Filter> {
    let mut parser = Parser { scanner: Scanner::new(LABEL, text), matching, max_nesting, conditions: 0 };
    let filter = parser.expression(0)?;
    if !parser.scanner.is_at_end() {
        return parser.scanner.expected("AND or OR");
    }
    Ok(filter)
}

struct Parser<'a> {
    scanner: Scanner<'a>,
    matching: Matching,
    max_nesting: usize,
    conditions: usize,
}

impl Parser<'_> {
    fn expression(&mut self, depth: usize) -> Result<Filter> {
        if depth > self.max_nesting {
            return too_deep(LABEL, self.max_nesting);
        }
        if !self.scanner.is_at('{') {
            let text = self.scanner.escaped_text_before('}');
            return self.test(&text);
        }
        let mut alternatives = vec![self.all_of(depth)?];
        while self.scanner.accept_keyword("or") {
            alternatives.push(self.all_of(depth)?);
        }
        Ok(Filter::joined(alternatives, Filter::Any))
    }

    fn all_of(&mut self, depth: usize) -> Result<Filter> {
        let mut filters = Vec::new();
        loop {
            self.scanner.require_symbol('{')?;
            filters.push(self.expression(depth + 1)?);
            self.scanner.require_symbol('}')?;
            if !self.scanner.accept_keyword("and") {
                return Ok(Filter::joined(filters, Filter::All));
            }
        }
    }

    fn test(&mut self, text: &str) -> Result<Filter> {
        self.conditions += CONDITIONS_OF_A_TEST;
        if self.conditions > MAX_CONDITIONS {
            return too_complex(format!("{LABEL} has at most {} tests", MAX_CONDITIONS / CONDITIONS_OF_A_TEST));
        }
        let Some(operator_start) = text.find(['=', '!', '<', '>']) else { return presence(text) };
        let (kind, rest) = text.split_at(operator_start);
        let kind = AttributeType::parse(kind)?;
        let mut scanner = Scanner::new(LABEL, rest);
        let comparison = scanner.require_operator()?;
        let value = scanner.rest().trim();
        if value.is_empty() {
            return malformed(format!(
                "{LABEL}: the test {} has no value; + and - ask whether one is set",
                excerpt(text)
            ));
        }

        let on_value = |test| Filter::on(kind.property(), test);
        if let Some(form) = form_of_time(value) {
            // A value of another kind would be compared as text.
            let is_such_a_time = on_value(Test::Like(Pattern::from_sql(form)?));
            return Ok(Filter::All(vec![is_such_a_time, on_value(Test::CompareAnyCase(comparison, value.into()))]));
        }
        let Some(typed) = typed_test(comparison, value) else {
            if comparison != Comparison::Eq {
                return malformed(format!("{LABEL}: {} is text, which takes only =", excerpt(value)));
            }
            return Ok(on_value(self.text_test(&kind, value)?));
        };
        Ok(match comparison {
            // A number or a truth value may also be a word in a text.
            Comparison::Eq => Filter::Any(vec![on_value(typed), on_value(self.text_test(&kind, value)?)]),
            Comparison::Ne => Filter::All(vec![on_value(Test::IS_NOT_NULL), on_value(typed)]),
            _ => on_value(typed),
        })
    }

    fn text_test(&self, kind: &AttributeType, value: &str) -> Result<Test> {
        if kind.is_timestamp() {
            return malformed(format!("{LABEL}: {} takes a time such as 2025-03-01T09:00:00Z", kind.api_name()));
        }
        let Matching { minds_case, is_exact } = self.matching;
        let words = if is_exact { None } else { Words::parse(value, minds_case)? };
        Ok(match words {
            Some(words) => Test::HasWords(words),
            None if minds_case => Test::Compare(Comparison::Eq, Literal::Text(value.into())),
            None => Test::OneOf(vec![value.into()]),
        })
    }
}

/// Returns the pattern of all values like this one, if it is a date or a time of day.
fn form_of_time(value: &str) -> Option<&'static str> {
    if time::in_utc(value).is_some() {
        return Some("____-__-__%");
    }
    (value.find(':') == Some(2) && value.parse::<NaiveTime>().is_ok()).then_some("__:__%")
}

/// Returns the test against a number or a truth value. It gives none for a text.
fn typed_test(comparison: Comparison, value: &str) -> Option<Test> {
    let flag = value.parse().ok().filter(|_| matches!(comparison, Comparison::Eq | Comparison::Ne));
    Some(Test::Compare(comparison, Literal::number(value).or(flag.map(Literal::Bool))?))
}

/// Reads `AT_AUTH +` or `AT_AUTH -`. A plus that was not escaped arrives as a space.
fn presence(text: &str) -> Result<Filter> {
    let (kind, is_set) = match (text.trim_end().strip_suffix('+'), text.trim_end().strip_suffix('-')) {
        (Some(kind), _) => (kind, true),
        (_, Some(kind)) => (kind, false),
        _ if text.ends_with("  ") => (text, true),
        _ => return malformed(format!("{LABEL}: {} has no operator, such as = or %2B", excerpt(text))),
    };
    let kind = AttributeType::parse(kind)?;
    let has_value = Filter::on(kind.property(), Test::IS_NOT_NULL);
    let filter = Filter::Any(vec![has_value, Filter::on(&kind.file_property(), Test::IS_NOT_NULL)]);
    Ok(if is_set { filter } else { filter.negated() })
}
