//! What is stored for a File and its Located rows, beyond what any item has.

use chunkvault_base::{VaultId, Xxh3};

use super::VAULT_PAGE_ENTRIES;
use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::{Item, Seq};

impl Transaction<'_> {
    /// Whether there is any File at all.
    pub fn has_files(&self) -> Result<bool> {
        self.has_rows("SELECT seq FROM items WHERE type = 'File' LIMIT 1", params![])
    }

    /// Whether a File has any Located row.
    pub fn is_located(&self, file: Seq) -> Result<bool> {
        if let Some(is_located) = self.held_back(file, |_, rows| !rows.is_empty()) {
            return Ok(is_located);
        }
        self.has_rows("SELECT 1 FROM items WHERE source = ?1 AND type = 'Located'", params![file])
    }

    /// Whether a File has a Located row for this Vault.
    pub fn is_located_at(&self, file: Seq, vault: Option<Seq>) -> Result<bool> {
        let is_there = |row: &&Item| vault.is_some() && row.related == vault;
        if let Some(is_located) = self.held_back(file, |_, rows| rows.iter().any(is_there)) {
            return Ok(is_located);
        }
        let query =
            "SELECT seq FROM items INDEXED BY items_by_source WHERE source = ?1 AND type = 'Located' AND +related = ?2";
        self.has_rows(query, params![file, vault])
    }

    /// Returns one page of the Files that are Located at a vault, in the order of their ids.
    pub fn files_at(&self, vault: VaultId, after_id: &str) -> Result<Vec<Seq>> {
        // The `+` makes SQLite walk the ids in order instead of sorting every File for each page.
        let query = "SELECT f.seq FROM items f WHERE f.id > ?2 AND +f.type = 'File' AND EXISTS (\
                     SELECT 1 FROM items l INDEXED BY items_by_source WHERE l.source = f.seq AND l.type = 'Located' \
                     AND +l.related = (SELECT seq FROM items WHERE id = ?1)) ORDER BY f.id LIMIT ?3";
        self.column(query, params![vault.to_string(), after_id, VAULT_PAGE_ENTRIES])
    }

    /// Stores the digest of a File's bytes.
    pub fn set_digest(&self, file: Seq, xxh3: Xxh3) -> Result<()> {
        self.execute("UPDATE items SET xxh3 = ?2 WHERE seq = ?1", params![file, xxh3.to_string()])
    }

    /// Notes that a File has been attached to an item. That is never taken back.
    pub fn mark_attached(&self, file: Seq) -> Result<()> {
        self.execute("UPDATE items SET held = TRUE WHERE seq = ?1 AND NOT held", params![file])
    }

    /// Takes a File's Permission away, and marks the File as attached so that it does not become open to everyone.
    pub fn make_private(&self, file: Seq) -> Result<()> {
        self.execute("UPDATE items SET permission = NULL, held = TRUE WHERE seq = ?1", params![file])
    }
}
