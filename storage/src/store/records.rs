//! The JSON records that make the store complete without a journal.

use chunkvault_base::{BlobId, Database, FileId, FileKey, Md5, NodeId, TransactionId, VaultId, Xxh3};
use object_store::path::Path;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Error, FORMAT, Result};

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
    /// The user who sent the bytes. Unknown in format 1.
    #[serde(default)]
    pub uploader: Option<String>,
    /// Whether the bytes came from another region. Unknown in format 1.
    #[serde(default)]
    pub is_copy: bool,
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
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Claim {
    pub key: FileKey,
    pub blob: BlobId,
}

impl Claim {
    /// Where the blob is, from the top of the store.
    pub fn blob_key(&self) -> String {
        super::keys::blob(&self.key, self.blob).into()
    }
}

/// A withdrawn manifest. Its blob stays where it was until the purge.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trashed {
    pub manifest: Manifest,
    pub reason: String,
    /// By the machine's clock, so it is only for showing and sorting.
    pub trashed_millis: u64,
    /// What the purge counts from. None for a record that was written in format 1.
    pub since: Option<Stamp>,
    /// The users who may see and restore it.
    pub owners: Vec<String>,
    /// Whether an operator has said that no File needs it.
    pub is_named: bool,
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

/// For the records that decide what becomes of a file, where one flipped bit could say something else that
/// makes sense. The last member is a hash of all that comes before it.
pub(super) fn encode_with_check(record: &impl Serialize) -> Result<Vec<u8>> {
    let mut text = encode(record)?;
    text.truncate(text.len() - "}\n".len());
    let ending = check_member(&text);
    text.extend(ending.bytes());
    text.push(b'\n');
    Ok(text)
}

fn check_member(before: &[u8]) -> String {
    format!(",\"check\":\"{:016x}\"}}", xxh3_64(before))
}

fn holds_its_check(text: &[u8]) -> bool {
    let text = text.trim_ascii_end();
    let start = text.len().saturating_sub(check_member(b"").len());
    text[start..] == *check_member(&text[..start]).as_bytes()
}

#[derive(Deserialize)]
pub(super) struct Version {
    pub format: u32,
    check: Option<IgnoredAny>,
}

pub(super) fn decode<T: DeserializeOwned>(path: &Path, text: &[u8]) -> Result<T> {
    let unreadable = |error| Error::Damaged(format!("{path} is unreadable: {error}"));
    let version: Version = serde_json::from_slice(text).map_err(unreadable)?;
    if version.check.is_some() && !holds_its_check(text) {
        return Err(Error::Damaged(format!("{path} differs from its own check")));
    }
    if version.format > FORMAT {
        return Err(Error::NewerFormat { what: format!("the store's {path}"), found: version.format });
    }
    serde_json::from_slice(text).map_err(unreadable)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flipped_bit_makes_a_checked_record_say_something_else() {
        let record = Stamp { clock: BlobId(7), seconds: 1_800_000_000 };
        let text = encode_with_check(&record).unwrap();
        let path = Path::from("record");
        assert_eq!(decode::<Stamp>(&path, &text).unwrap(), record);
        for bit in 0..8 * text.len() {
            let mut flipped = text.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            match decode::<Stamp>(&path, &flipped) {
                Ok(read) => assert_eq!(read, record),
                Err(error) => assert!(matches!(error, Error::Damaged(_)), "{error}"),
            }
        }
    }
}
