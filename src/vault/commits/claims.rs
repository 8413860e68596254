//! Steps 2 and 3 of a commit, and their undoing.
//!
//! To publish a file is to make its blob durable in the store, and then to claim its id by creating its manifest. To
//! release it is to remove both again. That is allowed only while the item server cannot have accepted the commit, so a
//! release never removes the bytes of a File, and staging still has them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use chunkvault_base::environment::Environment;
use chunkvault_base::{BlobId, FileKey};
use chunkvault_storage::blocking;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::{Claim, Intent, NewFile, Store};
use parking_lot::Mutex;

use crate::metrics::Metrics;
use crate::upstream::Upstream;
use crate::vault::error::{Result, failpoint, id_taken};
use crate::vault::records::{self, Entry, Phase};
use crate::vault::resources::Resources;
use crate::vault::running_clock::RunningClock;
use crate::vault::transactions::{Exclusive, StoppedCommit, Transaction, Transactions};

/// How long the blobs of a commit that an outage has stopped wait for its repeat, at most.
const MAX_WAIT_FOR_A_REPEAT_SECONDS: u64 = 600;

/// Publishes and releases files, and knows which transaction of this node holds which file id.
pub struct Claims {
    /// The file ids that a commit on this node is publishing, or has in doubt.
    holders: Mutex<HashMap<FileKey, Arc<Transaction>>>,
    wait_for_a_repeat_seconds: u64,
    transactions: Arc<Transactions>,
    store: Arc<Store>,
    journal: Journal,
    upstream: Arc<Upstream>,
    clock: Arc<RunningClock>,
    environment: Environment,
    metrics: Arc<Metrics>,
}

impl Claims {
    pub fn new(resources: &Resources, transactions: &Arc<Transactions>) -> Arc<Self> {
        // A check may take a blob with no manifest for an orphan once it is older than the transactions' lifetime.
        let half_the_ttl = resources.settings.transaction_ttl.as_secs() / 2;
        Arc::new(Self {
            holders: Mutex::default(),
            wait_for_a_repeat_seconds: MAX_WAIT_FOR_A_REPEAT_SECONDS.min(half_the_ttl),
            transactions: transactions.clone(),
            store: resources.store.clone(),
            journal: resources.journal.clone(),
            upstream: resources.upstream.clone(),
            clock: resources.clock.clone(),
            environment: resources.environment.clone(),
            metrics: resources.metrics.clone(),
        })
    }

    /// After a start: notes the ids that the loaded transactions hold, and releases those of each commit that was cut
    /// short before it was forwarded.
    pub async fn recover(&self) {
        let transactions = self.transactions.all();
        for transaction in &transactions {
            let was_forwarded = transaction.phase() == Some(Phase::InDoubt);
            for claim in transaction.claims() {
                // One whose blobs waited for a repeat had given the id up, and another may be in doubt with it.
                let mut holders = self.holders.lock();
                if was_forwarded || !holders.contains_key(&claim.key) {
                    holders.insert(claim.key, transaction.clone());
                }
            }
        }
        for transaction in &transactions {
            if transaction.phase() == Some(Phase::Preparing) {
                self.release_or_defer(&transaction.take_gate().await).await;
            }
        }
    }

    /// The transaction of this node that is publishing the id, or has it in doubt.
    pub fn holder_of(&self, key: &FileKey) -> Option<Arc<Transaction>> {
        self.holders.lock().get(key).cloned()
    }

    /// Whether a transaction of this node is publishing the id, or has it in doubt.
    pub fn is_held(&self, key: &FileKey) -> bool {
        self.holders.lock().contains_key(key)
    }

    /// Makes the files and the intent to commit them durable, which leaves the transaction in doubt. On failure the
    /// transaction holds no id for longer than the store takes to answer.
    pub async fn publish(&self, transaction: &Exclusive<'_>, files: &[NewFile]) -> Result<()> {
        let started = Instant::now();
        let claims: Vec<_> = files.iter().map(|file| file.manifest.claim()).collect();
        self.reserve(transaction, &claims)?;

        let published = match self.publish_through_log(transaction, files, &claims).await {
            Ok(true) => Ok(()),
            Ok(false) => self.place_and_claim(transaction, files, &claims).await,
            Err(error) => Err(error),
        };
        if self.waits_for_a_repeat(transaction) {
            // If this fails, the background job tries again.
            _ = self.release_ids(transaction).await;
        } else if published.is_err() {
            self.release_or_defer(transaction).await;
        }
        self.metrics.sync_seconds.observe(started.elapsed().as_secs_f64());
        published
    }

