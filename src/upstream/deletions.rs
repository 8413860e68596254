//! What a vault and the built-in item server tell each other about deleted Files.

use chunkvault_base::FileId;
use chunkvault_base::deletions::{DeletedFile, Purge, Removal, Restoration};

use super::{As, Result, Upstream, UpstreamError};

impl Upstream {
    /// Returns the next of this vault's removals, or only those of one file. A foreign item server reports none.
    pub async fn removals(&self, after: u64, file: Option<FileId>) -> Result<Vec<Removal>> {
        if !self.is_built_in().await? {
            return Ok(Vec::new());
        }
        self.call(As::Vault, &|proof| self.server.removals(proof, after, file)).await
    }

    /// Takes the removals with these numbers off this vault's queue.
    pub async fn acknowledge_removals(&self, numbers: &[u64]) -> Result<()> {
        self.call(As::Vault, &|proof| self.server.acknowledge_removals(proof, numbers)).await
    }

    /// Returns the deleted Files that have had this id, newest first. A foreign item server keeps none.
    pub async fn deleted_files(&self, id: FileId) -> Result<Vec<DeletedFile>> {
        if !self.is_built_in().await? {
            return Ok(Vec::new());
        }
        self.call(As::Vault, &|proof| self.server.deleted_files(proof, id)).await
    }

    /// Brings a deleted File back, for bytes that this vault has published again.
    pub async fn restore_file(&self, who: As<'_>, restoration: &Restoration) -> Result<()> {
        self.call(who, &|proof| self.server.restore_file(proof, restoration)).await
    }

    /// Says that this vault's copy is gone for good. The item server forgets a deleted File once every vault that held
    /// it has said so.
    pub async fn report_purge(&self, purge: &Purge) -> Result<()> {
        if !self.is_built_in().await? {
            return Ok(());
        }
        match self.call(As::Vault, &|proof| self.server.report_purge(proof, purge)).await {
            // An item server of format 1 has nothing to forget.
            Err(UpstreamError::Refused { status: 404, .. }) => Ok(()),
            other => other,
        }
    }
}
