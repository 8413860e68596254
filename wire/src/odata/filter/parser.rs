//! Parses a filter by recursive descent, with a method for each rule of this grammar:
//!
//! ```text
//! disjunction = conjunction { "or" conjunction }
//! conjunction = condition { "and" condition }
//! condition   = "not" condition | "(" disjunction ")" | call | comparison
//! call        = function "(" arguments ")" [ ( "eq" | "ne" ) ( "true" | "false" ) ]
//! subquery    = "$root" "/" name [ "(" option { ";" option } ")" ]
//! comparison  = operand ( "eq" | "ne" | "gt" | "ge" | "lt" | "le" ) operand
//! operand     = literal | path
//! path        = name { "/" name }
//! ```

use super::tree::{Comparison, DefinedAs, Filter, Literal, MAX_CONDITIONS, Subquery, Test};
use crate::scanner::Scanner;
use crate::text::split_date;
use crate::time;
use crate::{Result, WireError, too_complex, too_deep};

/// Keeps the SQL that a filter becomes within SQLite's limits.
const MAX_PATH_NAMES: usize = 16;

const OPERATORS: [(&str, Comparison); 6] = [
    ("eq", Comparison::Eq),
    ("ne", Comparison::Ne),
    ("gt", Comparison::Gt),
    ("ge", Comparison::Ge),
    ("lt", Comparison::Lt),
    ("le", Comparison::Le),
];

/// Parses the value of `$filter`. Each `not` and each pair of parentheses counts as a level of nesting.
pub fn parse(text: &str, max_nesting: usize) -> Result<Filter> {
    let mut parser = Parser { scanner: Scanner::new("$filter", text), max_nesting, conditions_seen: 0 };
    let filter = parser.disjunction(0)?;
    if !parser.scanner.is_at_end() {
        return parser.scanner.expected("`and`, `or` or the end");
    }
    Ok(filter)
}

/// One side of a comparison.
enum Operand {
    Path(Vec<String>),
    Literal(Literal),
}

struct Parser<'a> {
    scanner: Scanner<'a>,
    max_nesting: usize,
    conditions_seen: usize,
}