    /// Keeps this node's other commits from the ids. The manifests do that for other nodes.
    fn reserve(&self, transaction: &Arc<Transaction>, claims: &[Claim]) -> Result<()> {
        let mut holders = self.holders.lock();
        if let Some(taken) = claims.iter().find(|claim| holders.contains_key(&claim.key)) {
            return id_taken(taken.key.id);
        }
        for claim in claims {
            holders.insert(claim.key.clone(), transaction.clone());
        }
        Ok(())
    }

    /// Notes that the transaction holds these ids no longer. The store is left as it is.
    pub(super) fn unreserve(&self, transaction: &Exclusive<'_>, claims: &[Claim]) {
        let mut holders = self.holders.lock();
        for claim in claims {
            if holders.get(&claim.key).is_some_and(|holder| holder.id == transaction.id) {
                holders.remove(&claim.key);
            }
        }
    }

    /// Makes steps 2 and 3 of a small commit with one sync. Returns false if they have to be made one by one.
    async fn publish_through_log(
        &self,
        transaction: &Exclusive<'_>,
        files: &[NewFile],
        claims: &[Claim],
    ) -> Result<bool> {
        // A start takes a logged commit for a doubt only if the journal does not say that it was preparing.
        if transaction.phase() != Some(Phase::Open) || !self.store.suits_log(files) {
            return Ok(false);
        }
        // A power cut leaves seconds of logged commits in doubt, so the vault must be able to settle them by itself.
        if !self.upstream.can_ask_about(&transaction.database) {
            return Ok(false);
        }
        transaction.state.lock().active_at = self.clock.seconds();
        let mut batch = transaction.record(begin_preparing(transaction, claims), Phase::InDoubt);
        // A power cut may leave only this batch, and the client of a resumable upload must still learn the outcome.
        if let Some(session) = transaction.session.get() {
            batch = session.record(transaction.id, batch);
        }
        let intent = Intent { transaction: transaction.id, batch };
        failpoint("commit.placed")?;

        let Some(taken_ids) = self.store.publish_through_log(files, intent).await? else { return Ok(false) };
        if let Some(taken) = taken_ids.first() {
            return id_taken(taken.id);
        }
        failpoint("commit.claimed")?;
        transaction.state.lock().phase = Some(Phase::InDoubt);
        Ok(true)
    }

    async fn place_and_claim(&self, transaction: &Exclusive<'_>, files: &[NewFile], claims: &[Claim]) -> Result<()> {
        let batch = transaction.record(begin_preparing(transaction, claims), Phase::Preparing);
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

        let taken_ids = match claimed {
            Ok(taken_ids) => taken_ids,
            Err(error) => {
                let has_discarded = self.discard_unsynced(transaction, files).await?;
                if error.is_outage() && !has_discarded && !transaction.is_transfer() {
                    transaction.state.lock().stopped = Some(StoppedCommit { at: self.clock.seconds(), may_hold_ids });
                }
                return Err(error.into());
            }
        };
        if let Some(taken) = taken_ids.first() {
            return id_taken(taken.id);
        }
        failpoint("commit.claimed")?;
        self.record_intent(transaction).await
    }

    /// Step 3: records durably that the item server may hear of the commit. From then on, no crash releases the claims.
    pub(super) async fn record_intent(&self, transaction: &Exclusive<'_>) -> Result<()> {
        transaction.state.lock().active_at = self.clock.seconds();
        let batch = transaction.record(Batch::default(), Phase::InDoubt);
        self.journal.write(batch, Survives::PowerCut).await?;
        transaction.state.lock().phase = Some(Phase::InDoubt);
        Ok(())
    }

