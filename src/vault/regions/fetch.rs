//! Fetching a file from another region into staging. One transfer serves the replica and every reader.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileKey, FileRecord, Located, Region, Xxh3};
use chunkvault_storage::{ByteStream, Error as StorageError, FileReader};
use chunkvault_wire::range::ContentRange;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::signal::Signal;
use super::{Fetched, TOPOLOGY_STANDS_FOR};
use crate::upstream::As;
use crate::vault::download::Grant;
use crate::vault::error::failpoint;
use crate::vault::jobs::wait_until;
use crate::vault::records::{Ended, Phase};
use crate::vault::transaction::Transaction;
use crate::vault::{Access, Code, Error, Result, Vault};

/// No item server's user id starts like this.
pub const TRANSFER_USER: &str = "#copy ";
/// A transfer resumes at, and readers follow by, this many bytes.
const SEGMENT_BYTES: u64 = 8 << 20;
/// How long a fetched file that is not kept waits for more readers.
const LINGER: Duration = Duration::from_secs(60);
const MAX_TRANSFERS: usize = 640;
/// Copies that nobody waits for leave the rest to readers.
const MAX_BACKGROUND_TRANSFERS: usize = 512;

pub fn is_transfer(transaction: &Transaction) -> bool {
    transaction.user.starts_with(TRANSFER_USER)
}

#[derive(Clone)]
pub struct Head {
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    pub transaction: Arc<Transaction>,
    reader: FileReader,
}

#[derive(Clone, Default)]
struct Progress {
    head: Option<Head>,
    staged_bytes: u64,
    /// Ok once all the bytes are staged and match the source's digest.
    outcome: Option<Result<()>>,
    /// Set when no new reader can join it any more.
    is_unlisted: bool,
    /// Set when a download waits for it. It then goes ahead of the copies that nobody waits for.
    has_reader: bool,
}

pub struct Transfer {
    progress: Signal<Progress>,
    /// The File's rows when the transfer began, which tell it from a later File of the same id.
    pub holders: Vec<Located>,
}

fn stopped() -> Error {
    Code::Busy.because("the server is stopping")
}

impl Transfer {
    async fn when(&self, is_ready: impl Fn(&Progress) -> bool) -> Result<(Head, u64)> {
        let progress =
            self.progress.wait_for(|now| (now.outcome.is_some() || is_ready(now)).then(|| now.clone())).await;
        progress.outcome.transpose()?;
        Ok((progress.head.ok_or_else(stopped)?, progress.staged_bytes))
    }

    /// Waits for a turn among the background copies. None as soon as a reader wants the file.
    async fn unless_read<T>(&self, turn: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.progress.wait_for(|now| now.has_reader.then_some(())) => None,
            turn = turn => Some(turn),
        }
    }

    fn unlist(&self) {
        self.progress.update(|progress| progress.is_unlisted = true);
    }

    pub async fn verified(&self) -> Result<Head> {
        Ok(self.when(|_| false).await?.0)
    }
}

/// A file that is read while it arrives.
pub struct Relay {
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    transfer: Arc<Transfer>,
}

impl Relay {
    pub fn read(&self, range: Range<u64>) -> ByteStream {
        let (transfer, end) = (self.transfer.clone(), range.end);
        let next = move |offset: u64| {
            let transfer = transfer.clone();
            async move {
                if offset >= end {
                    return Ok(None);
                }
                let ready = transfer.when(|now| now.staged_bytes > offset).await;
                let (head, staged_bytes) =
                    ready.map_err(|error| StorageError::Missing(format!("the rest of the copy ({error})")))?;
                Ok::<_, StorageError>(Some((head.reader.read(offset..staged_bytes.min(end)), staged_bytes)))
            }
        };
        stream::try_unfold(range.start, next).try_flatten().boxed()
    }
}

impl Vault {
    pub(in crate::vault) fn can_fetch(&self, key: &FileKey, record: &FileRecord) -> bool {
        let is_elsewhere = record.current().any(|row| row.vault != self.settings.id);
        is_elsewhere && self.upstream.can_ask_about(&key.database)
    }

    pub(in crate::vault) async fn relay(self: &Arc<Self>, grant: &Grant) -> Result<Relay> {
        let transfer = self.transfer_among(MAX_TRANSFERS, &grant.key, &grant.record)?;
        transfer.progress.update(|progress| progress.has_reader = true);
        let (Head { name, size, xxh3, .. }, _) = transfer.when(|now| now.head.is_some()).await?;
        self.keep_on_demand(grant, name.clone());
        Ok(Relay { name, size, xxh3, transfer })
    }

