//! What a vault and the built-in item server tell each other about deleted Files.

use serde::{Deserialize, Serialize};

use crate::{FileId, FileRecord, Md5, TransactionId, Xxh3};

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
