//! Walking the store. Everything is listed a shard at a time, which keeps a walk's memory small.
//!
//! Only names that the vault itself makes, in the places where it puts them, are returned. Anything else is
//! somebody else's, and is left alone.

use std::collections::BTreeSet;

use chunkvault_base::{Database, FileId, FileKey};
use object_store::path::Path;

use super::keys::{self, Area, BlobName};
use super::{ListedBlob, Store};
use crate::Result;

impl Store {
    /// Returns the databases that have a folder in the store, in the order of their keys.
    pub async fn databases(&self) -> Result<Vec<Database>> {
        let mut databases = Vec::new();
        for folder in self.sorted_folders_in(&Path::default()).await? {
            let Ok(database) = Database::try_from(folder) else { continue };
            // A folder may have only a key's letters, and yet be the key of no name.
            if Database::named(&database.name()) == database {
                databases.push(database);
            }
        }
        Ok(databases)
    }

    /// Returns the shards in which the database has manifests or blobs, in order.
    pub async fn shards(&self, database: &Database) -> Result<Vec<u8>> {
        let mut shards = BTreeSet::new();
        for area in [Area::Manifests, Area::Blobs] {
            shards.extend(self.shards_of(database, area).await?);
        }
        Ok(shards.into_iter().collect())
    }

    /// Returns the shards of one area, in order.
    pub(super) async fn shards_of(&self, database: &Database, area: Area) -> Result<Vec<u8>> {
        let folders = self.sorted_folders_in(&keys::area_folder(database, area)).await?;
        Ok(folders.iter().filter_map(|name| keys::parse_shard(name)).collect())
    }

    /// Returns the ids in one shard that have a manifest, readable or not.
    pub async fn claimed_ids(&self, database: &Database, shard: u8) -> Result<Vec<FileId>> {
        let folder = keys::shard_folder(database, Area::Manifests, shard);
        let names = self.objects.names_in(&folder, "").await?;
        Ok(names.iter().filter_map(|name| keys::record_stem(name)?.parse().ok()).collect())
    }

    /// Returns every blob in one shard, whether or not a record names it.
    pub async fn blobs(&self, database: &Database, shard: u8) -> Result<Vec<ListedBlob>> {
        self.objects.blobs_in(&keys::shard_folder(database, Area::Blobs, shard)).await
    }

    /// Returns every blob under one id, whether or not a record names it.
    pub async fn blobs_of(&self, key: &FileKey) -> Result<Vec<ListedBlob>> {
        let folder = keys::shard_folder(&key.database, Area::Blobs, key.id.shard());
        let mut blobs = Vec::new();
        for name in self.objects.names_in(&folder, &key.id.to_string()).await? {
            let Some(name) = BlobName::parse(&name) else { continue };
            if let Some(object) = self.objects.head(&keys::blob(key, name.blob)).await? {
                blobs.push(ListedBlob::from_object(name, &object));
            }
        }
        Ok(blobs)
    }

    async fn sorted_folders_in(&self, folder: &Path) -> Result<Vec<String>> {
        let mut names = self.objects.folders_in(folder).await?;
        names.sort();
        Ok(names)
    }
}
