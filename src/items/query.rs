//! Running queries over the items that the caller may read.

use std::collections::HashSet;

use rusqlite::types::Value;

use super::error::Result;
use super::model::{Item, Seq};
use super::paging::Place;
use super::session::Session;
use super::sql::Sql;
use crate::wire::odata::filter::Filter;
use crate::wire::odata::options::{Options, Order};

/// The items that a query starts from.
#[derive(Debug, Clone)]
pub struct Scope {
    pub kind: String,
    /// Narrows it to one item's relationship rows.
    pub source: Option<Seq>,
}

/// Where in its order a query's result begins.
pub enum Start {
    Offset(u64),
    After(Place),
}

impl Session<'_> {
    /// The condition on the item `a`.
    fn matching(&self, sql: &mut Sql<'_>, scope: &Scope, filter: Option<&Filter>) -> Result<String> {
        let mut conditions = vec![format!("a.type = {}", sql.bind(scope.kind.clone()))];
        conditions.extend(scope.source.map(|source| format!("a.source = {}", sql.bind(source))));
        conditions.extend(filter.map(|filter| sql.condition("a", filter)).transpose()?);
        conditions.push(self.is_readable("a", Some(&scope.kind)));
        Ok(conditions.join(" AND "))
    }

    /// The statement without its limit, and how many of its rows to skip.
    fn ordered(&self, sql: &mut Sql<'_>, scope: &Scope, options: &Options, start: Start) -> Result<(String, u64)> {
        let matching = self.matching(sql, scope, options.filter.as_ref())?;
        let (after, offset) = match start {
            Start::Offset(offset) => (String::new(), offset),
            Start::After(place) => (format!("{} AND", sql.after(&options.order, place)?), 0),
        };
        Ok((format!("SELECT a.seq FROM items a WHERE {after} {matching} {}", sql.order_by(&options.order)?), offset))
    }

    /// Row numbers only, so that a page of large items is never in memory at once.
    pub fn select(&self, scope: &Scope, options: &Options, start: Start, limit: u64) -> Result<Vec<Seq>> {
        let mut sql = Sql::new(self);
        let (query, offset) = self.ordered(&mut sql, scope, options, start)?;
        let query = format!("{query} LIMIT {} OFFSET {}", sql.bind(limit as i64), sql.bind(offset as i64));
        sql.run(|values| self.column(&query, values))
    }

    /// As [`Self::select`], for a large limit. Under a LIMIT, SQLite keeps the best rows in a tree, which is several
    /// times slower than sorting them all.
    pub fn sort(&self, scope: &Scope, options: &Options, start: Start, limit: usize) -> Result<Vec<Seq>> {
        let mut sql = Sql::new(self);
        let (query, offset) = self.ordered(&mut sql, scope, options, start)?;
        let sorted = sql.run(|values| {
            let mut statement = self.db.sql.prepare(&query)?;
            let seqs = statement.query_map(values, |row| row.get(0))?;
            let mut sorted = Vec::new();
            for (index, seq) in (0..).zip(seqs).take((offset as usize).saturating_add(limit)) {
                let seq: Seq = seq?;
                sorted.extend((index >= offset).then_some(seq));
            }
            Ok(sorted)
        })?;
        self.reserve(2 * size_of_val(&sorted[..]))?;
        Ok(sorted)
    }

    pub fn matching_among(&self, seqs: &[Seq], scope: &Scope, filter: Option<&Filter>) -> Result<HashSet<Seq>> {
        let mut sql = Sql::new(self);
        let matching = self.matching(&mut sql, scope, filter)?;
        let list = sql.bind(serde_json::json!(seqs).to_string());
        let query = format!(
            "SELECT a.seq FROM json_each({list}) j CROSS JOIN items a NOT INDEXED ON a.seq = j.value WHERE {matching}"
        );
        Ok(sql.run(|values| self.column(&query, values))?.into_iter().collect())
    }

    pub fn matches(&self, item: &Item, filter: &Filter) -> Result<bool> {
        let scope = Scope { kind: item.kind.clone(), source: None };
        Ok(!self.matching_among(&[item.seq], &scope, Some(filter))?.is_empty())
    }

    /// None if its keys are too long for a URL.
    pub fn place_of(&self, seq: Seq, orders: &[Order]) -> Result<Option<Place>> {
        let mut place = Place(Vec::new(), seq);
        for order in orders {
            let mut sql = Sql::new(self);
            let query = format!("SELECT {} FROM items a WHERE seq = {}", sql.key(order)?, sql.bind(seq));
            let key = sql.run(|values| self.column(&query, values))?.pop();
            place.0.push(key.unwrap_or(Value::Null).into());
            if !place.fits_a_url() {
                return Ok(None);
            }
        }
        Ok(Some(place))
    }

    pub fn count(&self, scope: &Scope, filter: Option<&Filter>) -> Result<u64> {
        let mut sql = Sql::new(self);
        let query = format!("SELECT count(*) FROM items a WHERE {}", self.matching(&mut sql, scope, filter)?);
        let counts = sql.run(|values| self.column(&query, values))?;
        Ok(counts.first().copied().unwrap_or(0))
    }
}
