//! The name of a trash record.

use std::fmt;

use chunkvault_base::{BlobId, Database, FileKey};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh32::xxh32;

/// The name of a trash record: `ID.blob.time[.owner...]`, where each owner is the hash of a user's name.
///
/// So a listing of names is enough to find a file, to sort by time, and to pick one user's files.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TrashKey {
    /// When the file went to the trash. It is the first field, so that keys sort by it.
    pub trashed_millis: u64,
    pub file: FileKey,
    pub blob: BlobId,
    owner_hashes: Vec<u32>,
}

impl TrashKey {
    /// Makes the name for a blob that goes to the trash at this time, and that these users may restore.
    pub(super) fn new(file: FileKey, blob: BlobId, trashed_millis: u64, owners: &[String]) -> Self {
        let owner_hashes = owners.iter().map(|user| owner_hash(user)).collect();
        Self { trashed_millis, file, blob, owner_hashes }
    }

    /// Parses a name in this database's trash. Returns `None` unless it is written exactly as the vault writes it.
    pub fn parse(database: &Database, name: &str) -> Option<Self> {
        let mut parts = name.split('.');
        let id = parts.next()?.parse().ok()?;
        let blob = parts.next()?.parse().ok()?;
        let trashed_millis = parts.next()?.parse().ok()?;
        let mut owner_hashes = Vec::new();
        for hash in parts {
            owner_hashes.push(u32::from_str_radix(hash, 16).ok()?);
        }

        let key = Self { trashed_millis, file: FileKey { database: database.clone(), id }, blob, owner_hashes };
        if key.to_string() == name { Some(key) } else { None }
    }

    /// Returns whether the user may be one of the owners. Two users may have the same hash, so the record has the last
    /// word.
    pub fn may_belong_to(&self, user: &str) -> bool {
        self.owner_hashes.contains(&owner_hash(user))
    }
}

impl fmt::Display for TrashKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}.{}", self.file.id, self.blob, self.trashed_millis)?;
        for hash in &self.owner_hashes {
            write!(out, ".{hash:08x}")?;
        }
        Ok(())
    }
}

fn owner_hash(user: &str) -> u32 {
    xxh32(user.as_bytes(), 0)
}
