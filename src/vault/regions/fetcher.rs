//! Pulling one file from another region into staging, where a later attempt can go on from it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, FileKey, FileRecord, Region, VaultId, Xxh3};
use chunkvault_storage::ByteStream;
use chunkvault_wire::range::ContentRange;
use futures_util::TryStreamExt;
use tokio::sync::Semaphore;

use super::transfer::{Head, Transfer};
use crate::metrics::Metrics;
use crate::upstream::As;
use crate::vault::access::Access;
use crate::vault::background::{Pace, wait_until};
use crate::vault::commits::{Claims, Doubts, Endings};
use crate::vault::error::{Code, Error, Result, failpoint};
use crate::vault::records::{Ended, Kind, Phase};
use crate::vault::resources::Resources;
use crate::vault::topology::{Fetched, OtherRegions, TopologyCache, USUAL_MAX_AGE};
use crate::vault::transactions::{TRANSFER_USER, Transaction, Transactions, Upload, Uploads};

/// A transfer resumes at, and readers follow by, this many bytes.
const SEGMENT_BYTES: u64 = 8 << 20;

/// Moves the bytes of transfers, within the limits that the operator has set for replication.
pub struct Fetcher {
    /// Bounds the transfers that run with no reader waiting.
    slots: Semaphore,
    background_pace: Pace,
    reader_pace: Pace,
    vault: VaultId,
    transactions: Arc<Transactions>,
    uploads: Arc<Uploads>,
    claims: Arc<Claims>,
    endings: Arc<Endings>,
    doubts: Arc<Doubts>,
    topology: Arc<TopologyCache>,
    other_regions: Arc<OtherRegions>,
    metrics: Arc<Metrics>,
}

/// One try at one source.
struct Attempt<'a> {
    source: &'a Region,
    key: &'a FileKey,
    record: &'a FileRecord,
    access: &'a Access,
    transfer: &'a Transfer,
}

impl Attempt<'_> {
    fn failure(&self, cause: impl std::fmt::Display) -> Error {
        let id = self.key.id;
        Code::RegionUnavailable.because(format!("cannot fetch file {id} from region {:?}: {cause}", self.source.name))
    }
}

