//! What a vault and the built-in item server tell each other about deleted Files.

use chunkvault_base::FileId;
use chunkvault_base::deletions::{
    DELETED_FILES_PATH, DeletedFile, PURGES_PATH, Purge, REMOVALS_PATH, RESTORES_PATH, Removal, Restoration,
};
use http::Method;
use serde_json::json;

use super::{As, Result, Upstream, UpstreamError};

impl Upstream {
    /// The next of this vault's removals, or only those of one file. A foreign item server reports none.
    pub async fn removals(&self, after: u64, file: Option<FileId>) -> Result<Vec<Removal>> {
        let only = file.map(|id| format!("&file={id}")).unwrap_or_default();
        Ok(self.feed(&format!("{REMOVALS_PATH}?after={after}{only}")).await?.unwrap_or_default())
    }

    pub async fn acknowledge_removals(&self, numbers: &[u64]) -> Result<()> {
        self.json(As::Vault, Method::POST, REMOVALS_PATH, Some(&json!(numbers))).await.map(drop)
    }

    /// The deleted Files that have had this id, newest first.
    pub async fn deleted_files(&self, id: FileId) -> Result<Vec<DeletedFile>> {
        Ok(self.feed(&format!("{DELETED_FILES_PATH}?file={id}")).await?.unwrap_or_default())
    }

    pub async fn restore_file(&self, who: As<'_>, restoration: &Restoration) -> Result<()> {
        self.json(who, Method::POST, RESTORES_PATH, Some(&json!(restoration))).await.map(drop)
    }

    /// Lets the item server forget a deleted File, once every vault that held it has said this.
    pub async fn report_purge(&self, purge: &Purge) -> Result<()> {
        if !self.is_built_in().await? {
            return Ok(());
        }
        match self.json(As::Vault, Method::POST, PURGES_PATH, Some(&json!(purge))).await {
            // An item server of format 1 has nothing to forget.
            Ok(_) | Err(UpstreamError::Refused { status: 404, .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
