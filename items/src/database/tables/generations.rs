//! The generations of an item, and the copies that each has of its rows.

use serde_json::json;

use super::links::OwnedLink;
use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::{ItemError, Result};
use crate::item::{Item, Seq};

/// What follows the stored type of a generation that is not the current one. No type's name can hold a `/`.
pub const OLD_SUFFIX: &str = "/old";

/// Where the copy of a row goes.
#[derive(Clone, Copy)]
pub struct RowPlace {
    pub source: Seq,
    pub root: Seq,
}

impl Transaction<'_> {
    /// Returns the generations that share a `config`, oldest first.
    pub fn generations(&self, config: &str) -> Result<Vec<Seq>> {
        self.column("SELECT seq FROM items WHERE config = ?1 ORDER BY seq", params![config])
    }

    /// Returns the current generation of the item that this one is a generation of.
    pub fn current_generation(&self, item: &Item) -> Result<Option<Seq>> {
        let query = "SELECT seq FROM items INDEXED BY generations WHERE config = ?1 AND type = ?2";
        self.value(query, params![item.config, item.kind])
    }

    /// Whether an id is the `config` of any item. That outlasts the generation that had the id.
    pub fn is_config(&self, id: &str) -> Result<bool> {
        self.has_rows("SELECT seq FROM items WHERE config = ?1 LIMIT 1", params![id])
    }

    /// Whether a type has any generation that is not current.
    pub fn has_old_generations(&self, kind: &str) -> Result<bool> {
        self.has_rows("SELECT seq FROM items WHERE type = ?1 LIMIT 1", params![format!("{kind}{OLD_SUFFIX}")])
    }

    /// Gives a number to an item that was stored before its type had versions.
    pub fn set_generation(&self, item: Seq, generation: i64) -> Result<()> {
        self.execute("UPDATE items SET generation = ?2, config = id WHERE seq = ?1", params![item, generation])
    }

    /// Makes a generation an old one, or the current one again.
    pub fn set_old(&self, item: &Item, is_old: bool) -> Result<()> {
        let suffix = if is_old { OLD_SUFFIX } else { "" };
        let statement = "UPDATE items SET type = ?2 || ?3, made_under_lock = FALSE WHERE seq = ?1";
        self.execute(statement, params![item.seq, item.kind, suffix])
    }

    /// Copies an item or a row with its links, but without its own rows. Returns the copy's row number.
    pub fn copy_item(&self, original: Seq, id: &str, place: Option<RowPlace>) -> Result<Seq> {
        const KEPT: &str =
            "type, created_on, modified_on, created_by, modified_by, related, related_grants, permission, config";
        let kept = format!("{KEPT}, {}", self.dialect().property_columns());
        self.rehearse("SELECT count(grants) FROM links WHERE item = ?1", params![original])?;
        self.execute("UPDATE items SET config = id WHERE seq = ?1 AND config IS NULL", params![original])?;

        let statement = format!(
            "INSERT INTO items (seq, id, source, root, generation, first_seq, {kept}) \
             SELECT ?5, ?2, ?3, ?4, generation + 1, CASE WHEN ?3 IS NULL THEN IFNULL(first_seq, seq) END, {kept} \
             FROM items WHERE seq = ?1"
        );
        let source = place.map(|place| place.source);
        let root = place.map(|place| place.root);
        let Some(copy) = self.insert(&statement, "seq", params![original, id, source, root, self.next_seq()?])? else {
            return Err(ItemError::Database("an item that was to be copied is missing".into()));
        };
        let copy_links = "INSERT INTO links (item, name, target, grants) \
                          SELECT ?2, name, target, grants FROM links WHERE item = ?1";
        self.execute(copy_links, params![original, copy])?;
        Ok(copy)
    }

    /// Returns the copy of a row that stands under this source, if there is one.
    pub fn copy_under(&self, row: Seq, source: Seq) -> Result<Option<Seq>> {
        let query = "SELECT c.seq FROM items r CROSS JOIN items c INDEXED BY generations ON c.config = r.config \
                     WHERE r.seq = ?1 AND +c.source = ?2";
        self.value(query, params![row, source])
    }

    /// Returns the links of these items that point to an old generation.
    pub fn links_to_old_generations(&self, batch: &[Seq]) -> Result<Vec<OwnedLink>> {
        let query = "SELECT r.seq, 'related_id', t.seq, r.related_grants FROM json_each(?1) j \
                     CROSS JOIN items r ON r.seq = j.value CROSS JOIN items t ON t.seq = r.related \
                     WHERE t.type LIKE '%' || ?2 \
                     UNION ALL SELECT k.item, k.name, t.seq, k.grants FROM json_each(?1) j \
                     CROSS JOIN links k ON k.item = j.value CROSS JOIN items t ON t.seq = k.target \
                     WHERE t.type LIKE '%' || ?2";
        self.list(query, params![json!(batch).to_string(), OLD_SUFFIX], OwnedLink::from_row)
    }

    /// Returns the copy of a row that stands in this generation, if there is one.
    pub fn copy_in(&self, row: &Item, generation: Seq) -> Result<Option<Seq>> {
        let query = "SELECT seq FROM items INDEXED BY generations WHERE config = ?1 AND root = ?2";
        self.value(query, params![row.config, generation])
    }

    /// Whether a generation was made under the lock that it has now.
    pub fn is_made_under_lock(&self, item: Seq) -> Result<bool> {
        self.has_rows("SELECT seq FROM items WHERE seq = ?1 AND made_under_lock", params![item])
    }

    /// Sets what [`Self::is_made_under_lock`] returns.
    pub fn set_made_under_lock(&self, item: Seq, is_so: bool) -> Result<()> {
        let statement = "UPDATE items SET made_under_lock = ?2 WHERE seq = ?1 AND made_under_lock <> ?2";
        self.execute(statement, params![item, is_so])
    }

    /// Sets an item's Permission, and nothing else.
    pub fn set_permission(&self, item: Seq, permission: Option<Seq>) -> Result<()> {
        self.execute("UPDATE items SET permission = ?2 WHERE seq = ?1", params![item, permission])
    }
}
