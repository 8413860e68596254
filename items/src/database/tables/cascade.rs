//! Finding and deleting what goes with a deleted item.
//!
//! Each method takes a batch of items, which goes into its statements as one JSON list. The caller keeps batches small.

use serde_json::json;

use super::links::OwnedLink;
use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::Seq;
use crate::item::names::RELATED;

impl Transaction<'_> {
    /// Returns the relationship rows that stand directly under any of the items.
    pub fn rows_under(&self, batch: &[Seq]) -> Result<Vec<Seq>> {
        let query = "SELECT seq FROM json_each(?1) j CROSS JOIN items ON source = j.value";
        self.column(query, params![json_list(batch)])
    }

    /// Whether any of the items is some item's Permission.
    pub fn any_guards_an_item(&self, batch: &[Seq]) -> Result<bool> {
        let query = "SELECT 1 FROM json_each(?1) j CROSS JOIN items ON permission = j.value LIMIT 1";
        self.has_rows(query, params![json_list(batch)])
    }

    /// Whether any of the items is a Vault at which some File is Located.
    pub fn any_holds_a_file(&self, batch: &[Seq]) -> Result<bool> {
        let query =
            "SELECT 1 FROM json_each(?1) j CROSS JOIN items ON related = j.value AND items.type = 'Located' LIMIT 1";
        self.has_rows(query, params![json_list(batch)])
    }

    /// Returns each `related_id`, and each link without a column, that points to any of the items.
    pub fn links_to(&self, batch: &[Seq]) -> Result<Vec<OwnedLink>> {
        let query = "SELECT seq, ?2, related, related_grants \
                     FROM json_each(?1) j CROSS JOIN items ON related = j.value \
                     UNION ALL \
                     SELECT item, name, target, grants FROM json_each(?1) j CROSS JOIN links ON target = j.value";
        self.list(query, params![json_list(batch), RELATED], OwnedLink::from_row)
    }

    /// Returns those of the items whose removal the server has to follow up, and also `or_this` if it is among them.
    pub fn system_items_among(&self, batch: &[Seq], or_this: Seq) -> Result<Vec<Seq>> {
        let query = "SELECT seq FROM json_each(?1) j CROSS JOIN items ON seq = j.value \
                     WHERE +seq = ?2 OR +items.type IN \
                     ('File', 'Located', 'User', 'Vault', 'Permission', 'ReplicationRule', 'Alias', 'Member')";
        self.column(query, params![json_list(batch), or_this])
    }

    /// Deletes the items and their own links. Their rows, and the links to them, are the caller's to remove.
    pub fn delete_items(&self, batch: &[Seq]) -> Result<()> {
        let list = json_list(batch);
        let values = params![list];
        self.rehearse("SELECT count(*) FROM json_each(?1) j CROSS JOIN links ON item = j.value", values)?;
        self.rehearse("SELECT sum(length(props)) FROM json_each(?1) j CROSS JOIN items ON seq = j.value", values)?;
        self.execute("DELETE FROM links WHERE item IN (SELECT value FROM json_each(?1))", values)?;
        self.execute("DELETE FROM items WHERE seq IN (SELECT value FROM json_each(?1))", values)
    }
}

fn json_list(batch: &[Seq]) -> String {
    json!(batch).to_string()
}
