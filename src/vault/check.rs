//! Holding the store and the item server against each other. It runs beside uploads, so each
//! suspect is looked at again by itself before it is reported.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use chunkvault_base::{Database, FileId, FileKey, FileRecord, NodeId};
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::store::{ListedBlob, Manifest};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::jobs::Pace;
use super::{Result, Vault};
use crate::upstream::{As, FileCursor, Lookup};

const MAX_LISTED: usize = 10_000;
const FILES_AT_ONCE: usize = 8;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CheckOptions {
    /// Reads every file against its digest.
    pub deep: bool,
    pub repair: bool,
    /// Files that the operator declares absent.
    pub ids: Vec<FileId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// A manifest without its bytes.
    Missing,
    Damaged,
    /// A File that is Located here, with nothing in the store.
    NoBytes,
    /// Bytes that no File confirms.
    Orphaned,
    InDoubt,
    /// `--repair` has moved it to the trash.
    Trashed,
    /// `--repair` has given a File its bytes or its Located row back.
    Restored,
}

impl Kind {
    pub fn is_loss(self) -> bool {
        matches!(self, Self::Missing | Self::Damaged | Self::NoBytes)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Finding {
    pub kind: Kind,
    pub database: Database,
    pub id: FileId,
    pub detail: String,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    pub files: u64,
    pub bytes: u64,
    /// Without a service account the item server cannot be asked, and only the store is checked.
    pub asked_item_server: bool,
    pub counts: BTreeMap<Kind, u64>,
    /// The first of each kind.
    pub findings: Vec<Finding>,
}

impl Report {
    pub fn losses(&self) -> u64 {
        self.counts.iter().filter(|(kind, _)| kind.is_loss()).map(|(_, count)| count).sum()
    }

    pub fn has_trashed(&self, id: FileId) -> bool {
        self.findings.iter().any(|finding| finding.id == id && finding.kind == Kind::Trashed)
    }

    fn add(&mut self, key: &FileKey, (kind, detail): (Kind, String)) {
        let count = self.counts.entry(kind).or_default();
        *count += 1;
        if *count <= MAX_LISTED as u64 {
            self.findings.push(Finding { kind, database: key.database.clone(), id: key.id, detail });
        }
    }
}

/// What stays the same through one database's check.
pub(super) struct Walk<'a> {
    pub options: &'a CheckOptions,
    pub can_ask: bool,
    /// Whether the item server shows every File, so that its silence is proof.
    pub is_built_in: bool,
    pub other_nodes: HashSet<NodeId>,
    pace: Option<&'a Pace>,
}

pub(super) type Found = (Kind, String);

impl Vault {
    pub async fn check(self: &Arc<Self>, options: &CheckOptions) -> Result<Report> {
        self.check_paced(options, None).await
    }

    pub(super) async fn check_paced(self: &Arc<Self>, options: &CheckOptions, pace: Option<&Pace>) -> Result<Report> {
        let mut report = Report { asked_item_server: self.upstream.has_service_account(), ..Report::default() };
        let databases: BTreeSet<_> =
            self.store.databases().await?.into_iter().chain([self.upstream.database.clone()]).collect();
        for database in databases {
            let can_ask = self.upstream.can_ask_about(&database);
            let walk = Walk {
                options,
                can_ask,
                is_built_in: can_ask && self.upstream.is_built_in().await?,
                other_nodes: self.other_nodes().await?,
                pace,
            };
            let stored = self.store.shards(&database).await?;
            let mut cursor = FileCursor::default();
            for shard in 0..=u8::MAX {
                let mut files: BTreeMap<FileId, (Option<FileRecord>, Vec<ListedBlob>)> = BTreeMap::new();
                if walk.is_built_in {
                    for (id, record) in cursor.up_to_shard(&self.upstream, shard).await? {
                        files.entry(id).or_default().0 = Some(record);
                    }
                }
                if stored.contains(&shard) {
                    self.store
                        .claimed_ids(&database, shard)
                        .await?
                        .into_iter()
                        .for_each(|id| _ = files.entry(id).or_default());
                    let in_trash = self.store.trash_keys(&database, shard).await?;
                    let in_trash: HashSet<_> = in_trash.iter().map(|key| (key.file.id, key.blob)).collect();
                    for blob in self.store.blobs(&database, shard).await? {
                        if !in_trash.contains(&(blob.id, blob.blob)) {
                            files.entry(blob.id).or_default().1.push(blob);
                        }
                    }
                }
                for id in options.ids.iter().filter(|id| id.shard() == shard) {
                    files.entry(*id).or_default();
                }
                let examine = |(id, (record, blobs))| {
                    self.examine(&walk, FileKey { database: database.clone(), id }, record, blobs)
                };
                let examinations: Vec<_> = files.into_iter().map(examine).collect();
                let mut examined = stream::iter(examinations).buffered(if pace.is_some() { 1 } else { FILES_AT_ONCE });
                while let Some((key, size, findings)) = examined.try_next().await? {
                    report.files += u64::from(size.is_some());
                    report.bytes += size.unwrap_or(0);
                    findings.into_iter().for_each(|found| report.add(&key, found));
                }
            }
        }
        Ok(report)
    }

