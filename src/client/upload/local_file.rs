//! A file on this machine that is to be uploaded: what it was like at first, its chunks, and whether it has changed.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use chunkvault_base::Xxh3;
use chunkvault_storage::blocking;
use chunkvault_wire::time::Timestamp;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};
use xxhash_rust::xxh32::xxh32;

use crate::client::Result;

const HASHED_AT_A_TIME: u64 = 256 << 10;

/// A file to upload, as it was when the upload began.
#[derive(Debug, Clone)]
pub struct LocalFile {
    pub path: PathBuf,
    pub state: FileState,
    /// For standard input: the temporary file that holds it, which has no path.
    pub spooled: Option<Arc<File>>,
}

/// What the file system says of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileState {
    pub size: u64,
    pub modified: Timestamp,
    /// When it or its attributes were last changed. No program can set this back, as it can `modified`.
    pub touched: Timestamp,
    pub inode: u64,
    pub is_executable: bool,
}

/// Bytes that have been read from a file, with the checksum by which the vault checks them.
pub struct Chunk {
    pub bytes: Bytes,
    pub xxh32: u32,
}

/// Why the bytes that were sent of a file must not be committed.
#[derive(Debug, thiserror::Error)]
pub enum Spoilt {
    #[error("changed during the upload")]
    Changed,
    #[error("cannot be read: {0}")]
    Unreadable(io::Error),
    /// The vault's hook or virus scanner does not let it in.
    #[error("was refused: {0}")]
    Refused(String),
}

impl From<io::Error> for Spoilt {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::NotFound => Self::Changed,
            _ => Self::Unreadable(error),
        }
    }
}

impl FileState {
    /// Takes what matters from a file's metadata.
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            size: metadata.len(),
            modified: Timestamp::from_parts(metadata.mtime(), metadata.mtime_nsec()),
            touched: Timestamp::from_parts(metadata.ctime(), metadata.ctime_nsec()),
            inode: metadata.ino(),
            is_executable: metadata.mode() & 0o100 != 0,
        }
    }

    /// Returns a short text that is different once the file has been written to or replaced.
    pub fn stamp(&self) -> String {
        let Self { size, modified, touched, inode, .. } = self;
        format!("{:016x}", xxh3_64(format!("{size} {} {} {inode}", modified.nanos(), touched.nanos()).as_bytes()))
    }
}

impl LocalFile {
    /// Takes a file that has a path.
    pub fn at(path: PathBuf, state: FileState) -> Self {
        Self { path, state, spooled: None }
    }

    /// Returns the digest of its bytes. This blocks the thread.
    pub fn digest(&self) -> io::Result<Xxh3> {
        let file = self.open()?;
        let size = self.state.size;
        let mut hasher = Xxh3Default::new();
        let mut buffer = vec![0; size.min(HASHED_AT_A_TIME) as usize];
        for offset in (0..size).step_by(HASHED_AT_A_TIME as usize) {
            let piece = &mut buffer[..(size - offset).min(HASHED_AT_A_TIME) as usize];
            file.read_exact_at(piece, offset)?;
            hasher.update(piece);
        }
        Ok(Xxh3(hasher.digest128()))
    }

    /// Fails unless what the vault holds, whose digest is `sent`, is the file as it is now and was at first. This blocks
    /// the thread.
    ///
    /// The times alone would miss a program that sets them back, or that writes through mapped memory.
    pub(super) fn confirm(&self, sent: Option<Xxh3>) -> Result<(), Spoilt> {
        let is_same = match sent {
            Some(sent) => {
                let has_same_bytes = self.digest()? == sent;
                let now = FileState::of(&self.open()?.metadata()?);
                has_same_bytes && now.size == self.state.size && now.modified == self.state.modified
            }
            None => FileState::of(&self.open()?.metadata()?) == self.state,
        };
        if is_same { Ok(()) } else { Err(Spoilt::Changed) }
    }

    /// Reads a range of the file into `bytes`, whatever they hold, and hashes it. It works on a blocking thread.
    pub(super) async fn read_chunk(&self, range: Range<u64>, mut bytes: BytesMut) -> Result<Result<Chunk, Spoilt>> {
        let file = self.clone();
        let read = move || {
            let length = (range.end - range.start) as usize;
            if length > bytes.capacity() {
                bytes = BytesMut::zeroed(length);
            }
            bytes.resize(length, 0);
            file.open()?.read_exact_at(&mut bytes, range.start)?;
            let checksum = xxh32(&bytes, 0);
            Ok(Chunk { bytes: bytes.freeze(), xxh32: checksum })
        };
        Ok(blocking(move || Ok(read())).await?)
    }

    fn open(&self) -> io::Result<Arc<File>> {
        if let Some(spooled) = &self.spooled {
            return Ok(spooled.clone());
        }
        // If a named pipe has taken the file's place, a plain open would wait for ever.
        let flags = rustix::fs::OFlags::RDONLY | rustix::fs::OFlags::NONBLOCK | rustix::fs::OFlags::CLOEXEC;
        Ok(Arc::new(rustix::fs::open(&self.path, flags, rustix::fs::Mode::empty())?.into()))
    }
}
