//! Walking the store. Everything is listed a shard at a time, which keeps a walk's memory small.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};

use super::{Location, Store, keys};
use crate::{BlobId, Database, FileId, FileKey, IoContext, Result, blocking};

/// A blob as the listing shows it.
#[derive(Debug, Clone)]
pub struct ListedBlob {
    pub id: FileId,
    pub blob: BlobId,
    pub size: u64,
    pub modified_unix: u64,
}

impl ListedBlob {
    /// None for an object that is no blob.
    fn of(object: &ObjectMeta) -> Option<Self> {
        let (id, blob) = object.location.filename()?.split_once('.')?;
        let modified_unix = object.last_modified.timestamp().try_into().unwrap_or(0);
        Some(Self { id: id.parse().ok()?, blob: blob.parse().ok()?, size: object.size, modified_unix })
    }
}

impl Store {
    pub async fn databases(&self) -> Result<Vec<Database>> {
        let folders = self.objects.list_with_delimiter(None).await?.common_prefixes;
        Ok(folders.iter().filter_map(|folder| folder.to_string().try_into().ok()).collect())
    }

    /// The first bytes of the ids that the database has manifests or blobs of.
    pub async fn shards(&self, database: &Database) -> Result<Vec<u8>> {
        let mut shards = BTreeSet::new();
        for kind in ["manifests", "files"] {
            shards.extend(self.shards_of(database, kind).await?);
        }
        Ok(shards.into_iter().collect())
    }

    pub(super) async fn shards_of(&self, database: &Database, kind: &str) -> Result<Vec<u8>> {
        let folders = self.objects.list_with_delimiter(Some(&keys::folder(database, kind))).await?.common_prefixes;
        Ok(folders.iter().filter_map(|folder| u8::from_str_radix(folder.filename()?, 16).ok()).collect())
    }

    pub async fn claimed_ids(&self, database: &Database, shard: u8) -> Result<Vec<FileId>> {
        let names = self.names_in(keys::shard_folder(database, "manifests", shard), None).await?;
        Ok(names.iter().filter_map(|name| name.strip_suffix(".json")?.parse().ok()).collect())
    }

    pub async fn blobs(&self, database: &Database, shard: u8) -> Result<Vec<ListedBlob>> {
        let mut listed = self.objects.list(Some(&keys::shard_folder(database, "files", shard)));
        let mut blobs = Vec::new();
        while let Some(object) = listed.try_next().await? {
            blobs.extend(ListedBlob::of(&object));
        }
        Ok(blobs)
    }

    /// Every blob under this id, whether or not a record names it.
    pub async fn blobs_of(&self, key: &FileKey) -> Result<Vec<ListedBlob>> {
        let folder = keys::shard_folder(&key.database, "files", key.id.shard());
        let mut blobs = Vec::new();
        for name in self.names_in(folder, Some(key.id)).await? {
            let Some(blob) = name.split_once('.').and_then(|(_, blob)| blob.parse().ok()) else { continue };
            match self.objects.head(&keys::blob(key, blob)).await {
                Err(object_store::Error::NotFound { .. }) => {}
                object => blobs.extend(ListedBlob::of(&object?)),
            }
        }
        Ok(blobs)
    }

    /// The names in a shard's folder, or only those of one id.
    pub(super) async fn names_in(&self, folder: Path, id: Option<FileId>) -> Result<Vec<String>> {
        let start = id.map(|id| id.to_string()).unwrap_or_default();
        if let Location::Folder(root) = &self.location {
            let dir = root.join(folder.as_ref());
            return blocking(move || names_in_dir(&dir, &start).doing("list", &dir)).await;
        }
        let mut listed = match id {
            Some(_) => self.objects.list_with_offset(Some(&folder), &folder.clone().join(start.as_str())),
            None => self.objects.list(Some(&folder)),
        };
        let mut names = Vec::new();
        while let Some(object) = listed.try_next().await? {
            names.extend(object.location.filename().filter(|name| name.starts_with(&start)).map(str::to_string));
        }
        Ok(names)
    }
}

/// object_store would also ask for each file's size and time, which takes most of a listing's time. Blocks.
fn names_in_dir(dir: &std::path::Path, start: &str) -> std::io::Result<Vec<String>> {
    let entries = match std::fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        other => other?,
    };
    let mut names = Vec::new();
    for entry in entries {
        names.extend(entry?.file_name().into_string().ok().filter(|name| name.starts_with(start)));
    }
    Ok(names)
}
