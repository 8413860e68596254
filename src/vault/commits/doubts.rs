//! Ending doubts. A commit is in doubt when it was forwarded, and no clear answer came from the item server.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::FileKey;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::{Claim, Manifest, Trashed};
use futures_util::FutureExt;

use super::claims::Claims;
use super::endings::Endings;
use crate::upstream::{As, Lookup, Upstream};
use crate::vault::background::Tasks;
use crate::vault::error::{Code, FirstError, Result};
use crate::vault::records::{self, Ended, Phase};
use crate::vault::resources::Resources;
use crate::vault::stored::{Evidence, Reason, Trash};
use crate::vault::transactions::{Exclusive, Transaction, Transactions};

/// A change set lands whole, so one File proves it. The others are asked about in case that one is hidden.
const FILES_ASKED_ABOUT: usize = 16;
/// How long to wait for the gate of a doubt, which the background job may have for a moment.
const GATE_PATIENCE: Duration = Duration::from_secs(5);

/// Settles a doubt as committed once its Files are seen, or gives it up and moves its files to the trash.
pub struct Doubts {
    transactions: Arc<Transactions>,
    claims: Arc<Claims>,
    endings: Arc<Endings>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
    journal: Journal,
    upstream: Arc<Upstream>,
    tasks: Tasks,
}

