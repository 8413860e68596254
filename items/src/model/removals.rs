//! Each vault's queue of deleted Located rows. A vault reads its queue, acts, and acknowledges.

use chunkvault_base::deletions::{PathChange, Removal};
use chunkvault_base::{FileId, Located, VaultId};

use super::session::Session;
use crate::database::NewRemoval;
use crate::error::Result;
use crate::item::Seq;

/// Why a vault should look at its copy of a file.
pub enum Cause {
    /// Only this Located row was deleted.
    Moved,
    /// The File was deleted, and the users with these ids may restore it.
    Deleted { owners: Vec<String> },
    /// The deleted File has come back at another vault.
    Undone,
}

impl Session<'_> {
    /// Tells the vault that holds a copy of a file what has become of that, as part of this change.
    pub(super) fn queue_removal(&self, file_id: &str, copy: &Located, cause: &Cause) -> Result<()> {
        let is_undone = matches!(cause, Cause::Undone);
        if is_undone {
            // It takes the place of the deletion's own entry, if the vault has not got to that yet.
            self.db.delete_removals_of(file_id, copy)?;
        }

        let owners = match cause {
            Cause::Deleted { owners } => Some(owners.as_slice()),
            Cause::Moved | Cause::Undone => None,
        };
        let removed_millis = self.context.environment.now().as_millis() as i64;
        self.db.insert_removal(&NewRemoval { file_id, copy, removed_millis, owners, is_undone })?;
        self.effects.borrow_mut().removed_files = true;
        Ok(())
    }

    /// Tells one vault of a deleted or a restored path, for its hook. For a file that is the first vault that holds it,
    /// and for a folder the stock vault. `id` is the File's or the folder's.
    pub(super) fn queue_path_change(&self, id: &str, file: Option<Seq>, change: &PathChange) -> Result<()> {
        let mut vault = self.context.vault;
        if let Some(file) = file
            && let Some(copy) = self.record(&self.load(file)?)?.current().next()
        {
            vault = copy.vault;
        }
        let millis = self.context.environment.now().as_millis() as i64;
        self.db.insert_path_change(vault, id, millis, change)?;
        self.effects.borrow_mut().removed_files = true;
        Ok(())
    }

    /// Returns one page of a vault's queue, oldest first. With a `file`, it has only that file's removals.
    pub fn removals(&self, vault: VaultId, after_number: i64, file: Option<FileId>) -> Result<Vec<Removal>> {
        self.db.removals(vault, after_number, file)
    }

    /// Takes the removals that a vault has acted on off its queue.
    pub fn forget_removals(&self, vault: VaultId, numbers: &[i64]) -> Result<()> {
        for &number in numbers {
            self.db.delete_removal(vault, number)?;
        }
        Ok(())
    }
}
