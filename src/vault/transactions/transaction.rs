//! One open transaction, as it is kept in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use chunkvault_base::memory::{Budget, Charge, MemoryPool};
use chunkvault_base::{BlobId, Database, FileId, FileKey, TransactionId};
use chunkvault_storage::journal::Batch;
use chunkvault_storage::staging::StagedFile;
use chunkvault_storage::store::Claim;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, RwLock};

use super::session::Session;
use crate::vault::error::{Code, Result};
use crate::vault::records::{self, Entry, Kind, Phase, TransactionRecord};

/// The memory that keeps track of a staged file, in the transaction and in the journal.
pub const UPLOAD_BYTES: usize = 2700;
/// The same for each of its separate ranges after the first.
pub const RANGE_BYTES: usize = 90;
/// How the user of a transaction that fetches a file from another region begins. No item server's user id does.
pub const TRANSFER_USER: &str = "#copy ";

/// A set of files that are uploaded together, and then all committed or all dropped.
pub struct Transaction {
    pub id: TransactionId,
    /// Its owner. For the vault's own work, this starts with `#` and names that work.
    pub user: String,
    pub login: Option<String>,
    pub database: Database,
    pub kind: Kind,
    /// What its uploads are charged to.
    pub memory: Budget,
    pub state: Mutex<State>,
    /// For a resumable upload. After a restart it is loaded at its first use.
    pub session: OnceCell<Box<Session>>,
    /// Taken only through the guards in `gate`.
    pub(super) gate: RwLock<()>,
    /// Set once the receipts from before a restart have been checked against the staged bytes.
    pub(super) receipts_checked: OnceCell<()>,
}

/// The part of a transaction that changes.
pub struct State {
    /// None once it has ended.
    pub phase: Option<Phase>,
    /// Files come and go only through the methods below, which keep `staged_bytes` true.
    pub files: BTreeMap<FileId, Upload>,
    /// What its files count against their user's quota.
    pub staged_bytes: u64,
    /// The file ids and blobs that its commit has claimed in the store, or is about to.
    pub claims: Vec<Claim>,
    /// When it was last used, on the running clock.
    pub active_at: u64,
    /// How many chunk bodies are arriving. While one is, the transaction does not expire.
    pub chunks_in_flight: usize,
    pub stopped: Option<StoppedCommit>,
    /// Whether the last stop has cut off the request that would have told a client of it.
    pub(super) is_forsaken: bool,
    /// The `active_at` that the journal has.
    pub(super) recorded_at: u64,
    /// Set and cleared by the mark in `gate`.
    pub(super) is_committing: bool,
}

impl State {
    /// Adds a file, and returns the one that it replaces.
    pub(super) fn insert_file(&mut self, id: FileId, upload: Upload) -> Option<Upload> {
        let replaced = self.remove_file(id);
        self.staged_bytes = self.staged_bytes.saturating_add(upload.counted_bytes);
        self.files.insert(id, upload);
        replaced
    }

    /// Changes what one file counts against a quota.
    pub(super) fn recount_file(&mut self, id: FileId, counted_bytes: u64) {
        if let Some(upload) = self.remove_file(id) {
            self.insert_file(id, Upload { counted_bytes, ..upload });
        }
    }

    /// Takes one file out, and leaves its staged bytes to the caller.
    pub fn remove_file(&mut self, id: FileId) -> Option<Upload> {
        let upload = self.files.remove(&id)?;
        self.staged_bytes = self.staged_bytes.saturating_sub(upload.counted_bytes);
        Some(upload)
    }

    /// Does the same for all files.
    pub fn take_files(&mut self) -> BTreeMap<FileId, Upload> {
        self.staged_bytes = 0;
        std::mem::take(&mut self.files)
    }
}

/// A commit that an outage of the store has stopped before it was forwarded. Its blobs stay in the store for a
/// while, so that a repeat goes on from them.
#[derive(Clone, Copy)]
pub struct StoppedCommit {
    /// On the running clock.
    pub at: u64,
    /// Whether some of its manifests may exist.
    pub may_hold_ids: bool,
}

/// One file of a transaction, whose bytes are in staging.
#[derive(Clone)]
pub struct Upload {
    pub staged: Arc<StagedFile>,
    /// The key that its next commit gives it in the store.
    pub blob: BlobId,
    /// Whether its MD5 is computed as the bytes arrive.
    pub with_md5: bool,
    /// Whether the journal has its entry.
    pub is_recorded: bool,
    /// None until a transaction holds it.
    pub charge: Option<Arc<Mutex<Charge>>>,
    /// What it counts against a quota. That is its whole size from its first chunk on, or what has arrived
    /// while its size is unknown.
    pub counted_bytes: u64,
}

