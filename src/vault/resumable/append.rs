//! Taking the next bytes of a resumable upload, and committing it with the last.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::TransactionId;
use chunkvault_storage::blocking;
use chunkvault_storage::journal::{Batch, Survives};
use chunkvault_wire::commit::CommitBody;
use chunkvault_wire::range::ContentRange;
use chunkvault_wire::tus::{Checksum, Metadata};
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::checksum::Verifier;
use super::{Found, ResumableUploads, Step, UploadStanding, no_such_upload, received_bytes};
use crate::upstream::Caller;
use crate::vault::commits::Outcome;
use crate::vault::error::{Code, Error, Result};
use crate::vault::records::{self, Kind, Phase};
use crate::vault::transactions::{Announced, Incoming, Plan, Session, Transaction};

/// A body's bytes are accepted at least this often, so a kill or a lost connection costs only the last moment's.
pub(super) const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

/// The pieces of a body.
pub type Bytestream = BoxStream<'static, Result<Bytes>>;

/// One request's bytes for an upload.
pub struct Append {
    /// Where the client thinks that the upload stands.
    pub offset: u64,
    /// The upload's length, if the request says it.
    pub length: Option<u64>,
    /// The body's length, if that is known in advance.
    pub body_bytes: Option<u64>,
    /// With this, the body counts whole or not at all.
    pub checksum: Option<Checksum>,
    pub body: Bytestream,
}

impl Append {
    /// No bytes. At the end of an upload, that commits it.
    pub(super) fn at(offset: u64) -> Self {
        Self { offset, length: None, body_bytes: Some(0), checksum: None, body: stream::empty().boxed() }
    }
}

/// The one request that may append to an upload at this moment.
struct Writer<'a> {
    caller: &'a Caller,
    transaction: &'a Arc<Transaction>,
    session: &'a Session,
    /// Says that a later request has taken over.
    superseded: CancellationToken,
}

/// A body on its way into the upload, a chunk at a time.
struct Transfer {
    body: Bytestream,
    verifier: Option<Verifier>,
    /// Where in the file its next byte belongs.
    position: u64,
    /// Where it ends, if its length is known.
    end: Option<u64>,
}

/// Why a chunk has ended.
enum Pause {
    /// It is time to accept what has arrived. A body with a checksum has no such pause.
    Checkpoint,
    /// The body has ended, or has broken off with this error.
    End(Result<()>),
}

impl ResumableUploads {
    /// Appends to the caller's upload, and commits it if it is then complete. When the client hangs up, it goes on for
    /// long enough to keep what has arrived.
    pub async fn append(self: &Arc<Self>, caller: &Caller, id: TransactionId, append: Append) -> Result<Step> {
        let (uploads, caller) = (self.clone(), caller.clone());
        self.tasks.run_to_end(async move { uploads.append_in_any_phase(&caller, id, append).await }.boxed()).await
    }

    async fn append_in_any_phase(&self, caller: &Caller, id: TransactionId, append: Append) -> Result<Step> {
        let transaction = match self.find(caller, id).await? {
            Found::Open(transaction) => transaction,
            Found::Committed(standing) => return repeat_of_last_byte(standing, append).await,
        };
        require_not_joined(&self.session_of(&transaction).await?.plan)?;
        self.append_to(caller, &transaction, append).await
    }

    pub(super) async fn append_to(
        &self,
        caller: &Caller,
        transaction: &Arc<Transaction>,
        append: Append,
    ) -> Result<Step> {
        let session = self.session_of(transaction).await?;
        // Once before taking over, so that a stray request does not disturb a good one.
        require_offset(transaction, session, append.offset)?;
        let writer = Writer { caller, transaction, session, superseded: session.take_over() };
        let _only_writer = session.writer.lock().await;
        if transaction.phase().is_none() {
            return repeat_of_last_byte(self.standing_after_end(caller, transaction.id).await?, append).await;
        }
        require_offset(transaction, session, append.offset)?;

        let was_deferred = session.length.lock().is_none();
        let taken = self.take_body(&writer, append).await;
        if was_deferred {
            self.uploads.recount(transaction, session.plan.file);
        }
        taken.map_err(in_words_of_an_upload)?;

        let received = received_bytes(transaction, session);
        let length = *session.length.lock();
        match length {
            // A doubt may have been settled meanwhile.
            _ if transaction.phase().is_none() => {
                self.standing_after_end(caller, transaction.id).await.map(Step::Reached)
            }
            Some(length) if transaction.kind != Kind::Part && received == length => self.commit(&writer, length).await,
            _ => Ok(Step::Reached(self.standing_of(transaction, session))),
        }
    }

