//! Taking chunks into a transaction.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::{FileId, TransactionId, Xxh3};
use chunkvault_storage::blocking;
use chunkvault_storage::journal::{Batch, Survives};
use chunkvault_storage::staging::{Chunk, Receipt, ReceivedChunk, StagedFile};
use chunkvault_storage::store::Claim;
use chunkvault_wire::range::ContentRange;

use super::error::failpoint;
use super::records::{Entry, Phase};
use super::transaction::{RANGE_BYTES, Transaction, UPLOAD_BYTES, Upload};
use super::{Code, Result, Vault, records};
use crate::upstream::Caller;

/// Keeps the transaction from expiring while a body arrives.
struct InFlight(Arc<Transaction>);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.state.lock().chunks_in_flight -= 1;
    }
}

/// A chunk whose place is known. Dropping it accepts nothing.
pub struct Incoming {
    vault: Arc<Vault>,
    in_flight: InFlight,
    file: FileId,
    staged: Arc<StagedFile>,
    range: ContentRange,
    chunk: Chunk,
}

/// Deletes a staged file that no transaction has taken.
struct Unowned(Option<Arc<StagedFile>>);

impl Drop for Unowned {
    fn drop(&mut self) {
        if let (Some(staged), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn_blocking(move || staged.discard());
        }
    }
}

/// A whole file of unknown length, which may arrive before its transaction or even its sender is known.
pub struct Spool {
    vault: Arc<Vault>,
    staged: Unowned,
    with_md5: bool,
    chunk: Chunk,
}

pub struct Spooled {
    staged: Unowned,
    with_md5: bool,
    receipt: Receipt,
    pub xxh3: Xxh3,
}

impl Vault {
    /// `with_md5` asks for the MD5 to be computed on the way, because the commit will declare it.
    pub async fn receive(
        self: &Arc<Self>,
        caller: &Caller,
        id: TransactionId,
        file: FileId,
        range: ContentRange,
        with_md5: bool,
    ) -> Result<Incoming> {
        match self.live(caller, id).await? {
            Some(transaction) => self.receive_into(transaction, file, range, with_md5).await,
            None => Err(self.ending(caller, id).await?.refusal(id)),
        }
    }

    pub(super) async fn receive_into(
        self: &Arc<Self>,
        transaction: Arc<Transaction>,
        file: FileId,
        range: ContentRange,
        with_md5: bool,
    ) -> Result<Incoming> {
        self.check_size(range.file_size)?;
        self.staging.require_room().await?;
        let gate = transaction.gate.read().await;
        let with_md5 = with_md5 || self.settings.always_md5;
        let staged =
            self.upload_of(&transaction, file, range.file_size, || self.new_upload(range.file_size, with_md5))?.staged;
        if staged.would_add_range(&range.range) {
            // Only to see that there is room. The range is charged for once it is accepted.
            transaction.memory.charge(RANGE_BYTES)?;
        }
        transaction.state.lock().chunks_in_flight += 1;
        drop(gate);
        let chunk = staged.start_chunk(range.range.clone());
        Ok(Incoming { vault: self.clone(), in_flight: InFlight(transaction), file, staged, range, chunk })
    }

