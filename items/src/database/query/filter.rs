//! A filter as an SQL condition.

use chunkvault_wire::odata::filter::{Comparison, Filter, Literal, Pattern, Subquery, Test, Words};

use super::statement::{Statement, Step};
use super::typed::not_a_date;
use super::values::{last_name, type_of};
use crate::database::dialect::Dialect;
use crate::database::postgres::patterns;
use crate::database::tables::links::link_column;
use crate::error::Result;
use crate::item::data_type::DataType;
use crate::item::names::{CONFIG_ID, TYPE_ID, is_relationship, item_id, type_name};

impl Statement<'_> {
    /// Returns the condition that `item` meets the filter. It may be NULL, which counts as false.
    pub fn condition(&mut self, item: &str, filter: &Filter) -> Result<String> {
        match filter {
            Filter::All(filters) => self.joined(item, filters, " AND "),
            Filter::Any(filters) => self.joined(item, filters, " OR "),
            Filter::Not(inner) => Ok(format!("NOT IFNULL({}, FALSE)", self.condition(item, inner)?)),
            Filter::Through { name, kind, filter } => self.any_of_type_behind(item, name, kind, filter),
            Filter::GenerationOf(id) => Ok(self.is_generation_of(item, id)),
            Filter::Classified(inner) => self.is_classified(item, inner),
            Filter::ClassOrDescendant(inner) => self.is_class_or_descendant(item, inner),
            Filter::IsDefined(name, way) => self.is_defined(item, name, *way),
            Filter::Test(path, test) => self.test_at_path(item, path, test),
        }
    }

    fn joined(&mut self, item: &str, filters: &[Filter], operator: &str) -> Result<String> {
        if filters.is_empty() {
            return Ok("TRUE".into());
        }
        let mut conditions = Vec::new();
        for filter in filters {
            conditions.push(self.condition(item, filter)?);
        }
        Ok(format!("({})", conditions.join(operator)))
    }

    /// Returns the condition that some item behind the link or relationship `name` meets the filter.
    fn any_behind(&mut self, item: &str, name: &str, filter: &Filter) -> Result<String> {
        let Step { alias, from } = self.step(item, name)?;
        let condition = self.condition(&alias, filter)?;
        Ok(format!("EXISTS (SELECT 1 {from} AND {condition})"))
    }

    /// Does the same for the items of one type. Unless that is declared, it may be only a client's word for them, since the
    /// type of a nested item is often guessed.
    fn any_of_type_behind(&mut self, item: &str, name: &str, kind: &str, filter: &Filter) -> Result<String> {
        if is_relationship(name) || self.transaction.declaration(kind)?.item_type.is_none() {
            return self.any_behind(item, name, filter);
        }
        let Step { alias, from } = self.step(item, name)?;
        let kinds = self.transaction.concrete_types(kind)?;
        self.note_types(&alias, &kinds)?;
        let kinds: Vec<_> = kinds.into_iter().map(|kind| self.bind(kind.to_ascii_lowercase())).collect();
        let has_type = format!("{} IN ({})", self.dialect.any_case(&type_of(&alias)), kinds.join(", "));
        Ok(format!("EXISTS (SELECT 1 {from} AND {has_type} AND {})", self.condition(&alias, filter)?))
    }

    fn test_at_path(&mut self, item: &str, path: &[String], test: &Test) -> Result<String> {
        // A path through a relationship has a value for each row, and it is enough that one of them passes.
        if let Some((first, rest)) = path.split_first()
            && !rest.is_empty()
            && path.iter().any(|name| is_relationship(name))
        {
            return self.any_behind(item, first, &Filter::Test(rest.into(), test.clone()));
        }

        self.count_condition()?;
        match test {
            Test::Compare(comparison, literal) => self.compare(item, path, *comparison, literal),
            Test::Contains(text) => self.consists_of(item, path, &["", text, ""]),
            Test::StartsWith(text) => self.consists_of(item, path, &[text, ""]),
            Test::EndsWith(text) => self.consists_of(item, path, &["", text]),
            Test::OneOf(texts) => self.is_one_of(item, path, texts),
            Test::CompareAnyCase(comparison, text) => self.compare_any_case(item, path, *comparison, text),
            Test::Like(pattern) => {
                let text = self.text(item, path)?;
                let text = if pattern.is_ascii() { text } else { format!("folded({text})") };
                Ok(self.fits_pattern(item, &text, pattern.as_bytes().to_vec()))
            }
            Test::HasWords(words) => self.has_words(item, path, words),
            Test::Among(subquery) => self.is_among(item, path, subquery),
        }
    }

    /// Returns the condition that a value consists of these pieces, with any text between two of them.
    fn consists_of(&mut self, item: &str, path: &[String], pieces: &[&str]) -> Result<String> {
        let pieces: Vec<_> = pieces.iter().map(|piece| piece.as_bytes()).collect();
        let text = self.text(item, path)?;
        Ok(self.fits_pattern(item, &text, pieces.join(&Pattern::ANY_TEXT).to_ascii_lowercase()))
    }

    fn fits_pattern(&mut self, item: &str, text: &str, pattern: Vec<u8>) -> String {
        match self.dialect {
            Dialect::Sqlite => format!("fits_pattern({text}, {})", disguised(item, &self.bind(pattern))),
            Dialect::Postgres => format!("nocase({text}) LIKE {}", self.bind(patterns::for_like(&pattern))),
        }
    }

    fn has_words(&mut self, item: &str, path: &[String], words: &Words) -> Result<String> {
        let value = self.value(item, path)?;
        if self.dialect == Dialect::Postgres {
            let text = if words.is_strict { value } else { format!("folded({value})") };
            return Ok(format!("spaced_words({text}) ~ {}", self.bind(patterns::for_words(words))));
        }
        let function = if words.is_strict { "has_words_strictly" } else { "has_words" };
        Ok(format!("{function}({value}, {})", disguised(item, &self.bind(&words.wanted))))
    }

    fn is_among(&mut self, item: &str, path: &[String], subquery: &Subquery) -> Result<String> {
        let Step { alias, from } = self.search(&type_name(&subquery.kind)?, subquery.filter.as_ref())?;
        let found = self.text(&alias, std::slice::from_ref(&subquery.property))?;
        self.charge_for_nested_query(&from)?;
        let value = self.text(item, path)?;
        if path == ["id"] {
            return Ok(format!("{value} IN (SELECT {found} {from})"));
        }
        Ok(self.dialect.is_among(&value, &format!("SELECT {found} {from}")))
    }

    pub(super) fn compare(
        &mut self,
        item: &str,
        path: &[String],
        comparison: Comparison,
        literal: &Literal,
    ) -> Result<String> {
        let name = last_name(path);
        let is_column_link = link_column(name).is_some();

        // These are ids too, in which letter case does not matter.
        if let Literal::Text(id) = literal
            && matches!(name, CONFIG_ID | TYPE_ID)
            && comparison == Comparison::Eq
            && item_id(id).is_ok()
        {
            return self.is_one_of(item, path, std::slice::from_ref(id));
        }
        // This goes by way of the link's index, instead of a look at every item.
        if let Literal::Text(id) = literal
            && is_column_link
            && path.len() == 1
            && comparison == Comparison::Eq
        {
            let target = self.transaction.readable_seq(&id.to_ascii_uppercase())?;
            return Ok(format!("{} = {}", self.link_target(item, name), self.bind(target)));
        }

        let is_ordering = !matches!(comparison, Comparison::Eq | Comparison::Ne);
        match (self.kind_at(item, path)?, literal) {
            (Some(DataType::Date), Literal::Text(text)) => return self.compare_date(item, path, comparison, text),
            (Some(DataType::Date), Literal::Integer(number)) if is_ordering => {
                return Err(not_a_date(path, &number.to_string()));
            }
            (Some(DataType::Boolean), Literal::Text(text)) if let Ok(flag) = text.parse() => {
                return self.compare(item, path, comparison, &Literal::Bool(flag));
            }
            _ => {}
        }

        let stored = self.comparable_with(literal, item, path)?;
        let given = match literal {
            Literal::Text(id) if is_column_link || name == "id" => self.bind(id.to_ascii_uppercase()),
            Literal::Text(text) => self.bind(text),
            Literal::Null => "NULL".into(),
            Literal::Integer(number) => self.bind(number),
            Literal::Decimal(number) => self.bind(number),
            Literal::Bool(flag) => self.bind(i64::from(*flag)),
        };
        match (comparison, literal) {
            (Comparison::Eq, Literal::Null) => Ok(format!("{stored} IS NULL")),
            // The index ignores letter case, so it finds the candidates for the exact test.
            (Comparison::Eq, Literal::Text(_)) if self.is_indexed(item, path) => {
                Ok(format!("({} AND {stored} = {given})", self.dialect.indexed(&stored, "=", &given)))
            }
            _ => Ok(format!("{stored} {} {given}", operator(comparison))),
        }
    }

    /// Returns the value at a path, converted to the type of the literal.
    fn comparable_with(&mut self, literal: &Literal, item: &str, path: &[String]) -> Result<String> {
        match literal {
            Literal::Text(_) => self.text(item, path),
            Literal::Null => self.value(item, path),
            Literal::Integer(_) | Literal::Decimal(_) => Ok(format!("as_number({})", self.value(item, path)?)),
            Literal::Bool(_) => {
                let cases = "WHEN '1' THEN 1 WHEN 'true' THEN 1 WHEN '0' THEN 0 WHEN 'false' THEN 0";
                Ok(format!("CASE {} {cases} END", self.text(item, path)?))
            }
        }
    }
}

/// Hides that a parameter is constant. Beside a constant argument, SQLite would keep each call's text until the
/// statement ends.
fn disguised(item: &str, parameter: &str) -> String {
    format!("CASE WHEN {item}.seq THEN {parameter} END")
}

pub fn operator(comparison: Comparison) -> &'static str {
    match comparison {
        Comparison::Eq => "=",
        Comparison::Ne => "IS DISTINCT FROM",
        Comparison::Gt => ">",
        Comparison::Ge => ">=",
        Comparison::Lt => "<",
        Comparison::Le => "<=",
    }
}
