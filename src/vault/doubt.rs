//! Deciding whether stored bytes are a File's, and ending doubts by asking.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileKey, FileRecord, Md5, NodeId};
use chunkvault_storage::digests_of;
use chunkvault_storage::store::{Claim, Manifest, Trashed};

use super::records::{Ended, Phase};
use super::transaction::Transaction;
use super::{Code, Reason, Result, Vault};
use crate::upstream::{As, Lookup};

/// A change set lands whole, so one File proves it. The others are asked in case that one is hidden.
const FILES_ASKED: usize = 16;

impl Vault {
    /// That a File of this id exists proves nothing: it may be someone else's, in another region.
    pub(super) async fn confirms(&self, record: &FileRecord, manifest: &Manifest) -> Result<bool> {
        let Some(located) = record.at(self.settings.id) else { return Ok(false) };
        let is_other_upload = located.transaction.is_some_and(|id| id != manifest.transaction);
        if is_other_upload || !record.may_have(manifest.size, manifest.xxh3) {
            return Ok(false);
        }
        Ok(record.md5.is_none() || record.md5 == Some(self.md5_of(manifest).await?))
    }

    pub(super) async fn md5_of(&self, manifest: &Manifest) -> Result<Md5> {
        if let Some(md5) = manifest.md5.or_else(|| self.blob_md5s.get(&manifest.blob)) {
            return Ok(md5);
        }
        let bytes = self.store.read_verified(manifest).await?;
        let md5 = digests_of(bytes, true).await?.md5.ok_or_else(|| Code::DiskFailed.because("no MD5 was computed"))?;
        self.blob_md5s.insert(manifest.blob, md5, Duration::from_secs(86_400));
        Ok(md5)
    }

    /// The id's manifest, if it can be read and names this blob.
    async fn manifest_of(&self, claim: &Claim) -> Result<Option<Manifest>> {
        Ok(self.readable_manifest(&claim.key).await?.filter(|manifest| manifest.blob == claim.blob))
    }

    async fn has_landed(&self, transaction: &Transaction, claim: &Claim, lookup: &Lookup) -> Result<bool> {
        let Some(record) = lookup.record() else { return Ok(false) };
        // That holds whatever has become of the manifest since.
        if record.names_upload(transaction.id) {
            return Ok(true);
        }
        match self.manifest_of(claim).await? {
            Some(manifest) => self.confirms(record, &manifest).await,
            None => Ok(false),
        }
    }

    /// Records the commit and returns true if it has landed. Needs the gate.
    pub(super) async fn settle(self: &Arc<Self>, transaction: &Arc<Transaction>, who: As<'_>) -> Result<bool> {
        let can_ask = self.upstream.can_ask_about(&transaction.database);
        // The File may be hidden from the very user who created it, or deleted since.
        let has_landed = self.shows_landed(transaction, who).await?
            || can_ask
                && matches!(who, As::Caller(_))
                && self.shows_landed(transaction, As::Vault).await.unwrap_or(false)
            || can_ask && self.was_removed(transaction).await?;
        if has_landed { self.record_commit(transaction, None).await.map(|()| true) } else { Ok(false) }
    }

