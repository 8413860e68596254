//! An upload that comes as one request: its files and its commit, with no transaction id.

use std::collections::BTreeMap;
use std::sync::Arc;

use chunkvault_base::{FileId, FileKey, TransactionId, Xxh3};
use chunkvault_wire::commit::CommitBody;

use super::{Code, Outcome, Reason, Result, Spooled, Vault};
use crate::upstream::{As, Caller, Lookup};

impl Vault {
    /// Commits a transaction together with the files that came in the same request.
    pub async fn commit_with_files(
        self: &Arc<Self>,
        caller: &Caller,
        id: TransactionId,
        files: Vec<(FileId, Spooled)>,
        body: Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        for (file, spooled) in files {
            match self.adopt(caller, id, file, spooled).await {
                // A repeat, which the commit answers.
                Err(error) if error.code == Code::TransactionCommitted => break,
                other => other?,
            }
        }
        self.commit(caller, id, body).await
    }

    /// Commits the files in a transaction of their own. The client has no id to repeat, so a repeat is known
    /// by its files.
    pub async fn commit_at_once(
        self: &Arc<Self>,
        caller: &Caller,
        files: Vec<(FileId, Spooled)>,
        body: Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        let digests: BTreeMap<_, _> = files.iter().map(|(id, spooled)| (*id, spooled.xxh3)).collect();
        if let Some(outcome) = self.answer_as_repeat(caller, &digests, &body).await? {
            return Ok(outcome);
        }
        let id = self.begin(caller).await?;
        tracing::Span::current().record("transaction", tracing::field::display(id));
        let outcome = self.commit_with_files(caller, id, files, body.clone()).await;
        let is_doubt =
            outcome.as_ref().is_err_and(|error| matches!(error.code, Code::CommitInDoubt | Code::CommitTimedOut));
        if !is_doubt && !matches!(outcome, Ok(Outcome::Accepted(_) | Outcome::Settled(_))) {
            // Nobody else knows its id. Expiry ends it if this fails.
            _ = self.rollback(caller, id).await;
        }
        match outcome {
            // The first attempt may have been only just ahead of this one.
            Err(error) if error.code == Code::FileIdTaken => {
                self.answer_as_repeat(caller, &digests, &body).await?.ok_or(error)
            }
            other => other,
        }
    }

    /// None unless the request repeats an earlier one whose Files still stand.
    async fn answer_as_repeat(
        self: &Arc<Self>,
        caller: &Caller,
        digests: &BTreeMap<FileId, Xxh3>,
        body: &Arc<dyn CommitBody>,
    ) -> Result<Option<Outcome>> {
        let Some(first) = body.files().first() else { return Ok(None) };
        let Some(earlier) = self.earlier_attempt(caller, first.id, digests).await? else { return Ok(None) };
        let outcome = self.commit(caller, earlier, body.clone()).await?;
        if matches!(outcome, Outcome::Refused(_)) {
            return Ok(Some(outcome));
        }
        let mut all_stand = true;
        for file in body.files() {
            let key = FileKey { database: caller.database.clone(), id: file.id };
            if !self.still_stands(caller, &key, earlier, digests.get(&file.id)).await? {
                all_stand = false;
                self.free_id_of_lost_file(&key, earlier).await?;
            }
        }
        Ok(all_stand.then_some(outcome))
    }

    /// Whether the File that the earlier commit made exists now. `sent` is the digest of this request's bytes.
    async fn still_stands(
        &self,
        caller: &Caller,
        key: &FileKey,
        earlier: TransactionId,
        sent: Option<&Xxh3>,
    ) -> Result<bool> {
        let mut lookup = self.look_up(key).await?;
        if matches!(lookup, Lookup::NotShown) {
            lookup = self.upstream.file(As::Caller(&caller.credentials), key.id).await?;
        }
        let Some(record) = lookup.record() else { return Ok(false) };
        // It may have moved to another region since.
        if sent.is_some() && record.origin.xxh3.as_ref() == sent && record.origin.creator.as_ref() == Some(&caller.user)
        {
            return Ok(true);
        }
        match self.readable_manifest(key).await? {
            Some(manifest) if manifest.transaction == earlier => self.confirms(record, &manifest).await,
            _ => Ok(false),
        }
    }

    /// The earlier commit's File is gone, by a deletion or with a newer item database. Its bytes go to the trash,
    /// so that this request can commit afresh. Where nothing proves that it is gone, the id stays taken.
    async fn free_id_of_lost_file(self: &Arc<Self>, key: &FileKey, earlier: TransactionId) -> Result<()> {
        self.follow_removals_of(key.id).await?;
        if let Some(manifest) = self.readable_manifest(key).await?.filter(|manifest| manifest.transaction == earlier)
            && matches!(self.look_up(key).await?, Lookup::Absent)
        {
            self.withdraw(self.trash_entry(manifest, Reason::Unconfirmed)).await?;
        }
        Ok(())
    }

    /// The caller's transaction that already claimed these very bytes.
    async fn earlier_attempt(
        &self,
        caller: &Caller,
        first: FileId,
        digests: &BTreeMap<FileId, Xxh3>,
    ) -> Result<Option<TransactionId>> {
        let key = |id| FileKey { database: caller.database.clone(), id };
        let publisher = self.claims.lock().get(&key(first)).cloned();
        if let Some(transaction) = publisher {
            drop(transaction.gate.read().await);
        }
        let Some(id) = self.store.manifest(&key(first)).await?.map(|manifest| manifest.transaction) else {
            return Ok(None);
        };
        for (file, xxh3) in digests {
            if self
                .store
                .manifest(&key(*file))
                .await?
                .is_some_and(|claimed| claimed.transaction == id && claimed.xxh3 != *xxh3)
            {
                return Ok(None);
            }
        }
        Ok((self.owned(caller, id).is_some() || self.ending(caller, id).await.is_ok()).then_some(id))
    }
}