    fn check_size(&self, size: u64) -> Result<()> {
        match self.settings.max_file_bytes {
            most if size > most => {
                Code::FileTooLarge.fail(format!("the file is larger than --max-file-size ({most} bytes)"))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn new_upload(&self, size: u64, with_md5: bool) -> Upload {
        let blob = self.new_blob_id();
        Upload { staged: self.staging.file(blob, size, with_md5), blob, with_md5, is_recorded: false, charge: None }
    }

    /// The transaction's entry for the file, made by `new` if there is none. Needs the gate.
    pub(super) fn upload_of(
        &self,
        transaction: &Transaction,
        file: FileId,
        size: u64,
        new: impl FnOnce() -> Upload,
    ) -> Result<Upload> {
        let mut state = transaction.state.lock();
        if state.phase != Some(Phase::InDoubt) {
            state.active_at = self.clock.seconds();
        }
        let most = self.settings.max_files;
        match (state.phase, state.files.get(&file)) {
            (None, _) => return ended_meanwhile(transaction),
            (_, Some(known)) if known.staged.size() == size => return Ok(known.clone()),
            (Some(Phase::InDoubt), _) => {
                return Code::TransactionInDoubt
                    .fail("the transaction's commit is in doubt, so it takes no new bytes; repeat the commit");
            }
            // A size that came with no accepted chunk binds nobody.
            (_, Some(known)) if known.is_recorded || !known.staged.freeze_if_empty() => {
                let known = known.staged.size();
                return Code::SizeMismatch
                    .fail(format!("file {file} has {known} bytes by its earlier chunks, not {size}"));
            }
            (_, None) if state.files.len() >= most => {
                return Code::TooManyFiles.fail(format!("a transaction holds at most {most} files (--max-files)"));
            }
            _ => {}
        }
        let charge = transaction.memory.charge(UPLOAD_BYTES)?;
        let upload = Upload { charge: Some(Arc::new(charge.into())), ..new() };
        drop(Unowned(state.files.insert(file, upload.clone()).map(|replaced| replaced.staged)));
        Ok(upload)
    }

    /// Journals an accepted chunk. Needs the gate.
    async fn record_chunk(
        &self,
        transaction: &Transaction,
        file: FileId,
        staged: &Arc<StagedFile>,
        receipt: Receipt,
    ) -> Result<()> {
        let (phase, upload, is_stale) = {
            let mut state = transaction.state.lock();
            state.active_at = self.clock.seconds();
            let is_stale = state.active_at.abs_diff(state.recorded_at) > self.settings.transaction_ttl.as_secs() / 100;
            (state.phase, state.files.get(&file).filter(|upload| upload.staged.id() == staged.id()).cloned(), is_stale)
        };
        let (Some(phase), Some(upload)) = (phase, upload) else { return ended_meanwhile(transaction) };
        upload.count_ranges();
        // A repeated chunk counts once.
        if upload.is_recorded && staged.is_recorded(&receipt.range) {
            return Ok(());
        }
        let mut batch = Batch::default();
        if !upload.is_recorded {
            batch = batch.put(records::file(transaction.id, file), &upload.entry(file));
        }
        if !receipt.range.is_empty() {
            batch =
                batch.put(records::receipt(transaction.id, staged.id(), &receipt), &Entry::Receipt(receipt.clone()));
        }
        failpoint("chunk.written")?;
        self.journal.write(if is_stale { transaction.record(batch, phase) } else { batch }, Survives::Kill).await?;
        failpoint("chunk.recorded")?;
        staged.mark_recorded(receipt.range);
        transaction.state.lock().files.entry(file).and_modify(|upload| upload.is_recorded = true);
        if !super::regions::is_transfer(transaction) {
            self.store.send_early(&Claim { key: transaction.key(file), blob: upload.blob }, staged);
        }
        Ok(())
    }

    pub async fn spool(self: &Arc<Self>, with_md5: bool) -> Result<Spool> {
        self.spool_up_to(self.settings.max_file_bytes, with_md5).await
    }

    pub(super) async fn spool_up_to(self: &Arc<Self>, most_bytes: u64, with_md5: bool) -> Result<Spool> {
        self.staging.require_room().await?;
        let Upload { staged, with_md5, .. } = self.new_upload(most_bytes, with_md5 || self.settings.always_md5);
        let chunk = staged.start_chunk(0..most_bytes);
        Ok(Spool { vault: self.clone(), staged: Unowned(Some(staged)), with_md5, chunk })
    }

    /// Makes a spooled file the transaction's `file`.
    pub async fn adopt(&self, caller: &Caller, id: TransactionId, file: FileId, spooled: Spooled) -> Result<()> {
        match self.live(caller, id).await? {
            Some(transaction) => self.adopt_into(&transaction, file, spooled).await,
            None => Err(self.ending(caller, id).await?.refusal(id)),
        }
    }

    pub(super) async fn adopt_into(&self, transaction: &Transaction, file: FileId, mut spooled: Spooled) -> Result<()> {
        let Some(staged) = spooled.staged.0.clone() else { return Ok(()) };
        let _gate = transaction.gate.read().await;
        let new = || Upload {
            staged: staged.clone(),
            blob: staged.id(),
            with_md5: spooled.with_md5,
            is_recorded: false,
            charge: None,
        };
        let known = self.upload_of(transaction, file, staged.size(), new)?.staged;
        if known.id() == staged.id() {
            spooled.staged.0 = None;
        } else {
            // Chunks of it came before, so it goes in as one more, under the same rules.
            let mut chunk = known.start_chunk(0..staged.size());
            let mut bytes = staged.reader().await?.read(0..staged.size());
            while let Some(piece) = futures_util::TryStreamExt::try_next(&mut bytes).await? {
                chunk.write(piece).await?;
            }
            blocking(move || staged.check_writes()).await?;
            chunk.finish().await?.accept().await?;
        }
        self.record_chunk(transaction, file, &known, spooled.receipt.clone()).await
    }

    fn check_checksum(&self, received: &ReceivedChunk, declared: Option<u32>) -> Result<()> {
        let actual = received.receipt.xxh32;
        let Some(declared) = declared.filter(|declared| *declared != actual) else { return Ok(()) };
        self.metrics.checksum_failures.inc();
        Code::ChecksumMismatch
            .fail(format!("the chunk's xxHash32 is {actual}, not the declared {declared}; send it again"))
    }
}

fn ended_meanwhile<T>(transaction: &Transaction) -> Result<T> {
    Code::TransactionNotFound.fail(format!("transaction {} ended while this chunk arrived", transaction.id))
}

impl Incoming {
    pub fn remaining_bytes(&self) -> u64 {
        self.chunk.remaining_bytes()
    }

    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        if bytes.len() as u64 > self.chunk.remaining_bytes() {
            return Code::LengthMismatch.fail(format!("the body is longer than its Content-Range, {}", self.range));
        }
        self.vault.metrics.received_bytes.inc_by(bytes.len() as u64);
        Ok(self.chunk.write(bytes).await?)
    }

    /// Returns once the chunk would survive a killed process.
    pub async fn finish(self, checksum: Option<u32>) -> Result<()> {
        let Self { vault, in_flight, file, staged, range, chunk } = self;
        if let short @ 1.. = chunk.remaining_bytes() {
            return Code::LengthMismatch
                .fail(format!("the body is {short} bytes shorter than its Content-Range, {range}"));
        }
        let received = chunk.finish().await?;
        vault.check_checksum(&received, checksum)?;
        let receipt = received.accept().await?;
        let _gate = in_flight.0.gate.read().await;
        vault.record_chunk(&in_flight.0, file, &staged, receipt).await
    }
}

impl Spool {
    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        if bytes.len() as u64 > self.chunk.remaining_bytes() {
            return self.vault.check_size(u64::MAX);
        }
        self.vault.metrics.received_bytes.inc_by(bytes.len() as u64);
        Ok(self.chunk.write(bytes).await?)
    }

    pub async fn finish(self, checksum: Option<u32>) -> Result<Spooled> {
        let received = self.chunk.finish().await?;
        self.vault.check_checksum(&received, checksum)?;
        received.end_file_here();
        let receipt = received.accept().await?;
        let staged = self.staged.0.as_ref().ok_or(chunkvault_storage::Error::Frozen)?;
        Ok(Spooled { xxh3: staged.digests(false).await?.xxh3, staged: self.staged, with_md5: self.with_md5, receipt })
    }
}
