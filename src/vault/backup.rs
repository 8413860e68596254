//! What a backup reads of a running vault: the records of its store, and the bytes of its blobs.

use std::collections::BTreeSet;
use std::ops::Range;

use chunkvault_base::{BlobId, Database, FileId, FileKey};
use chunkvault_storage::store::{Claim, Manifest, Trashed};
use chunkvault_storage::{ByteStream, with_first_piece};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{Code, Result, Vault};
use crate::upstream::Lookup;

const IDS_IN_A_PAGE: usize = 1000;
const READS_AT_ONCE: usize = 16;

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

#[derive(Debug, Serialize, Deserialize)]
pub struct StoredFile {
    pub records: StoredRecords,
    pub standing: Standing,
    /// The upload that the Located row here names.
    pub transaction: Option<chunkvault_base::TransactionId>,
}

impl Vault {
    pub async fn store_summary(&self) -> Result<StoreSummary> {
        let Some(identity) = self.store.identity().await? else {
            return Code::StoreUnavailable.fail("the store has lost vault.meta/identity.json; is a mount missing?");
        };
        let shards = self.shards().await?.into_iter().collect();
        Ok(StoreSummary { id: identity.store, shards, has_existing_vault: self.existing.is_some() })
    }

    pub async fn stored_records(&self, database: &Database, shard: u8, after: Option<FileId>) -> Result<StoredRecords> {
        let mut ids = BTreeSet::from_iter(self.store.claimed_ids(database, shard).await?);
        ids.extend(self.store.trash_keys(database, shard).await?.iter().map(|key| key.file.id));
        ids.retain(|id| Some(*id) > after);
        let next = ids.iter().nth(IDS_IN_A_PAGE - 1).copied().filter(|_| ids.len() > IDS_IN_A_PAGE);
        let read_manifest = async |id| self.readable_manifest(&FileKey { database: database.clone(), id }).await;
        let reads: Vec<_> = ids.into_iter().take(IDS_IN_A_PAGE).map(read_manifest).collect();
        let manifests: Vec<_> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;
        // Listed again, since a file that was deleted meanwhile has had no manifest to read.
        let mut keys = self.store.trash_keys(database, shard).await?;
        keys.retain(|key| Some(key.file.id) > after && next.is_none_or(|last| key.file.id <= last));
        let reads: Vec<_> = keys.iter().map(|key| self.readable_trash_record(key)).collect();
        let trash: Vec<_> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;
        Ok(StoredRecords {
            manifests: manifests.into_iter().flatten().collect(),
            trash: trash.into_iter().flatten().collect(),
            next,
        })
    }

    /// For a file whose bytes the backup has not found where it looked first.
    pub async fn stored_file(self: &std::sync::Arc<Self>, key: &FileKey) -> Result<StoredFile> {
        let is_located_here = |lookup: &Lookup| lookup.record().is_some_and(|file| file.at(self.settings.id).is_some());
        if is_located_here(&self.look_up(key).await?) && self.existing.is_none() {
            self.report_damage(key, false);
            self.heals_at_once(key).await;
        }
        let manifests = Vec::from_iter(self.readable_manifest(key).await?);
        let records = StoredRecords { manifests, trash: self.trash_entries_of(key).await?, next: None };
        let lookup = self.look_up(key).await?;
        let is_in_place = match &self.existing {
            Some(existing) => existing.find(key, lookup.name().unwrap_or_default()).await?.is_some(),
            None => false,
        };
        let standing = match &lookup {
            Lookup::Absent => Standing::Deleted,
            Lookup::NotShown => Standing::Unknown,
            _ if is_in_place && records.manifests.is_empty() => Standing::InPlace,
            found if is_located_here(found) => Standing::Here,
            Lookup::Found { .. } => Standing::Elsewhere,
        };
        let transaction = lookup.record().and_then(|file| file.at(self.settings.id)?.transaction);
        Ok(StoredFile { records, standing, transaction })
    }

    /// The reader verifies the bytes, against the record that named the blob.
    pub async fn read_blob(&self, claim: &Claim, size: u64, range: Range<u64>) -> Result<ByteStream> {
        let bytes = self.store.read_blob(claim, size, range).await?;
        Ok(with_first_piece(bytes).await?)
    }
}
