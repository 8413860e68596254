//! Deciding how each file id should stand in the backup, and fetching the bytes for that.
//!
//! This step only adds to the folder, and mends damaged blobs. Any other change goes into the [`Plan`], for later.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use chunkvault_base::{Database, FileId, FileKey, FileRecord};
use chunkvault_storage::store::Manifest;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;

use super::blobs::BlobFetcher;
use super::event::Event;
use super::folder::Folder;
use super::inventory::{Inventory, Records, ShardInventory, list_backup, list_server};
use super::retention::place_leftovers;
use super::snapshot::Snapshot;
use super::source::Source;
use super::tidying::{Arrangement, Plan, unconfirmed_entry};
use crate::client::Client;
use crate::upstream::FileCursor;
use crate::vault::{Reason, Standing, StoredFile};

const FILES_AT_ONCE: usize = 16;

/// The number and the size of the files that the backup will serve.
#[derive(Default)]
pub struct Totals {
    pub files: u64,
    pub bytes: u64,
}

/// Copies the server's store into the backup's, so that it fits the snapshot.
pub struct Copier<'a> {
    pub client: &'a Client,
    pub folder: &'a Folder,
    pub source: &'a Source,
    /// There is none of a foreign item server.
    pub snapshot: Option<&'a Snapshot>,
    pub blobs: BlobFetcher<'a>,
    pub tell: &'a dyn Fn(Event),
}

/// The outcome for one id.
struct CopiedId {
    arrangement: Arrangement,
    /// Whether the backup's records match the arrangement already, so that there is nothing to tidy.
    is_in_place: bool,
}

