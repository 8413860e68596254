//! What is kept of a deleted File so that it can come back as it was: the item, the rows that went with it,
//! and the links to it. It is forgotten when the last vault that held the File has destroyed its bytes.
//!
//! `restore` brings it back.

use chunkvault_base::deletions::{DeletedFile, Purge};
use chunkvault_base::{FileId, VaultId};

use super::session::Session;
use crate::error::Result;
use crate::item::{Item, Seq};

impl Session<'_> {
    /// Keeps a File that is about to be deleted. `doomed` is the File and all that its deletion removes, and none of
    /// that may be gone yet.
    pub(super) fn keep_deleted_file(&self, file: &Item, doomed: &[Seq]) -> Result<()> {
        let record = self.record(file)?;
        let deletion = self.db.insert_deletion(&file.id, self.who.actor.seq, &record)?;
        self.db.keep_in_deletion(deletion, doomed)
    }

    /// Returns the deleted Files that have had this id and can still be restored, newest first.
    pub fn deleted_files(&self, id: FileId) -> Result<Vec<DeletedFile>> {
        let mut files = Vec::new();
        for deletion in self.db.deletions_of(id)? {
            let creator = deletion.record.origin.creator.clone();
            let deleter = self.db.id_of(Some(deletion.deleted_by))?;
            let owners = [creator, deleter].into_iter().flatten().collect();
            files.push(DeletedFile {
                number: deletion.number,
                name: deletion.filename,
                owners,
                record: deletion.record,
            });
        }
        Ok(files)
    }

    /// Whether the database may have lost Files in a failover, so that a File's absence does not prove that it is gone.
    pub fn has_failed_over(&self) -> Result<bool> {
        self.db.has_failed_over()
    }

    /// Strikes a vault's copy off the deleted Files of an id, and forgets those that have none left.
    pub fn note_purge(&self, vault: VaultId, purge: &Purge) -> Result<()> {
        // A deletion that the vault has yet to follow has its bytes still to come to the trash.
        let is_about_all_copies = purge.transaction.is_none();
        if is_about_all_copies && !self.removals(vault, 0, Some(purge.file))?.is_empty() {
            return Ok(());
        }

        for deletion in self.db.deletion_numbers_of(purge.file)? {
            self.db.forget_purged_copies(deletion, vault, purge)?;
            if !self.db.deletion_has_copies(deletion)? {
                self.db.forget_deletion(deletion)?;
            }
        }
        Ok(())
    }
}
