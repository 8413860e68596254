//! Reading, writing and deleting one small object, in a folder or a bucket.

use std::time::Duration;

use bytes::Bytes;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt, PutMode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Backend, Location, Store, folder, keys, records};
use crate::{Error, IoContext, Result, blocking, durable};

const MAX_RECORD_BYTES: u64 = 1 << 20;
/// How often an object is put before a bucket that keeps too few of its bytes counts as down.
pub(super) const PUT_ATTEMPTS: usize = 3;
const PAUSE_BETWEEN_DELETES: Duration = Duration::from_millis(250);

fn gone(place: impl std::fmt::Display) -> Error {
    Error::Outage(format!("{place} has lost {}; is a mount missing?", keys::identity()))
}

/// Fails if the folder is an empty mount point. Blocks.
pub(super) fn require_mounted(root: &std::path::Path) -> Result<()> {
    match root.join(keys::identity().as_ref()).try_exists() {
        Ok(true) => Ok(()),
        Ok(false) => Err(gone(format!("the store {}", root.display()))),
        Err(error) => Err(Error::Outage(format!("cannot reach the store {}: {error}", root.display()))),
    }
}

/// The error for a put that the bucket has acknowledged and not kept.
pub(super) fn not_kept(path: &Path, size: u64) -> Error {
    Error::Outage(format!("the store acknowledged {path}, but has not kept its {size} bytes"))
}

impl Store {
    /// Fails if the store as a whole is gone. An unmounted folder and a deleted bucket answer "not found" to
    /// everything, so that answer is believed only after this.
    pub async fn require_present(&self) -> Result<()> {
        match (&self.backend, self.location.clone()) {
            // It may be a new store.
            (Backend::Unattached, _) => Ok(()),
            (_, Location::Folder(root)) => blocking(move || require_mounted(&root)).await,
            (_, Location::Bucket { .. }) => match self.objects.head(&keys::identity()).await {
                Err(object_store::Error::NotFound { .. }) => Err(gone("the bucket")),
                other => Ok(other.map(drop)?),
            },
        }
    }

    /// Runs `work` on the object's file, but never in an empty mount point.
    pub(super) async fn in_folder<T: Send + 'static>(
        &self,
        root: &std::path::Path,
        path: &Path,
        work: impl FnOnce(&std::path::Path) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let is_attached = !matches!(self.backend, Backend::Unattached);
        let (file, root) = (root.join(path.as_ref()), root.to_owned());
        blocking(move || {
            if is_attached {
                require_mounted(&root)?;
            }
            work(&file)
        })
        .await
    }

    pub(super) async fn head(&self, path: &Path) -> Result<Option<ObjectMeta>> {
        match self.objects.head(path).await {
            Err(object_store::Error::NotFound { .. }) => self.require_present().await.map(|()| None),
            other => Ok(Some(other?)),
        }
    }

    async fn get_bytes(&self, path: &Path) -> Result<Option<Bytes>> {
        match self.objects.get(path).await {
            Ok(found) if found.meta.size > MAX_RECORD_BYTES => Err(Error::Damaged(format!("{path} is too long"))),
            Ok(found) => Ok(Some(found.bytes().await?)),
            Err(object_store::Error::NotFound { .. }) => self.require_present().await.map(|()| None),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn record<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>> {
        self.get_bytes(path).await?.map(|bytes| records::decode(path, &bytes)).transpose()
    }

    pub(super) async fn put_record(&self, path: &Path, record: &impl Serialize) -> Result<()> {
        self.put_bytes(path, records::encode(record)?).await
    }

    /// A bucket's 200 is believed only once the object reads back.
    pub(super) async fn put_bytes(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        if let Location::Folder(root) = &self.location {
            return self.in_folder(root, path, move |file| folder::put(file, &bytes)).await;
        }
        let size = bytes.len() as u64;
        for _ in 0..PUT_ATTEMPTS {
            self.objects.put(path, bytes.clone().into()).await.map_err(Error::from_write)?;
            if self.get_bytes(path).await?.is_some_and(|stored| stored == bytes) {
                return Ok(());
            }
        }
        Err(not_kept(path, size))
    }

    /// False when the path is taken.
    pub(super) async fn create(&self, path: &Path, bytes: Vec<u8>) -> Result<bool> {
        if let Location::Folder(root) = &self.location {
            return self.in_folder(root, path, move |file| folder::create(file, &bytes)).await;
        }
        let size = bytes.len() as u64;
        match self.objects.put_opts(path, bytes.clone().into(), PutMode::Create.into()).await {
            Ok(_) => match self.get_bytes(path).await? {
                Some(stored) if stored == bytes => Ok(true),
                // The name is ours by now, so it may be written over.
                Some(_) => self.put_bytes(path, bytes).await.map(|()| true),
                None => Err(not_kept(path, size)),
            },
            // S3 says the same of a put that only met another one in flight, which may yet fail.
            Err(error @ object_store::Error::AlreadyExists { .. }) => {
                self.objects.head(path).await.map(|_| false).map_err(|_| error.into())
            }
            Err(error) => Err(Error::from_write(error)),
        }
    }

    pub(super) async fn delete(&self, path: &Path) -> Result<()> {
        if let Location::Folder(root) = &self.location {
            let delete = |file: &std::path::Path| match file.try_exists().doing("inspect", file)? {
                true => durable::remove(file).and_then(|()| durable::sync_dir(&folder::parent(file))),
                false => Ok(()),
            };
            return self.in_folder(root, path, delete).await;
        }
        match self.objects.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Deletes an object whose name another node may take at once. A delete that failed may have landed, so
    /// `is_ours` is asked again before each try.
    pub(super) async fn delete_while<Asked: Future<Output = Result<bool>>>(
        &self,
        path: &Path,
        is_ours: impl Fn() -> Asked,
    ) -> Result<()> {
        let started = tokio::time::Instant::now();
        while is_ours().await? {
            let Location::Bucket { cloud: Some(cloud), .. } = &self.location else { return self.delete(path).await };
            match cloud.single_try.delete(path).await {
                Ok(()) | Err(object_store::Error::NotFound { .. }) => break,
                Err(object_store::Error::Generic { .. }) if started.elapsed() < cloud.retry_time => {
                    tokio::time::sleep(PAUSE_BETWEEN_DELETES).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
