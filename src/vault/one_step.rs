//! Commits whose files come in the same request, as on the SOAP route and in the adapters.

use std::collections::BTreeMap;
use std::sync::Arc;

use chunkvault_base::{FileId, FileKey, TransactionId, Xxh3};
use chunkvault_storage::store::Store;
use chunkvault_wire::commit::CommitBody;

use super::commits::{Claims, Commits, Doubts, Outcome};
use super::custody::Removals;
use super::error::{Code, Result};
use super::resources::Resources;
use super::stored::{Evidence, Reason, Trash};
use super::transactions::{Spooled, Transactions, Uploads};
use crate::upstream::{As, Caller, Lookup, Upstream};

/// The digest of each file that a request has brought.
type SentDigests = BTreeMap<FileId, Xxh3>;

/// Takes a request's files and its commit in one step.
pub struct OneStepUploads {
    transactions: Arc<Transactions>,
    uploads: Arc<Uploads>,
    commits: Arc<Commits>,
    claims: Arc<Claims>,
    doubts: Arc<Doubts>,
    removals: Arc<Removals>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
}

impl OneStepUploads {
    #[expect(clippy::too_many_arguments, reason = "each one is a component that it may touch")]
    pub(super) fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        uploads: &Arc<Uploads>,
        commits: &Arc<Commits>,
        claims: &Arc<Claims>,
        doubts: &Arc<Doubts>,
        removals: &Arc<Removals>,
        evidence: &Arc<Evidence>,
        trash: &Arc<Trash>,
    ) -> Self {
        Self {
            transactions: transactions.clone(),
            uploads: uploads.clone(),
            commits: commits.clone(),
            claims: claims.clone(),
            doubts: doubts.clone(),
            removals: removals.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
        }
    }

    /// Adds the files to a transaction that the client has begun, and commits it.
    pub async fn commit_into(
        &self,
        caller: &Caller,
        id: TransactionId,
        files: Vec<(FileId, Spooled)>,
        body: Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        for (file, spooled) in files {
            match self.uploads.adopt(caller, id, file, spooled).await {
                Ok(()) => {}
                // A repeat, which the commit answers.
                Err(error) if error.code == Code::TransactionCommitted => break,
                Err(error) => return Err(error),
            }
        }
        self.commits.commit(caller, id, body).await
    }

    /// Commits the files in a transaction of their own. The client has no id to repeat, so a repeat is known by its files.
    pub async fn commit_alone(
        &self,
        caller: &Caller,
        files: Vec<(FileId, Spooled)>,
        body: Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        let sent: SentDigests = files.iter().map(|(id, spooled)| (*id, spooled.xxh3)).collect();
        if let Some(outcome) = self.outcome_as_repeat(caller, &sent, &body).await? {
            return Ok(outcome);
        }

        let id = self.transactions.begin(caller).await?;
        tracing::Span::current().record("transaction", tracing::field::display(id));
        let outcome = self.commit_into(caller, id, files, body.clone()).await;
        if !may_have_landed(&outcome) {
            // Nobody else knows its id. Expiry ends it if this fails.
            _ = self.commits.rollback(caller, id).await;
        }
        match outcome {
            // The first attempt may have been only just ahead of this one.
            Err(error) if error.code == Code::FileIdTaken => {
                self.outcome_as_repeat(caller, &sent, &body).await?.ok_or(error)
            }
            other => other,
        }
    }

    /// None unless the request repeats an earlier one whose Files still stand.
    async fn outcome_as_repeat(
        &self,
        caller: &Caller,
        sent: &SentDigests,
        body: &Arc<dyn CommitBody>,
    ) -> Result<Option<Outcome>> {
        let Some(first) = body.files().first() else { return Ok(None) };
        let Some(earlier) = self.earlier_attempt(caller, first.id, sent).await? else { return Ok(None) };
        let outcome = self.commits.commit(caller, earlier, body.clone()).await?;
        if matches!(outcome, Outcome::Refused(_)) {
            return Ok(Some(outcome));
        }

        let mut all_stand = true;
        for file in body.files() {
            let key = key_of(caller, file.id);
            if !self.still_stands(caller, &key, earlier, sent).await? {
                all_stand = false;
                self.free_id_of_lost_file(&key, earlier).await?;
            }
        }
        Ok(if all_stand { Some(outcome) } else { None })
    }

    /// The caller's transaction that has already claimed these very bytes.
    async fn earlier_attempt(
        &self,
        caller: &Caller,
        first: FileId,
        sent: &SentDigests,
    ) -> Result<Option<TransactionId>> {
        let first = key_of(caller, first);
        if let Some(transaction) = self.claims.holder_of(&first) {
            transaction.wait_for_gate().await;
        }
        let Some(manifest) = self.store.manifest(&first).await? else { return Ok(None) };
        let earlier = manifest.transaction;

        for (file, xxh3) in sent {
            if let Some(claimed) = self.store.manifest(&key_of(caller, *file)).await?
                && claimed.transaction == earlier
                && claimed.xxh3 != *xxh3
            {
                return Ok(None);
            }
        }
        let is_the_callers = self.transactions.find(caller, earlier).is_some()
            || self.transactions.ending_of(caller, earlier).await.is_ok();
        Ok(if is_the_callers { Some(earlier) } else { None })
    }

    /// Whether the File that the earlier commit made exists now.
    async fn still_stands(
        &self,
        caller: &Caller,
        key: &FileKey,
        earlier: TransactionId,
        sent: &SentDigests,
    ) -> Result<bool> {
        let mut lookup = self.evidence.look_up(key).await?;
        if matches!(lookup, Lookup::NotShown) {
            lookup = self.upstream.file(As::Caller(&caller.credentials), key.id).await?;
        }
        let Some(record) = lookup.record() else { return Ok(false) };

        // This holds even if it has moved to another region since.
        let has_the_sent_bytes = sent.get(&key.id).is_some_and(|xxh3| record.origin.xxh3 == Some(*xxh3));
        if has_the_sent_bytes && record.origin.creator.as_ref() == Some(&caller.user) {
            return Ok(true);
        }
        match self.evidence.readable_manifest(key).await? {
            Some(manifest) if manifest.transaction == earlier => self.evidence.confirms(record, &manifest).await,
            _ => Ok(false),
        }
    }

    /// The earlier commit's File is gone, by a deletion or with a newer item database. Its bytes go to the trash, so
    /// that this request can commit afresh. Where nothing proves that it is gone, the id stays taken.
    async fn free_id_of_lost_file(&self, key: &FileKey, earlier: TransactionId) -> Result<()> {
        self.removals.follow_those_of(key.id).await?;
        if let Some(manifest) = self.evidence.readable_manifest(key).await?
            && manifest.transaction == earlier
            && matches!(self.evidence.look_up(key).await?, Lookup::Absent)
        {
            self.doubts.withdraw(self.trash.new_entry(manifest, Reason::Unconfirmed)).await?;
        }
        Ok(())
    }
}

fn key_of(caller: &Caller, id: FileId) -> FileKey {
    FileKey { database: caller.database.clone(), id }
}

fn may_have_landed(outcome: &Result<Outcome>) -> bool {
    match outcome {
        Ok(Outcome::Accepted(_) | Outcome::Settled(_)) => true,
        Ok(Outcome::Refused(_)) => false,
        Err(error) => matches!(error.code, Code::CommitInDoubt | Code::CommitTimedOut),
    }
}
