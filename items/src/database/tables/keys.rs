//! Finding the records of Maximo's sets by their keys, without a look at every one.

use rusqlite::params;

use crate::database::transaction::Transaction;
use crate::error::Result;
use crate::item::Seq;

/// The values of a key, with a slash after the first. It and the types are written as in the index, so that SQLite uses that.
const KEY: &str = "((props ->> CASE type WHEN 'mxasset' THEN 'assetnum' WHEN 'mxwo' THEN 'wonum' \
    WHEN 'mxoperloc' THEN 'location' WHEN 'mxitem' THEN 'itemnum' ELSE 'ticketid' END) || '/' || \
    IFNULL(props ->> CASE type WHEN 'mxsr' THEN NULL WHEN 'mxitem' THEN 'itemsetid' ELSE 'siteid' END, '')) COLLATE NOCASE";
const OF_TYPE: &str = "SELECT seq FROM items INDEXED BY records_by_key \
    WHERE type IN ('mxasset', 'mxwo', 'mxoperloc', 'mxitem', 'mxsr') AND type = ?1";

impl Transaction<'_> {
    /// Returns the current items of a type that have a key, in any case of its ASCII letters, oldest first.
    pub fn items_with_key(&self, kind: &str, key: &str) -> Result<Vec<Seq>> {
        self.column(&format!("{OF_TYPE} AND {KEY} = ?2 ORDER BY seq"), params![kind, key])
    }

    /// Returns up to `limit` of those whose key starts with this value and a slash.
    pub fn items_with_first_key(&self, kind: &str, value: &str, limit: u32) -> Result<Vec<Seq>> {
        // The digit 0 is what follows the slash in ASCII.
        let query = format!("{OF_TYPE} AND {KEY} >= ?2 || '/' AND {KEY} < ?2 || '0' LIMIT ?3");
        self.column(&query, params![kind, value, limit])
    }
}
