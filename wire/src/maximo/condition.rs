//! `oslc.where`, such as `status in ["A","B"] and site.name="North%"`, as the filter that all protocols share.

use std::sync::Arc;

use super::form::plain_name;
use super::scope::require_comparable;
use crate::odata::filter::{Comparison, Filter, Literal, MAX_CONDITIONS, Pattern, Test};
use crate::scanner::Scanner;
use crate::text::capitalised;
use crate::{Result, malformed, time, too_complex};

/// How many links or children a condition may go through. Each doubles it, since a name does not tell which it is.
const MAX_STEPS: usize = 4;
const WILDCARD: char = '%';
/// The value that stands for any but null.
const ANY_VALUE: &str = "*";

/// Parses a condition. `label` is what errors call it.
pub fn parse_where(label: &'static str, text: &str) -> Result<Filter> {
    let mut parser = Parser { scanner: Scanner::new(label, text), conditions: 0 };
    let filter = parser.terms(0)?;
    if parser.scanner.accept_keyword("or") {
        return malformed(format!("{label} has no `or`; use `in` for several values of one field"));
    }
    if !parser.scanner.is_at_end() {
        return parser.scanner.expected("`and`");
    }
    Ok(filter)
}

/// Parses `oslc.searchTerms`. A record matches if one of the fields holds one of the terms.
pub(super) fn parse_search(terms: &str, fields: &str) -> Result<Filter> {
    let mut scanner = Scanner::new("oslc.searchTerms", terms);
    let terms = if scanner.is_at('"') { values(&mut scanner)? } else { bare_list(terms) };
    let paths: Vec<_> = fields.split(',').map(|field| field.split('.').map(plain_name).collect::<Vec<_>>()).collect();
    if terms.is_empty() {
        return malformed("oslc.searchTerms has no term");
    }

    let mut conditions = 0;
    let mut tests = Vec::new();
    for path in &paths {
        for term in &terms {
            count_condition(&mut conditions, path.len() - 1)?;
            let pattern = Pattern::from_pieces(format!("%{}%", term.text).split(WILDCARD))?;
            let Some((name, steps)) = path.split_last() else { continue };
            tests.push(through(steps, Filter::on(name, Test::Like(pattern))));
        }
    }
    Ok(Filter::joined(tests, Filter::Any))
}

/// A value in a condition.
struct Operand {
    text: String,
    is_quoted: bool,
}

struct Parser<'a> {
    scanner: Scanner<'a>,
    conditions: usize,
}

