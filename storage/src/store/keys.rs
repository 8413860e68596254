//! Where each thing lives in the store.

use chunkvault_base::{BlobId, Database, FileKey, NodeId};
use object_store::path::Path;

use super::TrashKey;

/// The dot keeps it apart from every database key.
const META: &str = "vault.meta";

/// Database keys and hex need no escaping, and `Path::from` would escape the `~`.
fn path(text: String) -> Path {
    Path::parse(&text).unwrap_or_else(|_| Path::from(text))
}

pub fn blob(key: &FileKey, blob: BlobId) -> Path {
    path(format!("{}/files/{:02X}/{}.{blob}", key.database, key.id.shard(), key.id))
}

pub fn manifest(key: &FileKey) -> Path {
    path(format!("{}/manifests/{:02X}/{}.json", key.database, key.id.shard(), key.id))
}

pub fn trashed(key: &TrashKey) -> Path {
    path(format!("{}/trash/{:02X}/{key}.json", key.file.database, key.file.id.shard()))
}

pub fn shard_folder(database: &Database, kind: &str, shard: u8) -> Path {
    path(format!("{database}/{kind}/{shard:02X}"))
}

pub fn folder(database: &Database, name: &str) -> Path {
    path(format!("{database}/{name}"))
}

pub fn identity() -> Path {
    path(format!("{META}/identity.json"))
}

pub fn nodes() -> Path {
    path(format!("{META}/nodes"))
}

pub fn node(id: NodeId) -> Path {
    path(format!("{META}/nodes/{id}.json"))
}

/// Created once. Each start tries to create it again, which the store must refuse.
pub fn probe() -> Path {
    path(format!("{META}/probe"))
}

/// On S3, each start puts this with a checksum.
pub fn checksum_probe() -> Path {
    path(format!("{META}/probe-checksum"))
}

/// Never created. Deleting it shows whether the store allows deletes.
pub fn delete_probe(id: NodeId) -> Path {
    path(format!("{META}/probe.{id}"))
}

/// Half-written files of one node of a local store.
pub fn drafts(id: NodeId) -> String {
    format!("{META}/drafts/{id}")
}
