//! The calls on single objects and the listings, which a folder and a bucket each make in their own way.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use chunkvault_base::{BlobId, FileId};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::encoding;
use super::keys::{self, BlobName};
use crate::{Error, Result, cached};

/// A longer object cannot be one of the store's records.
const MAX_RECORD_BYTES: u64 = 1 << 20;

/// A blob as a listing shows it.
#[derive(Debug, Clone)]
pub struct ListedBlob {
    pub id: FileId,
    pub blob: BlobId,
    pub size: u64,
    /// When it was written, by the clock of the store's machine.
    pub modified_unix: u64,
}

impl ListedBlob {
    /// Describes a blob by what object_store says of it.
    pub(super) fn from_object(name: BlobName, object: &ObjectMeta) -> Self {
        let modified_unix = object.last_modified.timestamp().try_into().unwrap_or(0);
        Self { id: name.id, blob: name.blob, size: object.size, modified_unix }
    }
}

/// An object that is open as a file.
pub(super) struct OpenObject {
    pub file: File,
    pub path: PathBuf,
    pub size: u64,
}

/// How a single try to delete an object has ended.
#[derive(PartialEq, Eq)]
pub(super) enum Deletion {
    Done,
    /// The call has failed in a way that is worth another try. It may have landed all the same.
    Uncertain,
}

/// The objects of one store. Every write and delete is durable when it returns.
#[async_trait]
pub(super) trait Objects: Send + Sync {
    /// Returns the client that reads go through. Writes must go through this trait's own functions.
    fn reader(&self) -> &Arc<dyn ObjectStore>;

    /// Opens an object as a file, if it exists and that needs no wait. Otherwise it has to be asked for through
    /// [`Self::reader`].
    fn open_at_once(&self, _path: &Path) -> Option<OpenObject> {
        None
    }

    /// Makes a store without an identity count as gone from now on. Until this is called, it may be a new store.
    fn expect_identity(&mut self);

    /// Fails if the store is expected to have an identity, and has none or is out of reach.
    async fn require_present(&self) -> Result<()>;

    /// Returns how much more fits, if the store has such a limit.
    async fn free_bytes(&self) -> Result<Option<u64>>;

    /// Writes a small object, in place of any that has the path.
    async fn put(&self, path: &Path, bytes: Vec<u8>) -> Result<()>;

    /// Writes a small object, unless the path is taken. Returns whether it has.
    async fn create(&self, path: &Path, bytes: Vec<u8>) -> Result<bool>;

    /// Deletes an object, which need not exist.
    async fn delete(&self, path: &Path) -> Result<()>;

    /// Tries once to delete an object whose name another node may take at once, so that the caller can look again
    /// before each further try. `first_try` is when the caller began, and bounds how long it is told to go on.
    async fn delete_once(&self, path: &Path, first_try: Instant) -> Result<Deletion>;

    /// Returns the names of the objects directly in a folder that begin with `start`.
    async fn names_in(&self, folder: &Path, start: &str) -> Result<Vec<String>>;

    /// Returns the names of all objects directly in a folder that has so much below it that a bucket must not list
    /// that too.
    async fn names_beside_folders(&self, folder: &Path) -> Result<Vec<String>>;

    /// Returns the names of the folders directly in a folder, in any order.
    async fn folders_in(&self, folder: &Path) -> Result<Vec<String>>;

    /// Returns the blobs directly in a shard's folder.
    async fn blobs_in(&self, folder: &Path) -> Result<Vec<ListedBlob>>;
}

/// The reads, which are the same for both kinds of store. They say that an object is missing only if the store as a
/// whole is there.
impl dyn Objects {
    /// Returns an object's size and time.
    pub async fn head(&self, path: &Path) -> Result<Option<ObjectMeta>> {
        match self.reader().head(path).await {
            Ok(object) => Ok(Some(object)),
            Err(error) => self.require_only_missing(error).await.map(|()| None),
        }
    }

    /// Reads a small object.
    pub async fn get(&self, path: &Path) -> Result<Option<Bytes>> {
        if let Some(bytes) = self.get_at_once(path) {
            return Ok(Some(bytes));
        }
        match self.reader().get(path).await {
            Ok(found) if found.meta.size > MAX_RECORD_BYTES => Err(Error::Damaged(format!("{path} is too long"))),
            Ok(found) => Ok(Some(found.bytes().await?)),
            Err(error) => self.require_only_missing(error).await.map(|()| None),
        }
    }

    fn get_at_once(&self, path: &Path) -> Option<Bytes> {
        let object = self.open_at_once(path).filter(|object| object.size <= MAX_RECORD_BYTES)?;
        let mut bytes = vec![0; object.size as usize];
        cached::read_exact_at(&object.file, &mut bytes, 0).then(|| bytes.into())
    }

    /// Reads and parses a record.
    pub async fn record<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>> {
        match self.get(path).await? {
            Some(text) => encoding::decode(path, &text).map(Some),
            None => Ok(None),
        }
    }

    /// Fails, unless the error of a read means no more than that this one object is not there.
    async fn require_only_missing(&self, error: object_store::Error) -> Result<()> {
        match error {
            object_store::Error::NotFound { .. } => self.require_present().await,
            other => Err(other.into()),
        }
    }
}

/// Makes the error for a store whose identity has gone.
pub(super) fn identity_lost(place: &str) -> Error {
    Error::Outage(format!("{place} has lost {}; is a mount missing?", keys::identity()))
}
