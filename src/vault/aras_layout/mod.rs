//! Copying files in from the folder layout of an Aras vault, and back out to it. Both verify, and both can be run again.

mod export;
mod import;

use std::path::Path;

use chunkvault_storage::store::Manifest;
use chunkvault_storage::{BufferPool, FileReader, IoContext, digests_of};
pub use export::Exporter;
pub use import::Importer;

use super::error::Result;

/// What an import or an export has done with one file.
pub enum Copied {
    Now {
        bytes: u64,
    },
    /// An earlier run has copied it.
    Before,
}

/// Reads the file at `path`, and tells whether it has the manifest's size and digest.
async fn has_same_bytes(path: &Path, manifest: &Manifest, buffers: &BufferPool) -> Result<bool> {
    let size = tokio::fs::metadata(path).await.doing("inspect", path)?.len();
    let reader = FileReader::open(path.into(), buffers.clone()).await?;
    let with_md5 = false;
    let digests = digests_of(reader.read(0..size), with_md5).await?;
    Ok(size == manifest.size && digests.xxh3 == manifest.xxh3)
}
