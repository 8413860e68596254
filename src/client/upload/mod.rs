//! Uploading local files in one transaction, and going on where an earlier run stopped.

mod checkpoint;
mod local_file;

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::BytesMut;
use chunkvault_base::FileId;
use chunkvault_storage::blocking;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use self::checkpoint::Checkpoint;
pub use self::local_file::LocalFile;
use super::transaction::{NamedFile, Route, Transaction};
use super::{Client, ClientError, Result};

/// How often a commit is tried when the vault answers that it lacks bytes.
const COMMIT_ATTEMPTS: u32 = 3;

/// How an upload is made.
pub struct Options {
    pub chunk_bytes: u64,
    /// How many chunks are sent at one time.
    pub parallel: usize,
    /// Whether only the uploader and the admins may read the files until they are attached to an item.
    pub is_private: bool,
    /// The folder in which an unfinished upload keeps its checkpoint.
    pub state_dir: PathBuf,
}

/// The byte ranges that the vault lacks, for each file of the upload in turn.
type MissingRanges = Vec<Vec<Range<u64>>>;

/// Where a run begins: in which transaction, and with what left to send.
struct StartingPoint {
    checkpoint: Checkpoint,
    missing: MissingRanges,
}

impl Client {
    /// Uploads and commits the files, and returns their ids in the same order.
    ///
    /// `advance` is told the number of bytes each time that the vault has more of them.
    pub async fn upload(
        &self,
        files: &[LocalFile],
        options: &Options,
        advance: &(dyn Fn(u64) + Sync),
    ) -> Result<Vec<FileId>> {
        if options.is_private && !self.retrying(|| self.has_private_files()).await? {
            let message = "this item server has no private files, so nothing was uploaded; \
                           --private needs the built-in one of this version";
            return Err(ClientError::Other(message.into()));
        }

        let checkpoint_path = Checkpoint::path_for(&self.url, files, options);
        let StartingPoint { checkpoint, missing } = match self.resume_upload(&checkpoint_path, files).await? {
            Some(resumed) => resumed,
            None => self.begin_upload(&checkpoint_path, files).await?,
        };
        let transaction = self.transaction_of(&checkpoint);
        let ids = &checkpoint.ids;
        let named = files.iter().zip(ids).map(|(file, id)| file.named(*id, options.is_private)).collect();
        let upload =
            Upload { transaction: &transaction, files, ids, named, options, advance, spare_buffers: Mutex::default() };
        let outcome = upload.send_and_commit(missing).await;

        let is_over = match &outcome {
            Ok(()) => true,
            Err(error) if another_run_may_succeed(error) => false,
            Err(_) => transaction.rollback().await.is_ok(),
        };
        if is_over {
            _ = tokio::fs::remove_file(&checkpoint_path).await;
        }
        outcome?;
        Ok(checkpoint.ids)
    }

    /// Opens a transaction, chooses the files' ids, and notes both for a later run.
    async fn begin_upload(&self, checkpoint_path: &Path, files: &[LocalFile]) -> Result<StartingPoint> {
        let vault_url = self.default_vault_url().await?;
        let transaction = self.retrying(|| Transaction::begin(self, &vault_url, Route::OData)).await?.id;
        let ids = files.iter().map(|_| FileId(rand::random())).collect();

        let checkpoint = Checkpoint { vault_url, transaction, ids };
        if let Err(error) = checkpoint.save(checkpoint_path).await {
            let warning = format!("this upload cannot be resumed if it is interrupted: {error}");
            (self.on_retry)(&ClientError::Other(warning));
        }
        let missing = files.iter().map(LocalFile::all_bytes).collect();
        Ok(StartingPoint { checkpoint, missing })
    }

