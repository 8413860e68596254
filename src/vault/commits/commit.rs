//! A client's commit and rollback: check, publish, forward, and act on the verdict. Both upload routes come through here.

use std::sync::Arc;

use chunkvault_base::{TransactionId, extension};
use chunkvault_storage::store::Manifest;
use chunkvault_wire::commit::{CommitBody, DeclaredFile, Measured, Measurements};
use futures_util::FutureExt;
use serde_json::{Value, json};

use super::claims::Claims;
use super::declared::DeclaredFiles;
use super::doubts::Doubts;
use super::endings::{Accepted, Endings, id_set_digest};
use super::screening::Screening;
use crate::metrics::Metrics;
use crate::upstream::{As, Caller, Reply, Upstream, Verdict};
use crate::vault::background::Tasks;
use crate::vault::error::{Code, Result, failpoint};
use crate::vault::records::{Ended, Phase};
use crate::vault::resources::Resources;
use crate::vault::running_clock::RunningClock;
use crate::vault::transactions::{Exclusive, Transaction, Transactions, already_ended};

/// What the client is told of a commit that has a clear answer.
pub enum Outcome {
    /// The item server's yes.
    Accepted(Reply),
    /// The item server's own refusal.
    Refused(Reply),
    /// It landed, but its reply was lost. These are its File items.
    Settled(Vec<Value>),
}

/// Commits and rolls back the transactions of clients.
pub struct Commits {
    always_md5: bool,
    default_quota_bytes: Option<u64>,
    transactions: Arc<Transactions>,
    declared_files: DeclaredFiles,
    screening: Arc<Screening>,
    claims: Arc<Claims>,
    endings: Arc<Endings>,
    doubts: Arc<Doubts>,
    upstream: Arc<Upstream>,
    clock: Arc<RunningClock>,
    metrics: Arc<Metrics>,
    tasks: Tasks,
}