    /// Gives an upload the length that was deferred. A length that it has already cannot change.
    async fn declare_length(&self, writer: &Writer<'_>, length: u64) -> Result<()> {
        let Writer { caller, transaction, session, .. } = *writer;
        let known = *session.length.lock();
        if known.is_some() {
            return require_same_length(known, Some(length));
        }

        let file = session.plan.file;
        let gate = transaction.share_gate().await;
        let Some(upload) = gate.upload(file) else { return no_such_upload(transaction.id) };
        // It has its size already if only the journal has failed the last time.
        if upload.staged.is_open_ended() {
            self.uploads.let_grow(caller, transaction, file, length).await?;
            let staged = upload.staged.clone();
            if !blocking(move || staged.end_at(length)).await? {
                return Code::SizeMismatch.fail(format!("the upload has more bytes than Upload-Length, {length}"));
            }
        }
        require_same_length(Some(upload.staged.size()), Some(length))?;

        let batch = Batch::default()
            .put(records::file(transaction.id, file), &upload.entry(file))
            .put(records::plan_length(transaction.id), &length);
        self.journal.write(batch, Survives::Kill).await?;
        *session.length.lock() = Some(length);
        Ok(())
    }

    async fn take_body(&self, writer: &Writer<'_>, append: Append) -> Result<()> {
        let Writer { caller, transaction, session, .. } = *writer;
        if let Some(length) = append.length {
            self.declare_length(writer, length).await?;
        }
        let length = *session.length.lock();
        let end = append.body_bytes.map(|bytes| append.offset.saturating_add(bytes));
        match (length, end) {
            (Some(length), Some(end)) if end > length => return too_long(length),
            (None, Some(end)) => self.uploads.let_grow(caller, transaction, session.plan.file, end).await?,
            _ => {}
        }
        if transaction.phase() == Some(Phase::InDoubt) {
            return discard_last_byte(append.body).await;
        }

        let verifier = append.checksum.map(Verifier::new);
        let mut transfer = Transfer { body: append.body, verifier, position: append.offset, end };
        let (last_chunk, outcome) = loop {
            let mut chunk = self.start_chunk(writer, transfer.position, transfer.end).await?;
            match self.fill(writer, &mut transfer, &mut chunk).await? {
                Pause::Checkpoint => chunk.finish_here().await?,
                Pause::End(outcome) => break (chunk, outcome),
            }
        };

        // Without a checksum, what has arrived is kept even if the body has broken off.
        let Some(verifier) = transfer.verifier else { return last_chunk.finish_here().await.and(outcome) };
        outcome?;
        verifier.require_match().inspect_err(|_| _ = self.metrics.checksum_failures.inc())?;
        last_chunk.finish_here().await
    }

    async fn start_chunk(&self, writer: &Writer<'_>, start: u64, end: Option<u64>) -> Result<Incoming> {
        let Writer { caller, transaction, session, .. } = *writer;
        let file = session.plan.file;
        let upload = match transaction.upload(file) {
            Some(upload) => upload,
            // A commit has dropped the staged file, because the disk had failed to write it.
            None => {
                let length = *session.length.lock();
                let name = Metadata::parse(&session.plan.metadata)?.name;
                let announced = Announced { id: file, name: name.as_deref() };
                let upload = self.uploads.announce(caller, transaction, announced, length, 0).await?;
                let batch = Batch::default().put(records::file(transaction.id, file), &upload.entry(file));
                self.journal.write(batch, Survives::Kill).await?;
                upload
            }
        };
        let file_size = upload.staged.size();
        let range = ContentRange { range: start..end.unwrap_or(file_size), file_size };
        self.uploads.start_chunk(&transaction.share_gate().await, file, upload.staged, range)
    }