    /// Finds where an earlier run stopped. Returns none if there was none, or if the vault has forgotten it.
    async fn resume_upload(&self, checkpoint_path: &Path, files: &[LocalFile]) -> Result<Option<StartingPoint>> {
        let Some(checkpoint) = Checkpoint::load(checkpoint_path).await else { return Ok(None) };
        if checkpoint.ids.len() != files.len() {
            return Ok(None);
        }
        let transaction = self.transaction_of(&checkpoint);
        let asked = self.retrying(|| missing_ranges(&transaction, files, &checkpoint.ids)).await;
        match asked {
            Ok(missing) => Ok(Some(StartingPoint { checkpoint, missing })),
            Err(error) if error.status() == Some(404) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn transaction_of<'a>(&'a self, checkpoint: &'a Checkpoint) -> Transaction<'a> {
        Transaction {
            client: self,
            vault_url: &checkpoint.vault_url,
            route: Route::OData,
            id: checkpoint.transaction.clone(),
        }
    }
}

/// Tells whether the upload is worth keeping for a second run. After a plain refusal it would only be refused again.
fn another_run_may_succeed(error: &ClientError) -> bool {
    error.is_transient() || error.status().is_some_and(|status| status == 401 || status >= 500)
}

/// Tells whether a commit failed for want of bytes. A power cut at the vault may lose chunks that it had acknowledged.
fn has_lost_chunks(error: &ClientError) -> bool {
    matches!(error.code(), Some("file_incomplete" | "disk_failed"))
}

/// Asks the vault what it still lacks. A transaction that is no longer open takes no more bytes, and so lacks none.
async fn missing_ranges(transaction: &Transaction<'_>, files: &[LocalFile], ids: &[FileId]) -> Result<MissingRanges> {
    let progress = transaction.progress().await?;
    if progress.state != "open" {
        return Ok(vec![Vec::new(); files.len()]);
    }
    let reported: HashMap<_, _> = progress.files.iter().map(|file| (file.id, &file.missing)).collect();

    let mut missing = Vec::new();
    for (file, id) in files.iter().zip(ids) {
        // The vault's ranges include their last byte.
        let half_open = |&[first, last]: &[u64; 2]| first..file.size.min(last.saturating_add(1));
        match reported.get(id) {
            Some(ranges) => missing.push(ranges.iter().map(half_open).collect()),
            None => missing.push(file.all_bytes()),
        }
    }
    Ok(missing)
}

/// One run of an upload. `files`, `ids` and `named` are in the same order.
struct Upload<'a> {
    transaction: &'a Transaction<'a>,
    files: &'a [LocalFile],
    ids: &'a [FileId],
    named: Vec<NamedFile<'a>>,
    options: &'a Options,
    advance: &'a (dyn Fn(u64) + Sync),
    /// The memory of chunks that have been sent. Fresh memory would cost more than reading the file does.
    spare_buffers: Mutex<Vec<BytesMut>>,
}

/// The bytes that one request is to carry.
struct PlannedChunk {
    file_index: usize,
    range: Range<u64>,
}

impl Upload<'_> {
    async fn send_and_commit(&self, mut missing: MissingRanges) -> Result<()> {
        let client = self.transaction.client;
        let total_bytes: u64 = self.files.iter().map(|file| file.size).sum();
        let missing_bytes: u64 = missing.iter().flatten().map(|range| range.end.saturating_sub(range.start)).sum();
        (self.advance)(total_bytes.saturating_sub(missing_bytes));

        let mut attempt = 1;
        loop {
            self.send_ranges(&missing).await?;
            self.refuse_changed_files().await?;
            match client.retrying(|| self.transaction.commit(&self.named)).await {
                Err(error) if has_lost_chunks(&error) && attempt < COMMIT_ATTEMPTS => attempt += 1,
                outcome => return outcome,
            }
            missing = client.retrying(|| missing_ranges(self.transaction, self.files, self.ids)).await?;
        }
    }

    async fn send_ranges(&self, missing: &MissingRanges) -> Result<()> {
        // The chunks are planned as they are needed, since a large file with small chunks has very many.
        let chunks = missing.iter().enumerate().flat_map(|(file_index, ranges)| self.plan_chunks(file_index, ranges));
        let sends = stream::iter(chunks).map(|chunk| self.send_chunk(chunk));
        sends.buffer_unordered(self.options.parallel).try_collect().await
    }

    fn plan_chunks(&self, file_index: usize, ranges: &[Range<u64>]) -> impl Iterator<Item = PlannedChunk> {
        let chunk_bytes = self.options.chunk_bytes;
        ranges.iter().flat_map(move |range| {
            let starts = range.clone().step_by(chunk_bytes as usize);
            starts.map(move |start| PlannedChunk { file_index, range: start..range.end.min(start + chunk_bytes) })
        })
    }

    async fn send_chunk(&self, planned: PlannedChunk) -> Result<()> {
        let offset = planned.range.start;
        let named = &self.named[planned.file_index];
        let buffer = self.spare_buffers.lock().pop().unwrap_or_default();
        let chunk = self.files[planned.file_index].read_chunk(planned.range, buffer).await?;

        let send = || self.transaction.send_chunk(named, offset, chunk.bytes.clone(), Some(chunk.xxh32));
        self.transaction.client.retrying(send).await?;
        (self.advance)(chunk.bytes.len() as u64);
        self.spare_buffers.lock().extend(chunk.bytes.try_into_mut().ok());
        Ok(())
    }

    /// Fails if a file has changed since the upload began, because the vault may then hold a mix of two versions.
    async fn refuse_changed_files(&self) -> Result<()> {
        let files = self.files.to_vec();
        let changed = blocking(move || Ok(files.into_iter().find(|file| !file.is_unchanged()))).await?;
        let Some(changed) = changed else { return Ok(()) };
        let path = changed.path.display();
        Err(ClientError::Other(format!("{path} changed during the upload; nothing was committed")))
    }
}