impl Copier<'_> {
    /// Copies the files of one database. Only one shard's records are in memory at a time.
    pub async fn copy_database(&self, database: &Database, plan: &mut Plan, totals: &mut Totals) -> Result<()> {
        let shards_in_backup = self.folder.store.shards(database).await?;
        let mut files = FileCursor::default();

        for shard in 0..=u8::MAX {
            let mut ids = ShardInventory::new();
            if let Some(snapshot) = self.snapshot_of(database) {
                for (id, file) in files.up_to_shard(&snapshot.upstream, shard).await? {
                    ids.entry(id).or_default().file = Some(file);
                }
            }
            if self.source.has_shard(database, shard) {
                list_server(self.client, database, shard, &mut ids).await?;
            }
            if shards_in_backup.contains(&shard) {
                list_backup(&self.folder.store, database, shard, &mut ids).await?;
            }
            self.copy_shard(database, ids, plan, totals).await?;
        }
        Ok(())
    }

    /// Returns the snapshot, if it has the Files of this database.
    fn snapshot_of(&self, database: &Database) -> Option<&Snapshot> {
        self.snapshot.filter(|snapshot| snapshot.upstream.can_ask_about(database))
    }

    async fn copy_shard(
        &self,
        database: &Database,
        ids: ShardInventory,
        plan: &mut Plan,
        totals: &mut Totals,
    ) -> Result<()> {
        let copy = |(id, inventory)| self.copy_id(FileKey { database: database.clone(), id }, inventory);
        let mut copies = stream::iter(ids).map(copy).buffer_unordered(FILES_AT_ONCE);
        while let Some(CopiedId { arrangement, is_in_place }) = copies.try_next().await? {
            if let Some(manifest) = &arrangement.manifest {
                totals.files += 1;
                totals.bytes += manifest.size;
            }
            if !is_in_place {
                plan.add(&arrangement).await?;
            }
        }
        Ok(())
    }

    /// Works out how an id should stand in the backup, and adds the blobs and records that this takes.
    async fn copy_id(&self, key: FileKey, mut inventory: Inventory) -> Result<CopiedId> {
        self.refuse_file_uploaded_to_backup(&inventory)?;
        let snapshot = self.snapshot_of(&key.database);

        let mut served = self.copy_served_bytes(&mut inventory).await?;
        let should_be_served = match snapshot {
            Some(_) => inventory.file.is_some(),
            None => inventory.at_server.manifest.is_some(),
        };
        if served.is_none() && should_be_served {
            served = self.look_again(&key, &mut inventory).await?;
        }

        let mut arrangement = Arrangement { key, manifest: served, trash: Vec::new(), unneeded: Vec::new() };
        self.copy_trash(&mut arrangement, &mut inventory).await?;
        place_leftovers(&mut arrangement, &inventory, snapshot).await?;

        let is_in_place = self.add_records(&arrangement, &inventory.in_backup).await?;
        Ok(CopiedId { arrangement, is_in_place })
    }

    /// Fails if a server that ran on the backup has taken this file. Replacing the item database would orphan it.
    fn refuse_file_uploaded_to_backup(&self, inventory: &Inventory) -> Result<()> {
        let Some(manifest) = &inventory.in_backup.manifest else { return Ok(()) };
        let was_taken_here = Some(manifest.transaction.node()) == self.folder.own_node;
        let is_at_server = inventory.at_server.manifests().any(|other| other.transaction == manifest.transaction);
        if was_taken_here && !is_at_server {
            let folder = self.folder.path.display();
            bail!("a server has run on {folder} and taken file {} there; back up into another folder", manifest.id);
        }
        Ok(())
    }

    /// Returns the manifest by which the backup should serve the id: the first candidate whose bytes it has or can get.
    async fn copy_served_bytes(&self, inventory: &mut Inventory) -> Result<Option<Manifest>> {
        let mut tried_blobs = BTreeSet::new();
        for manifest in self.candidates(inventory) {
            let is_untried = tried_blobs.insert(manifest.blob);
            if is_untried && self.blobs.ensure(&manifest, inventory).await? {
                return Ok(Some(manifest));
            }
        }
        Ok(None)
    }

    /// Returns the manifests by which the id could be served, best first. With no File, that is the server's own.
    fn candidates(&self, inventory: &Inventory) -> Vec<Manifest> {
        let Some(file) = &inventory.file else { return inventory.at_server.manifest.iter().cloned().collect() };
        // The File may have been deleted since the snapshot, or the server may have lost what the backup has.
        let all = inventory.at_server.manifests().chain(inventory.in_backup.manifests());
        all.filter_map(|manifest| self.fitted_to_file(file, manifest)).collect()
    }

    /// If a manifest describes the File's bytes, returns it with the transaction that the File's Located row names.
    fn fitted_to_file(&self, file: &FileRecord, manifest: &Manifest) -> Option<Manifest> {
        let located = file.at(self.source.vault)?;
        let transaction = located.transaction.unwrap_or(manifest.transaction);
        // A restore since the snapshot has given the same bytes another transaction.
        let may_be_restored = file.origin.xxh3.is_some() && file.origin.creator == manifest.uploader;
        let is_same_upload = transaction == manifest.transaction || may_be_restored;

        if !is_same_upload || !file.may_have(manifest.size, manifest.xxh3) {
            return None;
        }
        Some(Manifest { transaction, ..manifest.clone() })
    }

    /// Asks the server afresh about an id whose bytes were not where the listing said, and tries once more.
    ///
    /// They may have moved on at the server, or be lost there.
    async fn look_again(&self, key: &FileKey, inventory: &mut Inventory) -> Result<Option<Manifest>> {
        let path = format!("/admin/backup/file?database={}&fileId={}", key.database, key.id);
        let current: StoredFile = self.client.retrying(|| self.client.json(Method::GET, &path, None)).await?;
        inventory.at_server =
            Records { manifest: current.records.manifests.first().cloned(), trash: current.records.trash.clone() };

        let served = self.copy_served_bytes(inventory).await?;
        if served.is_none() {
            self.account_for_missing_bytes(key, &current, inventory).await;
        }
        Ok(served)
    }

    /// Tells the user why an id has no bytes in the backup, or drops its File if the server has given them up.
    async fn account_for_missing_bytes(&self, key: &FileKey, current: &StoredFile, inventory: &mut Inventory) {
        let id = key.id;
        let (Some(snapshot), Some(file)) = (self.snapshot_of(&key.database), &inventory.file) else {
            if inventory.at_server.manifest.is_some() {
                (self.tell)(Event::Lacking(id));
            }
            return;
        };

        let transaction_in_snapshot = file.at(self.source.vault).and_then(|located| located.transaction);
        let was_replaced = current.transaction != transaction_in_snapshot;
        match current.standing {
            Standing::Elsewhere => (self.tell)(Event::Note(format!("{id} has just moved to another region"))),
            Standing::InPlace => {}
            Standing::Deleted => self.follow_deletion(snapshot, id, inventory).await,
            Standing::Here if was_replaced => self.follow_deletion(snapshot, id, inventory).await,
            Standing::Here | Standing::Unknown => (self.tell)(Event::Lacking(id)),
        }
    }

    /// Deletes a File from the snapshot, because the server has deleted it since and its bytes are gone for good.
    async fn follow_deletion(&self, snapshot: &Snapshot, id: FileId, inventory: &mut Inventory) {
        match snapshot.items.delete_file(id).await {
            Ok(_) => inventory.file = None,
            Err(_) => (self.tell)(Event::Lacking(id)),
        }
    }

    /// Copies the server's trash. If the server has a manifest that the snapshot's File does not go with, that goes to
    /// the backup's trash too.
    async fn copy_trash(&self, arrangement: &mut Arrangement, inventory: &mut Inventory) -> Result<()> {
        let mut entries = inventory.at_server.trash.clone();
        // A file that has moved is in its new region's backup.
        entries.retain(|entry| entry.reason != Reason::Moved.text());
        // With no File, the server's manifest has been tried as the one to serve.
        if let Some(manifest) = &inventory.at_server.manifest
            && inventory.file.is_some()
        {
            entries.push(unconfirmed_entry(manifest));
        }

        for entry in entries {
            if arrangement.names(entry.manifest.blob) {
                continue;
            }
            if self.blobs.ensure(&entry.manifest, inventory).await? {
                arrangement.trash.push(entry);
            } else if entry.since.is_some() {
                let id = entry.manifest.id;
                let text = format!("{id} in the trash is left out: it is damaged, or has just been purged");
                (self.tell)(Event::Note(text));
            }
        }
        Ok(())
    }

    /// Writes those of the arrangement's records that take nothing's place. Returns whether the id then stands as it
    /// should.
    async fn add_records(&self, arrangement: &Arrangement, before: &Records) -> Result<bool> {
        let store = &self.folder.store;

        let mut has_right_manifest = before.manifest == arrangement.manifest;
        if !has_right_manifest && let Some(manifest) = &arrangement.manifest {
            has_right_manifest = store.create_manifest(manifest).await?;
            if !has_right_manifest {
                // The earlier item database still needs the id. In the trash, the new one can find these bytes too.
                store.put_trash_record(&unconfirmed_entry(manifest)).await?;
            }
        }
        for entry in &arrangement.trash {
            if !before.trash.contains(entry) {
                store.put_trash_record(entry).await?;
            }
        }

        let has_stale_trash = before.trash.iter().any(|entry| !arrangement.trash.contains(entry));
        Ok(has_right_manifest && !has_stale_trash && arrangement.unneeded.is_empty())
    }
}