impl Doubts {
    pub fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        claims: &Arc<Claims>,
        endings: &Arc<Endings>,
        evidence: &Arc<Evidence>,
        trash: &Arc<Trash>,
    ) -> Arc<Self> {
        Arc::new(Self {
            transactions: transactions.clone(),
            claims: claims.clone(),
            endings: endings.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
            journal: resources.journal.clone(),
            upstream: resources.upstream.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// Asks the item server, as `who`, whether the commit has landed. If so, it records that and returns true.
    pub async fn settle(&self, transaction: &Exclusive<'_>, who: As<'_>) -> Result<bool> {
        Ok(self.has_landed(transaction, who).await? && self.record_landing(transaction, who).await?)
    }

    /// Records a commit that has been seen to have landed, once that would last through a failover of the item database.
    /// Returns false if one has taken it meanwhile.
    async fn record_landing(&self, transaction: &Exclusive<'_>, who: As<'_>) -> Result<bool> {
        let may_have_replicas = self.upstream.await_replicas().await?;
        if may_have_replicas && !self.has_landed(transaction, who).await? {
            return Ok(false);
        }
        self.endings.record_commit(transaction, None).await?;
        Ok(true)
    }

    async fn has_landed(&self, transaction: &Transaction, who: As<'_>) -> Result<bool> {
        if self.shows_a_file_of(transaction, who).await? {
            return Ok(true);
        }
        if !self.upstream.can_ask_about(&transaction.database) {
            return Ok(false);
        }
        // The File may be hidden from the very user who created it.
        if matches!(who, As::Caller(_)) && self.shows_a_file_of(transaction, As::Vault).await.unwrap_or(false) {
            return Ok(true);
        }
        self.has_a_deleted_row(transaction).await
    }

    async fn shows_a_file_of(&self, transaction: &Transaction, who: As<'_>) -> Result<bool> {
        for claim in transaction.claims().iter().take(FILES_ASKED_ABOUT) {
            let lookup = self.upstream.file(who, claim.key.id).await?;
            if self.proves_landing(&lookup, transaction, claim).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn proves_landing(&self, lookup: &Lookup, transaction: &Transaction, claim: &Claim) -> Result<bool> {
        let Some(record) = lookup.record() else { return Ok(false) };
        // That holds whatever has become of the manifest since.
        if record.names_upload(transaction.id) {
            return Ok(true);
        }
        match self.manifest_of(claim).await? {
            Some(manifest) => self.evidence.confirms(record, &manifest).await,
            None => Ok(false),
        }
    }

    /// Whether a Located row of the transaction has been deleted, which shows that it had one. Another node may have
    /// followed that deletion already.
    async fn has_a_deleted_row(&self, transaction: &Transaction) -> Result<bool> {
        for claim in transaction.claims().iter().take(FILES_ASKED_ABOUT) {
            // In this order, because a removal leaves the queue only once its bytes are in the trash.
            let removals = self.upstream.removals(0, Some(claim.key.id)).await?;
            let is_queued = removals.iter().any(|removal| removal.transaction == Some(transaction.id));
            if is_queued || self.trash.proves_landing_of(claim).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The id's manifest, if it can be read and names the claim's blob.
    async fn manifest_of(&self, claim: &Claim) -> Result<Option<Manifest>> {
        let manifest = self.evidence.readable_manifest(&claim.key).await?;
        Ok(manifest.filter(|manifest| manifest.blob == claim.blob))
    }

    /// Ends any doubt about this manifest as committed, for a caller who has just seen proof that its commit landed.
    pub async fn settle_as_landed(self: &Arc<Self>, manifest: &Manifest) -> Result<()> {
        let Some(transaction) = self.claims.holder_of(&manifest.key()) else { return Ok(()) };
        let doubts = self.clone();
        let claim = manifest.claim();
        let settle = async move {
            let gate = transaction.take_gate().await;
            if gate.phase() == Some(Phase::InDoubt) && gate.claims().contains(&claim) {
                doubts.record_landing(&gate, As::Vault).await?;
            }
            Ok(())
        };
        self.tasks.run_to_end(settle.boxed()).await
    }

    /// The background job. It asks about each doubt with the service account, and completes deferred releases.
    pub async fn settle_all(self: Arc<Self>) -> Result<()> {
        let mut errors = FirstError::default();
        for transaction in self.transactions.all() {
            // The gate is taken while a commit is under way, and that is no doubt yet.
            if let Some(gate) = transaction.try_take_gate() {
                errors.note(self.attend_to(&gate).await);
            }
        }
        errors.into_result()
    }

    async fn attend_to(&self, transaction: &Exclusive<'_>) -> Result<()> {
        match transaction.phase() {
            Some(Phase::Preparing) if self.claims.waits_for_a_repeat(transaction) => {
                self.claims.release_ids(transaction).await
            }
            Some(Phase::Preparing) => self.claims.release(transaction).await,
            Some(Phase::InDoubt) if self.upstream.can_ask_about(&transaction.database) => {
                self.settle_or_give_up(transaction).await
            }
            _ => Ok(()),
        }
    }

    async fn settle_or_give_up(&self, transaction: &Exclusive<'_>) -> Result<()> {
        if self.settle(transaction, As::Vault).await? {
            return Ok(());
        }
        // The forwarded commit may still be on its way.
        if !self.transactions.has_outlived_ttl(transaction) {
            return Ok(());
        }
        // A foreign item server's 404 may mean "hidden", so there the doubt stays until an operator decides.
        if !self.upstream.is_built_in().await? {
            return Ok(());
        }
        for claim in &transaction.claims() {
            let lookup = self.upstream.file(As::Vault, claim.key.id).await?;
            if matches!(lookup, Lookup::NotShown) {
                return Ok(());
            }
            if self.proves_landing(&lookup, transaction, claim).await? {
                return self.record_landing(transaction, As::Vault).await.map(drop);
            }
        }
        self.give_up(transaction).await
    }

    /// Ends a doubt by moving its files to the trash.
    pub async fn give_up(&self, transaction: &Exclusive<'_>) -> Result<()> {
        for claim in &transaction.claims() {
            if let Some(manifest) = self.manifest_of(claim).await? {
                self.trash.add(&self.trash.new_entry(manifest, Reason::NeverLanded)).await?;
            }
        }
        self.endings.end(transaction, Ended::Expired).await
    }

    /// Moves a manifest that no File confirms to the trash, and out of any doubt that it is in.
    pub async fn withdraw(&self, entry: Trashed) -> Result<()> {
        self.take_out_of_doubt(&entry.manifest.key(), self.trash.add(&entry)).await
    }

    /// Runs `remove_manifest`, and then takes the id out of any doubt that it is in. It fails, and runs nothing, while a
    /// commit of the id is under way.
    pub async fn take_out_of_doubt(
        &self,
        key: &FileKey,
        remove_manifest: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let Some(transaction) = self.claims.holder_of(key) else { return remove_manifest.await };
        let busy = || Code::Busy.fail(format!("a commit of file {} is under way", key.id));

        let attempt_before = last_attempt_in_doubt(&transaction);
        let Ok(gate) = tokio::time::timeout(GATE_PATIENCE, transaction.take_gate()).await else { return busy() };
        // If it was a commit that had the gate, that may have changed everything.
        if attempt_before.is_none() || attempt_before != last_attempt_in_doubt(&gate) {
            return busy();
        }
        let Some(claim) = gate.claims().into_iter().find(|claim| claim.key == *key) else { return busy() };
        remove_manifest.await?;
        self.drop_claim(&gate, &claim).await
    }

    /// Takes one file out of a doubt, once its manifest is gone. With its last file, the transaction ends.
    async fn drop_claim(&self, transaction: &Exclusive<'_>, claim: &Claim) -> Result<()> {
        if transaction.claims().iter().all(|held| held == claim) {
            return self.endings.end(transaction, Ended::Expired).await;
        }
        let batch = Batch::default().delete(records::claim(transaction.id, claim.key.id));
        self.journal.write(batch, Survives::Kill).await?;
        transaction.state.lock().claims.retain(|held| held != claim);
        self.claims.unreserve(transaction, std::slice::from_ref(claim));
        Ok(())
    }
}

/// When the commit was last forwarded, on the running clock. None unless the transaction is in doubt.
fn last_attempt_in_doubt(transaction: &Transaction) -> Option<u64> {
    if !transaction.is_in_doubt() {
        return None;
    }
    Some(transaction.state.lock().active_at)
}