impl Parser<'_> {
    fn disjunction(&mut self, depth: usize) -> Result<Filter> {
        let mut alternatives = vec![self.conjunction(depth)?];
        while self.scanner.accept_keyword("or") {
            alternatives.push(self.conjunction(depth)?);
        }
        Ok(Filter::joined(alternatives, Filter::Any))
    }

    fn conjunction(&mut self, depth: usize) -> Result<Filter> {
        let mut conditions = vec![self.condition(depth)?];
        while self.scanner.accept_keyword("and") {
            conditions.push(self.condition(depth)?);
        }
        Ok(Filter::joined(conditions, Filter::All))
    }

    fn condition(&mut self, depth: usize) -> Result<Filter> {
        if depth > self.max_nesting {
            return too_deep("$filter", self.max_nesting);
        }
        if self.scanner.accept_keyword("not") {
            return Ok(self.condition(depth + 1)?.negated());
        }
        if self.scanner.accept_symbol('(') {
            let inner = self.disjunction(depth + 1)?;
            self.scanner.require_symbol(')')?;
            return Ok(inner);
        }

        self.conditions_seen += 1;
        if self.conditions_seen > MAX_CONDITIONS {
            return too_complex(format!("$filter holds more than {MAX_CONDITIONS} conditions"));
        }

        let mut ahead = self.scanner;
        ahead.word();
        if ahead.touches('(') { self.call(depth) } else { self.comparison() }
    }

    fn call(&mut self, depth: usize) -> Result<Filter> {
        let start = self.scanner;
        let name = self.scanner.word();
        self.scanner.require_symbol('(')?;
        let call = match name.to_ascii_lowercase().as_str() {
            "contains" => self.text_arguments(Test::Contains)?,
            "startswith" => self.text_arguments(Test::StartsWith)?,
            "endswith" => self.text_arguments(Test::EndsWith)?,
            "in" => self.in_arguments(depth)?,
            "is_defined" => self.definition_arguments()?,
            "isof_xclass" => Filter::Classified(self.class_argument()?),
            "isof_xclassordescendants" => Filter::Classified(Filter::ClassOrDescendant(self.class_argument()?).into()),
            "is_classified_by" => {
                return Err(WireError::Unsupported(format!("the function {name} is not supported")));
            }
            _ => return start.expected("contains, startswith, endswith, in, is_defined or isof_xclass"),
        };
        self.scanner.require_symbol(')')?;
        if self.wanted_result_of_call()? { Ok(call) } else { Ok(call.negated()) }
    }

    /// Reads `path, 'text'`.
    fn text_arguments(&mut self, make_test: fn(String) -> Test) -> Result<Filter> {
        let path = self.path()?;
        self.scanner.require_symbol(',')?;
        Ok(Filter::Test(path, make_test(self.scanner.require_string()?)))
    }

    /// Reads `name` or `name, way`.
    fn definition_arguments(&mut self) -> Result<Filter> {
        let name = self.scanner.property_name()?.text.to_string();
        if !self.scanner.accept_symbol(',') {
            return Ok(Filter::IsDefined(name, None));
        }
        let start = self.scanner;
        let word = self.scanner.accept_string()?.unwrap_or_else(|| self.scanner.word().into());
        match DefinedAs::named(&word) {
            Some(way) => Ok(Filter::IsDefined(name, Some(way))),
            None => start.expected("explicit or class"),
        }
    }

    /// Reads the name or the id of an xClass, and returns the condition that a class has it.
    fn class_argument(&mut self) -> Result<Box<Filter>> {
        let text = self.scanner.require_string()?;
        let has = |name| Filter::on(name, Test::OneOf(vec![text.clone()]));
        Ok(Filter::Any(vec![has("id"), has("name")]).into())
    }

    /// Reads `path, subquery, 'property'`.
    fn in_arguments(&mut self, depth: usize) -> Result<Filter> {
        let path = self.path()?;
        self.scanner.require_symbol(',')?;
        self.scanner.require_keyword("$root")?;
        self.scanner.require_symbol('/')?;
        let kind = self.scanner.property_name()?.text.to_string();
        let filter = if self.scanner.accept_symbol('(') { self.subquery_options(depth)? } else { None };
        self.scanner.require_symbol(',')?;
        let property = self.scanner.require_string()?;
        Ok(Filter::Test(path, Test::Among(Subquery { kind, filter, property }.into())))
    }

    /// Reads up to the `)` of a subquery's options, and returns its filter. Its `$select` changes no answer.
    fn subquery_options(&mut self, depth: usize) -> Result<Option<Filter>> {
        let mut filter = None;
        while !self.scanner.accept_symbol(')') {
            if filter.is_none() && self.scanner.accept_keyword("$filter") {
                self.scanner.require_symbol('=')?;
                filter = Some(self.disjunction(depth + 1)?);
            } else if self.scanner.accept_keyword("$select") {
                self.scanner.require_symbol('=')?;
                self.scanner.property_name()?;
                while self.scanner.accept_symbol(',') {
                    self.scanner.property_name()?;
                }
            } else {
                return self.scanner.expected("$select or one $filter");
            }
            if !self.scanner.is_at(')') {
                self.scanner.require_symbol(';')?;
            }
        }
        Ok(filter)
    }

    /// Reads what may follow a call, such as `eq false`, and returns the result that the call must have.
    fn wanted_result_of_call(&mut self) -> Result<bool> {
        if self.scanner.accept_keyword("eq") {
            self.boolean()
        } else if self.scanner.accept_keyword("ne") {
            Ok(!self.boolean()?)
        } else {
            Ok(true)
        }
    }

    fn boolean(&mut self) -> Result<bool> {
        if self.scanner.accept_keyword("true") {
            Ok(true)
        } else if self.scanner.accept_keyword("false") {
            Ok(false)
        } else {
            self.scanner.expected("true or false")
        }
    }

    /// Reads a comparison of a property with a literal. Either of the two may come first.
    fn comparison(&mut self) -> Result<Filter> {
        let left = self.operand()?;
        let operator = self.operator()?;
        let right_start = self.scanner;
        let right = self.operand()?;

        match (left, right) {
            (Operand::Path(path), Operand::Literal(value)) => Ok(Filter::Test(path, Test::Compare(operator, value))),
            (Operand::Literal(value), Operand::Path(path)) => {
                Ok(Filter::Test(path, Test::Compare(operator.mirrored(), value)))
            }
            (Operand::Path(_), Operand::Path(_)) => right_start.expected("a value (text goes in quotes)"),
            (Operand::Literal(_), Operand::Literal(_)) => right_start.expected("a property"),
        }
    }

    fn operator(&mut self) -> Result<Comparison> {
        for (keyword, operator) in OPERATORS {
            if self.scanner.accept_keyword(keyword) {
                return Ok(operator);
            }
        }
        self.scanner.expected("eq, ne, gt, ge, lt or le")
    }

    fn operand(&mut self) -> Result<Operand> {
        if let Some(text) = self.scanner.accept_string()? {
            return Ok(Operand::Literal(Literal::Text(text)));
        }

        let start = self.scanner;
        let literal = match self.scanner.word() {
            "null" => Literal::Null,
            "true" => Literal::Bool(true),
            "false" => Literal::Bool(false),
            // Dates are stored as text in UTC, which sorts as they do.
            word if is_date_in_utc(word) => Literal::Text(word.trim_end_matches('Z').into()),
            word if let Some(in_utc) = time::in_utc(word) => Literal::Text(in_utc),
            word if starts_like_a_number(word) => match Literal::number(word) {
                Some(number) => number,
                None => return start.expected("a number or a date"),
            },
            _ => {
                self.scanner = start;
                return Ok(Operand::Path(self.path()?));
            }
        };
        Ok(Operand::Literal(literal))
    }

    fn path(&mut self) -> Result<Vec<String>> {
        let mut path = Vec::new();
        loop {
            let name = self.scanner.property_name()?;
            if path.len() == MAX_PATH_NAMES {
                return name.start.expected("a shorter path");
            }
            path.push(name.text.to_string());

            if !self.scanner.accept_symbol('/') {
                return Ok(path);
            }
        }
    }
}

/// Tells whether the word starts with a date such as `2024-01-31`, and has no offset from UTC after that.
fn is_date_in_utc(word: &str) -> bool {
    split_date(word).is_some_and(|(_, time)| !time.contains(['+', '-']))
}

fn starts_like_a_number(word: &str) -> bool {
    word.starts_with(|character: char| character.is_ascii_digit() || matches!(character, '-' | '+'))
}
