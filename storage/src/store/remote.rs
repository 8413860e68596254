//! Publishing to a bucket. Parts are cut from the staging file while chunks still arrive.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::BlobId;
use futures_util::{StreamExt, TryStreamExt, stream};
use memmap2::MmapMut;
use object_store::multipart::PartId;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutPayload};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::objects::{PUT_ATTEMPTS, not_kept};
use super::{Claim, Uploader, keys};
use crate::journal::{Batch, Journal, Survives};
use crate::staging::StagedFile;
use crate::{Error, IoContext, Result, blocking, failpoint};

const MIB: u64 = 1 << 20;
/// S3 takes at most 10,000 parts of at least 5 MiB, and R2 wants them equal.
const MIN_PART_BYTES: u64 = 8 * MIB;
const MAX_PARTS: u64 = 10_000;
/// Shared by all uploads. A single larger part takes all of it.
const PART_MEMORY_BYTES: u64 = 64 * MIB;
const PARTS_AT_ONCE: usize = 6;
const OPEN_UPLOADS: &str = "multipart/";

fn part_ranges(size: u64) -> impl Iterator<Item = Range<u64>> {
    let part_bytes = size.div_ceil(MAX_PARTS).next_multiple_of(MIB).max(MIN_PART_BYTES);
    (0..size.div_ceil(part_bytes)).map(move |index| index * part_bytes..size.min((index + 1) * part_bytes))
}

/// Journalled, so that an upload that a crash cut short is aborted afterwards.
#[derive(Serialize, Deserialize)]
struct OpenUpload {
    blob: BlobId,
    path: String,
    upload: String,
}

#[derive(Default)]
struct Progress {
    upload: Option<String>,
    parts: BTreeMap<usize, PartId>,
    /// Whether the last try ended in a 403.
    was_denied: bool,
    /// The bucket has the whole blob, at the right size.
    is_placed: bool,
}

/// What S3 and Azure say when the parts that they have cannot be joined.
const UNUSABLE_PARTS: [&str; 3] = ["InvalidPart", "EntityTooSmall", "InvalidBlockList"];

impl Progress {
    /// Whether this error means that the upload's parts are gone, so that it has to begin again.
    fn is_lost_by(&mut self, error: &Error) -> bool {
        let Error::Store(cause) = error else { return false };
        let is_denied = matches!(**cause, object_store::Error::PermissionDenied { .. });
        // Some servers answer 403 for an upload that they do not know. So do all for credentials that have run out.
        let is_denied_again = std::mem::replace(&mut self.was_denied, is_denied) && is_denied;
        let text = cause.to_string();
        let is_lost = error.is_write_to_nothing() || UNUSABLE_PARTS.iter().any(|code| text.contains(code));
        self.upload.is_some() && (is_lost || is_denied_again)
    }
}

/// Locked for as long as parts of the file are being sent.
type SharedProgress = Arc<tokio::sync::Mutex<Progress>>;

pub(super) struct RemoteStore {
    objects: Arc<dyn ObjectStore>,
    /// Absent for a store that takes parts only in order, and so only at commit.
    parts: Option<Arc<dyn Uploader>>,
    journal: Journal,
    part_memory: Semaphore,
    uploads: Mutex<HashMap<BlobId, SharedProgress>>,
}

impl RemoteStore {
    pub fn new(objects: Arc<dyn ObjectStore>, parts: Option<Arc<dyn Uploader>>, journal: Journal) -> Self {
        let part_memory = Semaphore::new(PART_MEMORY_BYTES as usize);
        Self { objects, parts, journal, part_memory, uploads: Mutex::default() }
    }

    async fn read(&self, staged: &Arc<StagedFile>, range: Range<u64>) -> Result<(PutPayload, SemaphorePermit<'_>)> {
        let length = range.end - range.start;
        let permit = self.part_memory.acquire_many(length.min(PART_MEMORY_BYTES) as u32).await;
        let staged = staged.clone();
        let bytes = blocking(move || {
            // Mapped, because malloc would keep a freed part for each thread that has ever read one.
            let mut bytes = MmapMut::map_anon(length as usize).doing("find memory for a part of", staged.path())?;
            let read = File::open(staged.path()).and_then(|file| file.read_exact_at(&mut bytes, range.start));
            read.map(|()| bytes).doing("read", staged.path())
        });
        Ok((Bytes::from_owner(bytes.await?).into(), permit.map_err(|_| Error::Stopped)?))
    }