impl Upload {
    /// An upload that no transaction holds yet. Its first commit uses the staging file's id for its blob.
    pub fn new(staged: Arc<StagedFile>, with_md5: bool) -> Self {
        Self { blob: staged.id(), counted_bytes: staged.size(), staged, with_md5, is_recorded: false, charge: None }
    }

    /// Brings the memory charge up to date with the ranges that the file has now.
    pub fn update_charge(&self) {
        if let Some(charge) = &self.charge {
            let mut charge = charge.lock();
            let further_ranges = self.staged.range_count().saturating_sub(1);
            charge.set(UPLOAD_BYTES + further_ranges * RANGE_BYTES);
        }
    }

    /// What the journal keeps of it.
    pub fn entry(&self, id: FileId) -> Entry {
        Entry::File {
            id,
            size: self.staged.size(),
            staged: self.staged.id(),
            blob: self.blob,
            with_md5: self.with_md5,
            open_ended_bytes: self.staged.is_open_ended().then(|| self.staged.contiguous_bytes()),
        }
    }
}

impl Transaction {
    /// A transaction with no files yet, whose memory is charged to its user in `pool`.
    pub(super) fn from_record(id: TransactionId, record: TransactionRecord, pool: &MemoryPool) -> Self {
        let state = State {
            phase: Some(record.phase),
            files: BTreeMap::new(),
            staged_bytes: 0,
            claims: Vec::new(),
            active_at: record.active_at,
            chunks_in_flight: 0,
            stopped: None,
            is_forsaken: false,
            recorded_at: record.active_at,
            is_committing: false,
        };
        let memory = pool.budget();
        memory.assign(&record.user);
        Self {
            id,
            user: record.user,
            login: record.login,
            database: record.database,
            kind: record.kind,
            memory,
            state: Mutex::new(state),
            session: OnceCell::new(),
            gate: RwLock::new(()),
            receipts_checked: OnceCell::new(),
        }
    }

    /// None once it has ended.
    pub fn phase(&self) -> Option<Phase> {
        self.state.lock().phase
    }

    /// Whether a commit of it has ended with no clear answer from the item server.
    pub fn is_in_doubt(&self) -> bool {
        let state = self.state.lock();
        state.phase == Some(Phase::InDoubt) && !state.is_committing
    }

    /// Whether it fetches a file from another region.
    pub fn is_transfer(&self) -> bool {
        self.user.starts_with(TRANSFER_USER)
    }

    /// Fails for a resumable upload, which no other protocol may add to or commit.
    pub fn require_plain(&self) -> Result<()> {
        if self.kind.is_resumable() {
            return Code::BadRequest.fail(format!("transaction {} is a tus upload; go on with it at /tus/", self.id));
        }
        Ok(())
    }

    /// Whether it is the vault's own work, and no user's.
    pub fn is_own_work(&self) -> bool {
        // The hash by which a nameless user is known starts with the same sign, but has no space.
        self.user.starts_with('#') && self.user.contains(' ')
    }

    /// What its files count against their user's quota, at this moment.
    pub fn staged_bytes(&self) -> u64 {
        self.state.lock().staged_bytes
    }

    /// Whether a commit of it is under way.
    pub fn is_committing(&self) -> bool {
        self.state.lock().is_committing
    }

    /// What its commit has claimed, at this moment.
    pub fn claims(&self) -> Vec<Claim> {
        self.state.lock().claims.clone()
    }

    /// The upload of one of its files, if it has that file.
    pub fn upload(&self, id: FileId) -> Option<Upload> {
        self.state.lock().files.get(&id).cloned()
    }

    /// The user whom its manifests name. None for the vault's own work, and for a user who is known only by a hash.
    pub fn uploader(&self) -> Option<String> {
        if self.user.starts_with('#') { None } else { Some(self.user.clone()) }
    }

    /// Where the store keeps one of its files.
    pub fn key(&self, id: FileId) -> FileKey {
        FileKey { database: self.database.clone(), id }
    }

    /// Adds the transaction's journal record, in this phase, to a batch.
    pub fn record(&self, batch: Batch, phase: Phase) -> Batch {
        let mut state = self.state.lock();
        state.recorded_at = state.active_at;
        let record = TransactionRecord {
            user: self.user.clone(),
            login: self.login.clone(),
            database: self.database.clone(),
            kind: self.kind,
            phase,
            active_at: state.active_at,
        };
        batch.put(records::transaction(self.id), &record)
    }
}
