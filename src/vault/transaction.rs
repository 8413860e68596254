//! Open transactions: beginning one, finding it again, and telling what it holds.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use chunkvault_base::memory::{Budget, Charge, MemoryPool};
use chunkvault_base::{BlobId, Database, FileId, FileKey, TransactionId};
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::staging::StagedFile;
use chunkvault_storage::store::Claim;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{OnceCell, RwLock};

use super::records::{Ended, Ending, Entry, Phase, TransactionRecord};
use super::{Code, Error, Result, Vault, records};
use crate::upstream::Caller;

pub struct Transaction {
    pub id: TransactionId,
    pub user: String,
    pub login: Option<String>,
    pub database: Database,
    /// What its uploads are charged to.
    pub memory: Budget,
    /// Shared while a chunk is accepted. Exclusive for commit, rollback, settling and expiry.
    pub gate: RwLock<()>,
    pub state: Mutex<State>,
    /// Set once the receipts from before a restart have been checked against the staged bytes.
    pub restored: OnceCell<()>,
}

pub struct State {
    /// None once it has ended.
    pub phase: Option<Phase>,
    pub files: BTreeMap<FileId, Upload>,
    pub claims: Vec<Claim>,
    /// On the running clock.
    pub active_at: u64,
    /// The `active_at` that the journal has.
    pub recorded_at: u64,
    pub chunks_in_flight: usize,
    /// Whether a commit holds the gate. Every commit passes through doubt, which counts only once it is over.
    pub is_committing: bool,
    pub stopped: Option<StoppedCommit>,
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

#[derive(Clone)]
pub struct Upload {
    pub staged: Arc<StagedFile>,
    /// The key that its next commit gives it in the store.
    pub blob: BlobId,
    pub with_md5: bool,
    pub is_recorded: bool,
    /// None until a transaction holds it.
    pub charge: Option<Arc<Mutex<Charge>>>,
}

/// The memory that keeps track of a staged file, in the transaction and in the journal.
pub const UPLOAD_BYTES: usize = 2700;
/// The same for each of its separate ranges after the first.
pub const RANGE_BYTES: usize = 90;

impl Upload {
    /// Brings the charge up to date with the ranges that the file has now.
    pub fn count_ranges(&self) {
        if let Some(charge) = &self.charge {
            charge.lock().set(UPLOAD_BYTES + self.staged.range_count().saturating_sub(1) * RANGE_BYTES);
        }
    }

    pub fn entry(&self, id: FileId) -> Entry {
        Entry::File { id, size: self.staged.size(), staged: self.staged.id(), blob: self.blob, with_md5: self.with_md5 }
    }
}

impl Transaction {
    pub fn from_record(id: TransactionId, record: TransactionRecord, pool: &MemoryPool) -> Self {
        let TransactionRecord { user, login, database, phase, active_at } = record;
        let (files, claims) = Default::default();
        let state = State {
            phase: Some(phase),
            files,
            claims,
            active_at,
            recorded_at: active_at,
            chunks_in_flight: 0,
            is_committing: false,
            stopped: None,
        };
        let memory = pool.budget();
        memory.assign(&user);
        Self {
            id,
            user,
            login,
            database,
            memory,
            gate: RwLock::new(()),
            state: Mutex::new(state),
            restored: OnceCell::new(),
        }
    }

    pub fn phase(&self) -> Option<Phase> {
        self.state.lock().phase
    }

    pub fn is_in_doubt(&self) -> bool {
        let state = self.state.lock();
        state.phase == Some(Phase::InDoubt) && !state.is_committing
    }

    pub fn claims(&self) -> Vec<Claim> {
        self.state.lock().claims.clone()
    }

    /// None for the vault's own transactions, and for a user who is known only by a hash.
    pub fn uploader(&self) -> Option<String> {
        Some(self.user.clone()).filter(|user| !user.starts_with('#'))
    }

    pub fn key(&self, id: FileId) -> FileKey {
        FileKey { database: self.database.clone(), id }
    }

