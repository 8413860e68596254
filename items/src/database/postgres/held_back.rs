//! The writes that a transaction **holds back**, to send all of them in a few statements: new Files with their Located
//! rows, and what they add to the totals.
//!
//! That spares an ordinary commit its round trips. It also keeps it from reading the ends of the indexes, where the other
//! nodes are adding Files too, which PostgreSQL would take for a conflict.

use std::collections::BTreeMap;

use super::connection::Request;
use super::values::Bound;
use crate::database::Holder;
use crate::database::value::{Kind, Value, params};
use crate::item::{Item, Seq};

/// A new item that has not been sent.
pub struct HeldItem {
    pub item: Item,
    /// The names of its columns, with commas between.
    pub columns: String,
    pub values: Vec<Value<'static>>,
}

/// Writes that have not been sent.
#[derive(Default)]
pub struct HeldBack {
    pub items: Vec<HeldItem>,
    /// What is to be added to each total, in files and in bytes.
    totals: BTreeMap<(Holder, Seq), (i64, i64)>,
}

impl HeldBack {
    /// Whether there is nothing to send.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && self.totals.is_empty()
    }

    /// Adds to a total, or with negative numbers takes from it.
    pub fn add_to_total(&mut self, kind: Holder, holder: Seq, files: i64, bytes: i64) {
        let (all_files, all_bytes) = self.totals.entry((kind, holder)).or_default();
        *all_files += files;
        *all_bytes = all_bytes.saturating_add(bytes);
    }

    /// Takes over the writes of a later change.
    pub fn append(&mut self, later: Self) {
        self.items.extend(later.items);
        for ((kind, holder), (files, bytes)) in later.totals {
            self.add_to_total(kind, holder, files, bytes);
        }
    }

    /// Returns the statements that make the writes. The totals go to this part.
    pub fn into_requests(self, part: i64) -> Vec<Request> {
        let mut requests = Vec::new();
        if let Some(columns) = self.items.first().map(|first| first.columns.clone()) {
            let rows = self.items.into_iter().map(|held| held.values).collect();
            requests.push(insert_rows("items", &columns, rows));
        }
        for ((kind, holder), (files, bytes)) in self.totals {
            let statement = format!(
                "INSERT INTO {}_parts AS total VALUES (?1, ?2, ?3, ?4) \
                 ON CONFLICT (holder, part) DO UPDATE SET files = total.files + ?3, bytes = total.bytes + ?4",
                kind.table()
            );
            requests.push(Request::new(&statement, params![holder, part, files, bytes]));
        }
        requests
    }
}

/// Returns one statement that inserts any number of rows. Each column goes as an array.
pub fn insert_rows(table: &str, columns: &str, rows: Vec<Vec<Value<'static>>>) -> Request {
    let mut arrays: Vec<Vec<Value<'static>>> = columns.split(',').map(|_| Vec::with_capacity(rows.len())).collect();
    for row in rows {
        for (array, value) in arrays.iter_mut().zip(row) {
            array.push(value);
        }
    }

    let placeholders: Vec<_> = (1..=arrays.len()).map(|number| format!("?{number}")).collect();
    let selected = columns.replace("fields", "CAST(fields AS JSONB)");
    let statement = format!(
        "INSERT INTO {table} ({columns}) SELECT {selected} FROM unnest({}) AS given ({columns})",
        placeholders.join(", ")
    );
    let bind = |array: Vec<Value<'static>>| Bound::array(array.first().map_or(Kind::Text, Value::kind), array);
    Request::with_bound(statement, arrays.into_iter().map(bind).collect())
}
