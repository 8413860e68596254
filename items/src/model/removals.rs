//! Each vault's queue of deleted Located rows. A vault reads its queue, acts, and acknowledges.

use chunkvault_base::deletions::Removal;
use chunkvault_base::{FileId, Located, VaultId};
use rusqlite::params;

use super::files::{FEED_PAGE, parsed};
use super::session::Session;
use crate::error::Result;

/// Why a vault should look at a file.
pub enum Cause<'a> {
    /// Only this row was deleted.
    Moved,
    /// The File was deleted, and these users may restore it.
    Deleted { owners: &'a [String] },
    /// The deleted File has come back at another vault.
    Undone,
}

impl Session<'_> {
    pub(super) fn queue_removal(&self, file: &str, row: &Located, cause: &Cause<'_>) -> Result<()> {
        let vault = row.vault.to_string();
        let transaction = row.transaction.map(|id| id.to_string());
        let is_undone = matches!(cause, Cause::Undone);
        if is_undone {
            // It takes the place of the deletion's own entry, if the vault has not got to that yet.
            let earlier = "DELETE FROM removals WHERE file = ?1 AND vault = ?2 AND vault_transaction IS ?3";
            self.execute(earlier, params![file, vault, transaction])?;
        }
        let owners = match cause {
            Cause::Deleted { owners } => Some(serde_json::json!(owners).to_string()),
            _ => None,
        };
        let now_millis = self.context.environment.now().as_millis() as i64;
        self.execute(
            "INSERT INTO removals (vault, file, vault_transaction, removed_millis, owners, is_undone) \
             VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
            params![vault, file, transaction, now_millis, owners, is_undone],
        )?;
        self.effects.borrow_mut().removed_files = true;
        Ok(())
    }

    pub fn removals(&self, vault: VaultId, after: i64, file: Option<FileId>) -> Result<Vec<Removal>> {
        let (index, of_file) = match file {
            Some(_) => ("removals_by_file", "file = ?3"),
            None => ("removals_by_vault", "?3 IS NULL"),
        };
        let query = format!(
            "SELECT number, file, vault_transaction, removed_millis, owners, is_undone FROM removals INDEXED BY {index} \
             WHERE vault = ?1 AND number > ?2 AND {of_file} ORDER BY number LIMIT {FEED_PAGE}"
        );
        let mut statement = self.db.sql.prepare_cached(&query)?;
        let mut rows = statement.query(params![vault.to_string(), after, file.map(|id| id.to_string())])?;
        let mut removals = Vec::new();
        while let Some(row) = rows.next()? {
            removals.push(Removal {
                number: row.get(0)?,
                file: parsed(&row.get::<_, String>(1)?)?,
                transaction: row.get::<_, Option<String>>(2)?.and_then(|id| id.parse().ok()),
                removed_millis: row.get(3)?,
                owners: row.get::<_, Option<String>>(4)?.and_then(|list| serde_json::from_str(&list).ok()),
                is_undone: row.get(5)?,
            });
        }
        Ok(removals)
    }

    pub fn forget_removals(&self, vault: VaultId, numbers: &[i64]) -> Result<()> {
        for number in numbers {
            self.execute("DELETE FROM removals WHERE number = ?1 AND vault = ?2", params![number, vault.to_string()])?;
        }
        Ok(())
    }
}
