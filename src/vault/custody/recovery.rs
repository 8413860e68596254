//! Giving a File back bytes that this vault still has: in its trash, under a manifest that no Located row names, or
//! with no record at all.

use std::sync::Arc;

use chunkvault_base::{BlobId, FileKey, FileRecord};
use chunkvault_storage::store::{Manifest, Store, Trashed};

use super::good_copies::{GoodCopies, GoodCopy};
use super::republish::{Purpose, Remnant, Republisher};
use crate::upstream::Lookup;
use crate::vault::error::{Code, Result, file_not_found};
use crate::vault::resources::Resources;
use crate::vault::stored::{DamagedFiles, Evidence, Match, Reason, Trash};

/// The existing File that bytes are brought back for.
#[derive(Clone)]
pub struct Wanted {
    pub key: FileKey,
    pub record: FileRecord,
    pub name: Option<String>,
}

impl Wanted {
    /// None if the lookup has found no File.
    pub fn of(key: &FileKey, lookup: &Lookup) -> Option<Self> {
        let record = lookup.record()?.clone();
        Some(Self { key: key.clone(), record, name: lookup.name().map(str::to_string) })
    }
}

/// Searches this store for a File's bytes, and has them served again.
pub struct Recovery {
    republisher: Arc<Republisher>,
    good_copies: Arc<GoodCopies>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
    damaged: Arc<DamagedFiles>,
    store: Arc<Store>,
}

impl Recovery {
    pub fn new(
        resources: &Resources,
        republisher: &Arc<Republisher>,
        good_copies: &Arc<GoodCopies>,
        evidence: &Arc<Evidence>,
        trash: &Arc<Trash>,
        damaged: &Arc<DamagedFiles>,
    ) -> Arc<Self> {
        Arc::new(Self {
            republisher: republisher.clone(),
            good_copies: good_copies.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
            damaged: damaged.clone(),
            store: resources.store.clone(),
        })
    }

    /// Makes this vault serve the File from bytes that it has lying about. False if none are proved to be the File's.
    pub async fn recover(&self, key: &FileKey) -> Result<bool> {
        let Some(wanted) = self.wanted(key).await? else { return Ok(false) };
        self.recover_from_any(&wanted, Match::Proved).await
    }

    /// For another vault that has lost its copy: has this one serve the File, if it can and nobody else does.
    pub async fn rescue(&self, key: &FileKey) -> Result<()> {
        let Some(wanted) = self.wanted(key).await? else { return file_not_found(key.id) };
        let blobs = self.store.blobs_of(key).await?;
        let has_a_candidate = blobs.iter().any(|blob| wanted.record.size == Some(blob.size));
        if has_a_candidate {
            // Anyone who may read the file can ask, and that alone must not undo a Move.
            let is_served = match self.good_copies.find(key, &wanted.record).await? {
                GoodCopy::Proved => self.evidence.is_located_here(&wanted.record),
                GoodCopy::Lacking => self.recover_from_any(&wanted, Match::Proved).await?,
                GoodCopy::Unknown(cause) => return Code::RegionUnavailable.fail(cause),
            };
            if is_served {
                return Ok(());
            }
        }
        Code::FileDamaged.fail(format!("this vault has nothing to offer for file {}", key.id))
    }

    /// For the purge, which has found that the entry's File has no good copy. True when it has one again.
    pub(super) async fn take_back_needed(&self, entry: &Trashed) -> Result<bool> {
        let key = entry.manifest.key();
        let Some(wanted) = self.wanted(&key).await? else { return Ok(false) };
        if self.recover_from_any(&wanted, Match::Proved).await? {
            return Ok(true);
        }
        // A foreign item server's row cannot name its upload, so there the size has to do.
        if !Reason::Displaced.is_that_of(entry) && self.evidence.confirms(&wanted.record, &entry.manifest).await? {
            return self.reinstate(&wanted, Remnant::of_entry(entry)).await;
        }
        if self.evidence.is_located_here(&wanted.record) {
            self.damaged.add(&key);
        }
        Ok(false)
    }

    /// Publishes the remnant's bytes as this vault's copy of the File. False if they are damaged.
    pub async fn reinstate(&self, wanted: &Wanted, remnant: Remnant) -> Result<bool> {
        let purpose = Purpose::Reinstate(wanted.record.clone());
        self.republisher.republish(remnant, wanted.name.clone(), purpose).await
    }

    /// Tries each of the id's blobs that matches the File at least as well as `least`. True once one is served.
    pub(super) async fn recover_from_any(&self, wanted: &Wanted, least: Match) -> Result<bool> {
        let live = self.evidence.readable_manifest(&wanted.key).await?;
        let mut recorded = Vec::new();
        if let Some(manifest) = &live {
            recorded.push(Remnant::of_manifest(manifest.clone()));
        }
        for entry in self.trash.entries_of(&wanted.key).await? {
            recorded.push(Remnant::of_entry(&entry));
        }

        let mut tried = Vec::new();
        for remnant in &recorded {
            let manifest = &remnant.manifest;
            // The copy that is being served has been found wanting already.
            if live.as_ref() == Some(manifest) && self.is_served_for(&wanted.record, manifest) {
                tried.push(manifest.blob);
            } else if self.evidence.match_of(&wanted.record, manifest).await? >= least {
                if self.reinstate(wanted, remnant.clone()).await? {
                    return Ok(true);
                }
                tried.push(manifest.blob);
            }
        }
        self.recover_by_content(wanted, least, &recorded, &tried).await
    }

    /// Judges the blobs that were not `tried` by what is in them, since a record may be lost or wrong.
    async fn recover_by_content(
        &self,
        wanted: &Wanted,
        least: Match,
        recorded: &[Remnant],
        tried: &[BlobId],
    ) -> Result<bool> {
        for blob in self.store.blobs_of(&wanted.key).await? {
            if wanted.record.size != Some(blob.size) || tried.contains(&blob.blob) {
                continue;
            }
            let Some(mut manifest) = self.evidence.measure(&wanted.key, &blob).await? else { continue };
            let mut least = least;
            if let Some(known) = recorded.iter().find(|remnant| remnant.manifest.blob == blob.blob) {
                manifest.uploader = known.manifest.uploader.clone();
                // Bytes that differ from their own record are damaged, unless the File's digest says otherwise.
                least = Match::Proved;
            }
            let is_match = self.evidence.match_of(&wanted.record, &manifest).await? >= least;
            if is_match && self.reinstate(wanted, Remnant::measured(manifest)).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn is_served_for(&self, record: &FileRecord, manifest: &Manifest) -> bool {
        let is_named_by_the_row = self.evidence.located_upload(record) == Some(manifest.transaction);
        is_named_by_the_row && record.may_have(manifest.size, manifest.xxh3)
    }

    async fn wanted(&self, key: &FileKey) -> Result<Option<Wanted>> {
        Ok(Wanted::of(key, &self.evidence.look_up(key).await?))
    }
}
