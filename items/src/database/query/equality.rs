//! AML's equality as SQL. It ignores letter case, takes a list, and still goes by way of an index where there is one.

use chunkvault_wire::odata::filter::{Comparison, Filter, Literal, Test};
use chunkvault_wire::text::{cases_of, fold_case};
use serde_json::{Value, json};

use super::statement::Statement;
use super::values::{INDEXED_NAMES, last_name};
use crate::database::dialect::Dialect;
use crate::database::tables::links::link_column;
use crate::error::Result;
use crate::item::names::{CONFIG_ID, RELATED, SOURCE, item_id};

/// The memory of a value in a list, besides its text: in the JSON, and in the table that SQLite makes of that.
const LISTED_VALUE_BYTES: usize = 200;
const COPIES_OF_A_LISTED_TEXT: usize = 8;

/// Whether an index finds all the items that can meet a filter.
pub fn is_indexed_lookup(filter: &Filter) -> bool {
    match filter {
        Filter::All(filters) => filters.iter().any(is_indexed_lookup),
        Filter::Any(filters) => filters.iter().all(is_indexed_lookup),
        Filter::Test(path, Test::OneOf(_) | Test::Compare(Comparison::Eq, Literal::Text(_))) => match &path[..] {
            [name] => INDEXED_NAMES.contains(&name.as_str()) || [CONFIG_ID, SOURCE, RELATED].contains(&name.as_str()),
            _ => false,
        },
        _ => false,
    }
}

impl Statement<'_> {
    /// Returns the condition that the value at a path equals one of the texts.
    pub fn is_one_of(&mut self, item: &str, path: &[String], texts: &[String]) -> Result<String> {
        let text_bytes: usize = texts.iter().map(String::len).sum();
        self.charge_for(texts.len() * LISTED_VALUE_BYTES + COPIES_OF_A_LISTED_TEXT * text_bytes)?;

        let name = last_name(path);
        let holds_ids = name == "id" || link_column(name).is_some();
        if let [text] = texts {
            if holds_ids {
                return self.compare(item, path, Comparison::Eq, &Literal::Text(text.trim().into()));
            }
            if self.is_indexed(item, path) && text.is_ascii() {
                let stored = self.text(item, path)?;
                return Ok(self.dialect.indexed(&stored, "=", &self.bind(text)));
            }
        }

        let is_listed = self.is_listed(item, path, &self.typed_literals(item, path, texts)?)?;
        match self.indexed_candidates(item, path, texts) {
            Some(candidates) => Ok(format!("({item}.seq IN ({candidates}) AND {is_listed})")),
            None => Ok(is_listed),
        }
    }

    fn is_listed(&mut self, item: &str, path: &[String], texts: &[String]) -> Result<String> {
        let stored = self.typed_value(item, path)?;
        let list = self.bind_json(comparable_values(texts));
        // One value is a text and perhaps a number, which SQLite compares without making a table of them.
        if texts.len() == 1 && self.dialect == Dialect::Sqlite {
            return Ok(format!("folded({stored}) IN ({list} ->> 0, {list} ->> '$[#-1]')"));
        }
        if texts.len() > 1 {
            self.charge_for_nested_query("")?;
        }
        Ok(self
            .dialect
            .is_among(&format!("folded({stored})"), &format!("SELECT value FROM {}", self.dialect.each_loose(&list))))
    }

    /// Returns a query that finds by an index every item which can have one of the values, if there is such an index.
    fn indexed_candidates(&mut self, item: &str, path: &[String], texts: &[String]) -> Option<String> {
        let types = self.types_to_search(item)?;
        let [name] = path else { return None };
        let dialect = self.dialect;
        let ids = |statement: &mut Self| {
            let list = statement.bind_json(json!(texts));
            format!("{} j CROSS JOIN items t ON t.id = upper(j.value)", dialect.each_text(&list))
        };
        match name.as_str() {
            "id" => Some(format!("SELECT t.seq FROM {}", ids(self))),
            CONFIG_ID if texts.iter().all(|text| item_id(text).is_ok()) => {
                let list = self.bind_json(json!(texts));
                Some(with_config_among(dialect, &list, &types))
            }
            "source_id" | "related_id" => {
                let column = link_column(name)?;
                Some(format!("SELECT c.seq FROM {} CROSS JOIN items c ON c.{column} = t.seq", ids(self)))
            }
            _ if self.is_indexed(item, path) => {
                let ranges: Vec<_> = texts.iter().map(|text| range_of_cases(text)).collect();
                let ranges = dialect.each_loose(&self.bind_json(json!(ranges)));
                let from = dialect.indexed(&format!("c.{name}"), ">=", "(j.value ->> 0)");
                let until = dialect.indexed(&format!("c.{name}"), "<=", "(j.value ->> 1)");
                Some(format!(
                    "SELECT c.seq FROM {ranges} j CROSS JOIN items c INDEXED BY items_by_{name} \
                     WHERE c.type IN ({types}) AND c.{name} IS NOT NULL AND {from} AND {until}"
                ))
            }
            _ => None,
        }
    }
}

/// Returns a query for the items whose `config_id` may be in a list: by their versions, by their own id, or by what a
/// client has stored as text or as a link.
fn with_config_among(dialect: Dialect, list: &str, types: &str) -> String {
    let ids = dialect.each_text(list);
    let each = format!("SELECT c.seq FROM {ids} j CROSS JOIN items c");
    let is_given = dialect.indexed("c.props ->> '$.config_id'", "=", "upper(j.value)");
    format!(
        "{each} INDEXED BY generations WHERE c.config = upper(j.value) AND c.type IN ({types}) \
         UNION ALL {each} WHERE c.id = upper(j.value) \
         UNION ALL {each} INDEXED BY given_configs WHERE c.props ->> '$.config_id' IS NOT NULL AND {is_given} \
         UNION ALL SELECT k.item FROM {ids} j CROSS JOIN items t ON t.id = upper(j.value) \
         CROSS JOIN links k INDEXED BY links_by_target ON k.target = t.seq AND +k.name = 'config_id'"
    )
}

/// Returns a JSON list of what a folded value may be: each text, and each number that one of them spells.
fn comparable_values(texts: &[String]) -> Value {
    let mut values = Vec::new();
    for text in texts {
        values.push(json!(fold_case(text)));
        match Literal::number(text) {
            Some(Literal::Integer(number)) => values.push(json!(number)),
            Some(Literal::Decimal(number)) => values.push(json!(number)),
            _ => {}
        }
    }
    values.into()
}

/// Returns the first and the last spelling of a text in an index. The index itself ignores the case of ASCII letters.
fn range_of_cases(text: &str) -> (String, String) {
    fold_case(text).chars().map(cases_of).unzip()
}