    /// Returns the size of the id's file, if the store claims one, and what is wrong with it.
    /// `blobs` are those of the id that are not in the trash.
    async fn examine(
        self: &Arc<Self>,
        walk: &Walk<'_>,
        key: FileKey,
        listed: Option<FileRecord>,
        blobs: Vec<ListedBlob>,
    ) -> Result<(FileKey, Option<u64>, Vec<Found>)> {
        let named = self.name_in_trash(walk, &key).await?;
        let (mut size, mut findings) = match self.store.manifest(&key).await {
            Err(StorageError::Damaged(_)) if self.repair_unreadable(walk, &key).await? => {
                self.inspect(walk, &key, listed, None, &blobs).await?
            }
            Err(StorageError::Damaged(detail)) => (None, vec![(Kind::Damaged, detail)]),
            manifest => self.inspect(walk, &key, listed, manifest?, &blobs).await?,
        };
        let has_loss = findings.iter().any(|(kind, _)| kind.is_loss());
        let is_restored = |findings: &[Found]| findings.iter().any(|(kind, _)| *kind == Kind::Restored);
        if has_loss && !is_restored(&findings) {
            findings.extend(self.repair_loss(walk, &key).await);
        }
        if is_restored(&findings) {
            findings.retain(|(kind, _)| !kind.is_loss() && *kind != Kind::Orphaned);
            size = self.readable_manifest(&key).await?.map(|manifest| manifest.size);
        } else if has_loss {
            self.replication.healing_backoff.forget(&key);
            self.report_damage(&key, false);
        }
        findings.extend(named);
        Ok((key, size, findings))
    }

    /// Holds the id's manifest, blobs and File against each other.
    async fn inspect(
        self: &Arc<Self>,
        walk: &Walk<'_>,
        key: &FileKey,
        listed: Option<FileRecord>,
        manifest: Option<Manifest>,
        blobs: &[ListedBlob],
    ) -> Result<(Option<u64>, Vec<Found>)> {
        let publisher = self.claims.lock().get(key).cloned();
        let doubt = match publisher {
            Some(transaction) if transaction.is_in_doubt() => Some(transaction.id),
            Some(_) => return Ok((None, Vec::new())),
            None => None,
        };
        let mut findings = Vec::new();
        let (record, is_confirmed) = self.standing(walk, key, listed, manifest.as_ref()).await?;
        let belongs_here = record.as_ref().is_some_and(|record| record.at(self.settings.id).is_some());
        if belongs_here && !is_confirmed {
            findings.extend(self.lacks_bytes(key).await?);
        }
        if let Some(manifest) = &manifest {
            // Bytes that are proved to be nobody's cannot be lost.
            if is_confirmed || !walk.is_built_in || doubt.is_some() {
                findings.extend(self.bytes_problem(walk, manifest, blobs).await?);
            }
            if let Some(record) = record.as_ref().filter(|_| is_confirmed && walk.options.deep && findings.is_empty()) {
                self.share_digest(record, manifest).await;
            }
            match doubt {
                _ if is_confirmed => self.settle_as_landed(manifest).await?,
                _ => findings.extend(self.unconfirmed(walk, manifest, doubt).await?),
            }
        }
        let is_stray = |blob: &&ListedBlob| manifest.as_ref().is_none_or(|manifest| manifest.blob != blob.blob);
        for blob in blobs.iter().filter(is_stray) {
            findings.extend(self.stray(walk, key, blob, is_confirmed || walk.is_built_in && !belongs_here).await?);
        }
        Ok((manifest.map(|manifest| manifest.size), findings))
    }

