//! Fetching what the backup lacks, and deciding how each id should stand in it. This step only adds to the folder.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use chunkvault_base::{BlobId, Database, FileId, FileKey, FileRecord};
use chunkvault_storage::store::{Manifest, Trashed};
use chunkvault_storage::{Error as StorageError, blocking, durable, failpoint};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;

use super::folder::Folder;
use super::snapshot::Snapshot;
use super::tidying::{Arrangement, Plan};
use super::{Event, Source, Summary};
use crate::client::download::Described;
use crate::client::{Client, ClientError};
use crate::upstream::{As, FileCursor, Lookup};
use crate::vault::{Reason, Standing, StoredFile, StoredRecords};

const FILES_AT_ONCE: usize = 16;

/// One id's records in one store.
#[derive(Default, Clone)]
struct Records {
    manifest: Option<Manifest>,
    trash: Vec<Trashed>,
}

impl Records {
    fn manifests(&self) -> impl Iterator<Item = &Manifest> {
        self.manifest.iter().chain(self.trash.iter().map(|entry| &entry.manifest))
    }
}

/// All that is known of one id.
#[derive(Default)]
struct Known {
    /// Its File in the snapshot, if that is Located at this vault.
    file: Option<FileRecord>,
    at_server: Records,
    in_backup: Records,
    /// The backup's blobs, with their sizes.
    blobs: BTreeMap<BlobId, u64>,
}

pub struct Copier<'a> {
    pub client: &'a Client,
    pub folder: &'a Folder,
    pub source: &'a Source,
    pub snapshot: Option<&'a Snapshot>,
    pub deep: bool,
    pub tell: &'a dyn Fn(Event),
}

/// An entry for bytes that the backup keeps without serving them.
fn set_aside(manifest: &Manifest) -> Trashed {
    Trashed {
        manifest: manifest.clone(),
        reason: Reason::Unconfirmed.text().into(),
        trashed_millis: manifest.created_unix.saturating_mul(1000),
        since: None,
        owners: Vec::new(),
        is_named: false,
    }
}

/// A damaged record in the backup counts as none, and is written anew.
fn if_readable<T>(record: Result<Option<T>, StorageError>) -> Result<Option<T>, StorageError> {
    match record {
        Err(StorageError::Damaged(_)) => Ok(None),
        other => other,
    }
}

