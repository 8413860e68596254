//! The commit: check, publish, forward, and act on the verdict. Both routes come through here.

use std::sync::Arc;

use chunkvault_base::{Md5, TransactionId, extension};
use chunkvault_storage::store::{Manifest, NewFile};
use chunkvault_wire::commit::{CommitBody, DeclaredFile, Measured, Measurements};
use serde_json::{Value, json};

use super::error::failpoint;
use super::finish::files_digest;
use super::publish::id_taken;
use super::records::{Ended, Phase};
use super::transaction::Transaction;
use super::{Code, Result, Vault};
use crate::upstream::{As, Caller, Lookup, Reply, Verdict};

const RANGES_IN_A_MESSAGE: usize = 20;

pub enum Outcome {
    Accepted(Reply),
    /// The item server's own refusal.
    Refused(Reply),
    /// It landed, but its reply was lost. These are its File items.
    Settled(Vec<Value>),
}

impl Vault {
    pub async fn commit(
        self: &Arc<Self>,
        caller: &Caller,
        id: TransactionId,
        body: Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        let (vault, caller) = (self.clone(), caller.clone());
        self.unstoppable(async move {
            if let Some(transaction) = vault.live(&caller, id).await? {
                let _gate = transaction.gate.write().await;
                let goes_on = vault.keeps_placed_blobs(&transaction) && claims_the_same(&transaction, body.files());
                if goes_on {
                    vault.release_ids(&transaction).await?;
                } else {
                    vault.finish_release(&transaction).await?;
                }
                if let Some(phase) = transaction.phase() {
                    transaction.state.lock().is_committing = true;
                    let outcome = match phase {
                        Phase::InDoubt => vault.commit_again(&caller, &transaction, body).await,
                        _ => vault.commit_first(&caller, &transaction, body).await,
                    };
                    transaction.state.lock().is_committing = false;
                    return outcome;
                }
            }
            vault.repeat(&caller, id, body.files()).await
        })
        .await
    }

    async fn commit_first(
        self: &Arc<Self>,
        caller: &Caller,
        transaction: &Arc<Transaction>,
        body: Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        transaction.state.lock().active_at = self.clock.seconds();
        let mut files = Vec::new();
        for declared in body.files() {
            files.push(self.verify(transaction, declared).await?);
        }
        self.publish(transaction, &files).await?;
        let manifests: Vec<_> = files.into_iter().map(|file| file.manifest).collect();
        match self.forward(caller, transaction, &body, &manifests).await? {
            Verdict::Accepted(reply) => Ok(Outcome::Accepted(reply)),
            Verdict::Refused(reply) => {
                self.release_or_defer(transaction).await;
                Ok(Outcome::Refused(reply))
            }
            Verdict::NotSent(cause) => {
                self.release_or_defer(transaction).await;
                Code::ItemServerUnavailable
                    .fail(format!("the commit did not reach the item server ({cause}); repeat it"))
            }
            Verdict::Unknown { timed_out, cause } => in_doubt(timed_out, &cause),
        }
    }

    /// Step 1: the file is complete, and is what the commit says it is.
    async fn verify(&self, transaction: &Transaction, declared: &DeclaredFile) -> Result<NewFile> {
        let id = declared.id;
        if let Some(existing) = &self.existing
            && existing.find(&transaction.key(id), &declared.name).await?.is_some()
        {
            return id_taken(id);
        }
        let known = transaction.state.lock().files.get(&id).cloned();
        let upload = match (known, declared.size) {
            (Some(upload), _) => upload,
            (None, Some(0)) => self.upload_of(transaction, id, 0, || self.new_upload(0, true))?,
            (None, size) => {
                let missing = size.map(|size| format!(": missing bytes 0-{}", size - 1)).unwrap_or_default();
                return Code::FileIncomplete.fail(format!("file {id} was not uploaded in this transaction{missing}"));
            }
        };
        let (size, missing) = (upload.staged.size(), upload.staged.missing());
        if !missing.is_empty() {
            let listed =
                missing.iter().take(RANGES_IN_A_MESSAGE).map(|range| format!("{}-{}", range.start, range.end - 1));
            let more =
                if missing.len() > RANGES_IN_A_MESSAGE { " and more, which vault.GetTransaction lists" } else { "" };
            let listed = listed.collect::<Vec<_>>().join(", ");
            return Code::FileIncomplete.fail(format!(
                "file {id} of {size} bytes is missing bytes {listed}{more}; send them and commit again"
            ));
        }
        if let Some(declared) = declared.size.filter(|declared| *declared > size) {
            let lacking = format!("missing bytes {size}-{}", declared - 1);
            return Code::SizeMismatch
                .fail(format!("file {id} has {size} bytes, not the declared file_size {declared}: {lacking}"));
        }
        let file = self.new_file(transaction, id, &declared.name, declared.md5.is_some()).await?;
        self.check_declared(declared, size, file.manifest.md5).map(|()| file)
    }

    fn check_declared(&self, declared: &DeclaredFile, size: u64, md5: Option<Md5>) -> Result<()> {
        let id = declared.id;
        if let Some(declared) = declared.size.filter(|declared| *declared != size) {
            return Code::SizeMismatch
                .fail(format!("file {id} has {size} bytes, not the declared file_size {declared}"));
        }
        match (declared.md5, md5) {
            (Some(declared), Some(actual)) if declared != actual => {
                self.metrics.checksum_failures.inc();
                Code::ChecksumMismatch
                    .fail(format!("file {id} has the MD5 {actual}, not the declared checksum {declared}"))
            }
            _ => Ok(()),
        }
    }

