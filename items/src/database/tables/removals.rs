//! Each vault's queue of removals.

use chunkvault_base::deletions::{PathChange, Removal};
use chunkvault_base::{FileId, Located, VaultId};
use serde_json::json;

use super::{VAULT_PAGE_ENTRIES, stored_id};
use crate::database::transaction::Transaction;
use crate::database::value::{Row, params};
use crate::error::Result;

/// A [`Removal`] that is about to be queued.
pub struct NewRemoval<'a> {
    pub file_id: &'a str,
    /// The copy of the file that it is about, which also says whose queue it goes in.
    pub copy: &'a Located,
    pub removed_millis: i64,
    /// The ids of the users who may restore the File, if that was deleted too.
    pub owners: Option<&'a [String]>,
    /// Whether the vault should take its copy out of the trash, instead of putting it there.
    pub is_undone: bool,
}

impl Transaction<'_> {
    /// Adds a removal to the end of its vault's queue.
    pub fn insert_removal(&self, removal: &NewRemoval<'_>) -> Result<()> {
        let vault = removal.copy.vault.to_string();
        let transaction = removal.copy.transaction.map(|id| id.to_string());
        let owners = removal.owners.map(|owners| json!(owners).to_string());
        self.execute(
            "INSERT INTO removals (vault, file, vault_transaction, removed_millis, owners, is_undone) \
             VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
            params![vault, removal.file_id, transaction, removal.removed_millis, owners, removal.is_undone],
        )
    }

    /// Adds the news of a deleted or a restored path to the end of a vault's queue.
    pub fn insert_path_change(&self, vault: VaultId, id: &str, millis: i64, change: &PathChange) -> Result<()> {
        self.execute(
            "INSERT INTO removals (vault, file, removed_millis, path_change) VALUES (?1, ?2, ?3, ?4)",
            params![vault.to_string(), id, millis, json!(change).to_string()],
        )
    }

    /// Returns one page of a vault's queue, oldest first. With a `file`, it has only that file's removals.
    pub fn removals(&self, vault: VaultId, after_number: i64, file: Option<FileId>) -> Result<Vec<Removal>> {
        let index = if file.is_some() { "removals_by_file" } else { "removals_by_vault" };
        let of_file = if file.is_some() { "file = ?3" } else { "?3 IS NULL" };
        let query = format!(
            "SELECT number, file, vault_transaction, removed_millis, owners, is_undone, path_change \
             FROM removals INDEXED BY {index} \
             WHERE vault = ?1 AND number > ?2 AND {of_file} ORDER BY number LIMIT {VAULT_PAGE_ENTRIES}"
        );
        let file = file.map(|id| id.to_string());
        self.list(&query, params![vault.to_string(), after_number, file], read_removal)
    }

    /// Takes one removal off a vault's queue.
    pub fn delete_removal(&self, vault: VaultId, number: i64) -> Result<()> {
        self.execute("DELETE FROM removals WHERE number = ?1 AND vault = ?2", params![number, vault.to_string()])
    }

    /// Takes all removals of one copy of a file off its vault's queue.
    pub fn delete_removals_of(&self, file_id: &str, copy: &Located) -> Result<()> {
        let statement = "DELETE FROM removals \
                         WHERE file = ?1 AND vault = ?2 AND vault_transaction IS NOT DISTINCT FROM ?3 \
                         AND path_change IS NULL";
        let transaction = copy.transaction.map(|id| id.to_string());
        self.execute(statement, params![file_id, copy.vault.to_string(), transaction])
    }
}

fn read_removal(row: &Row<'_>) -> Result<Removal> {
    let file: String = row.get(1)?;
    let transaction: Option<String> = row.get(2)?;
    let owners: Option<String> = row.get(4)?;
    let path_change: Option<String> = row.get(6)?;
    Ok(Removal {
        number: row.get(0)?,
        file: stored_id(&file)?,
        transaction: transaction.and_then(|id| id.parse().ok()),
        removed_millis: row.get(3)?,
        owners: owners.and_then(|list| serde_json::from_str(&list).ok()),
        is_undone: row.get(5)?,
        path_change: path_change.and_then(|change| serde_json::from_str(&change).ok()),
    })
}
