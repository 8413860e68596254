//! Withdrawn files. Only the manifest moves, so trashing copies no bytes.

use std::fmt;

use chunkvault_base::{BlobId, Database, FileId, FileKey};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh32::xxh32;

use super::{Claim, Store, Trashed, keys, records};
use crate::{Error, Result, failpoint};

/// The name of a trash record: `ID.blob.time[.owner...]`. A listing of names is enough to find a file, to sort
/// by time, and to pick one user's files.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TrashKey {
    /// First, so that keys sort by it.
    pub trashed_millis: u64,
    pub file: FileKey,
    pub blob: BlobId,
    owner_hashes: Vec<u32>,
}

fn owner_hash(user: &str) -> u32 {
    xxh32(user.as_bytes(), 0)
}

impl TrashKey {
    pub fn parse(database: &Database, name: &str) -> Option<Self> {
        let mut parts = name.split('.');
        let file = FileKey { database: database.clone(), id: parts.next()?.parse().ok()? };
        let blob = parts.next()?.parse().ok()?;
        let trashed_millis = parts.next()?.parse().ok()?;
        let owner_hashes = parts.map(|hash| u32::from_str_radix(hash, 16).ok()).collect::<Option<_>>()?;
        Some(Self { trashed_millis, file, blob, owner_hashes }).filter(|key| key.to_string() == name)
    }

    /// Two users may have the same hash, so the record has the last word.
    pub fn may_belong_to(&self, user: &str) -> bool {
        self.owner_hashes.contains(&owner_hash(user))
    }

    pub fn claim(&self) -> Claim {
        Claim { key: self.file.clone(), blob: self.blob }
    }
}

impl fmt::Display for TrashKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}.{}", self.file.id, self.blob, self.trashed_millis)?;
        self.owner_hashes.iter().try_for_each(|hash| write!(out, ".{hash:08x}"))
    }
}

impl Trashed {
    pub fn key(&self) -> TrashKey {
        TrashKey {
            trashed_millis: self.trashed_millis,
            file: self.manifest.key(),
            blob: self.manifest.blob,
            owner_hashes: self.owners.iter().map(|user| owner_hash(user)).collect(),
        }
    }
}

impl Store {
    /// Writes the record, then frees the id if this blob holds it.
    pub async fn trash(&self, entry: &Trashed) -> Result<()> {
        self.put_trash_record(entry).await?;
        failpoint("trash.recorded").map_err(|_| Error::Stopped)?;
        self.unclaim(&[entry.manifest.claim()]).await
    }

    pub async fn put_trash_record(&self, entry: &Trashed) -> Result<()> {
        self.put_bytes(&keys::trashed(&entry.key()), records::encode_with_check(entry)?).await
    }

    pub async fn trash_record(&self, key: &TrashKey) -> Result<Option<Trashed>> {
        let path = keys::trashed(key);
        match self.record::<Trashed>(&path).await? {
            Some(entry) if entry.key() != *key => Err(Error::Damaged(format!("{path} describes another file"))),
            other => Ok(other),
        }
    }

    /// The first bytes of the ids in the database's trash.
    pub async fn trash_shards(&self, database: &Database) -> Result<Vec<u8>> {
        self.shards_of(database, "trash").await
    }

    pub async fn trash_keys(&self, database: &Database, shard: u8) -> Result<Vec<TrashKey>> {
        self.trash_keys_from(database, shard, None).await
    }

    /// Newest first.
    pub async fn trash_keys_of(&self, key: &FileKey) -> Result<Vec<TrashKey>> {
        let mut found = self.trash_keys_from(&key.database, key.id.shard(), Some(key.id)).await?;
        found.sort_by(|one, other| other.cmp(one));
        Ok(found)
    }

    async fn trash_keys_from(&self, database: &Database, shard: u8, id: Option<FileId>) -> Result<Vec<TrashKey>> {
        let start = id.map(|id| id.to_string()).unwrap_or_default();
        let names = self.names_in(keys::shard_folder(database, "trash", shard), &start).await?;
        Ok(names.iter().filter_map(|name| TrashKey::parse(database, name.strip_suffix(".json")?)).collect())
    }

    pub async fn is_in_trash(&self, claim: &Claim) -> Result<bool> {
        Ok(self.trash_keys_of(&claim.key).await?.iter().any(|key| key.blob == claim.blob))
    }

    /// Frees an id whose manifest is garbage. Its blob stays, and shows as stray in a check.
    pub async fn remove_unreadable_manifest(&self, key: &FileKey) -> Result<()> {
        let is_unreadable = || async move {
            match self.manifest(key).await {
                Err(Error::Damaged(_)) => Ok(true),
                other => other.map(|_| false),
            }
        };
        self.delete_while(&keys::manifest(key), is_unreadable).await
    }

    /// Removes bytes for good. It asks nothing, so `clippy.toml` lets only those call it who have asked.
    pub async fn destroy_blob(&self, claim: &Claim) -> Result<()> {
        self.delete(&keys::blob(&claim.key, claim.blob)).await
    }

    /// Removes a trash record, and leaves its blob.
    pub async fn forget_trashed(&self, key: &TrashKey) -> Result<()> {
        failpoint("trash.purged").map_err(|_| Error::Stopped)?;
        self.delete(&keys::trashed(key)).await
    }
}
