//! The list of open transactions: beginning one, finding it again, and loading them after a restart.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use chunkvault_base::environment::Environment;
use chunkvault_base::memory::MemoryPool;
use chunkvault_base::{Database, NodeId, TransactionId};
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::staging::{StagedFile, Staging};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::progress::Progress;
use super::transaction::{Transaction, Upload};
use crate::upstream::Caller;
use crate::vault::background::Tasks;
use crate::vault::error::{Code, Error, Result};
use crate::vault::records::{self, Ended, Ending, Entry, Kind, Phase, TransactionRecord};
use crate::vault::resources::Resources;
use crate::vault::running_clock::RunningClock;

/// Owns this node's open transactions, and the memory that they share.
pub struct Transactions {
    index: Mutex<Index>,
    memory: MemoryPool,
    node: NodeId,
    max_open_for_a_user: usize,
    ttl: Duration,
    journal: Journal,
    staging: Arc<Staging>,
    clock: Arc<RunningClock>,
    environment: Environment,
    tasks: Tasks,
}

/// A user's id means something only within its database.
pub(super) type Owner = (Database, String);

#[derive(Default)]
struct Index {
    by_id: BTreeMap<TransactionId, Arc<Transaction>>,
    by_owner: HashMap<Owner, Vec<TransactionId>>,
}

impl Index {
    fn insert(&mut self, transaction: Arc<Transaction>) {
        let owner = (transaction.database.clone(), transaction.user.clone());
        self.by_owner.entry(owner).or_default().push(transaction.id);
        self.by_id.insert(transaction.id, transaction);
    }

    fn remove(&mut self, transaction: &Transaction) {
        self.by_id.remove(&transaction.id);
        let owner = (transaction.database.clone(), transaction.user.clone());
        let Some(ids) = self.by_owner.get_mut(&owner) else { return };
        ids.retain(|id| *id != transaction.id);
        if ids.is_empty() {
            self.by_owner.remove(&owner);
        }
    }

    fn ids_of(&self, database: &Database, user: &str) -> &[TransactionId] {
        let owner = (database.clone(), user.to_string());
        self.by_owner.get(&owner).map_or(&[], Vec::as_slice)
    }
}

/// The calls of a client.
impl Transactions {
    /// Opens a transaction for the caller. It fails if the disk is too full, or the caller has too many.
    pub async fn begin(&self, caller: &Caller) -> Result<TransactionId> {
        self.staging.require_room().await?;
        let transaction = self.begin_as(&caller.user, caller.login.clone(), &caller.database, Kind::Plain).await?;
        Ok(transaction.id)
    }

    /// Tells which bytes the caller's transaction has, or that it is committed.
    pub async fn progress(&self, caller: &Caller, id: TransactionId, with_digests: bool) -> Result<Progress> {
        if let Some(transaction) = self.find_ready(caller, id).await? {
            let transaction = transaction.share_gate().await;
            if let Some(mut progress) = Progress::of(&transaction) {
                if with_digests {
                    progress.add_digests(&transaction).await;
                }
                return Ok(progress);
            }
        }
        match self.ending_of(caller, id).await? {
            Ended::Committed { .. } => Ok(Progress::committed()),
            how => Err(already_ended(id, &how)),
        }
    }

    /// The bytes of memory that the caller's transaction is charged for, if it is open.
    pub fn memory_of(&self, caller: &Caller, id: TransactionId) -> usize {
        self.find(caller, id).map_or(0, |transaction| transaction.memory.bytes())
    }
}

