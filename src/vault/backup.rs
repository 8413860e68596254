//! What a backup reads of a running vault: the records of its store, and the bytes of its blobs.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use chunkvault_base::{BlobId, Database, FileId, FileKey, TransactionId};
use chunkvault_storage::store::{Claim, Manifest, Store, Trashed};
use chunkvault_storage::{ByteStream, with_first_piece};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::error::{Code, Result};
use super::existing::ExistingVault;
use super::regions::Healing;
use super::resources::Resources;
use super::stored::{DamagedFiles, Evidence, Trash, all_shards};
use crate::upstream::Lookup;

const IDS_IN_A_PAGE: usize = 1000;
const READS_AT_ONCE: usize = 16;

/// What a backup learns of the store before it begins.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoreSummary {
    pub id: BlobId,
    /// The parts of the store that hold anything.
    pub shards: BTreeSet<(Database, u8)>,
    /// Whether some files are served from an Aras vault folder, and so are not in the store.
    pub has_existing_vault: bool,
}

/// The readable records of some ids.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct StoredRecords {
    pub manifests: Vec<Manifest>,
    pub trash: Vec<Trashed>,
    /// The last id of this page, if another follows.
    pub next: Option<FileId>,
}

/// How a File stands at this vault now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Deleted,
    Elsewhere,
    Here,
    /// It is served from an Aras vault folder.
    InPlace,
    Unknown,
}

/// All that this vault knows of one id.
#[derive(Debug, Serialize, Deserialize)]
pub struct StoredFile {
    pub records: StoredRecords,
    pub standing: Standing,
    /// The upload that the Located row here names.
    pub transaction: Option<TransactionId>,
}

/// Serves the reads of `chunkvault backup`.
pub struct BackupSource {
    healing: Arc<Healing>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
    damaged: Arc<DamagedFiles>,
    existing: Option<Arc<ExistingVault>>,
    store: Arc<Store>,
}

impl BackupSource {
    pub(super) fn new(
        resources: &Resources,
        healing: &Arc<Healing>,
        evidence: &Arc<Evidence>,
        trash: &Arc<Trash>,
        damaged: &Arc<DamagedFiles>,
    ) -> Self {
        Self {
            healing: healing.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
            damaged: damaged.clone(),
            existing: resources.existing.clone(),
            store: resources.store.clone(),
        }
    }

    /// Which store this is, and which of its shards hold anything.
    pub async fn summary(&self) -> Result<StoreSummary> {
        let Some(identity) = self.store.identity().await? else {
            return Code::StoreUnavailable.fail("the store has lost vault.meta/identity.json; is a mount missing?");
        };
        let shards = all_shards(&self.store).await?.into_iter().collect();
        Ok(StoreSummary { id: identity.store, shards, has_existing_vault: self.existing.is_some() })
    }

    /// One page of a shard's manifests and trash records, for the ids beyond `after`.
    pub async fn records(&self, database: &Database, shard: u8, after: Option<FileId>) -> Result<StoredRecords> {
        let is_beyond_cursor = |id: FileId| after.is_none_or(|after| id > after);
        let mut ids = self.store.claimed_ids(database, shard).await?;
        for key in self.store.trash_keys(database, shard).await? {
            ids.push(key.file.id);
        }
        ids.retain(|id| is_beyond_cursor(*id));
        ids.sort_unstable();
        ids.dedup();
        let has_more = ids.len() > IDS_IN_A_PAGE;
        ids.truncate(IDS_IN_A_PAGE);
        let next = if has_more { ids.last().copied() } else { None };

        let keys: Vec<_> = ids.into_iter().map(|id| FileKey { database: database.clone(), id }).collect();
        let manifests = read_all(keys.iter().map(|key| self.evidence.readable_manifest(key)).collect()).await?;

        // Listed again, since a file that was deleted meanwhile has had no manifest to read.
        let mut trash_keys = self.store.trash_keys(database, shard).await?;
        trash_keys.retain(|key| is_beyond_cursor(key.file.id) && next.is_none_or(|last| key.file.id <= last));
        let trash = read_all(trash_keys.iter().map(|key| self.trash.readable_entry(key)).collect()).await?;
        Ok(StoredRecords { manifests, trash, next })
    }

    /// For a file whose bytes the backup has not found where it looked first. If they should be here, it tries to
    /// heal them before it answers.
    pub async fn file(&self, key: &FileKey) -> Result<StoredFile> {
        let before = self.evidence.look_up(key).await?;
        if self.evidence.shows_located_here(&before) && self.existing.is_none() {
            self.damaged.add(key);
            self.healing.heals_at_once(key).await;
        }
        let manifest = self.evidence.readable_manifest(key).await?;
        let trash = self.trash.entries_of(key).await?;

        let lookup = self.evidence.look_up(key).await?;
        let is_in_place = match &self.existing {
            Some(existing) => existing.find(key, lookup.name().unwrap_or_default()).await?.is_some(),
            None => false,
        };
        let standing = match &lookup {
            Lookup::Absent => Standing::Deleted,
            Lookup::NotShown => Standing::Unknown,
            _ if is_in_place && manifest.is_none() => Standing::InPlace,
            _ if self.evidence.shows_located_here(&lookup) => Standing::Here,
            _ => Standing::Elsewhere,
        };
        let transaction = lookup.record().and_then(|record| self.evidence.located_upload(record));
        let records = StoredRecords { manifests: Vec::from_iter(manifest), trash, next: None };
        Ok(StoredFile { records, standing, transaction })
    }

    /// A blob's bytes, unverified. The backup verifies them against the record that named the blob.
    pub async fn read_blob(&self, claim: &Claim, size: u64, range: Range<u64>) -> Result<ByteStream> {
        let bytes = self.store.read_blob(claim, size, range).await?;
        Ok(with_first_piece(bytes).await?)
    }
}

/// Runs the reads a few at a time, and returns in their order the records that they have found.
async fn read_all<Record>(reads: Vec<impl Future<Output = Result<Option<Record>>>>) -> Result<Vec<Record>> {
    let found: Vec<_> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;
    Ok(found.into_iter().flatten().collect())
}
