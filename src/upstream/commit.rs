//! Handing a client's commit to the item server.

use chunkvault_base::TransactionId;
use chunkvault_wire::commit::{CommitCall, Forward};

use super::item_server::{CommitAnswer, Rejected};
use super::{As, Caller, Upstream, Verdict};

impl Upstream {
    /// Makes a commit with the caller's rights and the vault's word. `new_files` is the digest of the Files that the
    /// vault has verified.
    pub async fn forward(
        &self,
        caller: &Caller,
        transaction: TransactionId,
        new_files: &str,
        default_quota_bytes: Option<u64>,
        body: &Forward,
    ) -> Verdict {
        let commit = CommitCall {
            body,
            transaction,
            new_files,
            default_quota_bytes,
            proxied_url: caller.proxied_url.as_ref(),
            memory: caller.memory.as_ref(),
        };
        let answer = self.attempt_commit(caller, commit).await;
        if answer.rejected != Some(Rejected::ServiceAccount) {
            return answer.verdict;
        }
        // That attempt has changed nothing, so a second one is safe.
        self.service.forget_token().await;
        self.attempt_commit(caller, commit).await.verdict
    }

    async fn attempt_commit(&self, caller: &Caller, commit: CommitCall<'_>) -> CommitAnswer {
        let proof = match self.proof(As::VaultFor(&caller.credentials)).await {
            Ok(proof) => proof,
            Err(error) => return Verdict::NotSent(error.to_string()).into(),
        };
        let answer = self.timed(self.server.commit(proof, commit)).await;
        if answer.rejected.is_some() {
            // Either token may be the stale one.
            self.callers.remove(&caller.credentials.fingerprint());
        }
        answer
    }
}