/// The calls of the vault's other components.
impl Transactions {
    pub(in crate::vault) fn new(resources: &Resources) -> Arc<Self> {
        Arc::new(Self {
            index: Mutex::default(),
            memory: MemoryPool::new(resources.settings.transaction_memory),
            node: resources.node,
            max_open_for_a_user: resources.settings.max_open_transactions,
            ttl: resources.settings.transaction_ttl,
            journal: resources.journal.clone(),
            staging: resources.staging.clone(),
            clock: resources.clock.clone(),
            environment: resources.environment.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// Opens a transaction for the vault's own work. `work` starts with `#`, and stands where a user's id would.
    pub(in crate::vault) async fn begin_own(
        &self,
        work: &str,
        database: &Database,
        kind: Kind,
    ) -> Result<Arc<Transaction>> {
        self.begin_as(work, None, database, kind).await
    }

    async fn begin_as(
        &self,
        user: &str,
        login: Option<String>,
        database: &Database,
        kind: Kind,
    ) -> Result<Arc<Transaction>> {
        let transaction = self.begin_unrecorded(user, login, database, kind)?;
        let batch = transaction.record(Batch::default(), Phase::Open);
        if let Err(error) = self.journal.write(batch, Survives::Kill).await {
            self.remove(&transaction);
            return Err(error.into());
        }
        Ok(transaction)
    }

    /// Opens a transaction in memory alone. The caller journals it, or else [removes](Self::remove) it.
    pub(in crate::vault) fn begin_unrecorded(
        &self,
        user: &str,
        login: Option<String>,
        database: &Database,
        kind: Kind,
    ) -> Result<Arc<Transaction>> {
        let id = TransactionId::new(self.node, self.environment.now_unix(), self.environment.random() as u64);
        let record = TransactionRecord {
            user: user.into(),
            login,
            database: database.clone(),
            kind,
            phase: Phase::Open,
            active_at: self.clock.seconds(),
        };
        let mut transaction = Transaction::from_record(id, record, &self.memory);
        // It has no receipts from before a restart.
        transaction.receipts_checked = OnceCell::from(());
        let transaction = Arc::new(transaction);
        self.admit(&transaction)?;
        Ok(transaction)
    }

    fn admit(&self, transaction: &Arc<Transaction>) -> Result<()> {
        let most = self.max_open_for_a_user;
        let mut index = self.index.lock();
        if index.ids_of(&transaction.database, &transaction.user).len() >= most {
            return Code::TooManyTransactions
                .fail(format!("you have {most} open transactions (--max-open-transactions); commit or roll one back"));
        }
        index.insert(transaction.clone());
        Ok(())
    }

    /// Takes a transaction that has ended off the list.
    pub(in crate::vault) fn remove(&self, transaction: &Transaction) {
        self.index.lock().remove(transaction);
    }

    /// All that are open at this moment, in the order of their ids.
    pub(in crate::vault) fn all(&self) -> Vec<Arc<Transaction>> {
        self.index.lock().by_id.values().cloned().collect()
    }

    /// All that the caller has open at this moment.
    pub(in crate::vault) fn all_of(&self, caller: &Caller) -> Vec<Arc<Transaction>> {
        let index = self.index.lock();
        let ids = index.ids_of(&caller.database, &caller.user);
        ids.iter().filter_map(|id| index.by_id.get(id).cloned()).collect()
    }

    /// An open transaction, whoever owns it.
    pub(in crate::vault) fn get(&self, id: TransactionId) -> Option<Arc<Transaction>> {
        self.index.lock().by_id.get(&id).cloned()
    }

    /// The transaction that [`Self::begin_own`] has opened for this work, if it is still open.
    pub(in crate::vault) fn find_own(&self, work: &str, database: &Database) -> Option<Arc<Transaction>> {
        let index = self.index.lock();
        let id = index.ids_of(database, work).first()?;
        index.by_id.get(id).cloned()
    }

    /// The caller's transaction, unless it has ended. Someone else's looks like none at all.
    pub(in crate::vault) fn find(&self, caller: &Caller, id: TransactionId) -> Option<Arc<Transaction>> {
        self.get(id).filter(|found| found.user == caller.user && found.database == caller.database)
    }

    /// As [`Self::find`], with the transaction's receipts checked, so that what it says of its bytes is true.
    pub(in crate::vault) async fn find_ready(
        &self,
        caller: &Caller,
        id: TransactionId,
    ) -> Result<Option<Arc<Transaction>>> {
        let Some(transaction) = self.find(caller, id) else { return Ok(None) };
        self.check_receipts(&transaction).await?;
        Ok(Some(transaction))
    }

    /// As [`Self::find_ready`], for a chunk. The error says what has become of a transaction that is not open.
    pub(in crate::vault) async fn require_open(&self, caller: &Caller, id: TransactionId) -> Result<Arc<Transaction>> {
        if let Some(transaction) = self.find_ready(caller, id).await? {
            transaction.require_plain()?;
            return Ok(transaction);
        }
        let how = self.ending_of(caller, id).await?;
        Err(already_ended(id, &how))
    }

    /// How the caller's transaction has ended. It fails if the journal remembers no such transaction.
    pub(in crate::vault) async fn ending_of(&self, caller: &Caller, id: TransactionId) -> Result<Ended> {
        match self.journal.get::<Ending>(records::ending(id)).await? {
            Some(ending) if ending.user == caller.user && ending.database == caller.database => Ok(ending.how),
            _ => Code::TransactionNotFound
                .fail(format!("you have no transaction {id}; it may have expired. Begin a new one")),
        }
    }

    /// Whether the transaction has been idle for longer than `--transaction-ttl`, or nobody can go on with it.
    pub(in crate::vault) fn has_outlived_ttl(&self, transaction: &Transaction) -> bool {
        let state = transaction.state.lock();
        let idle_seconds = self.clock.seconds_since(state.active_at);
        let is_useless = state.is_forsaken && state.phase != Some(Phase::InDoubt);
        is_useless || state.chunks_in_flight == 0 && idle_seconds > self.ttl.as_secs()
    }

    /// For how much longer the transaction lives if nobody uses it.
    pub(in crate::vault) fn time_left(&self, transaction: &Transaction) -> Duration {
        let idle_seconds = self.clock.seconds_since(transaction.state.lock().active_at);
        self.ttl.saturating_sub(Duration::from_secs(idle_seconds))
    }

    /// The memory that all open transactions are charged for.
    pub(in crate::vault) fn memory_bytes(&self) -> usize {
        self.memory.used_bytes()
    }

    /// Holds the transaction's receipts against its staged bytes, once after each start. After a power cut a receipt
    /// may outlive its bytes. Checking at the first use keeps the start quick.
    pub(in crate::vault) async fn check_receipts(&self, transaction: &Arc<Transaction>) -> Result<()> {
        if transaction.receipts_checked.initialized() {
            return Ok(());
        }
        let journal = self.journal.clone();
        let transaction = transaction.clone();
        let check = async move {
            transaction.receipts_checked.get_or_try_init(|| restore_uploads(&transaction, &journal)).await?;
            Ok(())
        };
        // It may take longer than any one client waits.
        self.tasks.run_to_end(check.boxed()).await
    }

    /// Loads the transactions that were open at the last stop, with their files and claims. It deletes the journal
    /// entries and staging files that belong to none.
    pub(in crate::vault) async fn load(&self) -> anyhow::Result<()> {
        for (key, record) in self.journal.scan(records::TRANSACTIONS.into()).all::<TransactionRecord>().await? {
            let id = records::id_in(&key).with_context(|| format!("the journal has the unknown key {key}"))?;
            let transaction = Transaction::from_record(id, record, &self.memory);
            self.index.lock().insert(Arc::new(transaction));
        }

        let mut staged_ids = HashSet::new();
        let mut scan = self.journal.scan(records::ENTRIES.into());
        while let Some(slice) = scan.next::<Entry>().await? {
            let mut leftovers = Batch::default();
            for (key, entry) in slice {
                let Some(owner) = records::id_in(&key).and_then(|id| self.get(id)) else {
                    leftovers = leftovers.delete(key);
                    continue;
                };
                if let Entry::File { staged, .. } = &entry {
                    staged_ids.insert(*staged);
                }
                self.load_entry(&owner, entry);
            }
            self.journal.write(leftovers, Survives::Kill).await?;
        }
        self.staging.sweep(move |id| staged_ids.contains(&id)).await?;
        Ok(())
    }

    fn load_entry(&self, owner: &Transaction, entry: Entry) {
        match entry {
            Entry::File { id, size, staged, blob, with_md5, open_ended_bytes } => {
                let upload = Upload {
                    blob,
                    is_recorded: true,
                    counted_bytes: open_ended_bytes.unwrap_or(size),
                    charge: Some(Arc::new(Mutex::new(owner.memory.empty()))),
                    ..Upload::new(self.staging.file(staged, size, with_md5), with_md5)
                };
                upload.update_charge();
                if open_ended_bytes.is_some() {
                    upload.staged.leave_open_ended();
                }
                // The store may share these bytes, so nothing may write to them, whatever the receipts say.
                if owner.phase() == Some(Phase::InDoubt) {
                    upload.staged.freeze();
                }
                owner.state.lock().insert_file(id, upload);
            }
            Entry::Claim(claim) => owner.state.lock().claims.push(claim),
            Entry::Unanswered => owner.state.lock().is_forsaken = true,
            // These are read at the transaction's first use.
            Entry::Receipt(_) => {}
        }
    }
}

/// The refusal of a call to a transaction that has ended, which says how.
pub fn already_ended(id: TransactionId, how: &Ended) -> Error {
    match how {
        Ended::Committed { .. } => {
            Code::TransactionCommitted.because(format!("transaction {id} is committed; begin a new one"))
        }
        Ended::RolledBack => {
            Code::TransactionNotFound.because(format!("transaction {id} was rolled back; begin a new one"))
        }
        Ended::Expired => {
            Code::TransactionNotFound.because(format!("transaction {id} expired (--transaction-ttl); begin a new one"))
        }
    }
}

async fn restore_uploads(transaction: &Transaction, journal: &Journal) -> Result<()> {
    let uploads: Vec<_> = transaction.state.lock().files.values().cloned().collect();
    for upload in uploads {
        restore_ranges(transaction.id, &upload.staged, journal).await?;
        upload.update_charge();
        upload.staged.hash_in_background();
    }
    Ok(())
}

/// Accepts again each range whose bytes agree with its receipt, and deletes the other receipts.
async fn restore_ranges(id: TransactionId, staged: &Arc<StagedFile>, journal: &Journal) -> Result<()> {
    let mut scan = journal.scan(records::receipts(id, staged.id()));
    while let Some(slice) = scan.next::<Entry>().await? {
        let mut receipts = Vec::new();
        for (_, entry) in slice {
            if let Entry::Receipt(receipt) = entry {
                receipts.push(receipt);
            }
        }
        let mut batch = Batch::default();
        for lost in staged.restore(receipts).await? {
            batch = batch.delete(records::receipt(id, staged.id(), &lost));
        }
        journal.write(batch, Survives::Kill).await?;
    }
    Ok(())
}
