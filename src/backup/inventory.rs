//! Listing what the server and the backup have under each file id, one shard at a time.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use chunkvault_base::{BlobId, Database, FileId, FileKey, FileRecord};
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::store::{Manifest, Store, Trashed};
use http::Method;

use crate::client::Client;
use crate::vault::StoredRecords;

/// The records of one id in one store.
#[derive(Default, Clone)]
pub struct Records {
    /// The manifest by which the id is served.
    pub manifest: Option<Manifest>,
    pub trash: Vec<Trashed>,
}

impl Records {
    /// Returns the manifest that is served, and then those in the trash.
    pub fn manifests(&self) -> impl Iterator<Item = &Manifest> {
        self.manifest.iter().chain(self.trash.iter().map(|entry| &entry.manifest))
    }
}

/// All that is known of one file id.
#[derive(Default)]
pub struct Inventory {
    /// Its File in the snapshot, if that is Located at this vault.
    pub file: Option<FileRecord>,
    pub at_server: Records,
    /// The records that the backup had when this run listed them.
    pub in_backup: Records,
    /// The size of each blob that the backup has, with those that this run has fetched.
    pub blob_sizes: BTreeMap<BlobId, u64>,
    /// The blobs that this run has fetched or accepted as good, and need not look at again.
    pub sound_blobs: BTreeSet<BlobId>,
}

/// The inventory of each id in one shard.
pub type ShardInventory = BTreeMap<FileId, Inventory>;

/// Adds the manifests and trash records that the server has in a shard.
pub async fn list_server(client: &Client, database: &Database, shard: u8, ids: &mut ShardInventory) -> Result<()> {
    let mut after = String::new();
    loop {
        let path = format!("/admin/backup/records?database={database}&shard={shard}&after={after}");
        let page: StoredRecords = client.retrying(|| client.json(Method::GET, &path, None)).await?;
        for manifest in page.manifests {
            let inventory = ids.entry(manifest.id).or_default();
            inventory.at_server.manifest = Some(manifest);
        }
        for entry in page.trash {
            let inventory = ids.entry(entry.manifest.id).or_default();
            inventory.at_server.trash.push(entry);
        }

        let Some(last_id) = page.next else { return Ok(()) };
        after = last_id.to_string();
    }
}

/// Adds the manifests, trash records and blobs that the backup's store has in a shard.
pub async fn list_backup(store: &Store, database: &Database, shard: u8, ids: &mut ShardInventory) -> Result<()> {
    for id in store.claimed_ids(database, shard).await? {
        let key = FileKey { database: database.clone(), id };
        let manifest = unless_damaged(store.manifest(&key).await)?;
        ids.entry(id).or_default().in_backup.manifest = manifest;
    }
    for key in store.trash_keys(database, shard).await? {
        let inventory = ids.entry(key.file.id).or_default();
        if let Some(entry) = unless_damaged(store.trash_record(&key).await)? {
            inventory.in_backup.trash.push(entry);
        }
    }
    for blob in store.blobs(database, shard).await? {
        ids.entry(blob.id).or_default().blob_sizes.insert(blob.blob, blob.size);
    }
    Ok(())
}

/// Counts a damaged record in the backup as none, so that it is written anew.
fn unless_damaged<T>(record: Result<Option<T>, StorageError>) -> Result<Option<T>, StorageError> {
    match record {
        Err(StorageError::Damaged(_)) => Ok(None),
        other => other,
    }
}
