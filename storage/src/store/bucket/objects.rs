//! The objects of a store that is a bucket.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use tokio::time::Instant;

use super::clients::CloudClients;
use crate::store::keys::{self, BlobName};
use crate::store::objects::{Deletion, ListedBlob, Objects, identity_lost};
use crate::{Error, Result};

/// How often an object is put before a bucket that keeps too few of its bytes counts as down.
pub const PUT_ATTEMPTS: usize = 3;
const PAUSE_BETWEEN_DELETES: Duration = Duration::from_millis(250);

/// Makes the error for a put that the bucket has acknowledged and not kept.
pub fn not_kept(path: &Path, size: u64) -> Error {
    Error::Outage(format!("the store acknowledged {path}, but has not kept its {size} bytes"))
}

/// The [`Objects`] of a bucket. A put is believed only once the object reads back.
pub struct BucketObjects {
    client: Arc<dyn ObjectStore>,
    cloud: Option<CloudClients>,
    expects_identity: bool,
}

impl BucketObjects {
    /// Wraps a bucket's clients, without making a call.
    pub fn new(client: Arc<dyn ObjectStore>, cloud: Option<CloudClients>) -> Self {
        Self { client, cloud, expects_identity: false }
    }

    async fn read_back(&self, path: &Path) -> Result<Option<Bytes>> {
        <dyn Objects>::get(self, path).await
    }

    /// Makes sure that an object which has just been created has these bytes.
    async fn confirm_created(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        match self.read_back(path).await? {
            Some(stored) if stored == bytes => Ok(()),
            // The name is ours by now, so it may be written over.
            Some(_) => self.put(path, bytes).await,
            None => Err(not_kept(path, bytes.len() as u64)),
        }
    }
}

#[async_trait]
impl Objects for BucketObjects {
    fn reader(&self) -> &Arc<dyn ObjectStore> {
        &self.client
    }

    fn expect_identity(&mut self) {
        self.expects_identity = true;
    }

    async fn require_present(&self) -> Result<()> {
        if !self.expects_identity {
            return Ok(());
        }
        match self.client.head(&keys::identity()).await {
            Ok(_) => Ok(()),
            Err(object_store::Error::NotFound { .. }) => Err(identity_lost("the bucket")),
            Err(error) => Err(error.into()),
        }
    }

    async fn free_bytes(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    async fn put(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        for _ in 0..PUT_ATTEMPTS {
            self.client.put(path, bytes.clone().into()).await.map_err(Error::from_write)?;
            if self.read_back(path).await?.is_some_and(|stored| stored == bytes) {
                return Ok(());
            }
        }
        Err(not_kept(path, bytes.len() as u64))
    }

    async fn create(&self, path: &Path, bytes: Vec<u8>) -> Result<bool> {
        match self.client.put_opts(path, bytes.clone().into(), PutMode::Create.into()).await {
            Ok(_) => {
                self.confirm_created(path, bytes).await?;
                Ok(true)
            }
            // S3 says the same of a put that only met another one in flight, which may yet fail.
            Err(refusal @ object_store::Error::AlreadyExists { .. }) => match self.client.head(path).await {
                Ok(_) => Ok(false),
                Err(_) => Err(refusal.into()),
            },
            Err(error) => Err(Error::from_write(error)),
        }
    }

    async fn delete(&self, path: &Path) -> Result<()> {
        match self.client.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    async fn delete_once(&self, path: &Path, first_try: Instant) -> Result<Deletion> {
        let Some(cloud) = &self.cloud else {
            // A program's own store has only the one client.
            self.delete(path).await?;
            return Ok(Deletion::Done);
        };
        match cloud.single_try.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(Deletion::Done),
            Err(object_store::Error::Generic { .. }) if first_try.elapsed() < cloud.retry_time => {
                tokio::time::sleep(PAUSE_BETWEEN_DELETES).await;
                Ok(Deletion::Uncertain)
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn names_in(&self, folder: &Path, start: &str) -> Result<Vec<String>> {
        let mut listing = match start {
            "" => self.client.list(Some(folder)),
            _ => self.client.list_with_offset(Some(folder), &folder.clone().join(start)),
        };
        let mut names = Vec::new();
        while let Some(object) = listing.try_next().await? {
            if let Some(name) = name_within(folder, &object)
                && name.starts_with(start)
            {
                names.push(name.to_owned());
            }
        }
        Ok(names)
    }

    async fn names_beside_folders(&self, folder: &Path) -> Result<Vec<String>> {
        let listing = self.client.list_with_delimiter(Some(folder)).await?;
        let names = listing.objects.iter().filter_map(|object| name_within(folder, object));
        Ok(names.map(str::to_owned).collect())
    }

    async fn folders_in(&self, folder: &Path) -> Result<Vec<String>> {
        let is_top = folder.as_ref().is_empty();
        let prefix = if is_top { None } else { Some(folder) };
        let listing = self.client.list_with_delimiter(prefix).await?;
        let names = listing.common_prefixes.iter().filter_map(Path::filename);
        Ok(names.map(str::to_owned).collect())
    }

    async fn blobs_in(&self, folder: &Path) -> Result<Vec<ListedBlob>> {
        let mut listing = self.client.list(Some(folder));
        let mut blobs = Vec::new();
        while let Some(object) = listing.try_next().await? {
            if let Some(name) = name_within(folder, &object).and_then(BlobName::parse) {
                blobs.push(ListedBlob::from_object(name, &object));
            }
        }
        Ok(blobs)
    }
}

/// Returns the object's name, if it stands directly in the folder. A bucket's listing also goes into the folders below.
fn name_within<'a>(folder: &Path, object: &'a ObjectMeta) -> Option<&'a str> {
    let below_folder = object.location.as_ref().strip_prefix(folder.as_ref())?;
    let name = below_folder.strip_prefix('/')?;
    if name.contains('/') { None } else { Some(name) }
}