impl Fetcher {
    #[expect(clippy::too_many_arguments, reason = "each one is a component that it may touch")]
    pub fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        uploads: &Arc<Uploads>,
        claims: &Arc<Claims>,
        endings: &Arc<Endings>,
        doubts: &Arc<Doubts>,
        topology: &Arc<TopologyCache>,
        other_regions: &Arc<OtherRegions>,
    ) -> Self {
        let settings = &resources.settings;
        Self {
            slots: Semaphore::new(settings.replication_concurrency),
            background_pace: Pace::new(settings.replication_bytes_per_second),
            reader_pace: Pace::new(settings.replication_bytes_per_second),
            vault: settings.id,
            transactions: transactions.clone(),
            uploads: uploads.clone(),
            claims: claims.clone(),
            endings: endings.clone(),
            doubts: doubts.clone(),
            topology: topology.clone(),
            other_regions: other_regions.clone(),
            metrics: resources.metrics.clone(),
        }
    }

    /// Tries each other vault that holds the File, until all its bytes are staged and match their digest.
    pub(super) async fn fetch(&self, key: &FileKey, record: &FileRecord, transfer: &Transfer) -> Result<()> {
        let _slot = transfer.wait_unless_read(self.slots.acquire()).await;
        let holders: Vec<_> = record.current().map(|row| row.vault).filter(|vault| *vault != self.vault).collect();
        let (mut topology, access) =
            tokio::try_join!(self.topology.get(USUAL_MAX_AGE), self.other_regions.access_to(key.id))?;
        if holders.iter().any(|holder| topology.region(*holder).is_none()) {
            topology = self.topology.get(Duration::ZERO).await?;
        }

        let mut outcome = Code::RegionUnavailable.fail("the item server lists no other vault that holds the file");
        for holder in holders {
            let Some(source) = topology.region(holder) else { continue };
            outcome = self.fetch_from(&Attempt { source, key, record, access: &access, transfer }).await;
            // Readers have followed the discarded bytes, so they cannot go on with another source's.
            let has_discarded_bytes = transfer.head().is_some_and(|head| head.transaction.phase().is_none());
            if outcome.is_ok() || has_discarded_bytes {
                break;
            }
        }
        outcome
    }

    async fn fetch_from(&self, attempt: &Attempt<'_>) -> Result<()> {
        let Attempt { key, record, transfer, .. } = *attempt;
        let Fetched { name, size, xxh3, mut bytes } = self.open(attempt, 0).await?;
        let differs_from_earlier_source = transfer.head().is_some_and(|head| head.xxh3 != xxh3);
        if !record.may_have(size, xxh3) || differs_from_earlier_source {
            return Err(attempt.failure("its copy differs from the File"));
        }

        let transaction = self.transaction_for(key, xxh3).await?;
        let resume_at = resume_offset(&transaction, key.id, size);
        if resume_at > 0 {
            drop(bytes);
            bytes = self.open(attempt, resume_at).await?.bytes;
        }
        let new_upload = || self.uploads.new_upload(size, record.md5.is_some());
        let upload = self.uploads.get_or_add(&transaction.share_gate().await, key.id, size, new_upload)?;
        let reader = upload.staged.reader().await?;
        let head = Head { name, size, xxh3, transaction, reader };
        transfer.begin(head.clone(), resume_at);

        self.stage_segments(attempt, &head, bytes, resume_at).await?;
        if !has_digests(&upload, xxh3, record).await {
            self.discard(&head.transaction).await?;
            return Err(attempt.failure("the bytes differ from its digest"));
        }
        transfer.advance_to(size);
        Ok(())
    }

    async fn open(&self, attempt: &Attempt<'_>, offset: u64) -> Result<Fetched> {
        let fetched = self.other_regions.fetch(attempt.source, attempt.key.id, attempt.access, offset).await;
        fetched.map_err(|cause| attempt.failure(cause))
    }

    /// Stages the file from `resume_at` on, as one chunk for each segment.
    async fn stage_segments(
        &self,
        attempt: &Attempt<'_>,
        head: &Head,
        mut bytes: ByteStream,
        resume_at: u64,
    ) -> Result<()> {
        // What has arrived and is not written yet. A piece may reach into the next segment.
        let mut pending = Bytes::new();
        for start in (resume_at..head.size).step_by(SEGMENT_BYTES as usize) {
            let end = head.size.min(start + SEGMENT_BYTES);
            let range = ContentRange { range: start..end, file_size: head.size };
            let with_md5 = false;
            let mut chunk =
                self.uploads.receive_into(head.transaction.clone(), attempt.key.id, range, with_md5).await?;
            while chunk.remaining_bytes() > 0 {
                if pending.is_empty() {
                    let piece = bytes.try_next().await.map_err(|error| attempt.failure(error))?;
                    pending = piece.ok_or_else(|| attempt.failure("the transfer was cut short"))?;
                    self.keep_pace(attempt.transfer, pending.len()).await;
                }
                let length = pending.len().min(chunk.remaining_bytes() as usize);
                chunk.write(pending.split_to(length)).await?;
            }
            match chunk.finish(None).await {
                Ok(()) => failpoint("replica.segment")?,
                // These bytes differ from some that were staged before. The digest tells which are right.
                Err(error) if error.code == Code::ChunkConflict => break,
                Err(error) => return Err(error),
            }
            // Readers get the last segment only once the digest has been checked.
            attempt.transfer.advance_to(if end < head.size { end } else { start });
        }
        Ok(())
    }

    /// Waits as long as the rate limit asks for. Readers wait only for each other. What they take is charged to the
    /// background copies too, which so give way.
    async fn keep_pace(&self, transfer: &Transfer, bytes: usize) {
        let background_turn = self.background_pace.reserve(bytes);
        let has_reader = transfer.wait_unless_read(wait_until(background_turn)).await.is_none();
        if has_reader {
            self.reader_pace.take(bytes).await;
        }
    }

    /// The open transaction of an earlier attempt, or a new one. It is named by the digest too, so that a transfer
    /// never goes on from the bytes of an earlier File of the same id.
    async fn transaction_for(&self, key: &FileKey, xxh3: Xxh3) -> Result<Arc<Transaction>> {
        let work = format!("{TRANSFER_USER}{} {xxh3}", key.id);
        if let Some(earlier) = self.transactions.find_own(&work, &key.database) {
            self.transactions.check_receipts(&earlier).await?;
            let gate = earlier.take_gate().await;
            self.claims.complete_release(&gate).await?;
            // Another region has these bytes, so a doubt about them is simply started over.
            if gate.phase() == Some(Phase::InDoubt) && !self.doubts.settle(&gate, As::Vault).await? {
                self.doubts.give_up(&gate).await?;
            }
            drop(gate);
            if earlier.phase().is_some() {
                return Ok(earlier);
            }
        }
        self.transactions.begin_own(&work, &key.database, Kind::Plain).await
    }

    /// Drops staged bytes that have failed their digest.
    async fn discard(&self, transaction: &Arc<Transaction>) -> Result<()> {
        self.metrics.checksum_failures.inc();
        let gate = transaction.take_gate().await;
        if gate.phase() == Some(Phase::Open) {
            self.endings.abandon(&gate, Ended::RolledBack).await?;
        }
        Ok(())
    }
}

/// The first byte that the transaction lacks.
fn resume_offset(transaction: &Transaction, id: FileId, size: u64) -> u64 {
    let Some(upload) = transaction.upload(id) else { return 0 };
    match upload.staged.missing().first() {
        Some(gap) => gap.start,
        // The last byte is asked for again, since a range must not be empty.
        None => size.saturating_sub(1),
    }
}

/// Whether the upload is complete, and has the source's XXH3 and any MD5 that the File has.
async fn has_digests(upload: &Upload, xxh3: Xxh3, record: &FileRecord) -> bool {
    let Ok(digests) = upload.staged.digests(record.md5.is_some()).await else { return false };
    let md5_agrees = record.md5.is_none() || record.md5 == digests.md5;
    md5_agrees && digests.xxh3 == xxh3
}
