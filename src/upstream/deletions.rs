//! What a vault and the built-in item server tell each other about deleted Files.

use chunkvault_storage::{FileId, Md5, TransactionId, Xxh3};
use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{As, FileRecord, Result, Upstream, UpstreamError};

pub const REMOVALS_PATH: &str = "/VaultRemovals";
pub const DELETED_FILES_PATH: &str = "/VaultDeletedFiles";
pub const RESTORES_PATH: &str = "/VaultRestores";
pub const PURGES_PATH: &str = "/VaultPurges";

/// A Located row that is gone, whose bytes the vault should put in the trash.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Removal {
    pub number: u64,
    pub file: FileId,
    pub transaction: Option<TransactionId>,
    pub removed_millis: Option<u64>,
    /// Present when the row went with its File: the users who may restore that.
    pub owners: Option<Vec<String>>,
    /// The File has been restored at another vault, and this one should take its copy back too.
    #[serde(default)]
    pub is_undone: bool,
}

/// A File that the item server can bring back as it was.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DeletedFile {
    pub number: u64,
    pub name: String,
    /// Its creator, and the user who deleted it.
    pub owners: Vec<String>,
    /// As it was at its deletion.
    pub record: FileRecord,
}

/// A vault's word that it has verified these bytes, and holds them under this transaction.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Restoration {
    pub file: FileId,
    pub transaction: TransactionId,
    pub size: u64,
    pub xxh3: Xxh3,
    pub source: RestoreFrom,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RestoreFrom {
    /// The number of a [`DeletedFile`].
    Deletion(u64),
    /// The item server remembers nothing of the File, so it is made from what the vault knows.
    Manifest { name: String, md5: Option<Md5>, creator: Option<String>, created_unix: u64 },
}

/// Says that a vault's copy of a deleted File is gone for good. Without a transaction, all of its copies are.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Purge {
    pub file: FileId,
    pub transaction: Option<TransactionId>,
}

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
