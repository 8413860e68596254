//! Steps 2 and 3 of a commit, and their undoing. Each needs the transaction's gate, exclusively.

use std::collections::hash_map::Entry as Slot;
use std::sync::Arc;
use std::time::Instant;

use chunkvault_base::FileId;
use chunkvault_storage::blocking;
use chunkvault_storage::journal::{Batch, Survives};
use chunkvault_storage::store::{Claim, Manifest, NewFile};

use super::error::failpoint;
use super::records::{Entry, Phase};
use super::transaction::{StoppedCommit, Transaction};
use super::{Code, Result, Vault, records};

/// How long the blobs of a commit that an outage has stopped wait for its repeat.
const PLACED_BLOBS_WAIT_SECONDS: u64 = 600;

pub fn id_taken<T>(id: FileId) -> Result<T> {
    Code::FileIdTaken.fail(format!("the file id {id} belongs to another upload; upload the file under a new id"))
}

impl Vault {
    /// Describes a complete upload.
    pub(super) async fn new_file(
        &self,
        transaction: &Transaction,
        id: FileId,
        name: &str,
        need_md5: bool,
    ) -> Result<NewFile> {
        let upload = transaction.state.lock().files.get(&id).cloned();
        let upload = upload
            .ok_or_else(|| Code::FileIncomplete.because(format!("file {id} was not uploaded in this transaction")))?;
        let digests = upload.staged.digests(need_md5 || self.settings.always_md5).await?;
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

    /// On success the bytes and the intent are durable, and the transaction is in doubt. On failure it holds no id
    /// for longer than the store takes to answer.
    pub(super) async fn publish(&self, transaction: &Arc<Transaction>, files: &[NewFile]) -> Result<()> {
        let started = Instant::now();
        let claims: Vec<_> = files.iter().map(|file| file.manifest.claim()).collect();
        self.reserve(transaction, &claims)?;
        let published = self.place_and_claim(transaction, files, claims).await;
        if self.keeps_placed_blobs(transaction) {
            // If this fails, the background job tries again.
            _ = self.release_ids(transaction).await;
        } else if published.is_err() {
            self.release_or_defer(transaction).await;
        }
        self.metrics.sync_seconds.observe(started.elapsed().as_secs_f64());
        published
    }

    fn reserve(&self, transaction: &Arc<Transaction>, claims: &[Claim]) -> Result<()> {
        let mut held = self.claims.lock();
        if let Some(taken) = claims.iter().find(|claim| held.contains_key(&claim.key)) {
            return id_taken(taken.key.id);
        }
        held.extend(claims.iter().map(|claim| (claim.key.clone(), transaction.clone())));
        Ok(())
    }

    pub(super) fn unreserve(&self, transaction: &Transaction, claims: &[Claim]) {
        let mut held = self.claims.lock();
        for claim in claims {
            if let Slot::Occupied(slot) = held.entry(claim.key.clone())
                && slot.get().id == transaction.id
            {
                slot.remove();
            }
        }
    }

    async fn place_and_claim(&self, transaction: &Transaction, files: &[NewFile], claims: Vec<Claim>) -> Result<()> {
        let entry = |batch: Batch, claim: &Claim| {
            batch.put(records::claim(transaction.id, claim.key.id), &Entry::Claim(claim.clone()))
        };
        let batch = transaction.record(claims.iter().fold(Batch::default(), entry), Phase::Preparing);
        {
            let mut state = transaction.state.lock();
            (state.phase, state.claims) = (Some(Phase::Preparing), claims);
            state.stopped = None;
        }
        // The record must be durable before the first manifest is, or a crash would leave a claim that nobody owns.
        let (recorded, placed) = tokio::join!(self.journal.write(batch, Survives::PowerCut), self.store.place(files));
        let placed = placed.and(recorded);
        let may_hold_ids = placed.is_ok();
        let claimed = match placed {
            Ok(()) => {
                failpoint("commit.placed")?;
                self.store.claim(files).await
            }
            Err(error) => Err(error),
        };
        if let Err(error) = &claimed {
            let has_discarded = self.discard_unsynced(transaction, files).await?;
            if error.is_outage() && !has_discarded && !super::regions::is_transfer(transaction) {
                transaction.state.lock().stopped = Some(StoppedCommit { at: self.clock.seconds(), may_hold_ids });
            }
        }
        if let Some(taken) = claimed?.first() {
            return id_taken(taken.id);
        }
        failpoint("commit.claimed")?;
        self.record_intent(transaction).await
    }

    pub(super) async fn record_intent(&self, transaction: &Transaction) -> Result<()> {
        transaction.state.lock().active_at = self.clock.seconds();
        self.journal.write(transaction.record(Batch::default(), Phase::InDoubt), Survives::PowerCut).await?;
        transaction.state.lock().phase = Some(Phase::InDoubt);
        Ok(())
    }

    /// Drops the staged files whose writes have failed, since the cache may show bytes that the disk will never get.
    /// The client sends them again. Returns whether there were any.
    async fn discard_unsynced(&self, transaction: &Transaction, files: &[NewFile]) -> Result<bool> {
        let mut failed = files.to_vec();
        let failed = blocking(move || {
            failed.retain(|file| file.staged.check_writes().is_err());
            Ok(failed)
        })
        .await?;
        if failed.is_empty() {
            return Ok(false);
        }
        let mut batch = Batch::default();
        for file in &failed {
            transaction.state.lock().files.remove(&file.manifest.id);
            batch = batch.delete(records::file(transaction.id, file.manifest.id));
        }
        let forgotten = self.journal.write(batch, Survives::PowerCut).await;
        blocking(move || failed.iter().try_for_each(|file| file.staged.discard())).await.and(forgotten)?;
        Ok(true)
    }

    /// Gives up the claims of a commit that the item server has certainly not accepted, and reopens the transaction.
    pub(super) async fn release(&self, transaction: &Transaction) -> Result<()> {
        transaction.state.lock().phase = Some(Phase::Preparing);
        transaction.state.lock().stopped = None;
        // First, or a power cut could bring back a doubt whose bytes are gone.
        self.journal.write(transaction.record(Batch::default(), Phase::Preparing), Survives::PowerCut).await?;
        failpoint("commit.releasing")?;
        let claims = transaction.claims();
        self.store.release(&claims).await?;
        let mut batch = transaction.record(Batch::default(), Phase::Open);
        for id in claims.iter().map(|claim| claim.key.id) {
            batch = batch.delete(records::claim(transaction.id, id));
            if let Some(upload) = transaction.state.lock().files.get_mut(&id) {
                upload.blob = self.new_blob_id();
                batch = batch.put(records::file(transaction.id, id), &upload.entry(id));
            }
        }
        failpoint("commit.released")?;
        self.journal.write(batch, Survives::PowerCut).await?;
        self.unreserve(transaction, &claims);
        let mut state = transaction.state.lock();
        (state.phase, state.claims) = (Some(Phase::Open), Vec::new());
        Ok(())
    }

    /// A release that fails is tried again by the transaction's next call, and in the background.
    pub(super) async fn release_or_defer(&self, transaction: &Transaction) {
        if let Err(error) = self.release(transaction).await {
            tracing::warn!(%error, transaction = %transaction.id, "claims will be released later");
        }
    }

    /// Whether the transaction's blobs wait in the store for its commit to be repeated.
    pub(super) fn keeps_placed_blobs(&self, transaction: &Transaction) -> bool {
        let stopped = transaction.state.lock().stopped;
        // A check may take a blob with no manifest for an orphan once it is older than the transactions' lifetime.
        let wait_seconds = PLACED_BLOBS_WAIT_SECONDS.min(self.settings.transaction_ttl.as_secs() / 2);
        stopped.is_some_and(|stopped| self.clock.seconds_since(stopped.at) <= wait_seconds)
    }

    /// Whether the blob is one of those.
    pub(super) fn waits_for_a_repeat(&self, claim: &Claim) -> bool {
        let transactions = self.transactions.lock().all();
        transactions.iter().any(|transaction| {
            let state = transaction.state.lock();
            state.stopped.is_some() && state.claims.contains(claim)
        })
    }

    /// Frees the ids of a stopped commit for anyone, and leaves its blobs.
    pub(super) async fn release_ids(&self, transaction: &Transaction) -> Result<()> {
        let claims = transaction.claims();
        let stopped = transaction.state.lock().stopped;
        if let Some(stopped) = stopped.filter(|stopped| stopped.may_hold_ids) {
            self.store.release_ids(&claims).await?;
            transaction.state.lock().stopped = Some(StoppedCommit { may_hold_ids: false, ..stopped });
        }
        self.unreserve(transaction, &claims);
        Ok(())
    }

    pub(super) async fn finish_release(&self, transaction: &Transaction) -> Result<()> {
        if transaction.phase() == Some(Phase::Preparing) { self.release(transaction).await } else { Ok(()) }
    }
}
