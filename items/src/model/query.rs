//! Running queries over the items that the caller may read.

use std::collections::HashMap;

use chunkvault_wire::odata::filter::Filter;
use chunkvault_wire::odata::options::{Options, Order};
use rusqlite::types::Value;

use super::paging::{Key, Listed, Place};
use super::session::{BARE_COLUMNS, Session};
use crate::database::sql::{Sql, order_by};
use crate::error::Result;
use crate::model::{Item, Seq};

/// A page of items with no more properties than this is little enough to be in memory at once.
const SMALL_ITEM_BYTES: usize = 512;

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

/// For a row with the columns of [`Sql::columns`].
fn read_place(row: &rusqlite::Row<'_>) -> rusqlite::Result<Place> {
    let keys = (1..row.as_ref().column_count()).map(|column| row.get::<_, Value>(column).map(Key::from));
    Ok(Place(keys.collect::<rusqlite::Result<_>>()?, row.get(0)?))
}

impl Session<'_> {
    /// The condition on the item `a`.
    fn matching(&self, sql: &mut Sql<'_>, scope: &Scope, filter: Option<&Filter>) -> Result<String> {
        let mut conditions = vec![format!("a.type = {}", sql.bind(scope.kind.clone()))];
        conditions.extend(scope.source.map(|source| format!("a.source = {}", sql.bind(source))));
        conditions.extend(filter.map(|filter| sql.condition("a", filter)).transpose()?);
        conditions.push(self.a_is_readable(Some(&scope.kind)).into());
        Ok(conditions.join(" AND "))
    }

    /// The statement without its limit, and how many of its rows to skip.
    fn ordered(&self, sql: &mut Sql<'_>, scope: &Scope, options: &Options, start: Start) -> Result<(String, u64)> {
        let matching = self.matching(sql, scope, options.filter.as_ref())?;
        let (after, offset) = match start {
            Start::Offset(offset) => (String::new(), offset),
            Start::After(place) => (format!("{} AND", sql.after(&options.order, place)?), 0),
        };
        let columns = sql.columns(&options.order)?;
        Ok((format!("SELECT {columns} FROM items a WHERE {after} {matching} {}", order_by(&options.order)), offset))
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
    pub fn sort(&self, scope: &Scope, options: &Options, start: Start, limit: usize) -> Result<Vec<Listed>> {
        let mut sql = Sql::new(self);
        let (query, offset) = self.ordered(&mut sql, scope, options, start)?;
        let sorted = sql.run(|values| {
            let mut statement = self.db.sql.prepare(&query)?;
            let listed = statement.query_map(values, |row| Ok(read_place(row)?.listed()))?;
            let mut sorted = Vec::new();
            for (index, entry) in (0..).zip(listed).take((offset as usize).saturating_add(limit)) {
                let entry = entry?;
                sorted.extend((index >= offset).then_some(entry));
            }
            Ok(sorted)
        })?;
        self.reserve(2 * size_of_val(&sorted[..]))?;
        Ok(sorted)
    }

    /// Those of `seqs` that the query matches. Each small item comes along, since in a large set every look at a row
    /// costs a read of the disk.
    pub fn matching_among(
        &self,
        seqs: &[Seq],
        scope: &Scope,
        filter: Option<&Filter>,
    ) -> Result<HashMap<Seq, Option<Item>>> {
        let mut sql = Sql::new(self);
        let matching = self.matching(&mut sql, scope, filter)?;
        let mut in_stored_order = seqs.to_vec();
        in_stored_order.sort_unstable();
        let list = sql.bind(serde_json::json!(in_stored_order).to_string());
        let is_small = format!("octet_length(a.props) <= {SMALL_ITEM_BYTES}");
        let query = format!(
            "SELECT {BARE_COLUMNS}, CASE WHEN {is_small} THEN a.props END, CASE WHEN {is_small} THEN a.xxh3 END, {is_small} \
             FROM json_each({list}) j CROSS JOIN items a NOT INDEXED ON a.seq = j.value WHERE {matching}"
        );
        sql.run(|values| {
            let mut found = HashMap::new();
            self.each_row(&query, values, |row| {
                let item = row.get::<_, bool>(13)?.then(|| self.read_item(row)).transpose()?;
                found.insert(row.get(0)?, item);
                Ok(())
            })?;
            Ok(found)
        })
    }

    pub fn matches(&self, item: &Item, filter: &Filter) -> Result<bool> {
        let scope = Scope { kind: item.kind.clone(), source: None };
        Ok(!self.matching_among(&[item.seq], &scope, Some(filter))?.is_empty())
    }

    pub fn place_of(&self, seq: Seq, orders: &[Order]) -> Result<Place> {
        let mut sql = Sql::new(self);
        let query = format!("SELECT {} FROM items a WHERE seq = {}", sql.columns(orders)?, sql.bind(seq));
        Ok(sql.run(|values| self.list(&query, values, read_place))?.pop().unwrap_or(Place(Vec::new(), seq)))
    }

    pub fn count(&self, scope: &Scope, filter: Option<&Filter>) -> Result<u64> {
        let mut sql = Sql::new(self);
        let query = format!("SELECT count(*) FROM items a WHERE {}", self.matching(&mut sql, scope, filter)?);
        let counts = sql.run(|values| self.column(&query, values))?;
        Ok(counts.first().copied().unwrap_or(0))
    }
}
