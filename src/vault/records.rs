//! What the journal holds, and under which keys. Changing any of it changes the format.

use chunkvault_base::{BlobId, Database, FileId, NodeId, TransactionId, VaultId, Xxh3};
use chunkvault_storage::LogPosition;
use chunkvault_storage::staging::Receipt;
use chunkvault_storage::store::{Claim, TrashKey};
use serde::{Deserialize, Serialize};

pub const PAIRING: &str = "pairing";
pub const CLOCK: &str = "clock";
pub const SCRUB: &str = "scrub";
pub const TRANSACTIONS: &str = "t/";
/// An open transaction's entries. They mean nothing once its record is gone.
pub const ENTRIES: &str = "e/";
pub const ENDINGS: &str = "d/";
/// Committed files whose replication rules have not been looked up yet.
pub const NEW_FILES: &str = "n/";
pub const COPIES: &str = "q/";
/// Files that leave this vault once their copies are made.
pub const MOVES: &str = "m/";
/// Entries in the trash that another node put there, and has not purged in its time.
pub const WATCHES: &str = "w/";

/// Ties a data folder and its journal to one store.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pairing {
    pub format: u32,
    pub node: NodeId,
    pub store: BlobId,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Open,
    /// Claims may exist, but the item server has heard of none. They are released.
    Preparing,
    /// The item server may have accepted the claims. They stay.
    InDoubt,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TransactionRecord {
    pub user: String,
    /// For the audit log. Format 1 has none.
    pub login: Option<String>,
    pub database: Database,
    pub phase: Phase,
    /// On the running clock.
    #[serde(alias = "active_unix")]
    pub active_at: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    File { id: FileId, size: u64, staged: BlobId, blob: BlobId, with_md5: bool },
    Receipt(Receipt),
    Claim(Claim),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Ending {
    pub user: String,
    pub database: Database,
    /// On the running clock.
    #[serde(alias = "ended_unix")]
    pub ended_at: u64,
    pub how: Ended,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ended {
    /// `files` is a digest of the ids. There is no reply when the commit was settled by asking.
    Committed {
        files: Xxh3,
        reply: Option<StoredReply>,
    },
    RolledBack,
    Expired,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoredReply {
    pub status: u16,
    pub content_type: Option<String>,
    pub location: Option<String>,
    /// None when it is empty.
    pub body: Option<LogPosition>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct QueuedCopy {
    pub file: FileId,
    pub target: VaultId,
    pub moves: bool,
    /// Which kind of rule wants it, and so whose window counts. None when both kinds do, and in format 1.
    pub on_demand: Option<bool>,
    pub since_unix: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Watch {
    pub key: TrashKey,
    /// On the running clock.
    pub since: u64,
}

pub fn watch(key: &TrashKey) -> String {
    format!("{WATCHES}{key}")
}

pub fn transaction(id: TransactionId) -> String {
    format!("{TRANSACTIONS}{id}")
}

pub fn entries(id: TransactionId) -> String {
    format!("{ENTRIES}{id}/")
}

pub fn file(id: TransactionId, file: FileId) -> String {
    format!("{ENTRIES}{id}/f/{file}")
}

pub fn claim(id: TransactionId, file: FileId) -> String {
    format!("{ENTRIES}{id}/c/{file}")
}

pub fn receipts(id: TransactionId, staged: BlobId) -> String {
    format!("{ENTRIES}{id}/r/{staged}/")
}

pub fn receipt(id: TransactionId, staged: BlobId, receipt: &Receipt) -> String {
    format!("{}{:012x}-{:x}", receipts(id, staged), receipt.range.start, receipt.range.end)
}

pub fn ending(id: TransactionId) -> String {
    format!("{ENDINGS}{id}")
}

pub fn new_file(file: FileId) -> String {
    format!("{NEW_FILES}{file}")
}

pub fn copies(target: VaultId) -> String {
    format!("{COPIES}{target}/")
}

pub fn copy(target: VaultId, file: FileId) -> String {
    format!("{COPIES}{target}/{file}")
}

pub fn pending_move(file: FileId) -> String {
    format!("{MOVES}{file}")
}

/// The id that follows a key's prefix.
pub fn id_in<Id: std::str::FromStr>(key: &str) -> Option<Id> {
    key.split('/').nth(1)?.parse().ok()
}
