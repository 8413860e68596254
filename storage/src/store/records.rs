//! The JSON records that make the store complete without a journal.

use object_store::path::Path;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{BlobId, Database, Error, FORMAT, FileId, FileKey, Md5, NodeId, Result, TransactionId, VaultId, Xxh3};

/// The claim on a file id. It is created once and never changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub database: Database,
    pub id: FileId,
    pub blob: BlobId,
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    pub md5: Option<Md5>,
    pub transaction: TransactionId,
    pub created_unix: u64,
}

impl Manifest {
    pub fn key(&self) -> FileKey {
        FileKey { database: self.database.clone(), id: self.id }
    }

    pub fn claim(&self) -> Claim {
        Claim { key: self.key(), blob: self.blob }
    }
}

/// One blob's bid for a file id, whether or not its manifest exists.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub key: FileKey,
    pub blob: BlobId,
}

/// A withdrawn manifest. Its blob stays where it was until the purge.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trashed {
    pub manifest: Manifest,
    pub reason: String,
    pub trashed_unix: u64,
}

/// Tells this store from another, and from an empty mount point.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub store: BlobId,
    pub vault: VaultId,
    /// The `--database` that the vault is started with. Format 1 did not record it.
    #[serde(default)]
    pub database: Option<Database>,
}

/// A reading of one node's running clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub clock: BlobId,
    pub seconds: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub id: NodeId,
    pub url: String,
    pub item_server: String,
    pub hosts_item_server: bool,
}

pub(super) fn encode(record: &impl Serialize) -> Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Versioned<T> {
        format: u32,
        #[serde(flatten)]
        record: T,
    }
    let mut text = serde_json::to_vec(&Versioned { format: FORMAT, record })
        .map_err(|error| Error::Damaged(format!("cannot write a record: {error}")))?;
    text.push(b'\n');
    Ok(text)
}

pub(super) fn decode<T: DeserializeOwned>(path: &Path, text: &[u8]) -> Result<T> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let unreadable = |error| Error::Damaged(format!("{path} is unreadable: {error}"));
    match serde_json::from_slice::<Version>(text).map_err(unreadable)?.format {
        found if found > FORMAT => Err(Error::NewerFormat { what: format!("the store's {path}"), found }),
        _ => serde_json::from_slice(text).map_err(unreadable),
    }
}