    /// Writes the body to the chunk, until it is time to accept that. After an error, nothing of the chunk counts.
    async fn fill(&self, writer: &Writer<'_>, transfer: &mut Transfer, chunk: &mut Incoming) -> Result<Pause> {
        let length = *writer.session.length.lock();
        let mut superseded = pin!(writer.superseded.cancelled());
        let mut checkpoint = pin!(tokio::time::sleep(CHECKPOINT_INTERVAL));
        let mut may_checkpoint = false;
        loop {
            let piece = tokio::select! {
                biased;
                () = &mut superseded => return Code::ChunkSuperseded.fail("a later request has taken over the upload"),
                () = &mut checkpoint, if may_checkpoint => return Ok(Pause::Checkpoint),
                piece = transfer.body.try_next() => piece,
            };
            let piece = match piece {
                Ok(Some(piece)) => piece,
                Ok(None) => return Ok(Pause::End(Ok(()))),
                Err(error) => return Ok(Pause::End(Err(error))),
            };

            let end = transfer.position + piece.len() as u64;
            match length {
                Some(length) if end > length => return too_long(length),
                None if transfer.end.is_none() => {
                    self.uploads.let_grow(writer.caller, writer.transaction, writer.session.plan.file, end).await?;
                }
                _ => {}
            }
            if let Some(verifier) = transfer.verifier.take() {
                transfer.verifier = Some(verifier.update(piece.clone()).await?);
            }
            chunk.write(piece).await?;
            transfer.position = end;
            may_checkpoint = transfer.verifier.is_none();
        }
    }

    async fn commit(&self, writer: &Writer<'_>, length: u64) -> Result<Step> {
        let Writer { caller, transaction, session, .. } = *writer;
        let plan = &session.plan;
        let body: Arc<dyn CommitBody> =
            Arc::new(Metadata::parse(&plan.metadata)?.commit(plan.file, length, self.vault)?);
        match self.commits.commit_in_any_phase(caller, transaction.id, &body).await {
            Ok(Outcome::Refused(reply)) => Ok(Step::Refused(reply)),
            Ok(_) => Ok(Step::Reached(UploadStanding::committed(transaction.id, plan.clone(), length))),
            Err(error) => {
                // Any other refusal may be lifted, and the bytes then need not be sent again.
                if error.code == Code::FileInfected {
                    _ = self.commits.rollback(caller, transaction.id).await;
                }
                Err(error)
            }
        }
    }
}

/// Fails unless the upload stands at `offset`. A complete one also stands a byte before its end, as it has told.
fn require_offset(transaction: &Transaction, session: &Session, offset: u64) -> Result<()> {
    // What has become of it is found out under the writer's lock.
    if transaction.phase().is_none() {
        return Ok(());
    }
    let received = received_bytes(transaction, session);
    let is_complete = transaction.kind != Kind::Part && *session.length.lock() == Some(received);
    if offset == received || (is_complete && Some(offset) == received.checked_sub(1)) {
        return Ok(());
    }
    wrong_offset(offset)
}

/// The usual advice on other bytes is to use a new file id, which is not this client's to choose.
fn in_words_of_an_upload(error: Error) -> Error {
    if error.code != Code::ChunkConflict {
        return error;
    }
    Code::ChunkConflict.because("the body differs from bytes that the upload has already; create a new upload")
}

fn require_not_joined(plan: &Plan) -> Result<()> {
    if plan.parts.is_some() {
        return Code::Forbidden.fail("an upload that is made of parts takes no bytes of its own");
    }
    Ok(())
}

fn wrong_offset<T>(offset: u64) -> Result<T> {
    Code::OffsetMismatch
        .fail(format!("the upload does not stand at Upload-Offset {offset}; a HEAD tells where it does"))
}

fn require_same_length(known: Option<u64>, declared: Option<u64>) -> Result<()> {
    match (known, declared) {
        (Some(known), Some(declared)) if known != declared => {
            Code::SizeMismatch.fail(format!("the upload's length is {known}, and cannot become {declared}"))
        }
        _ => Ok(()),
    }
}

fn too_long<T>(length: u64) -> Result<T> {
    Code::BodyTooLarge.fail(format!("the body goes beyond the upload's length, {length}"))
}

/// Answers a client that was told of a missing last byte, and has sent it after the commit has landed.
async fn repeat_of_last_byte(standing: UploadStanding, append: Append) -> Result<Step> {
    require_not_joined(&standing.plan)?;
    let length = standing.offset;
    require_same_length(Some(length), append.length)?;
    if !(length.saturating_sub(1)..=length).contains(&append.offset) {
        return wrong_offset(append.offset);
    }
    if append.body_bytes.is_some_and(|bytes| bytes > length - append.offset) {
        return too_long(length);
    }
    discard_last_byte(append.body).await?;
    Ok(Step::Reached(standing))
}

/// Reads a body that can only repeat the last byte of a file which the store has.
async fn discard_last_byte(mut body: Bytestream) -> Result<()> {
    let mut count = 0;
    while let Some(piece) = body.try_next().await? {
        count += piece.len();
        if count > 1 {
            return Code::BodyTooLarge.fail("the body goes beyond the upload's length");
        }
    }
    Ok(())
}
