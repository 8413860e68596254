//! A File item, as a vault sees it.

use serde::{Deserialize, Serialize};

use crate::extension::Origin;
use crate::{Md5, TransactionId, VaultId, Xxh3};

/// What the vault needs to know of a File item.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRecord {
    pub size: Option<u64>,
    pub md5: Option<Md5>,
    pub located: Vec<Located>,
    /// Empty unless a vault has asked the built-in item server.
    #[serde(default)]
    pub origin: Origin,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Located {
    pub vault: VaultId,
    pub version: u64,
    pub transaction: Option<TransactionId>,
}

impl FileRecord {
    /// False when bytes of this size and digest cannot be the File's.
    pub fn may_have(&self, size: u64, xxh3: Xxh3) -> bool {
        self.size == Some(size) && self.origin.xxh3.is_none_or(|known| known == xxh3)
    }

    /// False when the id has been deleted and used again between the two readings.
    pub fn is_same_file_as(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.origin, &other.origin);
        // A File of format 1 may have got its digest in between.
        let digests_agree = ours.xxh3.zip(theirs.xxh3).is_none_or(|(one, other)| one == other);
        digests_agree
            && (self.size, self.md5) == (other.size, other.md5)
            && (&ours.creator, ours.created_unix) == (&theirs.creator, theirs.created_unix)
    }

    /// Whether one of its Located rows was made by this transaction.
    pub fn names_upload(&self, transaction: TransactionId) -> bool {
        self.located.iter().any(|row| row.transaction == Some(transaction))
    }

    /// The rows of the highest version. A vault with an older one holds stale bytes.
    pub fn current(&self) -> impl Iterator<Item = &Located> {
        let newest = self.located.iter().map(|row| row.version).max();
        self.located.iter().filter(move |row| Some(row.version) == newest)
    }

    pub fn at(&self, vault: VaultId) -> Option<&Located> {
        self.current().find(|row| row.vault == vault)
    }
}
