//! A file on this machine that is to be uploaded, and reading its chunks.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::SystemTime;

use bytes::{Bytes, BytesMut};
use chunkvault_base::FileId;
use chunkvault_storage::{IoContext, blocking};
use xxhash_rust::xxh32::xxh32;

use crate::client::Result;
use crate::client::transaction::NamedFile;

/// A file to upload, as it was when the upload began.
///
/// Its `Debug` form goes into the name of the upload's checkpoint. A change to that form makes uploads that an earlier
/// version left unfinished start again.
#[derive(Debug, Clone)]
pub struct LocalFile {
    pub path: PathBuf,
    /// Its path from the folder that the user named, or just its name.
    pub label: String,
    pub size: u64,
    pub modified: Option<SystemTime>,
}

/// Bytes that have been read from a file, with the checksum by which the vault checks them.
pub struct Chunk {
    pub bytes: Bytes,
    pub xxh32: u32,
}

impl LocalFile {
    /// Returns what the vault is told about this file.
    pub(super) fn named(&self, id: FileId, is_private: bool) -> NamedFile<'_> {
        let name = self.label.rsplit('/').next().unwrap_or(&self.label);
        NamedFile { id, name, size: self.size, is_private }
    }

    /// Returns the ranges to send when the vault has nothing of this file.
    pub(super) fn all_bytes(&self) -> Vec<Range<u64>> {
        let whole = 0..self.size;
        vec![whole]
    }

    /// Tells whether the file still has the size and the time that it had at first. This blocks the thread.
    pub(super) fn is_unchanged(&self) -> bool {
        let Ok(now) = std::fs::metadata(&self.path) else { return false };
        now.len() == self.size && now.modified().ok() == self.modified
    }

    /// Reads a range of the file into `bytes`, whatever they hold, and hashes it. It works on a blocking thread.
    pub(super) async fn read_chunk(&self, range: Range<u64>, mut bytes: BytesMut) -> Result<Chunk> {
        let path = self.path.clone();
        let chunk = blocking(move || {
            let length = (range.end - range.start) as usize;
            if length > bytes.capacity() {
                bytes = BytesMut::zeroed(length);
            }
            bytes.resize(length, 0);

            let file = std::fs::File::open(&path).doing("read", &path)?;
            file.read_exact_at(&mut bytes, range.start).doing("read", &path)?;
            let checksum = xxh32(&bytes, 0);
            Ok(Chunk { bytes: bytes.freeze(), xxh32: checksum })
        });
        Ok(chunk.await?)
    }
}
