//! Resumable uploads, as tus has them: one file, whose bytes come in order, and whose last byte commits it.
//!
//! Each is an ordinary transaction with a [`Plan`], so it has the same receipts, expiry, doubts and recovery as any
//! other. This file creates one and tells where it stands, and `append.rs` takes its bytes.

mod append;
mod checksum;

use std::sync::Arc;
use std::time::Duration;

pub use append::{Append, Bytestream};
use chunkvault_base::environment::Environment;
use chunkvault_base::{FileId, TransactionId, VaultId, Xxh3};
use chunkvault_storage::ByteStream;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_wire::tus::Metadata;
use futures_util::FutureExt;

use super::background::Tasks;
use super::commits::Commits;
use super::error::{Code, Result};
use super::records::{self, Ended, Entry, Kind, Phase};
use super::resources::Resources;
use super::transactions::{Announced, Plan, Session, Transaction, Transactions, Uploads};
use crate::metrics::Metrics;
use crate::upstream::{As, Caller, Lookup, Reply, Upstream};

/// A client that has lost its connection asks at once where its upload stands. The answer waits this long for the lost
/// request to keep its bytes, which is a little longer than that takes when the server has not noticed the loss.
const WAIT_FOR_WRITER: Duration = append::CHECKPOINT_INTERVAL.saturating_add(Duration::from_millis(250));

/// What a client says when it creates an upload.
pub struct NewUpload {
    /// None if it will say that later.
    pub length: Option<u64>,
    /// `Upload-Metadata`.
    pub metadata: String,
    pub role: Role,
}

/// What an upload is to the others.
pub enum Role {
    Whole,
    /// It never becomes a File, but is copied into one.
    Part,
    /// It is made of parts, whose bytes are all of its first bytes.
    Joined {
        /// `Upload-Concat`.
        parts: String,
        /// The bytes of those parts that this node has staged.
        staged_bytes: u64,
    },
}

/// Where an upload stands, as its client is told.
pub struct UploadStanding {
    pub id: TransactionId,
    pub plan: Plan,
    pub is_part: bool,
    pub length: Option<u64>,
    /// It equals the length only once the upload is committed, or is a complete part.
    pub offset: u64,
    /// When it is dropped if nobody goes on with it. None once it is committed.
    pub expires: Option<Duration>,
}

/// What has come of a request that may have brought the last byte.
pub enum Step {
    Reached(UploadStanding),
    /// The item server has refused the commit.
    Refused(Reply),
}

/// The bytes of a complete part.
pub struct PartBytes {
    pub xxh3: Xxh3,
    pub size: u64,
    pub bytes: ByteStream,
}

enum Found {
    Open(Arc<Transaction>),
    Committed(UploadStanding),
}

/// Creates, continues and ends resumable uploads.
pub struct ResumableUploads {
    vault: VaultId,
    transactions: Arc<Transactions>,
    uploads: Arc<Uploads>,
    commits: Arc<Commits>,
    journal: Journal,
    upstream: Arc<Upstream>,
    environment: Environment,
    metrics: Arc<Metrics>,
    tasks: Tasks,
}

