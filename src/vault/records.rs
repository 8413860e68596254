//! What the journal holds, and under which keys. Changing any of it changes the format.

use chunkvault_base::{BlobId, Database, FileId, NodeId, TransactionId, VaultId, Xxh3};
use chunkvault_storage::LogPosition;
use chunkvault_storage::staging::Receipt;
use chunkvault_storage::store::{Claim, TrashKey};
use serde::{Deserialize, Serialize};

/// The [`Pairing`].
pub const PAIRING: &str = "pairing";
/// The running clock's last reading.
pub const CLOCK: &str = "clock";
/// The schedule and figures of the scrub.
pub const SCRUB: &str = "scrub";
/// A [`TransactionRecord`] for each open transaction.
pub const TRANSACTIONS: &str = "t/";
/// An open transaction's entries. They mean nothing once its record is gone.
pub const ENTRIES: &str = "e/";
/// An [`Ending`] for each transaction that has ended within the last day.
pub const ENDINGS: &str = "d/";
/// Committed files whose replication rules have not been looked up yet.
pub const NEW_FILES: &str = "n/";
/// Each target's queue of [`QueuedCopy`] records.
pub const COPIES: &str = "q/";
/// Files that leave this vault once their copies are made.
pub const MOVES: &str = "m/";
/// Entries in the trash that another node put there, and has not purged in its time.
pub const WATCHES: &str = "w/";
/// The events that the hook has yet to be told.
pub const HOOK_EVENTS: &str = "h/";
/// What a client has said about a resumable upload. It is kept until the upload's [`Ending`] is forgotten.
pub const PLANS: &str = "u/";

/// Ties a data folder and its journal to one store.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pairing {
    pub format: u32,
    pub node: NodeId,
    pub store: BlobId,
}

/// How far the commit of an open transaction has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// It takes chunks, and claims nothing.
    Open,
    /// Claims may exist, but the item server has heard of none. They are released.
    Preparing,
    /// The item server may have accepted the claims. They stay.
    InDoubt,
}

/// What a transaction is for, where that changes how it is treated.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    #[default]
    Plain,
    /// It brings a deleted File back.
    Undelete,
    /// It is one resumable upload, which is committed by its last byte.
    Resumable,
    /// It is a resumable upload that is never committed, but copied into another.
    Part,
}

impl Kind {
    /// Whether a transaction of this kind has a plan.
    pub fn is_resumable(self) -> bool {
        matches!(self, Self::Resumable | Self::Part)
    }

    fn is_plain(&self) -> bool {
        *self == Self::Plain
    }
}

/// An open transaction.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TransactionRecord {
    pub user: String,
    /// For the audit log. Format 1 has none.
    pub login: Option<String>,
    pub database: Database,
    #[serde(default, skip_serializing_if = "Kind::is_plain")]
    pub kind: Kind,
    pub phase: Phase,
    /// On the running clock.
    #[serde(alias = "active_unix")]
    pub active_at: u64,
}

/// One of the things that an open transaction holds.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    /// `staged` names the file in staging, and `blob` is the key that its next commit gives it in the store.
    File {
        id: FileId,
        size: u64,
        staged: BlobId,
        blob: BlobId,
        with_md5: bool,
        /// Present while `size` is only a bound. It is what the file counts against a quota.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        open_ended_bytes: Option<u64>,
    },
    /// An accepted chunk.
    Receipt(Receipt),
    /// A file id and blob that its commit has taken in the store.
    Claim(Claim),
    /// The request that has created this resumable upload is still bringing bytes, so no client knows its address.
    Unanswered,
}

/// A transaction that has ended, kept so that a repeated call gets the same answer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Ending {
    pub user: String,
    pub database: Database,
    #[serde(default, skip_serializing_if = "Kind::is_plain")]
    pub kind: Kind,
    /// On the running clock.
    #[serde(alias = "ended_unix")]
    pub ended_at: u64,
    pub how: Ended,
}

/// How a transaction has ended.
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

/// The item server's reply to a commit. Its body is in the log of replies.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoredReply {
    pub status: u16,
    pub content_type: Option<String>,
    pub location: Option<String>,
    /// None when it is empty.
    pub body: Option<LogPosition>,
}

/// A copy that another region is to make of a file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct QueuedCopy {
    pub file: FileId,
    pub target: VaultId,
    pub moves: bool,
    /// Which kind of rule wants it, and so whose window counts. None when both kinds do, and in format 1.
    pub on_demand: Option<bool>,
    pub since_unix: u64,
}

/// This node's count of the time that another node's entry has spent in the trash.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Watch {
    pub key: TrashKey,
    /// On the running clock.
    pub since: u64,
}

/// The key of a [`Watch`].
pub fn watch(key: &TrashKey) -> String {
    format!("{WATCHES}{key}")
}

/// The key of a [`TransactionRecord`].
pub fn transaction(id: TransactionId) -> String {
    format!("{TRANSACTIONS}{id}")
}

/// The prefix of all the [`Entry`] records of a transaction.
pub fn entries(id: TransactionId) -> String {
    format!("{ENTRIES}{id}/")
}

/// The key of an [`Entry::File`].
pub fn file(id: TransactionId, file: FileId) -> String {
    format!("{ENTRIES}{id}/f/{file}")
}

/// The key of an [`Entry::Claim`].
pub fn claim(id: TransactionId, file: FileId) -> String {
    format!("{ENTRIES}{id}/c/{file}")
}

/// The key of an [`Entry::Unanswered`].
pub fn unanswered(id: TransactionId) -> String {
    format!("{ENTRIES}{id}/unanswered")
}

/// The prefix of the receipts of one staged file.
pub fn receipts(id: TransactionId, staged: BlobId) -> String {
    format!("{ENTRIES}{id}/r/{staged}/")
}

/// The key of an [`Entry::Receipt`]. Receipts sort by their offset.
pub fn receipt(id: TransactionId, staged: BlobId, receipt: &Receipt) -> String {
    format!("{}{:012x}-{:x}", receipts(id, staged), receipt.range.start, receipt.range.end)
}

/// The key of an [`Ending`].
pub fn ending(id: TransactionId) -> String {
    format!("{ENDINGS}{id}")
}

/// The key of a new file, whose value is the time of its commit.
pub fn new_file(file: FileId) -> String {
    format!("{NEW_FILES}{file}")
}

/// The prefix of one target's queue.
pub fn copies(target: VaultId) -> String {
    format!("{COPIES}{target}/")
}

/// The key of a [`QueuedCopy`].
pub fn copy(target: VaultId, file: FileId) -> String {
    format!("{COPIES}{target}/{file}")
}

/// The key of a [`QueuedCopy`] that is made, and whose source has yet to give up its own.
pub fn pending_move(file: FileId) -> String {
    format!("{MOVES}{file}")
}

/// The prefix of the records of a resumable upload.
pub fn plan(id: TransactionId) -> String {
    format!("{PLANS}{id}/")
}

/// The prefix of the pieces of its plan's JSON, which may be too long for one record.
pub fn plan_pieces(id: TransactionId) -> String {
    format!("{PLANS}{id}/p/")
}

/// The key of its length, once that is known.
pub fn plan_length(id: TransactionId) -> String {
    format!("{PLANS}{id}/length")
}

/// The key of a queued event. Keys sort by their number.
pub fn hook_event(number: u64) -> String {
    format!("{HOOK_EVENTS}{number:020}")
}

/// The id that follows a key's prefix.
pub fn id_in<Id: std::str::FromStr>(key: &str) -> Option<Id> {
    key.split('/').nth(1)?.parse().ok()
}
