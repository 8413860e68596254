//! Taking chunks and whole files into a transaction.

use std::sync::Arc;

use chunkvault_base::environment::Environment;
use chunkvault_base::{BlobId, FileId, TransactionId};
use chunkvault_storage::blocking;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::staging::{Receipt, StagedFile, Staging};
use chunkvault_storage::store::{Claim, Manifest, NewFile, Store};
use chunkvault_wire::range::ContentRange;
use futures_util::TryStreamExt;
use parking_lot::Mutex;

use super::admission::{Admission, Announced};
use super::gate::{Gate, Shared};
use super::incoming::Incoming;
use super::open::Transactions;
use super::spool::{Spool, Spooled, Unowned};
use super::transaction::{RANGE_BYTES, Transaction, UPLOAD_BYTES, Upload};
use crate::metrics::Metrics;
use crate::upstream::Caller;
use crate::vault::error::{Code, Result, failpoint, file_too_large};
use crate::vault::hooks::EventType;
use crate::vault::records::{self, Entry, Kind, Phase};
use crate::vault::resources::Resources;
use crate::vault::running_clock::RunningClock;

/// The journal's note of when a transaction was last used may lag by this fraction of `--transaction-ttl`. So most
/// chunks need not write it.
const ACTIVITY_LAG_DIVISOR: u64 = 100;

/// Writes arriving bytes to staging, and journals what has been accepted.
pub struct Uploads {
    pub(super) always_md5: bool,
    pub(super) max_file_bytes: u64,
    max_files: usize,
    max_activity_lag_seconds: u64,
    pub(super) admission: Admission,
    transactions: Arc<Transactions>,
    staging: Arc<Staging>,
    store: Arc<Store>,
    journal: Journal,
    clock: Arc<RunningClock>,
    environment: Environment,
    pub(super) metrics: Arc<Metrics>,
}

/// The calls of a client. In each, `with_md5` asks for the MD5 to be computed on the way, because the commit will
/// declare it.
impl Uploads {
    /// Makes ready for one chunk of a file in the caller's transaction.
    pub async fn receive(
        self: &Arc<Self>,
        caller: &Caller,
        id: TransactionId,
        file: Announced<'_>,
        range: ContentRange,
        with_md5: bool,
    ) -> Result<Incoming> {
        let transaction = self.transactions.require_open(caller, id).await?;
        let size = range.file_size;
        self.require_room_for(size).await?;

        let new = || self.new_upload(size, with_md5 || self.always_md5);
        let (gate, upload) = self.get_or_admit(caller, &transaction, file, size, new).await?;
        self.start_chunk(&gate, file.id, upload.staged, range)
    }

    /// Makes ready for a whole file of unknown length, which belongs to no transaction yet. Its sender, too, may
    /// not be known yet.
    pub async fn spool(&self, sender: Option<&Caller>, with_md5: bool) -> Result<Spool> {
        let spool = self.spool_up_to(self.max_file_bytes, with_md5).await?;
        Ok(spool.within_quota(sender.and_then(|caller| self.admission.quotas.spool_share(caller))))
    }

    /// Fails if a file that is about to be spooled would be refused for its size.
    pub async fn require_fitting(&self, caller: &Caller, name: &str, size: u64) -> Result<()> {
        self.require_room_for(size).await?;
        self.admission.scanning.require_acceptable_size(Some(name), size)?;
        self.admission.quotas.grant(caller, size, 0).await.map(drop)
    }

    /// Makes a spooled file the `file` of the caller's transaction.
    pub async fn adopt(&self, caller: &Caller, id: TransactionId, file: FileId, mut spooled: Spooled) -> Result<()> {
        let transaction = self.transactions.require_open(caller, id).await?;
        let name = spooled.name.take();
        let file = Announced { id: file, name: name.as_deref() };
        let size = spooled.staged().size();
        let (gate, upload) = self.get_or_admit(caller, &transaction, file, size, || spooled.to_upload()).await?;
        self.take_over(&gate, file.id, &upload.staged, spooled).await
    }
}