    /// Starts on the parts that are whole. A failure only leaves more for the commit to do.
    pub fn send_early(self: &Arc<Self>, claim: &Claim, staged: &Arc<StagedFile>) {
        let Some(parts) = self.parts.clone().filter(|_| staged.size() > MIN_PART_BYTES) else { return };
        let progress = self.uploads.lock().entry(claim.blob).or_default().clone();
        let Ok(mut progress) = progress.try_lock_owned() else { return };
        let (store, claim, staged) = (self.clone(), claim.clone(), staged.clone());
        tokio::spawn(async move {
            if let Err(error) = store.send_parts(&*parts, &claim, &staged, &mut progress).await {
                tracing::debug!(%error, "a part waits for the commit");
            }
        });
    }

    async fn send_parts(
        &self,
        parts: &dyn Uploader,
        claim: &Claim,
        staged: &Arc<StagedFile>,
        progress: &mut Progress,
    ) -> Result<()> {
        let path = &keys::blob(&claim.key, claim.blob);
        while !progress.is_placed {
            let unsent =
                part_ranges(staged.size()).enumerate().filter(|(index, _)| !progress.parts.contains_key(index));
            let ready: Vec<_> = unsent.filter(|(_, range)| staged.covers(range)).collect();
            if ready.is_empty() {
                break;
            }
            let upload = match &progress.upload {
                Some(upload) => upload,
                None => {
                    let upload = progress.upload.insert(parts.create_multipart(path).await.map_err(Error::from_write)?);
                    let record = OpenUpload { blob: claim.blob, path: path.to_string(), upload: upload.clone() };
                    let batch = Batch::default().put(format!("{OPEN_UPLOADS}{upload}"), &record);
                    self.journal.write(batch, Survives::PowerCut).await?;
                    upload
                }
            };
            let send = |(index, range)| async move {
                let (payload, _memory) = self.read(staged, range).await?;
                let part = parts.put_part(path, upload, index, payload).await.map_err(Error::from_write)?;
                failpoint("store.part").doing("send a part of", staged.path())?;
                Ok::<_, Error>((index, part))
            };
            let mut sent = stream::iter(ready).map(send).buffer_unordered(PARTS_AT_ONCE);
            while let Some((index, part)) = sent.try_next().await? {
                progress.parts.insert(index, part);
            }
        }
        Ok(())
    }

    /// Returns once the whole blob is in the bucket. After a failure, the next call goes on from what has arrived.
    pub async fn send(&self, claim: &Claim, staged: &Arc<StagedFile>) -> Result<()> {
        let path = &keys::blob(&claim.key, claim.blob);
        let progress = self.uploads.lock().entry(claim.blob).or_default().clone();
        let mut progress = progress.lock().await;
        // An earlier call has placed it, and anything may have happened to it since.
        progress.is_placed = progress.is_placed && self.is_whole(path, staged).await?;
        let mut failure = not_kept(path, staged.size());
        for _ in 0..PUT_ATTEMPTS {
            if progress.is_placed {
                break;
            }
            let sent = match &self.parts {
                _ if staged.size() <= MIN_PART_BYTES => self.send_whole(path, staged).await,
                Some(parts) => self.send_in_parts(&**parts, claim, staged, &mut progress).await,
                None => self.send_in_order(path, staged).await,
            };
            match sent {
                // An answer of 200 does not prove that the bucket has kept every byte.
                Ok(()) => *progress = Progress { is_placed: self.is_whole(path, staged).await?, ..Progress::default() },
                Err(error) if progress.is_lost_by(&error) => {
                    *progress = Progress::default();
                    failure = error;
                }
                Err(error) => return Err(error),
            }
        }
        if progress.is_placed { Ok(()) } else { Err(failure) }
    }