impl Copier<'_> {
    fn snapshot_of(&self, database: &Database) -> Option<&Snapshot> {
        self.snapshot.filter(|snapshot| snapshot.upstream.can_ask_about(database))
    }

    pub async fn copy_database(&self, database: &Database, plan: &mut Plan, summary: &mut Summary) -> Result<()> {
        let shards_in_backup = self.folder.store.shards(database).await?;
        let mut files = FileCursor::default();
        for shard in 0..=u8::MAX {
            let mut ids = BTreeMap::<FileId, Known>::new();
            if let Some(snapshot) = self.snapshot_of(database) {
                for (id, file) in files.up_to_shard(&snapshot.upstream, shard).await? {
                    ids.entry(id).or_default().file = Some(file);
                }
            }
            if self.source.store.as_ref().is_some_and(|store| store.shards.contains(&(database.clone(), shard))) {
                self.read_server_shard(database, shard, &mut ids).await?;
            }
            if shards_in_backup.contains(&shard) {
                self.read_backup_shard(database, shard, &mut ids).await?;
            }
            let copy = |(id, known)| self.copy_id(FileKey { database: database.clone(), id }, known);
            let mut copies = stream::iter(ids).map(copy).buffer_unordered(FILES_AT_ONCE);
            while let Some((arrangement, is_in_place)) = copies.try_next().await? {
                if let Some(manifest) = &arrangement.manifest {
                    summary.files += 1;
                    summary.bytes += manifest.size;
                }
                if !is_in_place {
                    plan.add(&arrangement).await?;
                }
            }
        }
        Ok(())
    }

    async fn ask<T: serde::de::DeserializeOwned>(&self, path: String) -> Result<T> {
        Ok(self.client.retrying(|| self.client.json(Method::GET, &path, None)).await?)
    }

    async fn read_server_shard(&self, database: &Database, shard: u8, ids: &mut BTreeMap<FileId, Known>) -> Result<()> {
        let mut after = String::new();
        loop {
            let page: StoredRecords =
                self.ask(format!("/admin/backup/records?database={database}&shard={shard}&after={after}")).await?;
            for manifest in page.manifests {
                let id = manifest.id;
                ids.entry(id).or_default().at_server.manifest = Some(manifest);
            }
            for entry in page.trash {
                ids.entry(entry.manifest.id).or_default().at_server.trash.push(entry);
            }
            let Some(last) = page.next else { return Ok(()) };
            after = last.to_string();
        }
    }

    async fn read_backup_shard(&self, database: &Database, shard: u8, ids: &mut BTreeMap<FileId, Known>) -> Result<()> {
        let store = &self.folder.store;
        for id in store.claimed_ids(database, shard).await? {
            let manifest = store.manifest(&FileKey { database: database.clone(), id }).await;
            ids.entry(id).or_default().in_backup.manifest = if_readable(manifest)?;
        }
        for key in store.trash_keys(database, shard).await? {
            ids.entry(key.file.id).or_default().in_backup.trash.extend(if_readable(store.trash_record(&key).await)?);
        }
        for blob in store.blobs(database, shard).await? {
            ids.entry(blob.id).or_default().blobs.insert(blob.blob, blob.size);
        }
        Ok(())
    }

    /// Returns how the id should stand in the backup, and whether it stands so already.
    async fn copy_id(&self, key: FileKey, mut known: Known) -> Result<(Arrangement, bool)> {
        self.refuse_files_of_its_own(&known)?;
        let mut sound = BTreeSet::new();
        let mut served = self.choose_manifest(&mut known, &mut sound).await?;
        let needs_bytes =
            known.file.is_some() || self.snapshot_of(&key.database).is_none() && known.at_server.manifest.is_some();
        if served.is_none() && needs_bytes {
            served = self.look_again(&key, &mut known, &mut sound).await?;
        }
        let mut arrangement = Arrangement { key, manifest: served, trash: Vec::new(), unneeded: Vec::new() };
        self.add_the_rest_of_the_server(&mut arrangement, &mut known, &mut sound).await?;
        self.keep_what_may_be_needed(&mut arrangement, &known).await?;
        let is_in_place = self.add_records(&arrangement, &known.in_backup).await?;
        Ok((arrangement, is_in_place))
    }

    /// Replacing the item database would orphan a file that was uploaded to the backup itself.
    fn refuse_files_of_its_own(&self, known: &Known) -> Result<()> {
        let Some(manifest) = &known.in_backup.manifest else { return Ok(()) };
        let is_at_server = known.at_server.manifests().any(|other| other.transaction == manifest.transaction);
        if Some(manifest.transaction.node()) == self.folder.own_node && !is_at_server {
            let folder = self.folder.path.display();
            bail!("a server has run on {folder} and taken file {} there; back up into another folder", manifest.id);
        }
        Ok(())
    }

    /// The manifest by which the snapshot's File is served, once its bytes are in the backup.
    async fn choose_manifest(&self, known: &mut Known, sound: &mut BTreeSet<BlobId>) -> Result<Option<Manifest>> {
        let candidates: Vec<_> = match &known.file {
            // The File may have been deleted since the snapshot, or the server may have lost what the backup has.
            Some(file) => {
                let all = known.at_server.manifests().chain(known.in_backup.manifests());
                all.filter_map(|manifest| self.as_the_files(file, manifest)).collect()
            }
            None => known.at_server.manifest.iter().cloned().collect(),
        };
        let mut tried = BTreeSet::new();
        for manifest in candidates {
            if tried.insert(manifest.blob) && self.secure(&manifest, known, sound).await? {
                return Ok(Some(manifest));
            }
        }
        Ok(None)
    }

    /// The manifest as the File's Located row needs it, if it describes the File's bytes.
    fn as_the_files(&self, file: &FileRecord, manifest: &Manifest) -> Option<Manifest> {
        let transaction = file.at(self.source.vault)?.transaction.unwrap_or(manifest.transaction);
        // A restore since the snapshot has given the same bytes another transaction.
        let is_restored = file.origin.xxh3.is_some() && file.origin.creator == manifest.uploader;
        let is_the_files =
            file.may_have(manifest.size, manifest.xxh3) && (transaction == manifest.transaction || is_restored);
        is_the_files.then(|| Manifest { transaction, ..manifest.clone() })
    }

    /// The bytes were not where the listing said. They may have moved on at the server, or be lost there.
    async fn look_again(
        &self,
        key: &FileKey,
        known: &mut Known,
        sound: &mut BTreeSet<BlobId>,
    ) -> Result<Option<Manifest>> {
        let now: StoredFile =
            self.ask(format!("/admin/backup/file?database={}&fileId={}", key.database, key.id)).await?;
        known.at_server = Records { manifest: now.records.manifests.into_iter().next(), trash: now.records.trash };
        if let Some(manifest) = self.choose_manifest(known, sound).await? {
            return Ok(Some(manifest));
        }
        let id = key.id;
        let (Some(snapshot), Some(file)) = (self.snapshot_of(&key.database), &known.file) else {
            if known.at_server.manifest.is_some() {
                (self.tell)(Event::Lacking(id));
            }
            return Ok(None);
        };
        let was_replaced = now.transaction != file.at(self.source.vault).and_then(|row| row.transaction);
        match now.standing {
            Standing::Elsewhere => (self.tell)(Event::Note(format!("{id} has just moved to another region"))),
            // Its bytes are gone for good, so the backup follows the deletion.
            Standing::Deleted if snapshot.items.delete_file(id).await.is_ok() => known.file = None,
            Standing::Here if was_replaced && snapshot.items.delete_file(id).await.is_ok() => known.file = None,
            Standing::InPlace => {}
            _ => (self.tell)(Event::Lacking(id)),
        }
        Ok(None)
    }

    /// Makes sure that the backup has the manifest's bytes. False if the server cannot give them.
    async fn secure(&self, manifest: &Manifest, known: &mut Known, sound: &mut BTreeSet<BlobId>) -> Result<bool> {
        let is_there = known.blobs.get(&manifest.blob) == Some(&manifest.size);
        let is_sound = sound.contains(&manifest.blob)
            || is_there && self.reads_back(manifest).await?
            || self.fetch(manifest).await?;
        if is_sound {
            sound.insert(manifest.blob);
            known.blobs.insert(manifest.blob, manifest.size);
        }
        Ok(is_sound)
    }

    async fn reads_back(&self, manifest: &Manifest) -> Result<bool> {
        if !self.deep {
            return Ok(true);
        }
        let read = async {
            let bytes = self.folder.store.read_verified(manifest).await?;
            bytes.try_for_each(async |_| Ok(())).await
        };
        match read.await {
            Err(error) if error.is_damage() => Ok(false),
            other => Ok(other.map(|()| true)?),
        }
    }

    async fn fetch(&self, manifest: &Manifest) -> Result<bool> {
        let Manifest { database, id, blob, size, .. } = manifest;
        let url =
            format!("{}/admin/backup/blob?database={database}&fileId={id}&blob={blob}&size={size}", self.client.url);
        let described = Described { name: String::new(), size: *size, xxh3: Some(manifest.xxh3) };
        let partial = self.folder.incoming().join(format!("{id}.{blob}"));
        let path = self.folder.path.join("store").join(manifest.claim().blob_key());
        let dir = path.parent().unwrap_or(&path).to_owned();
        blocking(move || durable::create_dir(&dir)).await?;
        match self
            .client
            .retrying(|| self.client.download_resuming(&url, &described, &partial, &path, &|_, _| {}))
            .await
        {
            Err(ClientError::Damaged | ClientError::Refused { status: 500, .. }) => return Ok(false),
            other => other?,
        }
        (self.tell)(Event::Copied(*size));
        failpoint("backup.blob")?;
        Ok(true)
    }

    /// The server's trash, and a manifest of its that the snapshot's File does not go with.
    async fn add_the_rest_of_the_server(
        &self,
        arrangement: &mut Arrangement,
        known: &mut Known,
        sound: &mut BTreeSet<BlobId>,
    ) -> Result<()> {
        let Records { manifest, mut trash } = known.at_server.clone();
        // A file that has moved is in its new region's backup.
        trash.retain(|entry| entry.reason != Reason::Moved.text());
        // With no File, the server's manifest has been tried as the one to serve.
        trash.extend(manifest.as_ref().filter(|_| known.file.is_some()).map(set_aside));
        for entry in trash {
            if arrangement.names(entry.manifest.blob) {
                continue;
            }
            if self.secure(&entry.manifest, known, sound).await? {
                arrangement.trash.push(entry);
            } else if entry.since.is_some() {
                let id = entry.manifest.id;
                (self.tell)(Event::Note(format!(
                    "{id} in the trash is left out: it is damaged, or has just been purged"
                )));
            }
        }
        Ok(())
    }

    /// Bytes that the server no longer has leave the backup too, unless they may be a File's last good copy.
    async fn keep_what_may_be_needed(&self, arrangement: &mut Arrangement, known: &Known) -> Result<()> {
        let left_over: Vec<_> = known.blobs.iter().filter(|(blob, _)| !arrangement.names(**blob)).collect();
        if left_over.is_empty() {
            return Ok(());
        }
        let lookup = match self.snapshot_of(&arrangement.key.database) {
            Some(snapshot) => snapshot.upstream.file(As::Vault, arrangement.key.id).await?,
            None => Lookup::NotShown,
        };
        let Records { manifest: live, trash } = &known.in_backup;
        for (blob, size) in left_over {
            let entry = trash.iter().find(|entry| entry.manifest.blob == *blob);
            let live = live.as_ref().filter(|manifest| manifest.blob == *blob);
            let manifest = live.or(entry.map(|entry| &entry.manifest));
            let has_twin =
                manifest.zip(arrangement.manifest.as_ref()).is_some_and(|(one, other)| one.xxh3 == other.xxh3);
            let may_be_needed = match &lookup {
                Lookup::Absent => false,
                Lookup::Found { .. } if known.file.is_some() && arrangement.manifest.is_some() => false,
                Lookup::Found { record, .. } => manifest
                    .map_or(record.size == Some(*size), |manifest| record.may_have(manifest.size, manifest.xxh3)),
                // Only what was seen in the server's trash is known to have been given up.
                Lookup::NotShown => !has_twin && entry.is_none_or(|entry| entry.since.is_none()),
            };
            match (live, entry) {
                _ if !may_be_needed => arrangement.unneeded.push(*blob),
                (Some(live), _) if arrangement.manifest.is_none() && lookup.record().is_none() => {
                    arrangement.manifest = Some(live.clone())
                }
                (Some(live), _) => arrangement.trash.push(set_aside(live)),
                (None, entry) => arrangement.trash.extend(entry.cloned()),
            }
        }
        Ok(())
    }

    /// Writes the records that take nothing's place. True if the id then stands as it should.
    async fn add_records(&self, arrangement: &Arrangement, before: &Records) -> Result<bool> {
        let store = &self.folder.store;
        let mut has_manifest = before.manifest == arrangement.manifest;
        if let Some(manifest) = arrangement.manifest.as_ref().filter(|_| !has_manifest) {
            has_manifest = store.create_manifest(manifest).await?;
            if !has_manifest {
                // The earlier item database still needs the id. From here the new one can find these bytes too.
                store.put_trash_record(&set_aside(manifest)).await?;
            }
        }
        for entry in arrangement.trash.iter().filter(|entry| !before.trash.contains(entry)) {
            store.put_trash_record(entry).await?;
        }
        let has_no_more = before.trash.iter().all(|entry| arrangement.trash.contains(entry));
        Ok(has_manifest && has_no_more && arrangement.unneeded.is_empty())
    }
}