    async fn check_receipts(&self, journal: &Journal) -> Result<()> {
        let uploads: Vec<_> = self.state.lock().files.values().cloned().collect();
        for upload in uploads {
            let staged = &upload.staged;
            let mut scan = journal.scan(records::receipts(self.id, staged.id()));
            while let Some(slice) = scan.next::<Entry>().await? {
                let receipts = slice.into_iter().filter_map(|(_, entry)| match entry {
                    Entry::Receipt(receipt) => Some(receipt),
                    _ => None,
                });
                let lost = staged.restore(receipts.collect()).await?;
                let keys = lost.iter().map(|receipt| records::receipt(self.id, staged.id(), receipt));
                journal.write(keys.fold(Batch::default(), Batch::delete), Survives::Kill).await?;
            }
            upload.count_ranges();
            staged.hash_in_background();
        }
        Ok(())
    }

    /// Adds the transaction's record, in this phase, to a batch.
    pub fn record(&self, batch: Batch, phase: Phase) -> Batch {
        let mut state = self.state.lock();
        state.recorded_at = state.active_at;
        let record = TransactionRecord {
            user: self.user.clone(),
            login: self.login.clone(),
            database: self.database.clone(),
            phase,
            active_at: state.active_at,
        };
        batch.put(records::transaction(self.id), &record)
    }
}

#[derive(Default)]
pub struct Registry {
    by_id: BTreeMap<TransactionId, Arc<Transaction>>,
    by_user: HashMap<(Database, String), Vec<TransactionId>>,
}

impl Registry {
    pub fn insert(&mut self, transaction: Arc<Transaction>) {
        self.by_user.entry((transaction.database.clone(), transaction.user.clone())).or_default().push(transaction.id);
        self.by_id.insert(transaction.id, transaction);
    }

    pub fn remove(&mut self, transaction: &Transaction) {
        self.by_id.remove(&transaction.id);
        let user = (transaction.database.clone(), transaction.user.clone());
        if let std::collections::hash_map::Entry::Occupied(mut ids) = self.by_user.entry(user) {
            ids.get_mut().retain(|id| *id != transaction.id);
            if ids.get().is_empty() {
                ids.remove();
            }
        }
    }

    pub fn get(&self, id: TransactionId) -> Option<Arc<Transaction>> {
        self.by_id.get(&id).cloned()
    }

    pub fn of_user(&self, database: &Database, user: &str) -> &[TransactionId] {
        self.by_user.get(&(database.clone(), user.into())).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> Vec<Arc<Transaction>> {
        self.by_id.values().cloned().collect()
    }
}

/// The reply to `GetTransaction`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Progress {
    pub state: String,
    pub files: Vec<FileProgress>,
}

/// Ranges are inclusive, as in Content-Range.
#[derive(Debug, Serialize, Deserialize)]
pub struct FileProgress {
    pub id: FileId,
    pub size: u64,
    pub received: Vec<[u64; 2]>,
    pub missing: Vec<[u64; 2]>,
}

fn inclusive(ranges: Vec<Range<u64>>) -> Vec<[u64; 2]> {
    ranges.into_iter().map(|range| [range.start, range.end - 1]).collect()
}

impl Ended {
    /// Why the transaction takes no more calls.
    pub fn refusal(&self, id: TransactionId) -> Error {
        match self {
            Self::Committed { .. } => {
                Code::TransactionCommitted.because(format!("transaction {id} is committed; begin a new one"))
            }
            Self::RolledBack => {
                Code::TransactionNotFound.because(format!("transaction {id} was rolled back; begin a new one"))
            }
            Self::Expired => Code::TransactionNotFound
                .because(format!("transaction {id} expired (--transaction-ttl); begin a new one")),
        }
    }
}

impl Vault {
    pub async fn begin(&self, caller: &Caller) -> Result<TransactionId> {
        self.staging.require_room().await?;
        Ok(self.begin_for(&caller.user, caller.login.clone(), &caller.database).await?.id)
    }

    /// For the vault's own work, where `user` names that work.
    pub(super) async fn begin_as(&self, user: &str, database: &Database) -> Result<Arc<Transaction>> {
        self.begin_for(user, None, database).await
    }

