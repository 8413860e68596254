//! Queries with a caller's filter and order, over the items that the reader may read.
//!
//! A caller's text, property names included, only ever becomes a parameter.

mod equality;
mod extended;
mod filter;
mod generations;
mod order;
mod place;
mod statement;
mod typed;
mod values;

use std::collections::HashMap;

use chunkvault_wire::odata::filter::Filter;
use chunkvault_wire::odata::options::Options;
use serde_json::json;

use self::generations::{FIRST_POSITION, HAS_POSITION_INDEXED, OWN_POSITION};
use self::order::order_by;
pub use self::place::{Listed, Place};
use self::statement::Statement;
use super::tables::items::BARE_COLUMNS;
use super::transaction::Transaction;
use crate::database::value::Values;
use crate::error::Result;
use crate::item::names::LOCATED;
use crate::item::{Item, Seq};

/// A page of items with no more properties than this is little enough to be in memory at once.
const SMALL_ITEM_BYTES: usize = 512;
/// In the query of [`Transaction::matching_among`], the column that follows those of the item.
const IS_SMALL_COLUMN: usize = 15;

/// The items that a query starts from.
#[derive(Debug, Clone)]
pub struct Scope {
    /// Their type.
    pub kind: String,
    /// Narrows them to one item's relationship rows.
    pub source: Option<Seq>,
}

/// Where in its order a query's result begins.
pub enum Start {
    /// After this many items.
    Offset(u64),
    /// With the first item beyond this place.
    After(Place),
}

impl Start {
    fn skipped_rows(&self) -> u64 {
        match self {
            Self::Offset(offset) => *offset,
            Self::After(_) => 0,
        }
    }
}