impl Parser<'_> {
    /// `steps` is how many links or children lead to the item that these terms are about.
    fn terms(&mut self, steps: usize) -> Result<Filter> {
        let mut terms = vec![self.term(steps)?];
        while self.scanner.accept_keyword("and") {
            terms.push(self.term(steps)?);
        }
        Ok(Filter::joined(terms, Filter::All))
    }

    fn term(&mut self, steps: usize) -> Result<Filter> {
        let start = self.scanner;
        let path: Vec<_> = self.scanner.word().split('.').map(plain_name).collect();
        let Some((name, way)) = path.split_last().filter(|_| !path.iter().any(String::is_empty)) else {
            return start.expected("the name of a field");
        };
        require_comparable(&path)?;
        if self.scanner.accept_symbol('{') {
            count_condition(&mut self.conditions, steps + path.len())?;
            let inner = self.terms(steps + path.len())?;
            self.scanner.require_symbol('}')?;
            return Ok(through(&path, inner));
        }
        Ok(through(way, self.test(name, steps + way.len())?))
    }

    fn test(&mut self, name: &str, steps: usize) -> Result<Filter> {
        count_condition(&mut self.conditions, steps)?;
        if self.scanner.accept_keyword("in") {
            self.scanner.require_symbol('[')?;
            let listed = values(&mut self.scanner)?;
            self.scanner.require_symbol(']')?;
            return self.is_any_of(name, listed, steps);
        }

        let comparison = self.scanner.require_operator()?;
        if comparison == Comparison::Ne && self.scanner.accept_symbol('[') {
            let Some(list) = self.scanner.text_before(']') else { return self.scanner.expected("`]`") };
            return self.is_none_of(name, bare_list(list), steps);
        }
        let operand = operand(&mut self.scanner)?;
        match comparison {
            Comparison::Eq if operand.text == ANY_VALUE => Ok(Filter::on(name, Test::IS_NOT_NULL)),
            Comparison::Ne if operand.text == ANY_VALUE => Ok(Filter::on(name, Test::IS_NULL)),
            Comparison::Eq => self.is_any_of(name, vec![operand], steps),
            Comparison::Ne => match operand.text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                Some(list) => self.is_none_of(name, bare_list(list), steps),
                None => self.is_none_of(name, vec![operand], steps),
            },
            _ => Ok(Filter::on(name, Test::CompareAnyCase(comparison, operand.text))),
        }
    }

    fn is_any_of(&mut self, name: &str, operands: Vec<Operand>, steps: usize) -> Result<Filter> {
        let mut plain = Vec::new();
        let mut tests = Vec::new();
        for Operand { text, is_quoted } in operands {
            if text.contains(WILDCARD) {
                tests.push(Test::Like(Pattern::from_pieces(text.split(WILDCARD))?));
            } else if let (Ok(flag), false) = (text.parse(), is_quoted) {
                tests.push(Test::Compare(Comparison::Eq, Literal::Bool(flag)));
            } else if time::in_utc(&text).is_some() {
                tests.push(Test::CompareAnyCase(Comparison::Eq, text));
            } else {
                plain.push(text);
                continue;
            }
            count_condition(&mut self.conditions, steps)?;
        }
        if !plain.is_empty() || tests.is_empty() {
            tests.push(Test::OneOf(plain));
        }
        Ok(Filter::joined(tests.into_iter().map(|test| Filter::on(name, test)).collect(), Filter::Any))
    }

    /// As in SQL, a field with no value is neither equal nor unequal.
    fn is_none_of(&mut self, name: &str, operands: Vec<Operand>, steps: usize) -> Result<Filter> {
        count_condition(&mut self.conditions, steps)?;
        let is_listed = self.is_any_of(name, operands, steps)?;
        Ok(Filter::All(vec![Filter::on(name, Test::IS_NOT_NULL), is_listed.negated()]))
    }
}

fn count_condition(conditions: &mut usize, steps: usize) -> Result<()> {
    if steps > MAX_STEPS {
        return too_complex(format!("a condition goes through at most {MAX_STEPS} links or children"));
    }
    *conditions += 1 << steps;
    if *conditions > MAX_CONDITIONS {
        return too_complex(format!(
            "a query has at most {MAX_CONDITIONS} conditions; put several values into an `in`"
        ));
    }
    Ok(())
}

/// Returns the condition that something at the end of these steps meets a filter. Each step is a link or a child.
fn through(steps: &[String], mut filter: Filter) -> Filter {
    for name in steps.iter().rev() {
        let shared = Arc::new(filter);
        let step = |name: String| Filter::Through { name: name.into(), kind: "".into(), filter: shared.clone() };
        filter = Filter::Any(vec![step(name.clone()), step(capitalised(name))]);
    }
    filter
}

fn values(scanner: &mut Scanner<'_>) -> Result<Vec<Operand>> {
    let mut operands = vec![operand(scanner)?];
    while scanner.accept_symbol(',') {
        operands.push(operand(scanner)?);
    }
    Ok(operands)
}

fn operand(scanner: &mut Scanner<'_>) -> Result<Operand> {
    if let Some(text) = scanner.accept_escaped_string()? {
        return Ok(Operand { text, is_quoted: true });
    }
    if scanner.accept_symbol('*') {
        return Ok(Operand { text: ANY_VALUE.into(), is_quoted: false });
    }
    let start = *scanner;
    let word = scanner.word();
    if Literal::number(word).is_none() && word.parse::<bool>().is_err() {
        return start.expected("a number, true, false, or text in double quotes");
    }
    Ok(Operand { text: word.into(), is_quoted: false })
}

/// Reads values that have only commas between them.
fn bare_list(list: &str) -> Vec<Operand> {
    let texts = list.split(',').map(|text| text.trim().trim_matches('"')).filter(|text| !text.is_empty());
    texts.map(|text| Operand { text: text.into(), is_quoted: true }).collect()
}
