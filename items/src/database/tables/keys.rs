//! Finding the records of Maximo's sets by their keys, without a look at every one.

use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::Seq;

/// The values of a key, with a slash after the first. It and the types are written as in the index, so that it is used.
const KEY: &str = "((props ->> CASE type WHEN 'mxasset' THEN 'assetnum' WHEN 'mxwo' THEN 'wonum' \
    WHEN 'mxoperloc' THEN 'location' WHEN 'mxitem' THEN 'itemnum' ELSE 'ticketid' END) || '/' || \
    IFNULL(props ->> CASE type WHEN 'mxsr' THEN NULL WHEN 'mxitem' THEN 'itemsetid' ELSE 'siteid' END, ''))";
const OF_TYPE: &str = "SELECT seq FROM items INDEXED BY records_by_key \
    WHERE type IN ('mxasset', 'mxwo', 'mxoperloc', 'mxitem', 'mxsr') AND type = ?1";

impl Transaction<'_> {
    /// Returns the current items of a type that have a key, in any case of its ASCII letters, oldest first.
    pub fn items_with_key(&self, kind: &str, key: &str) -> Result<Vec<Seq>> {
        let has_key = self.dialect().indexed(KEY, "=", "?2");
        self.column(&format!("{OF_TYPE} AND {has_key} ORDER BY seq"), params![kind, key])
    }

    /// Returns up to `limit` of those whose key starts with this value and a slash.
    pub fn items_with_first_key(&self, kind: &str, value: &str, limit: u32) -> Result<Vec<Seq>> {
        // The digit 0 is what follows the slash in ASCII.
        let from = self.dialect().indexed(KEY, ">=", "?2 || '/'");
        let until = self.dialect().indexed(KEY, "<", "?2 || '0'");
        let query = format!("{OF_TYPE} AND {from} AND {until} LIMIT ?3");
        self.column(&query, params![kind, value, limit])
    }
}
