//! The calls about deleted Files.

use chunkvault_base::FileId;
use chunkvault_base::deletions::{DeletedFile, Purge, Removal, Restoration};

use super::{DirectCall, Refusal};
use crate::protocols::calling_vault;

impl DirectCall<'_> {
    /// Returns the next page of the vault's queue of removals, or only those of one file.
    pub async fn removals(self, after: u64, file: Option<FileId>) -> Result<Vec<Removal>, Refusal> {
        let who = self.authority_of_vault().await?;
        let vault = self.vault;
        let after = after.cast_signed();
        Ok(self.items.read(&who, move |session| session.removals(vault, after, file)).await?)
    }

    /// Takes the removals with these numbers off the vault's queue.
    pub async fn acknowledge_removals(self, numbers: &[u64]) -> Result<(), Refusal> {
        let who = self.authority_of_vault().await?;
        let vault = self.vault;
        let numbers: Vec<_> = numbers.iter().map(|number| number.cast_signed()).collect();
        Ok(self.items.write(&who, move |session| session.forget_removals(vault, &numbers)).await?)
    }

    /// Returns the deleted Files that have had this id, newest first.
    pub async fn deleted_files(self, id: FileId) -> Result<Vec<DeletedFile>, Refusal> {
        let who = self.authority_of_vault().await?;
        Ok(self.items.read(&who, move |session| session.deleted_files(id)).await?)
    }

    /// Whether the database may have lost Files in a failover.
    pub async fn has_failed_over(self) -> Result<bool, Refusal> {
        let who = self.authority_of_vault().await?;
        Ok(self.items.read(&who, |session| session.has_failed_over()).await?)
    }

    /// Waits until the database's synchronous replicas have all that it shows. Returns false if it can have none.
    pub async fn await_replicas(self) -> Result<bool, Refusal> {
        let who = self.authority_of_vault().await?;
        Ok(self.items.sessions.await_replicas(&who).await?)
    }

    /// Brings a deleted File back, in the vault's own name or for a user.
    pub async fn restore_file(self, restoration: Restoration) -> Result<(), Refusal> {
        let who = self.authority().await?;
        let vault = calling_vault(Some(self.vault), who.endorsing_vaults())?;
        Ok(self.items.write(&who, move |session| session.restore_file(vault, &restoration)).await?)
    }

    /// Says that the vault's copy of a deleted File is gone for good.
    pub async fn report_purge(self, purge: Purge) -> Result<(), Refusal> {
        let who = self.authority_of_vault().await?;
        let vault = self.vault;
        Ok(self.items.write(&who, move |session| session.note_purge(vault, &purge)).await?)
    }
}