    /// The transfer for a copy that no reader waits for.
    pub(super) fn transfer(self: &Arc<Self>, key: &FileKey, record: &FileRecord) -> Result<Arc<Transfer>> {
        self.transfer_among(MAX_BACKGROUND_TRANSFERS, key, record)
    }

    /// Joins the file's transfer, or starts it if there are fewer than `most`.
    fn transfer_among(self: &Arc<Self>, most: usize, key: &FileKey, record: &FileRecord) -> Result<Arc<Transfer>> {
        let mut transfers = self.replication.transfers.lock();
        // The id may have been deleted and used again, and the old bytes are not the new File's.
        match transfers.get(key) {
            Some(transfer) if record.located.iter().any(|row| transfer.holders.contains(row)) => {
                return Ok(transfer.clone());
            }
            Some(_) => drop(transfers.remove(key).inspect(|stale| stale.unlist())),
            None => {}
        }
        if transfers.len() >= most {
            // A finished one is only waiting for readers that may never come.
            let finished = transfers
                .iter()
                .find(|(_, transfer)| transfer.progress.get().outcome.is_some() && Arc::strong_count(transfer) <= 2);
            let Some(finished) = finished.map(|(key, _)| key.clone()) else {
                return Code::Busy.fail("too many files are being fetched from other regions; try again");
            };
            transfers.remove(&finished).inspect(|transfer| transfer.unlist());
        }
        let transfer = Arc::new(Transfer { progress: Signal::default(), holders: record.located.clone() });
        transfers.insert(key.clone(), transfer.clone());
        let (vault, key, record, started) = (self.clone(), key.clone(), record.clone(), transfer.clone());
        self.spawn(async move {
            let stopping = vault.jobs.stopping.clone();
            stopping.run_until_cancelled(vault.run_transfer(key, record, started.clone())).await;
            // A stop must not leave its readers waiting.
            started.progress.update(|progress| _ = progress.outcome.get_or_insert_with(|| Err(stopped())));
        });
        Ok(transfer)
    }

    pub(super) fn forget_transfer(&self, key: &FileKey, transfer: &Arc<Transfer>) {
        let mut transfers = self.replication.transfers.lock();
        if transfers.get(key).is_some_and(|current| Arc::ptr_eq(current, transfer)) {
            transfers.remove(key);
        }
        transfer.unlist();
    }

    async fn run_transfer(self: Arc<Self>, key: FileKey, record: FileRecord, transfer: Arc<Transfer>) {
        let outcome = self.fetch_from_any(&key, &record, &transfer).await;
        if outcome.is_err() {
            // What is staged stays, and the next transfer goes on from there.
            self.forget_transfer(&key, &transfer);
        }
        transfer.progress.update(|progress| progress.outcome = Some(outcome.clone()));
        let Some(head) = outcome.ok().and(transfer.progress.get().head) else { return };
        _ = tokio::time::timeout(LINGER, transfer.progress.wait_for(|now| now.is_unlisted.then_some(()))).await;
        let _gate = head.transaction.gate.write().await;
        self.forget_transfer(&key, &transfer);
        let is_taken_over = self.replication.transfers.lock().contains_key(&key);
        if head.transaction.phase() == Some(Phase::Open) && !is_taken_over {
            // Expiry clears it otherwise.
            _ = self.abandon(&head.transaction, Ended::RolledBack).await;
        }
    }

    async fn fetch_from_any(self: &Arc<Self>, key: &FileKey, record: &FileRecord, transfer: &Transfer) -> Result<()> {
        let _slot = transfer.unless_read(self.replication.transfer_slots.acquire()).await;
        let holders: Vec<_> =
            record.current().map(|row| row.vault).filter(|vault| *vault != self.settings.id).collect();
        let (mut topology, access) = tokio::try_join!(self.topology(TOPOLOGY_STANDS_FOR), self.peer_access(key.id))?;
        if holders.iter().any(|holder| topology.region(*holder).is_none()) {
            topology = self.topology(Duration::ZERO).await?;
        }
        let mut outcome = Code::RegionUnavailable.fail("the item server lists no other vault that holds the file");
        for region in holders.iter().filter_map(|holder| topology.region(*holder)) {
            outcome = self.fetch_from(region, key, record, &access, transfer).await;
            // Readers have followed the discarded bytes, so they cannot go on with another source's.
            let is_spoilt =
                transfer.progress.get().head.as_ref().is_some_and(|head| head.transaction.phase().is_none());
            if outcome.is_ok() || is_spoilt {
                break;
            }
        }
        outcome
    }