impl Commits {
    pub(in crate::vault) fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        declared_files: DeclaredFiles,
        screening: &Arc<Screening>,
        claims: &Arc<Claims>,
        endings: &Arc<Endings>,
        doubts: &Arc<Doubts>,
    ) -> Arc<Self> {
        Arc::new(Self {
            always_md5: resources.settings.always_md5,
            default_quota_bytes: resources.settings.default_quota_bytes,
            transactions: transactions.clone(),
            declared_files,
            screening: screening.clone(),
            claims: claims.clone(),
            endings: endings.clone(),
            doubts: doubts.clone(),
            upstream: resources.upstream.clone(),
            clock: resources.clock.clone(),
            metrics: resources.metrics.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// Stores the transaction's files, and has the item server create their Files. It goes on when the client hangs
    /// up, and is safe to repeat whatever became of the last attempt.
    pub async fn commit(
        self: &Arc<Self>,
        caller: &Caller,
        id: TransactionId,
        body: Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        if let Some(transaction) = self.transactions.find(caller, id) {
            transaction.require_plain()?;
        }
        let commits = self.clone();
        let caller = caller.clone();
        let commit = async move { commits.commit_in_any_phase(&caller, id, &body).await };
        self.tasks.run_to_end(commit.boxed()).await
    }

    /// The same for a transaction of any kind, and for a caller whose own task runs to its end.
    pub(in crate::vault) async fn commit_in_any_phase(
        &self,
        caller: &Caller,
        id: TransactionId,
        body: &Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        if let Some(transaction) = self.transactions.find_ready(caller, id).await? {
            let gate = transaction.take_gate().await;
            let goes_on_from_placed_blobs = self.claims.waits_for_a_repeat(&gate) && has_claimed(&gate, body.files());
            if goes_on_from_placed_blobs {
                self.claims.release_ids(&gate).await?;
            } else {
                self.claims.complete_release(&gate).await?;
            }
            // It may have ended while this call waited for the gate.
            if let Some(phase) = gate.phase() {
                let _committing = gate.mark_committing();
                return match phase {
                    Phase::Open | Phase::Preparing if body.files().is_empty() => {
                        self.commit_without_files(caller, &gate, body).await
                    }
                    Phase::Open | Phase::Preparing => self.commit_open(caller, &gate, body).await,
                    Phase::InDoubt => self.commit_in_doubt(caller, &gate, body).await,
                };
            }
        }
        self.commit_ended(caller, id, body.files()).await
    }

    /// The usual case: the item server has accepted no earlier attempt.
    async fn commit_open(
        &self,
        caller: &Caller,
        transaction: &Exclusive<'_>,
        body: &Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        transaction.state.lock().active_at = self.clock.seconds();
        let mut files = Vec::new();
        for declared in body.files() {
            files.push(self.declared_files.check_staged(transaction, declared).await?);
        }
        self.screening.screen(transaction, body.files(), &files).await?;
        self.claims.publish(transaction, &files).await?;

        let manifests: Vec<_> = files.into_iter().map(|file| file.manifest).collect();
        match self.forward(caller, transaction, body, &manifests).await? {
            Verdict::Accepted(reply) => Ok(Outcome::Accepted(reply)),
            Verdict::Refused(reply) => {
                self.claims.release_or_defer(transaction).await;
                Ok(Outcome::Refused(reply))
            }
            Verdict::NotSent(cause) => {
                self.claims.release_or_defer(transaction).await;
                not_sent(&cause)
            }
            Verdict::Unknown { timed_out, cause } => in_doubt(code_of_doubt(timed_out), &cause),
        }
    }

    /// A commit that only changes other items. It has nothing to store, and no File by which a doubt could be settled,
    /// so the transaction stays open until the item server says yes.
    async fn commit_without_files(
        &self,
        caller: &Caller,
        transaction: &Exclusive<'_>,
        body: &Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        // A yes would discard the uploads, and the client would take them for stored.
        let has_uploads = !transaction.state.lock().files.is_empty();
        if has_uploads {
            return Code::BadRequest.fail("the commit names no File: add one with the uploaded id and a filename");
        }
        transaction.state.lock().active_at = self.clock.seconds();
        match self.forward(caller, transaction, body, &[]).await? {
            Verdict::Accepted(reply) => Ok(Outcome::Accepted(reply)),
            Verdict::Refused(reply) => Ok(Outcome::Refused(reply)),
            Verdict::NotSent(cause) => not_sent(&cause),
            Verdict::Unknown { timed_out, cause } => code_of_doubt(timed_out).fail(format!(
                "the item server may or may not have the commit ({cause}). It adds no File by which the vault could \
                 tell, so look at its items before you repeat it"
            )),
        }
    }

    /// An earlier attempt may have landed. So this asks first, and forwards again only if the Files are not there.
    /// Nothing here releases a claim: any no may only mean that the first attempt has landed.
    async fn commit_in_doubt(
        &self,
        caller: &Caller,
        transaction: &Exclusive<'_>,
        body: &Arc<dyn CommitBody>,
    ) -> Result<Outcome> {
        if !has_claimed(transaction, body.files()) {
            return Code::TransactionInDoubt
                .fail("an earlier commit of this transaction is in doubt; repeat it with the same files");
        }
        let who = As::Caller(&caller.credentials);
        match self.doubts.settle(transaction, who).await {
            Ok(true) => return self.settled(caller, body.files()).await,
            Ok(false) => {}
            Err(error) if error.code.status() < 500 => return Err(error),
            Err(error) => return in_doubt(Code::CommitInDoubt, &error.message),
        }

        let mut manifests = Vec::new();
        for declared in body.files() {
            manifests.push(self.declared_files.check_published(transaction, declared).await?);
        }
        // The bytes are those that were screened, but the repeat may give them other names.
        self.screening.ask_hook(transaction, body.files(), manifests.iter()).await?;
        // The wait for proof of absence starts again with each attempt.
        self.claims.record_intent(transaction).await?;
        let refusal = match self.forward(caller, transaction, body, &manifests).await? {
            Verdict::Accepted(reply) => return Ok(Outcome::Accepted(reply)),
            Verdict::Refused(reply) => reply,
            Verdict::NotSent(cause) => return in_doubt(Code::CommitInDoubt, &cause),
            Verdict::Unknown { timed_out, cause } => return in_doubt(code_of_doubt(timed_out), &cause),
        };

        match self.doubts.settle(transaction, who).await {
            Ok(true) => self.settled(caller, body.files()).await,
            Ok(false) => Ok(Outcome::Refused(refusal)),
            Err(error) => in_doubt(Code::CommitInDoubt, &error.message),
        }
    }

    /// The transaction has ended. If that was by a commit of the same files, the client gets the same reply again.
    async fn commit_ended(&self, caller: &Caller, id: TransactionId, declared: &[DeclaredFile]) -> Result<Outcome> {
        let declared_digest = id_set_digest(declared.iter().map(|file| file.id));
        match self.transactions.ending_of(caller, id).await? {
            Ended::Committed { files, reply } if files == declared_digest => {
                match self.endings.load_reply(reply).await {
                    Some(reply) => Ok(Outcome::Accepted(reply)),
                    None => self.settled(caller, declared).await,
                }
            }
            how => Err(already_ended(id, &how)),
        }
    }

    /// Steps 3 and 4a: sends the commit to the item server, with what the vault has measured, and records a yes.
    async fn forward(
        &self,
        caller: &Caller,
        transaction: &Exclusive<'_>,
        body: &Arc<dyn CommitBody>,
        manifests: &[Manifest],
    ) -> Result<Verdict> {
        let digest = |file: &Manifest| caller.keeps_digests.then_some(file.xxh3);
        let facts = |file: &Manifest| {
            let md5 = file.md5.filter(|_| self.always_md5);
            (file.id, Measured { size: file.size, md5, xxh3: digest(file) })
        };
        let measured: Measurements = manifests.iter().map(facts).collect();
        let new_file = |file: &Manifest| extension::NewFile { id: file.id, size: file.size, xxh3: digest(file) };
        let files = extension::digest_of_new_files(manifests.iter().map(new_file));
        let request = body.forward(&measured);

        failpoint("commit.intended")?;
        let verdict = self.upstream.forward(caller, transaction.id, &files, self.default_quota_bytes, &request).await;
        failpoint("commit.forwarded")?;

        if let Verdict::Accepted(reply) = &verdict {
            // The yes is true whatever the journal does. Without the record, a later call settles by asking.
            if let Err(error) = self
                .endings
                .record_commit(transaction, Some(Accepted { reply, declared: body.files(), manifests }))
                .await
            {
                tracing::warn!(%error, "the commit succeeded, but stays in doubt on this node");
            }
            failpoint("commit.recorded")?;
        }
        self.metrics.commits.get_or_create(&[("outcome", metric_label(&verdict))]).inc();
        Ok(verdict)
    }

    /// The answer for a commit that has landed, and whose reply is lost.
    async fn settled(&self, caller: &Caller, declared: &[DeclaredFile]) -> Result<Outcome> {
        let mut entities = Vec::new();
        for file in declared {
            let entity = match self.upstream.file_entity(As::Caller(&caller.credentials), file.id).await? {
                Some(entity) => entity,
                // It was committed, and has since been hidden or deleted.
                None => json!({ "id": file.id, "filename": file.name }),
            };
            entities.push(entity);
        }
        Ok(Outcome::Settled(entities))
    }

    /// Drops the transaction and its staged bytes. It is refused once the item server has the commit, or may have it.
    pub async fn rollback(self: &Arc<Self>, caller: &Caller, id: TransactionId) -> Result<()> {
        let commits = self.clone();
        let caller = caller.clone();
        let rollback = async move { commits.rollback_in_any_phase(&caller, id).await };
        self.tasks.run_to_end(rollback.boxed()).await
    }

    async fn rollback_in_any_phase(&self, caller: &Caller, id: TransactionId) -> Result<()> {
        if let Some(transaction) = self.transactions.find(caller, id) {
            let gate = transaction.take_gate().await;
            match gate.phase() {
                Some(Phase::Open | Phase::Preparing) => return self.endings.abandon(&gate, Ended::RolledBack).await,
                Some(Phase::InDoubt) => {
                    let has_landed = self.doubts.settle(&gate, As::Caller(&caller.credentials)).await.unwrap_or(false);
                    if !has_landed {
                        return Code::TransactionInDoubt.fail(
                            "the item server may have this transaction's commit, so its files stay; repeat the commit",
                        );
                    }
                }
                None => {}
            }
        }
        match self.transactions.ending_of(caller, id).await? {
            Ended::RolledBack | Ended::Expired => Ok(()),
            committed => Err(already_ended(id, &committed)),
        }
    }

    /// Rolls anyone's transaction back, for an operator. `by` is the admin whom the audit log names.
    pub async fn abort(self: &Arc<Self>, by: Option<&Caller>, id: TransactionId) -> Result<()> {
        let Some(transaction) = self.transactions.get(id) else {
            return Code::TransactionNotFound.fail(format!("there is no open transaction {id}"));
        };
        let (endings, by) = (self.endings.clone(), by.cloned());
        let abort = async move {
            let gate = transaction.take_gate().await;
            match gate.phase() {
                Some(Phase::Open | Phase::Preparing) => endings.abandon(&gate, Ended::RolledBack).await?,
                Some(Phase::InDoubt) => {
                    return Code::TransactionInDoubt.fail(format!(
                        "the item server may have the commit of transaction {id}, so its files stay. If it has no such \
                         Files, name them to `chunkvault check --repair`"
                    ));
                }
                None => {
                    return Code::TransactionNotFound
                        .fail(format!("transaction {id} has just ended by itself, perhaps with its commit"));
                }
            }
            let (user, login) = by.map(|admin| (admin.user, admin.login)).unzip();
            let owner = gate.login.as_ref().unwrap_or(&gate.user);
            tracing::info!(target: "audit", event = "abort", transaction = %id, owner, user, login = login.flatten());
            Ok(())
        };
        self.tasks.run_to_end(abort.boxed()).await
    }
}

/// Whether the transaction's earlier attempt was of exactly these files.
fn has_claimed(transaction: &Transaction, files: &[DeclaredFile]) -> bool {
    let claimed = id_set_digest(transaction.claims().iter().map(|claim| claim.key.id));
    let declared = id_set_digest(files.iter().map(|file| file.id));
    claimed == declared
}

fn metric_label(verdict: &Verdict) -> &'static str {
    match verdict {
        Verdict::Accepted(_) => "accepted",
        Verdict::Refused(_) => "refused",
        Verdict::NotSent(_) => "not_sent",
        Verdict::Unknown { .. } => "in_doubt",
    }
}

fn code_of_doubt(timed_out: bool) -> Code {
    if timed_out { Code::CommitTimedOut } else { Code::CommitInDoubt }
}

fn not_sent<T>(cause: &str) -> Result<T> {
    Code::ItemServerUnavailable.fail(format!("the commit did not reach the item server ({cause}); repeat it"))
}

fn in_doubt<T>(code: Code, cause: &str) -> Result<T> {
    code.fail(format!(
        "the item server may or may not have the commit ({cause}). The files are safe; repeat the commit to find out"
    ))
}