/// The calls of the vault's other components, which have transactions of their own.
impl Uploads {
    pub(in crate::vault) fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        admission: Admission,
    ) -> Arc<Self> {
        let settings = &resources.settings;
        Arc::new(Self {
            // The hook is shown a digest that any language can compute.
            always_md5: settings.always_md5 || settings.hook.events.contains(&EventType::CommitRequested),
            max_file_bytes: settings.max_file_bytes,
            max_files: settings.max_files,
            max_activity_lag_seconds: settings.transaction_ttl.as_secs() / ACTIVITY_LAG_DIVISOR,
            admission,
            transactions: transactions.clone(),
            staging: resources.staging.clone(),
            store: resources.store.clone(),
            journal: resources.journal.clone(),
            clock: resources.clock.clone(),
            environment: resources.environment.clone(),
            metrics: resources.metrics.clone(),
        })
    }

    /// As [`Self::receive`], for a transaction that is at hand.
    pub(in crate::vault) async fn receive_into(
        self: &Arc<Self>,
        transaction: Arc<Transaction>,
        file: FileId,
        range: ContentRange,
        with_md5: bool,
    ) -> Result<Incoming> {
        let size = range.file_size;
        self.require_room_for(size).await?;

        let gate = transaction.share_gate().await;
        let upload = self.get_or_add(&gate, file, size, || self.new_upload(size, with_md5 || self.always_md5))?;
        self.start_chunk(&gate, file, upload.staged, range)
    }

    /// Fails for a file of a size that the vault does not take, and while the disk is too full.
    pub(in crate::vault) async fn require_room_for(&self, size: u64) -> Result<()> {
        if size > self.max_file_bytes {
            return file_too_large(self.max_file_bytes);
        }
        Ok(self.staging.require_room().await?)
    }

    /// Begins a chunk of a file that the transaction has.
    pub(in crate::vault) fn start_chunk(
        self: &Arc<Self>,
        transaction: &Shared<'_>,
        file: FileId,
        staged: Arc<StagedFile>,
        range: ContentRange,
    ) -> Result<Incoming> {
        if staged.would_add_range(&range.range) {
            // Only to see that there is room. The range is charged for once it is accepted.
            transaction.memory.charge(RANGE_BYTES)?;
        }
        Ok(Incoming::start(self.clone(), Arc::clone(transaction), file, staged, range))
    }

    /// As [`Self::spool`], with a bound of its own in place of `--max-file-size`.
    pub(in crate::vault) async fn spool_up_to(&self, max_bytes: u64, with_md5: bool) -> Result<Spool> {
        self.staging.require_room().await?;
        let upload = self.new_upload(max_bytes, with_md5 || self.always_md5);
        Ok(Spool::new(upload, self.max_file_bytes, self.metrics.clone()))
    }

    /// As [`Self::adopt`], for a transaction that is at hand.
    pub(in crate::vault) async fn adopt_into(
        &self,
        transaction: &Arc<Transaction>,
        file: FileId,
        spooled: Spooled,
    ) -> Result<()> {
        let gate = transaction.share_gate().await;
        let upload = self.get_or_add(&gate, file, spooled.staged().size(), || spooled.to_upload())?;
        self.take_over(&gate, file, &upload.staged, spooled).await
    }

    /// Gives the spooled bytes to `staged`, which is the transaction's file, and may be the spooled one itself.
    async fn take_over(
        &self,
        transaction: &Shared<'_>,
        file: FileId,
        staged: &Arc<StagedFile>,
        mut spooled: Spooled,
    ) -> Result<()> {
        if staged.id() == spooled.staged().id() {
            spooled.mark_taken();
        } else {
            // Chunks of the file came before, so it goes in as one more, under the same rules.
            copy_as_one_chunk(spooled.staged().clone(), staged).await?;
        }
        self.record_chunk(transaction, file, staged, spooled.receipt.clone()).await
    }

    /// Makes the checks of a first chunk that concern the file itself, for one that comes without a chunk.
    pub(in crate::vault) async fn require_welcome(
        &self,
        transaction: &Transaction,
        file: Announced<'_>,
        size: u64,
    ) -> Result<()> {
        self.admission.require_welcome(transaction, file, Some(size)).await
    }

    /// An empty staged file that no transaction holds yet.
    pub(in crate::vault) fn new_upload(&self, size: u64, with_md5: bool) -> Upload {
        let blob = BlobId(self.environment.random() as u64);
        Upload::new(self.staging.file(blob, size, with_md5), with_md5)
    }

    /// As [`Self::get_or_add`], for a client, whose new file has to be admitted first. It takes the gate too.
    async fn get_or_admit<'a>(
        &self,
        caller: &Caller,
        transaction: &'a Arc<Transaction>,
        file: Announced<'_>,
        size: u64,
        new: impl FnOnce() -> Upload,
    ) -> Result<(Shared<'a>, Upload)> {
        if self.admission.applies_to(caller) {
            // Boxed, so that the future of any other upload does not carry room for this.
            return Box::pin(self.get_or_check_and_add(caller, transaction, file, size, new)).await;
        }
        let gate = transaction.share_gate().await;
        let upload = self.get_or_add(&gate, file.id, size, new)?;
        Ok((gate, upload))
    }

    async fn get_or_check_and_add<'a>(
        &self,
        caller: &Caller,
        transaction: &'a Arc<Transaction>,
        file: Announced<'_>,
        size: u64,
        new: impl FnOnce() -> Upload,
    ) -> Result<(Shared<'a>, Upload)> {
        let _only_first_chunk = self.admission.take_turn(transaction, file.id).await;
        let known = transaction.upload(file.id);
        // With a file that has bytes, there is nothing new to admit: the chunk is either of it or refused.
        let is_new = known.as_ref().is_none_or(|known| known.staged.size() != size && !known.is_recorded);
        if is_new {
            self.admission.require_welcome(transaction, file, Some(size)).await?;
        }

        let gate = transaction.share_gate().await;
        let mut _quota_turn = None;
        if is_new {
            let replaced_bytes = known.map_or(0, |known| known.counted_bytes);
            _quota_turn = self.admission.quotas.grant(caller, size, replaced_bytes).await?;
        }
        let upload = self.get_or_add(&gate, file.id, size, new)?;
        Ok((gate, upload))
    }

    /// The transaction's upload of the file, made by `new` if there is none. It fails if the transaction has the file
    /// with another size, or can take no new file.
    pub(in crate::vault) fn get_or_add(
        &self,
        transaction: &impl Gate,
        file: FileId,
        size: u64,
        new: impl FnOnce() -> Upload,
    ) -> Result<Upload> {
        let mut state = transaction.state.lock();
        let Some(phase) = state.phase else { return ended_meanwhile(transaction) };
        if phase != Phase::InDoubt {
            state.active_at = self.clock.seconds();
        }

        let known = state.files.get(&file);
        if let Some(known) = known
            && known.staged.size() == size
        {
            return Ok(known.clone());
        }
        if phase == Phase::InDoubt {
            return Code::TransactionInDoubt
                .fail("the transaction's commit is in doubt, so it takes no new bytes; repeat the commit");
        }
        if let Some(known) = known {
            // A size that came with no accepted chunk binds nobody.
            let may_be_replaced = !known.is_recorded && known.staged.freeze_if_empty();
            if !may_be_replaced {
                let known_size = known.staged.size();
                return Code::SizeMismatch
                    .fail(format!("file {file} has {known_size} bytes by its earlier chunks, not {size}"));
            }
        } else if state.files.len() >= self.max_files {
            let most = self.max_files;
            return Code::TooManyFiles.fail(format!("a transaction holds at most {most} files (--max-files)"));
        }

        let charge = transaction.memory.charge(UPLOAD_BYTES)?;
        let mut upload = new();
        upload.charge = Some(Arc::new(Mutex::new(charge)));
        if let Some(replaced) = state.insert_file(file, upload.clone()) {
            drop(Unowned::new(replaced.staged));
        }
        Ok(upload)
    }

    /// Describes a complete upload, as the store will hold it.
    pub(in crate::vault) async fn describe(
        &self,
        transaction: &Transaction,
        id: FileId,
        name: &str,
        need_md5: bool,
    ) -> Result<NewFile> {
        let Some(upload) = transaction.upload(id) else {
            return Code::FileIncomplete.fail(format!("file {id} was not uploaded in this transaction"));
        };
        let digests = upload.staged.digests(need_md5 || self.always_md5).await?;
        let manifest = Manifest {
            database: transaction.database.clone(),
            id,
            blob: upload.blob,
            name: name.into(),
            size: upload.staged.size(),
            xxh3: digests.xxh3,
            md5: digests.md5,
            transaction: transaction.id,
            created_unix: self.environment.now_unix(),
            uploader: transaction.uploader(),
            is_copy: false,
        };
        Ok(NewFile { manifest, staged: upload.staged })
    }

    /// Journals an accepted chunk, so that it survives a killed process.
    pub(super) async fn record_chunk(
        &self,
        transaction: &Shared<'_>,
        file: FileId,
        staged: &Arc<StagedFile>,
        receipt: Receipt,
    ) -> Result<()> {
        let is_record_stale = self.note_activity(transaction);
        let Some(phase) = transaction.phase() else { return ended_meanwhile(transaction) };
        let Some(upload) = transaction.upload(file).filter(|upload| upload.staged.id() == staged.id()) else {
            return ended_meanwhile(transaction);
        };
        upload.update_charge();
        // A repeated chunk counts once.
        if upload.is_recorded && staged.is_recorded(&receipt.range) {
            return Ok(());
        }

        let mut batch = Batch::default();
        // The entry of a file that grows has what it counts against a quota.
        if !upload.is_recorded || staged.is_open_ended() {
            batch = batch.put(records::file(transaction.id, file), &upload.entry(file));
        }
        if !receipt.range.is_empty() {
            let key = records::receipt(transaction.id, staged.id(), &receipt);
            batch = batch.put(key, &Entry::Receipt(receipt.clone()));
        }
        failpoint("chunk.written")?;
        if is_record_stale {
            batch = transaction.record(batch, phase);
        }
        self.journal.write(batch, Survives::Kill).await?;
        failpoint("chunk.recorded")?;

        staged.mark_recorded(receipt.range);
        if let Some(upload) = transaction.state.lock().files.get_mut(&file) {
            upload.is_recorded = true;
        }
        // A transfer may only be relayed to a reader, and a part is only copied. Neither may ever go to the store.
        let goes_to_store = !transaction.is_transfer() && transaction.kind != Kind::Part;
        if goes_to_store && !staged.is_open_ended() {
            self.store.send_early(&Claim { key: transaction.key(file), blob: upload.blob }, staged);
        }
        Ok(())
    }

    /// Marks the transaction as used now. Returns whether its journal record lags too far behind that.
    fn note_activity(&self, transaction: &Transaction) -> bool {
        let mut state = transaction.state.lock();
        state.active_at = self.clock.seconds();
        state.active_at.abs_diff(state.recorded_at) > self.max_activity_lag_seconds
    }
}

async fn copy_as_one_chunk(source: Arc<StagedFile>, target: &Arc<StagedFile>) -> Result<()> {
    let mut chunk = target.start_chunk(0..source.size());
    let mut bytes = source.reader().await?.read(0..source.size());
    while let Some(piece) = bytes.try_next().await? {
        chunk.write(piece).await?;
    }
    blocking(move || source.check_writes()).await?;
    chunk.finish().await?.accept().await?;
    Ok(())
}

fn ended_meanwhile<T>(transaction: &Transaction) -> Result<T> {
    Code::TransactionNotFound.fail(format!("transaction {} ended while this chunk arrived", transaction.id))
}
