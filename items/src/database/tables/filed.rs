//! The objects and models of ARIS that are filed in folders. Each links to a generation of its folder's entry.

use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::Seq;
use crate::item::names::{ARIS_MODEL, ARIS_OBJECT, GROUP, INHERITS_NOTE};

/// Returns a query for the current items `a` in the folder `?1`, and in each folder `e` below it that meets a condition.
fn filed_below(folder_condition: &str) -> String {
    format!(
        "WITH RECURSIVE below (node) AS (SELECT ?1 UNION ALL SELECT e.node FROM below b \
         CROSS JOIN entries e ON e.folder = b.node WHERE e.successor IS NULL AND e.is_folder AND {folder_condition}) \
         SELECT a.seq, a.config FROM below b CROSS JOIN entries e ON e.node = b.node \
         CROSS JOIN links k INDEXED BY links_by_target ON k.target = e.item AND +k.name = '{GROUP}' \
         CROSS JOIN items a ON a.seq = k.item WHERE +a.type IN ('{ARIS_OBJECT}', '{ARIS_MODEL}')"
    )
}

impl Transaction<'_> {
    /// Whether anything is filed in a folder, or in one below it.
    pub fn has_filed_items_below(&self, folder: Seq) -> Result<bool> {
        Ok(self.has_any_filed_items()?
            && self.has_rows(&format!("{} LIMIT 1", filed_below("TRUE")), params![folder])?)
    }

    /// Gives a Permission to all generations of the items that inherit from a folder, or from one that inherits from it.
    pub fn set_filed_access(&self, folder: Seq, permission: Option<Seq>) -> Result<()> {
        if !self.has_any_filed_items()? {
            return Ok(());
        }
        let heirs =
            format!("{} AND CAST(a.props ->> '$.\"{INHERITS_NOTE}\"' AS TEXT) = '1'", filed_below("e.inherits"));
        let generations = format!(
            "SELECT IFNULL(g.seq, h.seq) FROM ({heirs}) h LEFT JOIN items g INDEXED BY generations ON g.config = h.config"
        );
        self.rehearse(&generations, params![folder])?;
        let statement = format!("UPDATE items SET permission = ?2 WHERE seq IN ({generations})");
        self.execute(&statement, params![folder, permission])
    }

    /// Most servers have none. Asking this first spares them a walk through every entry below a folder.
    fn has_any_filed_items(&self) -> Result<bool> {
        self.is_ever_a_link(GROUP)
    }
}
