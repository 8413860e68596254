//! Walking the store. Everything is listed a shard at a time, which keeps a walk's memory small.
//!
//! Only names that the vault itself makes, in the places where it puts them, are returned. Anything else is
//! somebody else's, and is left alone.

use std::collections::BTreeSet;

use chunkvault_base::{BlobId, Database, FileId, FileKey};
use futures_util::TryStreamExt;
use object_store::ObjectMeta;
use object_store::path::Path;

use super::folder::Listed;
use super::{Location, Store, folder, keys};
use crate::{IoContext, Result};

/// A blob as the listing shows it.
#[derive(Debug, Clone)]
pub struct ListedBlob {
    pub id: FileId,
    pub blob: BlobId,
    pub size: u64,
    pub modified_unix: u64,
}

impl ListedBlob {
    fn of(id: FileId, blob: BlobId, object: &ObjectMeta) -> Self {
        let modified_unix = object.last_modified.timestamp().try_into().unwrap_or(0);
        Self { id, blob, size: object.size, modified_unix }
    }
}

/// None for a name that is no blob's.
pub(super) fn parse_blob_name(name: &str) -> Option<(FileId, BlobId)> {
    let (id, blob) = name.split_once('.')?;
    Some((id.parse().ok()?, blob.parse().ok()?))
}

/// The blobs directly in a shard's folder. Blocks.
fn blobs_in(dir: &std::path::Path) -> Result<Vec<ListedBlob>> {
    let mut blobs = Vec::new();
    for name in folder::names_in(dir, Listed::Files, "")? {
        let Some((id, blob)) = parse_blob_name(&name) else { continue };
        let path = dir.join(name);
        let metadata = match std::fs::metadata(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
            other => other.doing("inspect", &path)?,
        };
        let modified_unix = std::os::unix::fs::MetadataExt::mtime(&metadata).try_into().unwrap_or(0);
        blobs.push(ListedBlob { id, blob, size: metadata.len(), modified_unix });
    }
    Ok(blobs)
}

/// The object's name, if it stands directly in the folder. A bucket's listing also goes into the folders below.
fn name_within<'a>(folder: &Path, object: &'a ObjectMeta) -> Option<&'a str> {
    let name = object.location.as_ref().strip_prefix(folder.as_ref())?.strip_prefix('/')?;
    Some(name).filter(|name| !name.contains('/'))
}

impl Store {
    pub async fn databases(&self) -> Result<Vec<Database>> {
        let folders = self.folders_in(Path::default()).await?;
        let is_key = |database: &Database| Database::named(&database.name()) == *database;
        Ok(folders.into_iter().filter_map(|folder| folder.try_into().ok()).filter(is_key).collect())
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
        let folders = self.folders_in(keys::folder(database, kind)).await?;
        let shard_of =
            |name: &String| u8::from_str_radix(name, 16).ok().filter(|shard| format!("{shard:02X}") == *name);
        Ok(folders.iter().filter_map(shard_of).collect())
    }

    pub async fn claimed_ids(&self, database: &Database, shard: u8) -> Result<Vec<FileId>> {
        let names = self.names_in(keys::shard_folder(database, "manifests", shard), "").await?;
        Ok(names.iter().filter_map(|name| name.strip_suffix(".json")?.parse().ok()).collect())
    }

    pub async fn blobs(&self, database: &Database, shard: u8) -> Result<Vec<ListedBlob>> {
        let folder = keys::shard_folder(database, "files", shard);
        if let Location::Folder(root) = &self.location {
            return self.in_folder(root, &folder, blobs_in).await;
        }
        let mut listed = self.objects.list(Some(&folder));
        let mut blobs = Vec::new();
        while let Some(object) = listed.try_next().await? {
            if let Some((id, blob)) = name_within(&folder, &object).and_then(parse_blob_name) {
                blobs.push(ListedBlob::of(id, blob, &object));
            }
        }
        Ok(blobs)
    }

    /// Every blob under this id, whether or not a record names it.
    pub async fn blobs_of(&self, key: &FileKey) -> Result<Vec<ListedBlob>> {
        let folder = keys::shard_folder(&key.database, "files", key.id.shard());
        let mut blobs = Vec::new();
        for name in self.names_in(folder, &key.id.to_string()).await? {
            if let Some((id, blob)) = parse_blob_name(&name)
                && let Some(object) = self.head(&keys::blob(key, blob)).await?
            {
                blobs.push(ListedBlob::of(id, blob, &object));
            }
        }
        Ok(blobs)
    }

    /// The names of the objects directly in a folder that begin with `start`.
    pub(super) async fn names_in(&self, folder: Path, start: &str) -> Result<Vec<String>> {
        if let Location::Folder(root) = &self.location {
            let start = start.to_owned();
            return self.in_folder(root, &folder, move |dir| folder::names_in(dir, Listed::Files, &start)).await;
        }
        let mut listed = match start {
            "" => self.objects.list(Some(&folder)),
            _ => self.objects.list_with_offset(Some(&folder), &folder.clone().join(start)),
        };
        let mut names = Vec::new();
        while let Some(object) = listed.try_next().await? {
            names.extend(name_within(&folder, &object).filter(|name| name.starts_with(start)).map(str::to_string));
        }
        Ok(names)
    }

    /// As [`Self::names_in`], for a folder with so much below it that a bucket must not list that too.
    pub(super) async fn names_beside_folders(&self, folder: Path) -> Result<Vec<String>> {
        if let Location::Folder(_) = &self.location {
            return self.names_in(folder, "").await;
        }
        let objects = self.objects.list_with_delimiter(Some(&folder)).await?.objects;
        Ok(objects.iter().filter_map(|object| name_within(&folder, object)).map(str::to_string).collect())
    }

    /// In the order of their names.
    async fn folders_in(&self, folder: Path) -> Result<Vec<String>> {
        let mut names = match &self.location {
            Location::Folder(root) => {
                self.in_folder(root, &folder, |dir| folder::names_in(dir, Listed::Folders, "")).await?
            }
            Location::Bucket { .. } => {
                let prefix = Some(&folder).filter(|folder| !folder.as_ref().is_empty());
                let folders = self.objects.list_with_delimiter(prefix).await?.common_prefixes;
                folders.iter().filter_map(Path::filename).map(str::to_string).collect()
            }
        };
        names.sort();
        Ok(names)
    }
}
