//! Finding the records of Maximo's sets by their keys, without a look at every one.

use rusqlite::params;

use crate::database::transaction::Transaction;
use crate::error::Result;
use crate::item::Seq;

/// The expressions must be those of the index, or SQLite refuses the query.
const BY_FIRST_KEY: &str = "SELECT seq FROM items INDEXED BY records_by_key \
    WHERE type IN ('mxasset', 'mxwo', 'mxoperloc', 'mxitem', 'mxsr') AND type = ?1 \
    AND CAST(props ->> CASE type WHEN 'mxasset' THEN 'assetnum' WHEN 'mxwo' THEN 'wonum' \
    WHEN 'mxoperloc' THEN 'location' WHEN 'mxitem' THEN 'itemnum' ELSE 'ticketid' END AS TEXT) COLLATE NOCASE = ?2 \
    ORDER BY seq";

impl Transaction<'_> {
    /// Returns the current items of a type whose first key field has this text, in any case of its ASCII letters.
    pub fn items_with_first_key(&self, kind: &str, text: &str) -> Result<Vec<Seq>> {
        self.column(BY_FIRST_KEY, params![kind, text])
    }
}