    /// Drops the staged files whose writes have failed, since the cache may show bytes that the disk will never get.
    /// The client sends them again. Returns whether there were any.
    async fn discard_unsynced(&self, transaction: &Exclusive<'_>, files: &[NewFile]) -> Result<bool> {
        let mut files = files.to_vec();
        let find_failed = move || {
            files.retain(|file| file.staged.check_writes().is_err());
            Ok(files)
        };
        let failed = blocking(find_failed).await?;
        if failed.is_empty() {
            return Ok(false);
        }

        let mut batch = Batch::default();
        for file in &failed {
            transaction.state.lock().remove_file(file.manifest.id);
            batch = batch.delete(records::file(transaction.id, file.manifest.id));
        }
        let forgotten = self.journal.write(batch, Survives::PowerCut).await;
        blocking(move || failed.iter().try_for_each(|file| file.staged.discard())).await?;
        forgotten?;
        Ok(true)
    }

    /// Gives up the claims of a commit that the item server has certainly not accepted, and reopens the transaction.
    pub async fn release(&self, transaction: &Exclusive<'_>) -> Result<()> {
        transaction.state.lock().phase = Some(Phase::Preparing);
        transaction.state.lock().stopped = None;
        // This comes first, or a power cut could bring back a doubt whose bytes are gone.
        let batch = transaction.record(Batch::default(), Phase::Preparing);
        self.journal.write(batch, Survives::PowerCut).await?;
        failpoint("commit.releasing")?;

        let claims = transaction.claims();
        self.store.release(&claims).await?;

        let mut batch = transaction.record(Batch::default(), Phase::Open);
        for claim in &claims {
            let id = claim.key.id;
            batch = batch.delete(records::claim(transaction.id, id));
            if let Some(upload) = transaction.state.lock().files.get_mut(&id) {
                // A blob's key serves one attempt only.
                upload.blob = BlobId(self.environment.random() as u64);
                batch = batch.put(records::file(transaction.id, id), &upload.entry(id));
            }
        }
        failpoint("commit.released")?;
        self.journal.write(batch, Survives::PowerCut).await?;

        self.unreserve(transaction, &claims);
        let mut state = transaction.state.lock();
        state.phase = Some(Phase::Open);
        state.claims = Vec::new();
        Ok(())
    }

    /// As [`Self::release`]. One that fails is tried again by the transaction's next call, and in the background.
    pub async fn release_or_defer(&self, transaction: &Exclusive<'_>) {
        if let Err(error) = self.release(transaction).await {
            tracing::warn!(%error, transaction = %transaction.id, "claims will be released later");
        }
    }

    /// Completes a release that was deferred or cut short, if there is one.
    pub async fn complete_release(&self, transaction: &Exclusive<'_>) -> Result<()> {
        if transaction.phase() == Some(Phase::Preparing) {
            self.release(transaction).await?;
        }
        Ok(())
    }

    /// Frees the ids of a stopped commit for anyone, and leaves its blobs for the repeat.
    pub(super) async fn release_ids(&self, transaction: &Exclusive<'_>) -> Result<()> {
        let claims = transaction.claims();
        let stopped = transaction.state.lock().stopped;
        if let Some(stopped) = stopped
            && stopped.may_hold_ids
        {
            self.store.release_ids(&claims).await?;
            transaction.state.lock().stopped = Some(StoppedCommit { may_hold_ids: false, ..stopped });
        }
        self.unreserve(transaction, &claims);
        Ok(())
    }

    /// Whether an outage has stopped the transaction's commit, and its blobs still wait in the store for the repeat.
    pub(super) fn waits_for_a_repeat(&self, transaction: &Transaction) -> bool {
        let stopped = transaction.state.lock().stopped;
        stopped.is_some_and(|stopped| self.clock.seconds_since(stopped.at) <= self.wait_for_a_repeat_seconds)
    }

    /// Whether the blob is one of a stopped commit's. Such a blob has no manifest, and yet is no orphan.
    pub fn is_of_a_stopped_commit(&self, claim: &Claim) -> bool {
        for transaction in self.transactions.all() {
            let state = transaction.state.lock();
            if state.stopped.is_some() && state.claims.contains(claim) {
                return true;
            }
        }
        false
    }
}

/// Moves the transaction to the phase of preparing with these claims, and returns the journal's entries for them.
fn begin_preparing(transaction: &Exclusive<'_>, claims: &[Claim]) -> Batch {
    let mut batch = Batch::default();
    for claim in claims {
        batch = batch.put(records::claim(transaction.id, claim.key.id), &Entry::Claim(claim.clone()));
    }

    let mut state = transaction.state.lock();
    state.phase = Some(Phase::Preparing);
    state.claims = claims.to_vec();
    state.stopped = None;
    batch
}
