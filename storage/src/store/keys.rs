//! Where each thing lives in the store.
//!
//! ```text
//! <database>/files/<shard>/<ID>.<blob>         a blob
//! <database>/manifests/<shard>/<ID>.json       a manifest
//! <database>/trash/<shard>/<trash key>.json    a trash record
//! vault.meta/                                  what belongs to no database
//! ```
//!
//! The shard is the first two hex digits of the file's id.

use chunkvault_base::{BlobId, Database, FileId, FileKey, NodeId};
use object_store::path::Path;

use super::trash_key::TrashKey;

/// The dot keeps it apart from every database key.
const META: &str = "vault.meta";

/// The three folders of a database, each of which is divided into shards.
#[derive(Clone, Copy)]
pub enum Area {
    Blobs,
    Manifests,
    Trash,
}

impl Area {
    fn name(self) -> &'static str {
        match self {
            Self::Blobs => "files",
            Self::Manifests => "manifests",
            Self::Trash => "trash",
        }
    }
}

/// What the name of a blob says.
#[derive(Clone, Copy)]
pub struct BlobName {
    pub id: FileId,
    pub blob: BlobId,
}

impl BlobName {
    /// Returns `None` for a name that is no blob's.
    pub fn parse(name: &str) -> Option<Self> {
        let (id, blob) = name.split_once('.')?;
        Some(Self { id: id.parse().ok()?, blob: blob.parse().ok()? })
    }
}

/// Returns a record's name without its extension, or `None` for a name that is no record's.
pub fn record_stem(name: &str) -> Option<&str> {
    name.strip_suffix(".json")
}

/// Returns the shard that a folder of this name holds, or `None` if the vault would not have written it so.
pub fn parse_shard(name: &str) -> Option<u8> {
    let shard = u8::from_str_radix(name, 16).ok()?;
    if format!("{shard:02X}") == name { Some(shard) } else { None }
}

/// Database keys and hex need no escaping, and `Path::from` would escape the `~`.
fn path(text: String) -> Path {
    Path::parse(&text).unwrap_or_else(|_| Path::from(text))
}

fn in_shard_of(file: &FileKey, area: Area, name: std::fmt::Arguments<'_>) -> Path {
    path(format!("{}/{}/{:02X}/{name}", file.database, area.name(), file.id.shard()))
}

/// Returns the key of one of a file's blobs.
pub fn blob(file: &FileKey, blob: BlobId) -> Path {
    in_shard_of(file, Area::Blobs, format_args!("{}.{blob}", file.id))
}

/// Returns the key of a file's manifest.
pub fn manifest(file: &FileKey) -> Path {
    in_shard_of(file, Area::Manifests, format_args!("{}.json", file.id))
}

/// Returns the key of a trash record.
pub fn trash_record(key: &TrashKey) -> Path {
    in_shard_of(&key.file, Area::Trash, format_args!("{key}.json"))
}

/// Returns the folder that holds all shards of an area.
pub fn area_folder(database: &Database, area: Area) -> Path {
    path(format!("{database}/{}", area.name()))
}

/// Returns the folder of one shard.
pub fn shard_folder(database: &Database, area: Area, shard: u8) -> Path {
    path(format!("{database}/{}/{shard:02X}", area.name()))
}

/// Returns the key of the store's identity.
pub fn identity() -> Path {
    path(format!("{META}/identity.json"))
}

/// Returns the folder of the node records.
pub fn nodes() -> Path {
    path(format!("{META}/nodes"))
}

/// Returns the key of one node's record.
pub fn node(id: NodeId) -> Path {
    path(format!("{META}/nodes/{id}.json"))
}

/// Returns the key of the record of one slice of the scrub.
pub fn scrub_slice(number: u8) -> Path {
    path(format!("{META}/scrub/{number}.json"))
}

/// Returns the key of an object that is created once. Each start tries to create it again, which a bucket must refuse.
pub fn probe() -> Path {
    path(format!("{META}/probe"))
}

/// Returns the key of an object that each start on S3 puts with a checksum.
pub fn checksum_probe() -> Path {
    path(format!("{META}/probe-checksum"))
}

/// Returns a key that is never created. Deleting it shows whether a bucket allows deletes.
pub fn delete_probe(id: NodeId) -> Path {
    path(format!("{META}/probe.{id}"))
}

/// Returns the folder for one node's half-written files, in a store that is a folder.
pub fn drafts(id: NodeId) -> Path {
    path(format!("{META}/drafts/{id}"))
}