    /// Readers wait only for each other. What they take is charged to the background copies, which give way.
    async fn keep_pace(&self, transfer: &Transfer, bytes: usize) {
        let background_turn = self.replication.pace.reserve(bytes);
        if transfer.unless_read(wait_until(background_turn)).await.is_none() {
            self.replication.reader_pace.take(bytes).await;
        }
    }

    /// Named by the digest too, so that a transfer never goes on from the bytes of an earlier File of the same id.
    async fn transfer_transaction(self: &Arc<Self>, key: &FileKey, xxh3: Xxh3) -> Result<Arc<Transaction>> {
        let user = format!("{TRANSFER_USER}{} {xxh3}", key.id);
        let begun = {
            let open = self.transactions.lock();
            open.of_user(&key.database, &user).first().and_then(|id| open.get(*id))
        };
        if let Some(transaction) = begun {
            self.restore(&transaction).await?;
            let gate = transaction.gate.write().await;
            self.finish_release(&transaction).await?;
            // Another region has these bytes, so a doubt about them is simply started over.
            if transaction.phase() == Some(Phase::InDoubt) && !self.settle(&transaction, As::Vault).await? {
                self.give_up(&transaction).await?;
            }
            drop(gate);
            if transaction.phase().is_some() {
                return Ok(transaction);
            }
        }
        self.begin_as(&user, &key.database).await
    }

    async fn fetch_from(
        self: &Arc<Self>,
        region: &Region,
        key: &FileKey,
        record: &FileRecord,
        access: &Access,
        transfer: &Transfer,
    ) -> Result<()> {
        let failed = |cause: String| {
            Code::RegionUnavailable
                .because(format!("cannot fetch file {} from region {:?}: {cause}", key.id, region.name))
        };
        let Fetched { name, size, xxh3, mut bytes } =
            self.replication.peers.fetch(region, key.id, access, 0).await.map_err(failed)?;
        if !record.may_have(size, xxh3) || transfer.progress.get().head.as_ref().is_some_and(|head| head.xxh3 != xxh3) {
            return Err(failed("its copy differs from the File".into()));
        }
        let transaction = self.transfer_transaction(key, xxh3).await?;
        let staged = transaction.state.lock().files.get(&key.id).map(|upload| upload.staged.clone());
        // The last byte is asked for again, since a range must not be empty.
        let resume_at =
            staged.map_or(0, |staged| staged.missing().first().map_or(size.saturating_sub(1), |gap| gap.start));
        if resume_at > 0 {
            drop(bytes);
            bytes = self.replication.peers.fetch(region, key.id, access, resume_at).await.map_err(failed)?.bytes;
        }
        let upload = self.upload_of(&transaction, key.id, size, || self.new_upload(size, record.md5.is_some()))?;
        let head = Head { name, size, xxh3, transaction: transaction.clone(), reader: upload.staged.reader().await? };
        transfer.progress.update(|progress| (progress.head, progress.staged_bytes) = (Some(head), resume_at));

        let (mut bytes, mut held) = (bytes.map_err(|error| failed(error.to_string())), Bytes::new());
        for start in (resume_at..size).step_by(SEGMENT_BYTES as usize) {
            let range = ContentRange { range: start..size.min(start + SEGMENT_BYTES), file_size: size };
            let mut chunk = self.receive_into(transaction.clone(), key.id, range.clone(), false).await?;
            while chunk.remaining_bytes() > 0 {
                if held.is_empty() {
                    held = bytes.try_next().await?.ok_or_else(|| failed("the transfer was cut short".into()))?;
                    self.keep_pace(transfer, held.len()).await;
                }
                chunk.write(held.split_to(held.len().min(chunk.remaining_bytes() as usize))).await?;
            }
            let finished = chunk.finish(None).await;
            if finished.as_ref().is_err_and(|error| error.code == Code::ChunkConflict) {
                break;
            }
            finished.and_then(|()| failpoint("replica.segment"))?;
            // Readers get the last segment only once the digest has been checked.
            transfer.progress.update(|progress| {
                progress.staged_bytes = if range.range.end < size { range.range.end } else { start }
            });
        }
        let digests = upload.staged.digests(record.md5.is_some()).await;
        if !digests.is_ok_and(|digests| digests.xxh3 == xxh3 && (record.md5.is_none() || record.md5 == digests.md5)) {
            self.metrics.checksum_failures.inc();
            let _gate = transaction.gate.write().await;
            if transaction.phase() == Some(Phase::Open) {
                self.abandon(&transaction, Ended::RolledBack).await?;
            }
            return Err(failed("the bytes differ from its digest".into()));
        }
        transfer.progress.update(|progress| progress.staged_bytes = size);
        Ok(())
    }
}