    async fn begin_for(&self, user: &str, login: Option<String>, database: &Database) -> Result<Arc<Transaction>> {
        let id = TransactionId::new(self.node, self.environment.now_unix(), self.environment.random() as u64);
        let record = TransactionRecord {
            user: user.into(),
            login,
            database: database.clone(),
            phase: Phase::Open,
            active_at: self.clock.seconds(),
        };
        let transaction = Arc::new(Transaction {
            restored: OnceCell::from(()),
            ..Transaction::from_record(id, record, &self.transaction_memory)
        });
        {
            let (mut open, most) = (self.transactions.lock(), self.settings.max_open_transactions);
            if open.of_user(database, user).len() >= most {
                return Code::TooManyTransactions.fail(format!(
                    "you have {most} open transactions (--max-open-transactions); commit or roll one back"
                ));
            }
            open.insert(transaction.clone());
        }
        let recorded = self.journal.write(transaction.record(Batch::default(), Phase::Open), Survives::Kill).await;
        recorded.inspect_err(|_| self.transactions.lock().remove(&transaction))?;
        Ok(transaction)
    }

    /// The caller's transaction, unless it has ended. Someone else's looks like none at all.
    pub(super) fn owned(&self, caller: &Caller, id: TransactionId) -> Option<Arc<Transaction>> {
        self.transactions.lock().get(id).filter(|found| found.user == caller.user && found.database == caller.database)
    }

    /// As [`Self::owned`], and ready for use.
    pub(super) async fn live(&self, caller: &Caller, id: TransactionId) -> Result<Option<Arc<Transaction>>> {
        let Some(transaction) = self.owned(caller, id) else { return Ok(None) };
        self.restore(&transaction).await?;
        Ok(Some(transaction))
    }

    pub(super) async fn ending(&self, caller: &Caller, id: TransactionId) -> Result<Ended> {
        match self.journal.get::<Ending>(records::ending(id)).await? {
            Some(ending) if ending.user == caller.user && ending.database == caller.database => Ok(ending.how),
            _ => Code::TransactionNotFound
                .fail(format!("you have no transaction {id}; it may have expired. Begin a new one")),
        }
    }

    /// After a power cut a receipt may outlive its bytes. Checking on first use keeps start-up quick.
    pub(super) async fn restore(&self, transaction: &Arc<Transaction>) -> Result<()> {
        if transaction.restored.initialized() {
            return Ok(());
        }
        // It may take longer than any one client waits.
        let (journal, transaction) = (self.journal.clone(), transaction.clone());
        self.unstoppable(async move {
            transaction.restored.get_or_try_init(|| transaction.check_receipts(&journal)).await.copied()
        })
        .await
    }

    /// The bytes that the caller's transaction is charged for, if it is open.
    pub fn memory_of(&self, caller: &Caller, id: TransactionId) -> usize {
        self.owned(caller, id).map_or(0, |transaction| transaction.memory.bytes())
    }

    pub async fn progress(&self, caller: &Caller, id: TransactionId) -> Result<Progress> {
        if let Some(transaction) = self.live(caller, id).await? {
            let _gate = transaction.gate.read().await;
            let state = transaction.state.lock();
            let file = |(id, Upload { staged, .. }): (&FileId, &Upload)| FileProgress {
                id: *id,
                size: staged.size(),
                received: inclusive(staged.received()),
                missing: inclusive(staged.missing()),
            };
            if let Some(phase) = state.phase {
                let name = if phase == Phase::InDoubt { "in_doubt" } else { "open" };
                return Ok(Progress { state: name.into(), files: state.files.iter().map(file).collect() });
            }
        }
        match self.ending(caller, id).await? {
            Ended::Committed { .. } => Ok(Progress { state: "committed".into(), files: Vec::new() }),
            other => Err(other.refusal(id)),
        }
    }

    /// Where the transaction's owner is, if that is another node. The address comes from the store alone.
    pub async fn owner_url(&self, id: TransactionId) -> Result<Option<String>> {
        if id.node() == self.node {
            return Ok(None);
        }
        if let Some(known) = self.node_urls.get(&id.node()) {
            return Ok(known);
        }
        let url = self.store.node(id.node()).await?.map(|node| node.url);
        self.node_urls.insert(id.node(), url.clone(), std::time::Duration::from_secs(2));
        Ok(url)
    }
}