    async fn shows_landed(&self, transaction: &Transaction, who: As<'_>) -> Result<bool> {
        for claim in transaction.claims().iter().take(FILES_ASKED) {
            if self.has_landed(transaction, claim, &self.upstream.file(who, claim.key.id).await?).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a Located row of the transaction has been deleted. Another node may have followed that already.
    async fn was_removed(&self, transaction: &Transaction) -> Result<bool> {
        for claim in transaction.claims().iter().take(FILES_ASKED) {
            // In this order, because a removal leaves the queue only once its bytes are in the trash.
            let removals = self.upstream.removals(0, Some(claim.key.id)).await?;
            if removals.iter().any(|removal| removal.transaction == Some(transaction.id))
                || self.was_trashed_after_landing(claim).await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// For a caller who has just seen proof that this manifest's commit landed.
    pub(super) async fn settle_as_landed(self: &Arc<Self>, manifest: &Manifest) -> Result<()> {
        let Some(transaction) = self.claims.lock().get(&manifest.key()).cloned() else { return Ok(()) };
        let (vault, claim) = (self.clone(), manifest.claim());
        self.unstoppable(async move {
            let _gate = transaction.gate.write().await;
            match transaction.phase() == Some(Phase::InDoubt) && transaction.claims().contains(&claim) {
                true => vault.record_commit(&transaction, None).await,
                false => Ok(()),
            }
        })
        .await
    }

    /// The background job: asks about each doubt with the service account.
    pub(super) async fn settle_doubts(self: Arc<Self>) -> Result<()> {
        let (transactions, mut outcome) = (self.transactions.lock().all(), Ok(()));
        for transaction in transactions {
            // The gate is taken while a commit is under way, and that is no doubt yet.
            let Ok(_gate) = transaction.gate.try_write() else { continue };
            let can_ask = self.upstream.can_ask_about(&transaction.database);
            outcome = outcome.and(match transaction.phase() {
                Some(Phase::Preparing) if self.keeps_placed_blobs(&transaction) => self.release_ids(&transaction).await,
                Some(Phase::Preparing) => self.release(&transaction).await,
                Some(Phase::InDoubt) if can_ask => self.settle_or_give_up(&transaction).await,
                _ => Ok(()),
            });
        }
        outcome
    }

    async fn settle_or_give_up(self: &Arc<Self>, transaction: &Arc<Transaction>) -> Result<()> {
        // A foreign item server's 404 may mean "hidden", so there the doubt stays until an operator decides.
        if self.settle(transaction, As::Vault).await?
            || !self.has_outlived_ttl(transaction)
            || !self.upstream.is_built_in().await?
        {
            return Ok(());
        }
        let claims = transaction.claims();
        for claim in &claims {
            match self.upstream.file(As::Vault, claim.key.id).await? {
                Lookup::NotShown => return Ok(()),
                lookup if self.has_landed(transaction, claim, &lookup).await? => {
                    return self.record_commit(transaction, None).await;
                }
                _ => {}
            }
        }
        self.give_up(transaction).await
    }

    /// Ends a doubt by moving its files to the trash. Needs the gate.
    pub(super) async fn give_up(self: &Arc<Self>, transaction: &Arc<Transaction>) -> Result<()> {
        for claim in &transaction.claims() {
            if let Some(manifest) = self.manifest_of(claim).await? {
                self.move_to_trash(&self.trash_entry(manifest, Reason::NeverLanded)).await?;
            }
        }
        self.end(transaction, Ended::Expired, Default::default()).await
    }

    /// Takes one file out of a doubt, once its manifest is in the trash. Needs the gate.
    pub(super) async fn give_up_claim(self: &Arc<Self>, transaction: &Arc<Transaction>, claim: &Claim) -> Result<()> {
        use chunkvault_storage::journal::{Batch, Survives};
        if transaction.claims().iter().all(|held| held == claim) {
            return self.end(transaction, Ended::Expired, Batch::default()).await;
        }
        self.journal
            .write(Batch::default().delete(super::records::claim(transaction.id, claim.key.id)), Survives::Kill)
            .await?;
        transaction.state.lock().claims.retain(|held| held != claim);
        self.unreserve(transaction, std::slice::from_ref(claim));
        Ok(())
    }

    pub(super) async fn other_nodes(&self) -> Result<HashSet<NodeId>> {
        Ok(self.store.nodes().await?.iter().map(|node| node.id).filter(|id| *id != self.node).collect())
    }

    /// Whether another node might still be committing this manifest.
    pub(super) fn may_be_in_use_elsewhere(&self, manifest: &Manifest, others: &HashSet<NodeId>) -> bool {
        others.contains(&manifest.transaction.node()) && !self.is_older_than_ttl(manifest.created_unix)
    }

    /// By the machine's clock, so it may only decide what goes to the trash. A time far ahead was a wrong clock's.
    pub(super) fn is_older_than_ttl(&self, unix: u64) -> bool {
        self.environment.now_unix().abs_diff(unix) > self.settings.transaction_ttl.as_secs()
    }

    /// Moves a manifest that no File confirms to the trash, and out of any doubt that it is in.
    pub(super) async fn withdraw(self: &Arc<Self>, entry: Trashed) -> Result<()> {
        self.take_out_of_doubt(&entry.manifest.key(), self.move_to_trash(&entry)).await
    }

    /// Runs `clear`, and then takes the id out of any doubt that it is in. It fails while a commit of the id is under way.
    pub(super) async fn take_out_of_doubt(
        self: &Arc<Self>,
        key: &FileKey,
        clear: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let Some(transaction) = self.claims.lock().get(key).cloned() else { return clear.await };
        // The background job may have the gate for a moment. A commit that had it may have changed everything.
        let attempted_at = transaction.is_in_doubt().then(|| transaction.state.lock().active_at);
        let is_unchanged = || transaction.is_in_doubt() && attempted_at == Some(transaction.state.lock().active_at);
        let gate = tokio::time::timeout(Duration::from_secs(5), transaction.gate.write()).await;
        let claim = transaction.claims().into_iter().find(|claim| claim.key == *key);
        let Some(claim) = claim.filter(|_| gate.is_ok() && is_unchanged()) else {
            return Code::Busy.fail(format!("a commit of file {} is under way", key.id));
        };
        clear.await?;
        self.give_up_claim(&transaction, &claim).await
    }
}
