//! The records that make the store complete without a journal. The names of their fields are a stored format.

use chunkvault_base::{BlobId, Database, FileId, FileKey, Md5, NodeId, TransactionId, VaultId, Xxh3};
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::keys;
use super::trash_key::TrashKey;

/// The record that gives a file id to one blob, and describes its bytes. It is created once and never changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub database: Database,
    pub id: FileId,
    pub blob: BlobId,
    /// The file's name, as the commit gave it.
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    pub md5: Option<Md5>,
    /// The transaction that has committed the file.
    pub transaction: TransactionId,
    pub created_unix: u64,
    /// The user who sent the bytes. It is unknown in format 1.
    #[serde(default)]
    pub uploader: Option<String>,
    /// Whether the bytes came from another region. It is unknown in format 1.
    #[serde(default)]
    pub is_copy: bool,
}

impl Manifest {
    /// Returns which file this describes.
    pub fn key(&self) -> FileKey {
        FileKey { database: self.database.clone(), id: self.id }
    }

    /// Returns the file and the blob that this ties together.
    pub fn claim(&self) -> Claim {
        Claim { key: self.key(), blob: self.blob }
    }
}

/// A file id and one blob that holds it, has held it, or is meant to. It names the blob whether or not a manifest does.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Claim {
    pub key: FileKey,
    pub blob: BlobId,
}

impl Claim {
    /// Returns where the blob is, from the top of the store.
    pub fn blob_key(&self) -> String {
        self.blob_path().into()
    }

    /// Returns the same as [`Self::blob_key`], in the form that object_store takes.
    pub(super) fn blob_path(&self) -> Path {
        keys::blob(&self.key, self.blob)
    }
}

/// A trash record, which holds a withdrawn manifest. Its blob stays where it was until the purge.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trashed {
    pub manifest: Manifest,
    /// Why the file was withdrawn.
    pub reason: String,
    /// When it was withdrawn. This is by the machine's clock, so it is only for showing and sorting.
    pub trashed_millis: u64,
    /// What the purge counts from. It is `None` for a record that was written in format 1.
    pub since: Option<Stamp>,
    /// The users who may see and restore it.
    pub owners: Vec<String>,
    /// Whether an operator has said that no File needs it, by naming the file to `check --repair`.
    #[serde(rename = "is_named")]
    pub is_given_up: bool,
}

impl Trashed {
    /// Returns the name under which the record is stored.
    pub fn key(&self) -> TrashKey {
        TrashKey::new(self.manifest.key(), self.manifest.blob, self.trashed_millis, &self.owners)
    }
}

impl TrashKey {
    /// Returns the blob that the record of this name is about.
    pub fn claim(&self) -> Claim {
        Claim { key: self.file.clone(), blob: self.blob }
    }
}

/// The record that tells this store from another, and from an empty mount point.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// A random number that names the store.
    pub store: BlobId,
    pub vault: VaultId,
    /// The `--database` that the vault is started with. Format 1 did not record it.
    #[serde(default)]
    pub database: Option<Database>,
}

/// A reading of one node's running clock, which adds up the seconds for which that node has run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Which clock was read. The readings of two clocks cannot be compared.
    pub clock: BlobId,
    pub seconds: u64,
}

/// What a node tells the other nodes of its vault about itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub id: NodeId,
    /// Where the other nodes reach it.
    pub url: String,
    /// The item server that it uses.
    pub item_server: String,
    /// Whether that item server is built into this node.
    pub hosts_item_server: bool,
}
