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

    /// Tells whether the built-in item server's database may have lost Files in a failover.
    pub async fn has_failed_over(&self) -> Result<bool> {
        no_if_unknown(self.call(As::Vault, &|proof| self.server.has_failed_over(proof)).await)
    }

    /// Waits until the synchronous replicas of the built-in item server's database have all that it shows. Returns false if
    /// there can be none, or the vault cannot ask.
    pub async fn await_replicas(&self) -> Result<bool> {
        if !self.has_service_account() || !self.is_built_in().await? {
            return Ok(false);
        }
        no_if_unknown(self.call(As::Vault, &|proof| self.server.await_replicas(proof)).await)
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

/// An item server that does not know a question about PostgreSQL has only SQLite.
fn no_if_unknown(answer: Result<bool>) -> Result<bool> {
    match answer {
        Err(UpstreamError::Refused { status: 404, .. }) => Ok(false),
        other => other,
    }
}