    /// Steps 3 and 4a.
    async fn forward(
        self: &Arc<Self>,
        caller: &Caller,
        transaction: &Arc<Transaction>,
        body: &Arc<dyn CommitBody>,
        manifests: &[Manifest],
    ) -> Result<Verdict> {
        let digest = |file: &Manifest| caller.keeps_digests.then_some(file.xxh3);
        let facts = |file: &Manifest| {
            let md5 = file.md5.filter(|_| self.settings.always_md5);
            (file.id, Measured { size: file.size, md5, xxh3: digest(file) })
        };
        let measured: Measurements = manifests.iter().map(facts).collect();
        let new_file = |file: &Manifest| extension::NewFile { id: file.id, size: file.size, xxh3: digest(file) };
        let files = extension::files_digest(manifests.iter().map(new_file));
        let body = body.clone();
        let request = chunkvault_base::cpu::sized(body.length(), move || body.forward(&measured)).await?;
        failpoint("commit.intended")?;
        let verdict = self.upstream.forward(caller, transaction.id, &files, &request).await;
        failpoint("commit.forwarded")?;
        let outcome = match &verdict {
            Verdict::Accepted(reply) => {
                // The yes is true whatever the journal does. Without the record, a later call settles by asking.
                if let Err(error) = self.record_commit(transaction, Some(reply)).await {
                    tracing::warn!(%error, "the commit succeeded, but stays in doubt on this node");
                }
                failpoint("commit.recorded")?;
                "accepted"
            }
            Verdict::Refused(_) => "refused",
            Verdict::NotSent(_) => "not_sent",
            Verdict::Unknown { .. } => "in_doubt",
        };
        self.metrics.commits.get_or_create(&[("outcome", outcome)]).inc();
        Ok(verdict)
    }

    /// Nothing here releases a claim: any no may only mean that the first attempt has landed.
    async fn commit_again(
        self: &Arc<Self>,
        caller: &Caller,
        transaction: &Arc<Transaction>,
        body: Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        let who = As::Caller(&caller.credentials);
        if !claims_the_same(transaction, body.files()) {
            return Code::TransactionInDoubt
                .fail("an earlier commit of this transaction is in doubt; repeat it with the same files");
        }
        match self.settle(transaction, who).await {
            Ok(true) => return self.settled(caller, body.files()).await,
            Ok(false) => {}
            Err(error) if error.code.status() < 500 => return Err(error),
            Err(error) => return in_doubt(false, &error.message),
        }
        let mut manifests = Vec::new();
        for declared in body.files() {
            let manifest = self.store.manifest(&transaction.key(declared.id)).await?;
            let Some(manifest) = manifest.filter(|manifest| manifest.transaction == transaction.id) else {
                return id_taken(declared.id);
            };
            drop(self.store.read(&manifest, 0..0).await?);
            let md5 = if declared.md5.is_some() { Some(self.md5_of(&manifest).await?) } else { None };
            self.check_declared(declared, manifest.size, md5)?;
            manifests.push(manifest);
        }
        // The wait for proof of absence starts again with each attempt.
        self.record_intent(transaction).await?;
        let unsettled = match self.forward(caller, transaction, &body, &manifests).await? {
            Verdict::Accepted(reply) => return Ok(Outcome::Accepted(reply)),
            Verdict::Refused(reply) => Ok(Outcome::Refused(reply)),
            Verdict::NotSent(cause) => return in_doubt(false, &cause),
            Verdict::Unknown { timed_out, cause } => return in_doubt(timed_out, &cause),
        };
        match self.settle(transaction, who).await {
            Ok(true) => self.settled(caller, body.files()).await,
            Ok(false) => unsettled,
            Err(error) => in_doubt(false, &error.message),
        }
    }

    async fn repeat(&self, caller: &Caller, id: TransactionId, declared: &[DeclaredFile]) -> Result<Outcome> {
        match self.ending(caller, id).await? {
            Ended::Committed { files, reply } if files == files_digest(declared.iter().map(|file| file.id)) => {
                match self.load_reply(reply).await {
                    Some(reply) => Ok(Outcome::Accepted(reply)),
                    None => self.settled(caller, declared).await,
                }
            }
            other => Err(other.refusal(id)),
        }
    }

    async fn settled(&self, caller: &Caller, declared: &[DeclaredFile]) -> Result<Outcome> {
        let mut entities = Vec::new();
        for file in declared {
            entities.push(match self.upstream.file(As::Caller(&caller.credentials), file.id).await? {
                Lookup::Found { entity, .. } => *entity,
                // Committed, and since hidden or deleted.
                _ => json!({ "id": file.id, "filename": file.name }),
            });
        }
        Ok(Outcome::Settled(entities))
    }
}

/// Whether the transaction's earlier commit was of exactly these files.
fn claims_the_same(transaction: &Transaction, files: &[DeclaredFile]) -> bool {
    let claimed = files_digest(transaction.claims().iter().map(|claim| claim.key.id));
    claimed == files_digest(files.iter().map(|file| file.id))
}

fn in_doubt<T>(timed_out: bool, cause: &str) -> Result<T> {
    let code = if timed_out { Code::CommitTimedOut } else { Code::CommitInDoubt };
    code.fail(format!(
        "the item server may or may not have the commit ({cause}). The files are safe; repeat the commit to find out"
    ))
}