impl ResumableUploads {
    pub(super) fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        uploads: &Arc<Uploads>,
        commits: &Arc<Commits>,
    ) -> Arc<Self> {
        Arc::new(Self {
            vault: resources.settings.id,
            transactions: transactions.clone(),
            uploads: uploads.clone(),
            commits: commits.clone(),
            journal: resources.journal.clone(),
            upstream: resources.upstream.clone(),
            environment: resources.environment.clone(),
            metrics: resources.metrics.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// Creates an upload, and takes its first bytes. If those are all, it commits. It goes on when the client hangs up.
    pub async fn create(
        self: &Arc<Self>,
        caller: &Caller,
        new: NewUpload,
        first_bytes: Option<Append>,
    ) -> Result<Step> {
        let (uploads, caller) = (self.clone(), caller.clone());
        self.tasks.run_to_end(async move { uploads.create_and_append(&caller, new, first_bytes).await }.boxed()).await
    }

    async fn create_and_append(&self, caller: &Caller, new: NewUpload, first_bytes: Option<Append>) -> Result<Step> {
        // An empty file has had its last byte already.
        let first_bytes = first_bytes.or_else(|| (new.length == Some(0)).then(|| Append::at(0)));
        let transaction = self.begin(caller, new, first_bytes.is_some()).await?;
        let Some(first_bytes) = first_bytes else {
            return Ok(Step::Reached(self.standing_of(&transaction, self.session_of(&transaction).await?)));
        };

        let step = self.take_first_bytes(caller, &transaction, first_bytes).await;
        if !matches!(step, Ok(Step::Reached(_))) {
            // The client never learns its address. This is refused for a doubt, and expiry ends it if it fails.
            _ = self.commits.rollback(caller, transaction.id).await;
        }
        step
    }

    async fn take_first_bytes(
        &self,
        caller: &Caller,
        transaction: &Arc<Transaction>,
        first_bytes: Append,
    ) -> Result<Step> {
        let mut step = self.append_to(caller, transaction, first_bytes).await;
        if step.is_err() && transaction.is_in_doubt() {
            // Without an address the client cannot repeat the commit, and would store the file twice by starting over.
            let received = received_bytes(transaction, self.session_of(transaction).await?);
            step = self.append_to(caller, transaction, Append::at(received)).await;
        }
        if matches!(step, Ok(Step::Reached(_))) && transaction.phase().is_some() {
            self.journal.write(Batch::default().delete(records::unanswered(transaction.id)), Survives::Kill).await?;
        }
        step
    }

    async fn begin(&self, caller: &Caller, new: NewUpload, has_first_bytes: bool) -> Result<Arc<Transaction>> {
        let kind = if matches!(new.role, Role::Part) { Kind::Part } else { Kind::Resumable };
        let transaction =
            self.transactions.begin_unrecorded(&caller.user, caller.login.clone(), &caller.database, kind)?;
        let record = async {
            let mut batch = self.admit(caller, &transaction, new).await?;
            if has_first_bytes {
                batch = batch.put(records::unanswered(transaction.id), &Entry::Unanswered);
            }
            Ok(self.journal.write(batch, Survives::Kill).await?)
        };
        let recorded: Result<()> = record.await;
        if recorded.is_err() {
            self.transactions.remove(&transaction);
        }
        recorded.map(|()| transaction)
    }

    /// Gives a new transaction its plan and its file, if that is welcome. Returns its records for the journal.
    async fn admit(&self, caller: &Caller, transaction: &Arc<Transaction>, new: NewUpload) -> Result<Batch> {
        let (parts, leaving_bytes) = match new.role {
            Role::Whole | Role::Part => (None, 0),
            Role::Joined { parts, staged_bytes } => (Some(parts), staged_bytes),
        };
        let plan = Plan { file: FileId(self.environment.random()), metadata: new.metadata, parts };
        let metadata = Metadata::parse(&plan.metadata)?;
        if metadata.path(plan.file)?.is_some() && !caller.keeps_digests {
            return Code::BadRequest
                .fail("the metadata `folder` needs the built-in item server, which keeps the folders");
        }
        let file = Announced { id: plan.file, name: metadata.name.as_deref() };
        let upload = self.uploads.announce(caller, transaction, file, new.length, leaving_bytes).await?;

        let batch = Batch::default().put(records::file(transaction.id, plan.file), &upload.entry(plan.file));
        let session = Session::new(plan, new.length, &transaction.memory)?;
        let batch = session.record(transaction.id, transaction.record(batch, Phase::Open));
        _ = transaction.session.set(session);
        Ok(batch)
    }

    /// Tells where the caller's upload stands.
    pub async fn standing(&self, caller: &Caller, id: TransactionId) -> Result<UploadStanding> {
        if let Some(transaction) = self.transactions.find(caller, id)
            && let Some(session) = transaction.session.get()
        {
            _ = tokio::time::timeout(WAIT_FOR_WRITER, session.writer.lock()).await;
        }
        match self.find(caller, id).await? {
            Found::Open(transaction) => Ok(self.standing_of(&transaction, self.session_of(&transaction).await?)),
            Found::Committed(standing) => Ok(standing),
        }
    }

    /// A client remembers its uploads, and takes a complete one for a reason not to send the same file again. So an
    /// upload is complete only while its File is where it was put.
    async fn is_still_stored(&self, caller: &Caller, plan: &Plan) -> Result<bool> {
        if let Some(path) = Metadata::parse(&plan.metadata)?.path(plan.file)? {
            return Ok(self.upstream.file_at(&caller.credentials, path).await? == Some(plan.file));
        }
        // A File may be hidden from the user who has made it, so only the vault's own account can prove that it is gone.
        if !self.upstream.can_ask_about(&caller.database) {
            return Ok(true);
        }
        Ok(!matches!(self.upstream.file(As::Vault, plan.file).await?, Lookup::Absent))
    }

    /// Drops an upload and its bytes. A committed one is a File, which this leaves alone.
    pub async fn terminate(&self, caller: &Caller, id: TransactionId) -> Result<()> {
        let Found::Open(transaction) = self.find(caller, id).await? else {
            return Code::TransactionCommitted.fail("the upload is complete and stored; delete its File instead");
        };
        self.session_of(&transaction).await?.take_over();
        self.commits.rollback(caller, id).await
    }

    /// Opens the caller's complete part, to be copied into the upload that joins it with others.
    pub async fn read_part(&self, caller: &Caller, id: TransactionId) -> Result<PartBytes> {
        if let Found::Open(transaction) = self.find(caller, id).await?
            && transaction.kind == Kind::Part
            && let Some(upload) = transaction.upload(self.session_of(&transaction).await?.plan.file)
            && !upload.staged.is_open_ended()
            && upload.staged.missing().is_empty()
        {
            let size = upload.staged.size();
            let xxh3 = upload.staged.digests(false).await?.xxh3;
            return Ok(PartBytes { xxh3, size, bytes: upload.staged.reader().await?.read(0..size) });
        }
        Code::BadRequest.fail(format!("upload {id} is not a complete partial upload; download a File by its File-Id"))
    }

    async fn find(&self, caller: &Caller, id: TransactionId) -> Result<Found> {
        match self.transactions.find_ready(caller, id).await? {
            Some(transaction) if transaction.kind.is_resumable() => Ok(Found::Open(transaction)),
            Some(_) => no_such_upload(id),
            None => match self.standing_after_end(caller, id).await? {
                standing if self.is_still_stored(caller, &standing.plan).await? => Ok(Found::Committed(standing)),
                _ => no_such_upload(id),
            },
        }
    }

    /// For an upload whose transaction has ended. It fails unless that was by the upload's commit.
    async fn standing_after_end(&self, caller: &Caller, id: TransactionId) -> Result<UploadStanding> {
        match self.transactions.ending_of(caller, id).await {
            Ok(Ended::Committed { .. }) => match Plan::load(&self.journal, id).await? {
                Some((plan, Some(length))) => Ok(UploadStanding::committed(id, plan, length)),
                _ => no_such_upload(id),
            },
            Err(error) if error.code != Code::TransactionNotFound => Err(error),
            _ => no_such_upload(id),
        }
    }

    async fn session_of<'a>(&self, transaction: &'a Transaction) -> Result<&'a Session> {
        let load = || async {
            match Plan::load(&self.journal, transaction.id).await? {
                Some((plan, length)) => Session::new(plan, length, &transaction.memory),
                None => no_such_upload(transaction.id),
            }
        };
        Ok(transaction.session.get_or_try_init(load).await?)
    }

    /// Where an upload stands that is not committed. A client takes an offset that equals the length for success. So a
    /// complete upload is told as one byte short, and sending that byte again repeats the commit.
    fn standing_of(&self, transaction: &Transaction, session: &Session) -> UploadStanding {
        let is_part = transaction.kind == Kind::Part;
        let mut offset = received_bytes(transaction, session);
        let mut length = *session.length.lock();
        if !is_part && length == Some(offset) {
            match offset {
                0 => length = None,
                _ => offset -= 1,
            }
        }
        let expires = Some(self.environment.now() + self.transactions.time_left(transaction));
        UploadStanding { id: transaction.id, plan: session.plan.clone(), is_part, length, offset, expires }
    }
}

impl UploadStanding {
    fn committed(id: TransactionId, plan: Plan, length: u64) -> Self {
        Self { id, plan, is_part: false, length: Some(length), offset: length, expires: None }
    }
}

/// How many bytes from its start the upload has.
fn received_bytes(transaction: &Transaction, session: &Session) -> u64 {
    match (transaction.phase(), *session.length.lock()) {
        // The store has them all, whatever has become of staging.
        (Some(Phase::InDoubt), Some(length)) => length,
        _ => transaction.upload(session.plan.file).map_or(0, |upload| upload.staged.contiguous_bytes()),
    }
}

fn no_such_upload<T>(id: TransactionId) -> Result<T> {
    Code::TransactionNotFound
        .fail(format!("you have no upload {id}; it may have expired or been ended. Create a new one"))
}