    async fn is_whole(&self, path: &Path, staged: &StagedFile) -> Result<bool> {
        match self.objects.head(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            other => Ok(other?.size == staged.size()),
        }
    }

    async fn send_whole(&self, path: &Path, staged: &Arc<StagedFile>) -> Result<()> {
        let (payload, _memory) = self.read(staged, 0..staged.size()).await?;
        let client = self.parts.as_deref().map_or(&*self.objects, |uploader| uploader);
        client.put(path, payload).await.map(drop).map_err(Error::from_write)
    }

    async fn send_in_parts(
        &self,
        parts: &dyn Uploader,
        claim: &Claim,
        staged: &Arc<StagedFile>,
        progress: &mut Progress,
    ) -> Result<()> {
        let path = &keys::blob(&claim.key, claim.blob);
        self.send_parts(parts, claim, staged, progress).await?;
        let has_all_parts = progress.parts.len() == part_ranges(staged.size()).count();
        let Some(upload) = progress.upload.clone().filter(|_| has_all_parts) else {
            return Err(Error::Missing(format!("a part of {path}")));
        };
        let completed = parts.complete_multipart(path, &upload, progress.parts.values().cloned().collect()).await;
        // The client repeats this call. If the first one has landed, some stores know no such upload the second time.
        if let Err(error) = completed
            && !self.is_whole(path, staged).await?
        {
            return Err(Error::from_write(error));
        }
        self.journal.write(Batch::default().delete(format!("{OPEN_UPLOADS}{upload}")), Survives::Kill).await
    }

    async fn send_in_order(&self, path: &Path, staged: &Arc<StagedFile>) -> Result<()> {
        let mut upload = self.objects.put_multipart(path).await?;
        let sent = async {
            for range in part_ranges(staged.size()) {
                let (payload, _memory) = self.read(staged, range).await?;
                upload.put_part(payload).await?;
            }
            upload.complete().await?;
            Ok(())
        };
        let sent = sent.await;
        if sent.is_err() {
            _ = upload.abort().await;
        }
        sent
    }

    /// Begins a multipart upload and aborts it, to see whether the bucket allows that.
    pub async fn try_abort(&self, path: &Path) -> Result<()> {
        let Some(parts) = &self.parts else { return Ok(()) };
        let upload = parts.create_multipart(path).await?;
        Ok(parts.abort_multipart(path, &upload).await?)
    }

    /// Whatever upload the blob still has open is left to [`Self::abort_abandoned`].
    pub fn forget(&self, blob: BlobId) {
        self.uploads.lock().remove(&blob);
    }

    pub async fn abort_abandoned(&self) -> Result<()> {
        let Some(parts) = &self.parts else { return Ok(()) };
        for (key, open) in self.journal.scan(OPEN_UPLOADS.into()).all::<OpenUpload>().await? {
            let progress = self.uploads.lock().get(&open.blob).cloned();
            let is_this =
                |progress: tokio::sync::MutexGuard<'_, Progress>| progress.upload.as_ref() == Some(&open.upload);
            if progress.is_some_and(|progress| progress.try_lock().map_or(true, is_this)) {
                continue;
            }
            let path = Path::parse(&open.path).map_err(object_store::Error::from)?;
            match parts.abort_multipart(&path, &open.upload).await {
                Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
                // Some servers answer 403 for an upload that they no longer know.
                Err(error @ object_store::Error::PermissionDenied { .. }) => {
                    tracing::warn!(%error, "cannot abort an upload")
                }
                Err(error) => return Err(error.into()),
            }
            self.journal.write(Batch::default().delete(key), Survives::Kill).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_equal_and_within_the_limits_of_s3() {
        for size in [MIN_PART_BYTES + 1, 80_000 * MIB + 1, 1 << 40] {
            let parts: Vec<_> = part_ranges(size).collect();
            assert!(parts.len() as u64 <= MAX_PARTS);
            assert_eq!(parts.last().unwrap().end, size);
            assert!(parts[0].end >= 5 * MIB);
            assert!(
                parts
                    .windows(2)
                    .all(|pair| pair[0].end == pair[1].start && pair[0].end - pair[0].start == parts[0].end)
            );
        }
    }
}
