//! A File item, as a vault sees it.

use serde::{Deserialize, Serialize};

use crate::{Md5, TransactionId, VaultId, Xxh3};

/// What the vault needs to know of a File item, to tell whether some stored bytes are that File's.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRecord {
    pub size: Option<u64>,
    pub md5: Option<Md5>,
    pub located: Vec<Located>,
    /// Empty unless a vault has asked the built-in item server.
    #[serde(default)]
    pub origin: Origin,
}

/// A File's Located row, which says that one vault holds a copy of its bytes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Located {
    pub vault: VaultId,
    /// The row's `file_version`.
    pub version: u64,
    /// The upload that made the copy. Only the built-in item server records it.
    pub transaction: Option<TransactionId>,
}

/// What the built-in item server tells a vault about the upload that made a File.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The digest of its bytes. A File of format 1 has none until a vault has read it.
    pub xxh3: Option<Xxh3>,
    /// The id of the user who committed it.
    pub creator: Option<String>,
    pub created_unix: Option<u64>,
}

impl FileRecord {
    /// Tells whether bytes of this size and digest can be the File's. A File with no digest is judged by its size.
    pub fn may_have(&self, size: u64, xxh3: Xxh3) -> bool {
        self.size == Some(size) && self.origin.xxh3.is_none_or(|known| known == xxh3)
    }

    /// Tells whether two readings of one id are of the same File. They are not if the id has been deleted and used
    /// again in between.
    pub fn is_same_file_as(&self, other: &Self) -> bool {
        let digests_agree = match (self.origin.xxh3, other.origin.xxh3) {
            (Some(ours), Some(theirs)) => ours == theirs,
            // A File of format 1 may have got its digest in between.
            _ => true,
        };
        digests_agree
            && self.size == other.size
            && self.md5 == other.md5
            && self.origin.creator == other.origin.creator
            && self.origin.created_unix == other.origin.created_unix
    }

    /// Tells whether one of its Located rows was made by this transaction.
    pub fn names_upload(&self, transaction: TransactionId) -> bool {
        self.located.iter().any(|row| row.transaction == Some(transaction))
    }

    /// Returns the rows of the highest version. A vault with an older one holds stale bytes.
    pub fn current(&self) -> impl Iterator<Item = &Located> {
        let newest = self.located.iter().map(|row| row.version).max();
        self.located.iter().filter(move |row| Some(row.version) == newest)
    }

    /// Returns the row that says that `vault` holds the current bytes, if there is one.
    pub fn at(&self, vault: VaultId) -> Option<&Located> {
        self.current().find(|row| row.vault == vault)
    }
}
