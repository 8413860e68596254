//! Sending blobs to a bucket. A large file's parts are sent while its chunks still arrive, so that the commit has
//! little left to do.

use std::collections::HashMap;
use std::sync::Arc;

use chunkvault_base::BlobId;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::multipart::PartId;
use object_store::path::Path;
use object_store::{MultipartUpload, ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::clients::Uploader;
use super::objects::{PUT_ATTEMPTS, not_kept};
use super::parts::{PartMemory, is_single_part, part_ranges};
use super::progress::{Progress, ReadyPart};
use crate::journal::{Batch, Journal, Survives};
use crate::staging::StagedFile;
use crate::store::calls::CALLS_AT_ONCE;
use crate::store::{Claim, NewFile};
use crate::{Error, IoContext, Result, blocking, failpoint};

/// How many parts of one blob are in flight.
const PARTS_AT_ONCE: usize = 6;
/// What the journal's keys of [`OpenUpload`] records begin with.
const OPEN_UPLOAD_PREFIX: &str = "multipart/";

/// The journal's record of a multipart upload, by which one that a crash has cut short is aborted afterwards.
#[derive(Serialize, Deserialize)]
struct OpenUpload {
    blob: BlobId,
    path: String,
    upload: String,
}

fn open_upload_key(upload: &str) -> String {
    format!("{OPEN_UPLOAD_PREFIX}{upload}")
}

/// A staged file, and the blob that it is to become.
struct Transfer {
    blob: BlobId,
    path: Path,
    staged: Arc<StagedFile>,
}

impl Transfer {
    fn new(claim: &Claim, staged: &Arc<StagedFile>) -> Self {
        Self { blob: claim.blob, path: claim.blob_path(), staged: staged.clone() }
    }
}

/// A part that the bucket has taken.
struct SentPart {
    index: usize,
    id: PartId,
}

/// It is locked for as long as parts of the file are being sent.
type SharedProgress = Arc<tokio::sync::Mutex<Progress>>;

/// Turns staged files into blobs in a bucket.
pub struct BucketPublisher {
    client: Arc<dyn ObjectStore>,
    /// This is `None` for a store that takes parts only in order, and so only at the commit.
    uploader: Option<Arc<dyn Uploader>>,
    journal: Journal,
    part_memory: PartMemory,
    progress_by_blob: Mutex<HashMap<BlobId, SharedProgress>>,
}

impl BucketPublisher {
    /// Makes a publisher that has sent nothing yet.
    pub fn new(client: Arc<dyn ObjectStore>, uploader: Option<Arc<dyn Uploader>>, journal: Journal) -> Self {
        Self { client, uploader, journal, part_memory: PartMemory::default(), progress_by_blob: Mutex::default() }
    }

    /// Starts to send the parts that are whole, unless that is under way. A failure only leaves more for the commit.
    pub fn send_early(self: &Arc<Self>, claim: &Claim, staged: &Arc<StagedFile>) {
        let Some(uploader) = self.uploader.clone() else { return };
        if is_single_part(staged.size()) {
            return;
        }
        let Ok(mut progress) = self.progress_of(claim.blob).try_lock_owned() else { return };

        let publisher = self.clone();
        let transfer = Transfer::new(claim, staged);
        tokio::spawn(async move {
            if let Err(error) = publisher.send_ready_parts(&*uploader, &transfer, &mut progress).await {
                tracing::debug!(%error, "a part waits for the commit");
            }
        });
    }

    /// Returns once the bucket has all of the files' blobs. After a failure, the next call goes on from what has
    /// arrived.
    pub async fn place(&self, files: &[NewFile]) -> Result<()> {
        let transfers = files.iter().map(|file| Transfer::new(&file.manifest.claim(), &file.staged));
        let sends: Vec<_> = transfers.map(|transfer| self.send(transfer)).collect();
        // The first failure drops the other sends. That is harmless: a blob without a manifest is never read.
        let sent = stream::iter(sends).buffer_unordered(CALLS_AT_ONCE).try_collect().await;

        // If a write to staging has failed, other bytes may have been read and sent. That error goes first.
        let staged_files: Vec<_> = files.iter().map(|file| file.staged.clone()).collect();
        blocking(move || check_all_writes(&staged_files)).await?;
        sent
    }

    /// Forgets a blob's progress. Whatever upload it still has open is left to [`Self::abort_abandoned`].
    pub fn forget_progress(&self, blob: BlobId) {
        self.progress_by_blob.lock().remove(&blob);
    }

    /// Aborts the multipart uploads in the journal that no blob is using.
    pub async fn abort_abandoned(&self) -> Result<()> {
        let Some(uploader) = &self.uploader else { return Ok(()) };
        let open_uploads = self.journal.scan(OPEN_UPLOAD_PREFIX.into()).all::<OpenUpload>().await?;
        for (key, open) in open_uploads {
            if self.may_be_in_use(&open) {
                continue;
            }
            let path = Path::parse(&open.path).map_err(object_store::Error::from)?;
            match uploader.abort_multipart(&path, &open.upload).await {
                Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
                // Some servers answer 403 for an upload that they no longer know.
                Err(error @ object_store::Error::PermissionDenied { .. }) => {
                    tracing::warn!(%error, "cannot abort an upload");
                }
                Err(error) => return Err(error.into()),
            }
            self.journal.write(Batch::default().delete(key), Survives::Kill).await?;
        }
        Ok(())
    }

    /// Begins a multipart upload and aborts it, to see whether the bucket allows that.
    pub async fn probe_abort(&self, path: &Path) -> Result<()> {
        let Some(uploader) = &self.uploader else { return Ok(()) };
        let upload = uploader.create_multipart(path).await?;
        Ok(uploader.abort_multipart(path, &upload).await?)
    }

    fn progress_of(&self, blob: BlobId) -> SharedProgress {
        self.progress_by_blob.lock().entry(blob).or_default().clone()
    }

    fn may_be_in_use(&self, open: &OpenUpload) -> bool {
        let Some(progress) = self.progress_by_blob.lock().get(&open.blob).cloned() else { return false };
        match progress.try_lock() {
            Ok(progress) => progress.upload.as_ref() == Some(&open.upload),
            // Parts are being sent right now, perhaps to this upload.
            Err(_) => true,
        }
    }

    /// Returns once the whole blob is in the bucket. It begins again, a few times, if the bucket loses bytes.
    async fn send(&self, transfer: Transfer) -> Result<()> {
        let progress = self.progress_of(transfer.blob);
        let mut progress = progress.lock().await;
        if progress.is_placed {
            // An earlier call has placed it, and anything may have happened to it since.
            progress.is_placed = self.is_whole(&transfer).await?;
        }

        let mut failure = not_kept(&transfer.path, transfer.staged.size());
        for _ in 0..PUT_ATTEMPTS {
            if progress.is_placed {
                break;
            }
            match self.send_once(&transfer, &mut progress).await {
                Ok(()) => {
                    // An answer of 200 does not prove that the bucket has kept every byte.
                    let is_placed = self.is_whole(&transfer).await?;
                    *progress = Progress::default();
                    progress.is_placed = is_placed;
                }
                Err(error) if progress.is_lost_after(&error) => {
                    *progress = Progress::default();
                    failure = error;
                }
                Err(error) => return Err(error),
            }
        }
        if progress.is_placed { Ok(()) } else { Err(failure) }
    }

    async fn send_once(&self, transfer: &Transfer, progress: &mut Progress) -> Result<()> {
        if is_single_part(transfer.staged.size()) {
            return self.send_in_one_put(transfer).await;
        }
        match &self.uploader {
            Some(uploader) => self.send_rest_and_join(&**uploader, transfer, progress).await,
            None => self.send_in_order(transfer).await,
        }
    }

    /// Returns whether the bucket has the blob at the staged file's size.
    async fn is_whole(&self, transfer: &Transfer) -> Result<bool> {
        match self.client.head(&transfer.path).await {
            Ok(object) => Ok(object.size == transfer.staged.size()),
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    async fn send_in_one_put(&self, Transfer { path, staged, .. }: &Transfer) -> Result<()> {
        let whole = self.part_memory.load(staged, 0..staged.size()).await?;
        let client: &dyn ObjectStore = match &self.uploader {
            Some(uploader) => &**uploader,
            None => &*self.client,
        };
        client.put(path, whole.payload).await.map_err(Error::from_write)?;
        Ok(())
    }

    /// Sends the parts that the upload still lacks, and has the bucket join them into the blob.
    async fn send_rest_and_join(
        &self,
        uploader: &dyn Uploader,
        transfer: &Transfer,
        progress: &mut Progress,
    ) -> Result<()> {
        self.send_ready_parts(uploader, transfer, progress).await?;
        let upload = match &progress.upload {
            Some(upload) if progress.has_all_parts(transfer.staged.size()) => upload,
            _ => return Err(Error::Missing(format!("a part of {}", transfer.path))),
        };

        let parts = progress.parts.values().cloned().collect();
        // The client repeats this call. If the first one has landed, some stores know no such upload the second time.
        if let Err(error) = uploader.complete_multipart(&transfer.path, upload, parts).await
            && !self.is_whole(transfer).await?
        {
            return Err(Error::from_write(error));
        }
        self.journal.write(Batch::default().delete(open_upload_key(upload)), Survives::Kill).await
    }

    /// Sends parts until none is ready. More may become ready while it works.
    async fn send_ready_parts(
        &self,
        uploader: &dyn Uploader,
        transfer: &Transfer,
        progress: &mut Progress,
    ) -> Result<()> {
        while !progress.is_placed {
            let ready = progress.ready_parts(&transfer.staged);
            if ready.is_empty() {
                break;
            }
            let upload = self.open_upload(uploader, transfer, progress).await?;

            let sends = stream::iter(ready).map(|part| self.send_part(uploader, transfer, &upload, part));
            let mut sent = sends.buffer_unordered(PARTS_AT_ONCE);
            while let Some(SentPart { index, id }) = sent.try_next().await? {
                progress.parts.insert(index, id);
            }
        }
        Ok(())
    }

    /// Returns the id of the blob's multipart upload. If it has none, one is begun and noted in the journal.
    async fn open_upload(
        &self,
        uploader: &dyn Uploader,
        transfer: &Transfer,
        progress: &mut Progress,
    ) -> Result<String> {
        if let Some(upload) = &progress.upload {
            return Ok(upload.clone());
        }
        let upload = uploader.create_multipart(&transfer.path).await.map_err(Error::from_write)?;
        progress.upload = Some(upload.clone());

        let record = OpenUpload { blob: transfer.blob, path: transfer.path.to_string(), upload };
        let batch = Batch::default().put(open_upload_key(&record.upload), &record);
        self.journal.write(batch, Survives::PowerCut).await?;
        Ok(record.upload)
    }

    async fn send_part(
        &self,
        uploader: &dyn Uploader,
        transfer: &Transfer,
        upload: &object_store::MultipartId,
        ReadyPart { index, range }: ReadyPart,
    ) -> Result<SentPart> {
        let part = self.part_memory.load(&transfer.staged, range).await?;
        let id = uploader.put_part(&transfer.path, upload, index, part.payload).await.map_err(Error::from_write)?;
        failpoint("store.part").doing("send a part of", transfer.staged.path())?;
        Ok(SentPart { index, id })
    }

    /// Sends all parts, one after the other, through an upload that is aborted if any of that fails.
    async fn send_in_order(&self, transfer: &Transfer) -> Result<()> {
        let mut upload = self.client.put_multipart(&transfer.path).await?;
        let sent = self.fill_and_complete(&mut *upload, &transfer.staged).await;
        if sent.is_err() {
            _ = upload.abort().await;
        }
        sent
    }

    async fn fill_and_complete(&self, upload: &mut dyn MultipartUpload, staged: &Arc<StagedFile>) -> Result<()> {
        for range in part_ranges(staged.size()) {
            let part = self.part_memory.load(staged, range).await?;
            upload.put_part(part.payload).await?;
        }
        upload.complete().await?;
        Ok(())
    }
}

fn check_all_writes(staged_files: &[Arc<StagedFile>]) -> Result<()> {
    for staged in staged_files {
        staged.check_writes()?;
    }
    Ok(())
}
