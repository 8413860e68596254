//! What a vault and the built-in item server tell each other about deleted Files.

use serde::{Deserialize, Serialize};

use crate::{FileId, FileRecord, Md5, TransactionId, Xxh3};

/// A GET lists the calling vault's [`Removal`]s, and a POST of their numbers acknowledges them.
pub const REMOVALS_PATH: &str = "/VaultRemovals";
/// Lists the [`DeletedFile`]s that have had one id.
pub const DELETED_FILES_PATH: &str = "/VaultDeletedFiles";
/// Says `true` if the item database may have lost Files in a failover.
pub const FAILOVER_PATH: &str = "/VaultFailover";
/// Answers once the item database's synchronous replicas have all that it shows. Says `false` if it can have none.
pub const REPLICAS_PATH: &str = "/VaultReplicas";
/// Takes a [`Restoration`].
pub const RESTORES_PATH: &str = "/VaultRestores";
/// Takes a [`Purge`].
pub const PURGES_PATH: &str = "/VaultPurges";

/// Tells a vault that one of its Located rows is gone, so that it should put the bytes in the trash.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Removal {
    /// Its place in the queue, by which the vault acknowledges it.
    pub number: u64,
    pub file: FileId,
    /// The upload that the row named, if it named one.
    pub transaction: Option<TransactionId>,
    /// When the row was deleted, in milliseconds since 1970 on the item server's clock.
    pub removed_millis: Option<u64>,
    /// Present when the row went with its File: the users who may restore that.
    pub owners: Option<Vec<String>>,
    /// The File has been restored at another vault, and this one should take its copy back too.
    #[serde(default)]
    pub is_undone: bool,
    /// If this is present, no row is gone, and the entry is only news for the vault's hook.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path_change: Option<PathChange>,
}

/// Says that a file or a folder has gone to the folders' trash, or has come back. Its Files stay as they are.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PathChange {
    pub path: String,
    /// A folder has none. The [`Removal::file`] is then the folder's own id.
    pub size: Option<u64>,
    pub is_restored: bool,
}

/// A deleted File that the item server can bring back as it was.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DeletedFile {
    /// Tells this deletion from others of the same id.
    pub number: u64,
    pub name: String,
    /// Its creator, and the user who deleted it.
    pub owners: Vec<String>,
    /// The File as it was at its deletion.
    pub record: FileRecord,
}

/// Asks for a File to be brought back. It is the vault's word that it has verified these bytes, and holds them under
/// this transaction.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Restoration {
    pub file: FileId,
    pub transaction: TransactionId,
    pub size: u64,
    pub xxh3: Xxh3,
    pub source: RestoreFrom,
    /// The vault's `--default-quota`, for a creator to whom the item server gives no quota.
    #[serde(default)]
    pub default_quota_bytes: Option<u64>,
}

/// What a restored File is made from.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RestoreFrom {
    /// The number of a [`DeletedFile`].
    Deletion(u64),
    /// The item server remembers nothing of the File, so it is made from what the vault knows.
    Manifest { name: String, md5: Option<Md5>, creator: Option<String>, created_unix: u64 },
}

/// Says that a vault's copy of a deleted File is gone for good.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Purge {
    pub file: FileId,
    /// The upload that made the copy. Without one, all of the vault's copies are gone.
    pub transaction: Option<TransactionId>,
}
