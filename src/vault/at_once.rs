//! An upload that comes as one request: its files and its commit, with no transaction id.

use std::sync::Arc;

use chunkvault_storage::{FileId, FileKey, TransactionId, Xxh3};

use super::{Code, Outcome, Result, Spooled, Vault};
use crate::upstream::Caller;
use crate::wire::commit::CommitBody;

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
        let digests: Vec<_> = files.iter().map(|(id, spooled)| (*id, spooled.xxh3)).collect();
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

    /// None unless the request repeats an earlier one.
    async fn answer_as_repeat(
        self: &Arc<Self>,
        caller: &Caller,
        digests: &[(FileId, Xxh3)],
        body: &Arc<dyn CommitBody>,
    ) -> Result<Option<Outcome>> {
        let Some(first) = body.files().first() else { return Ok(None) };
        let Some(earlier) = self.earlier_attempt(caller, first.id, digests).await? else { return Ok(None) };
        self.commit(caller, earlier, body.clone()).await.map(Some)
    }

    /// The caller's transaction that already claimed these very bytes.
    async fn earlier_attempt(
        &self,
        caller: &Caller,
        first: FileId,
        digests: &[(FileId, Xxh3)],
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