impl Transaction<'_> {
    /// Returns up to `limit` items that meet the filter of `options`, in its order. It returns only their row numbers,
    /// so that a page of large items is never in memory at once.
    pub fn select(&self, scope: &Scope, options: &Options, start: Start, limit: u64) -> Result<Vec<Seq>> {
        // The reply to a commit lists the Located rows of its new Files.
        let wants_all_rows = options.filter.is_none() && options.order.is_empty() && matches!(start, Start::Offset(0));
        if let Some(file) = scope.source.filter(|_| wants_all_rows && scope.kind == LOCATED)
            && let Some(rows) = self.rows_of_own_new_file(file)
        {
            return Ok(rows.into_iter().take(limit.try_into().unwrap_or(usize::MAX)).collect());
        }

        let mut statement = Statement::new(self);
        let skipped_rows = start.skipped_rows();
        let rest = after_first_column(&mut statement, scope, options, start)?;
        let limit = statement.bind(limit as i64);
        let offset = statement.bind(skipped_rows as i64);

        let query = format!("SELECT a.seq{rest} LIMIT {limit} OFFSET {offset}");
        statement.run(|values| self.column(&query, values))
    }

    /// Returns the same items as [`Self::select`], and is meant for a large limit.
    pub fn sort(&self, scope: &Scope, options: &Options, start: Start, limit: usize) -> Result<Vec<Listed>> {
        let mut statement = Statement::new(self);
        let skipped_rows = start.skipped_rows() as usize;
        let rest = after_first_column(&mut statement, scope, options, start)?;
        let query = format!("SELECT {}{rest}", statement.position);

        let sorted = statement.run(|values| self.read_sorted(&query, values, skipped_rows, limit))?;
        self.reserve(2 * size_of_val(sorted.as_slice()))?;
        Ok(sorted)
    }

    fn read_sorted(&self, query: &str, values: Values<'_>, skipped_rows: usize, limit: usize) -> Result<Vec<Listed>> {
        let mut sorted = Vec::new();
        let mut rows_seen = 0;
        self.connection.first_rows(query, values, skipped_rows.saturating_add(limit), &mut |row| {
            rows_seen += 1;
            if rows_seen > skipped_rows {
                sorted.push(Place::from_row(row)?.listed());
            }
            Ok(())
        })?;
        Ok(sorted)
    }

    /// Returns those of `seqs` that are in the scope and meet the filter. Each small item comes along, since in a large
    /// set every look at a row costs a read of the disk.
    pub fn matching_among(
        &self,
        seqs: &[Seq],
        scope: &Scope,
        filter: Option<&Filter>,
    ) -> Result<HashMap<Seq, Option<Item>>> {
        let mut statement = Statement::new(self);
        let matching = statement.matching(scope, filter)?;
        let mut in_stored_order = seqs.to_vec();
        in_stored_order.sort_unstable();
        let list = statement.bind(json!(in_stored_order).to_string());

        let is_small = format!("octet_length(a.props) <= {SMALL_ITEM_BYTES}");
        let contents = format!("CASE WHEN {is_small} THEN a.props END, CASE WHEN {is_small} THEN a.xxh3 END");
        let query = format!(
            "SELECT {BARE_COLUMNS}, {contents}, {is_small} \
             FROM json_each({list}) j CROSS JOIN items a NOT INDEXED ON a.seq = j.value WHERE {matching}"
        );
        statement.run(|values| self.read_matching(&query, values))
    }

    fn read_matching(&self, query: &str, values: Values<'_>) -> Result<HashMap<Seq, Option<Item>>> {
        let mut found = HashMap::new();
        self.connection.each_row(query, values, &mut |row| {
            let is_small: bool = row.get(IS_SMALL_COLUMN)?;
            let item = if is_small { Some(self.read_item(row)?) } else { None };
            found.insert(row.get(0)?, item);
            Ok(())
        })?;
        Ok(found)
    }

    /// Returns an item's place in the order of a query. The caller must know that the reader may read the item.
    pub fn place_of(&self, seq: Seq, scope: &Scope, options: &Options) -> Result<Place> {
        let mut statement = Statement::new(self);
        statement.look_at(scope, options.filter.as_ref())?;
        let keys = statement.key_columns(&options.order)?;
        let bound_seq = statement.bind(seq);
        let query = format!("SELECT {}{keys} FROM items a WHERE seq = {bound_seq}", statement.position);

        let place = statement.run(|values| self.row(&query, values, Place::from_row))?;
        Ok(place.unwrap_or(Place(Vec::new(), seq)))
    }

    /// Returns the row number of the item that each entry of a query's sorted list stands for by now.
    pub fn items_listed(&self, entries: &[Listed], scope: &Scope, options: &Options) -> Result<Vec<Seq>> {
        let positions: Vec<_> = entries.iter().map(|entry| entry.position()).collect();
        let mut statement = Statement::new(self);
        let kinds = statement.look_at(scope, options.filter.as_ref())?;
        if statement.position == OWN_POSITION {
            return Ok(positions);
        }
        let kinds: Vec<_> = kinds.into_iter().map(|kind| statement.bind(kind)).collect();
        let query = format!(
            "SELECT IFNULL((SELECT a.seq FROM items a INDEXED BY items_by_position WHERE a.type IN ({}) \
             AND {HAS_POSITION_INDEXED} AND {FIRST_POSITION} = +j.value), j.value) FROM json_each({}) j ORDER BY j.key",
            kinds.join(", "),
            statement.bind(json!(positions).to_string())
        );
        statement.run(|values| self.column(&query, values))
    }

    /// Returns how many items are in the scope and meet the filter.
    pub fn count(&self, scope: &Scope, filter: Option<&Filter>) -> Result<u64> {
        let mut statement = Statement::new(self);
        let matching = statement.matching(scope, filter)?;
        let query = format!("SELECT count(*) FROM items a WHERE {matching}");

        let count = statement.run(|values| self.value(&query, values))?;
        Ok(count.unwrap_or(0))
    }
}

/// Returns a query for the keys of the matching items, in their order, from after its first column on. It has no limit,
/// and skips no rows.
fn after_first_column(statement: &mut Statement<'_>, scope: &Scope, options: &Options, start: Start) -> Result<String> {
    let matching = statement.matching(scope, options.filter.as_ref())?;
    let after = match start {
        Start::Offset(_) => String::new(),
        Start::After(place) => format!("{} AND", statement.comes_after(&options.order, place)?),
    };
    let keys = statement.key_columns(&options.order)?;
    Ok(format!("{keys} FROM items a WHERE {after} {matching} {}", order_by(&options.order, statement.position)))
}