    /// The id's File, and whether it confirms the manifest. A listing may be stale, so only its yes is believed.
    async fn standing(
        &self,
        walk: &Walk<'_>,
        key: &FileKey,
        listed: Option<FileRecord>,
        manifest: Option<&Manifest>,
    ) -> Result<(Option<FileRecord>, bool)> {
        let confirms = async |record: Option<&FileRecord>| match (record, manifest) {
            (Some(record), Some(manifest)) => match self.confirms(record, manifest).await {
                // The check of its bytes says what is wrong.
                Err(error) if error.code == super::Code::FileDamaged => Ok(true),
                other => other,
            },
            _ => Ok(false),
        };
        if !walk.can_ask || confirms(listed.as_ref()).await? {
            return Ok((listed, walk.can_ask));
        }
        let record = self.upstream.file(As::Vault, key.id).await?.record().cloned();
        let is_confirmed = confirms(record.as_ref()).await?;
        Ok((record, is_confirmed))
    }

    async fn lacks_bytes(&self, key: &FileKey) -> Result<Option<Found>> {
        // The manifest may have been read before its commit, and the File before its deletion.
        let manifest = self.readable_manifest(key).await?;
        let Lookup::Found { record, entity } = self.upstream.file(As::Vault, key.id).await? else { return Ok(None) };
        let name = entity["filename"].as_str().unwrap_or_default();
        let is_in_place = match &self.existing {
            Some(existing) => existing.find_expected(key, name).await?.is_some(),
            None => false,
        };
        Ok(match manifest {
            _ if is_in_place || record.at(self.settings.id).is_none() => None,
            Some(manifest) if self.confirms(&record, &manifest).await? => None,
            Some(_) => {
                Some((Kind::NoBytes, format!("the bytes under the id of the File {name:?} are not that File's")))
            }
            None => Some((
                Kind::NoBytes,
                format!("the File {name:?} is Located here, but the store has no manifest for it"),
            )),
        })
    }

    pub(super) async fn verify_stored(&self, manifest: &Manifest, pace: Option<&Pace>) -> Result<(), StorageError> {
        let mut bytes = self.store.read_verified(manifest).await?;
        while let Some(piece) = bytes.try_next().await? {
            if let Some(pace) = pace {
                // A small file costs a seek, however few its bytes.
                pace.take(piece.len().max(64 << 10)).await;
            }
        }
        Ok(())
    }

    /// Gives a File of format 1 the digest of its confirmed bytes, which the caller has just read.
    pub(super) async fn share_digest(&self, record: &FileRecord, manifest: &Manifest) {
        // Only an item server that keeps digests tells when a File was created.
        if record.origin.xxh3.is_none() && record.origin.created_unix.is_some() {
            // The next scrub tries again.
            _ = self.upstream.record_digest(manifest).await;
        }
    }

    async fn bytes_problem(&self, walk: &Walk<'_>, manifest: &Manifest, blobs: &[ListedBlob]) -> Result<Option<Found>> {
        let read = match walk.options.deep {
            true => self.verify_stored(manifest, walk.pace).await,
            false if blobs.iter().any(|blob| (blob.blob, blob.size) == (manifest.blob, manifest.size)) => Ok(()),
            false => self.store.read(manifest, 0..0).await.map(drop),
        };
        let name = &manifest.name;
        let found = match read {
            Ok(()) => return Ok(None),
            Err(StorageError::Missing(_)) => (Kind::Missing, format!("the bytes of {name:?} are gone from the store")),
            Err(error @ (StorageError::Damaged(_) | StorageError::Io { .. })) => {
                (Kind::Damaged, format!("{name:?}: {error}"))
            }
            Err(error) => return Err(error.into()),
        };
        // A file that was deleted meanwhile is no loss.
        Ok(self.store.is_claimed_by(&manifest.claim()).await?.then_some(found))
    }
}
