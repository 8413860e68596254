//! The items that are filed in folders. Each has the link `group_id` to a generation of its folder's entry.

use rusqlite::params;

use crate::database::transaction::Transaction;
use crate::error::Result;
use crate::item::Seq;

/// What joins the generation `e` of a folder with the link `k` of each item in it.
const FILED: &str = "CROSS JOIN links k INDEXED BY links_by_target ON k.target = e.item AND +k.name = 'group_id'";

impl Transaction<'_> {
    /// Whether anything is filed in a folder, or in one below it.
    pub fn has_filed_items_below(&self, folder: Seq) -> Result<bool> {
        let query = format!(
            "WITH RECURSIVE below (node) AS (SELECT ?1 UNION ALL SELECT e.node FROM below b \
             CROSS JOIN entries e ON e.folder = b.node WHERE e.successor IS NULL AND e.is_folder) \
             SELECT 1 FROM below b CROSS JOIN entries e ON e.node = b.node {FILED} LIMIT 1"
        );
        self.has_rows(&query, params![folder])
    }

    /// Gives a Permission to the items that have their folder's, in one folder and in those that inherit from it. Call
    /// this before the folders get it.
    pub fn set_filed_access(&self, folder: Seq, permission: Option<Seq>) -> Result<()> {
        let following = format!(
            "WITH RECURSIVE heirs (node) AS (SELECT ?1 UNION ALL SELECT e.node FROM heirs h \
             CROSS JOIN entries e ON e.folder = h.node WHERE e.successor IS NULL AND e.inherits AND e.is_folder) \
             SELECT a.seq FROM heirs h CROSS JOIN entries e ON e.node = h.node CROSS JOIN items f ON f.seq = e.item \
             {FILED} CROSS JOIN items a ON a.seq = k.item WHERE a.permission IS f.permission"
        );
        self.rehearse(&following, params![folder])?;
        let statement = format!("UPDATE items SET permission = ?2 WHERE seq IN ({following})");
        self.execute(&statement, params![folder, permission])
    }
}
