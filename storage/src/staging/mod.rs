//! The staging area, where chunks land: one sparse file for each upload, written in place.
//!
//! A chunk goes through three steps:
//!
//! 1. [`StagedFile::start_chunk`] leases its range, and returns a [`Chunk`].
//! 2. [`Chunk::write`] streams its bytes to their offset, and [`Chunk::finish`] waits for the last of them.
//! 3. If the caller finds its checksum right, [`ReceivedChunk::accept`] makes the range part of the file. Accepted
//!    bytes never change: a later chunk for the same range is only compared with them.
//!
//! Nothing is synced until the store publishes the file. After a restart, [`StagedFile::restore`] finds out which
//! chunks have survived.
//!
//! Locks are taken in this order: a file's `writes`, and then either its `state` or the staging area's `open_files`.

mod accept;
mod block_writer;
mod chunk;
mod descriptors;
mod file;
mod hashing;
mod lease;
mod state;
mod sums;
mod write_queue;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub use accept::ReceivedChunk;
pub use chunk::Chunk;
use chunkvault_base::BlobId;
use descriptors::OpenFiles;
pub use file::{Receipt, StagedFile};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use crate::digest::Digests;
use crate::digest::Hashers;
use crate::{BufferPool, Error, IoContext, Result, blocking, durable};

/// How many files have their out-of-order bytes hashed in the background at one time.
const MAX_BACKGROUND_HASHERS: usize = 4;
/// How many files keep the sums of such bytes at one time. The bytes of any other go through the page cache.
const MAX_FILES_WITH_SUMS: usize = 32;
/// How many small chunks are gathered in memory at one time. Any other is written piece by piece.
const MAX_GATHERED_CHUNKS: usize = 128;

/// The limits of a staging area, and how it writes.
#[derive(Debug, Clone, Copy)]
pub struct StagingOptions {
    /// The floor: with less free space than this on the disk, new bytes are refused.
    pub min_free_bytes: u64,
    /// How many separate accepted ranges one file may have.
    pub max_ranges: usize,
    /// How many files keep a descriptor open between their chunks.
    pub max_open_files: usize,
    /// Lets large chunks bypass the page cache. That is pointless when the bytes are soon read again.
    pub direct_io: bool,
}

/// The staging folder of one node, and what its files share.
pub struct Staging {
    pub(crate) dir: PathBuf,
    pub(crate) options: StagingOptions,
    buffers: BufferPool,
    /// The disk's free space when it was last measured, which every write of new bytes does.
    last_free_bytes: AtomicU64,
    hashing_turns: Semaphore,
    places_for_sums: Arc<Semaphore>,
    places_for_gathering: Arc<Semaphore>,
    open_files: Mutex<OpenFiles>,
}

impl Staging {
    /// Opens the folder, which is created if it is missing. This function blocks.
    pub fn open(dir: &Path, options: StagingOptions, buffers: BufferPool) -> Result<Arc<Self>> {
        durable::create_dir(dir)?;
        let free_bytes = durable::free_bytes(dir)?;
        Ok(Arc::new(Self {
            dir: dir.into(),
            options,
            buffers,
            last_free_bytes: AtomicU64::new(free_bytes),
            hashing_turns: Semaphore::new(MAX_BACKGROUND_HASHERS),
            places_for_sums: Arc::new(Semaphore::new(MAX_FILES_WITH_SUMS)),
            places_for_gathering: Arc::new(Semaphore::new(MAX_GATHERED_CHUNKS)),
            open_files: Mutex::default(),
        }))
    }

    /// Makes a staged file that has no accepted bytes. It appears on disk with its first chunk.
    pub fn file(self: &Arc<Self>, id: BlobId, size: u64, with_md5: bool) -> Arc<StagedFile> {
        Arc::new(StagedFile::new(self.clone(), id, size, Hashers::new(with_md5)))
    }

    /// Removes every staging file for whose id `keep` returns false. Files with other names are left alone.
    pub async fn sweep(self: &Arc<Self>, keep: impl Fn(BlobId) -> bool + Send + 'static) -> Result<()> {
        let dir = self.dir.clone();
        blocking(move || remove_unkept(&dir, &keep)).await
    }

    /// Measures the free space of the staging disk.
    pub async fn free_bytes(self: &Arc<Self>) -> Result<u64> {
        let staging = self.clone();
        blocking(move || staging.measure_free_bytes()).await
    }

    /// Fails with [`Error::DiskFull`] while free space is under the floor.
    pub async fn require_room(self: &Arc<Self>) -> Result<()> {
        // While the last write found room, the disk is not asked again.
        if self.last_free_bytes.load(Ordering::Relaxed) >= self.options.min_free_bytes {
            return Ok(());
        }
        let staging = self.clone();
        blocking(move || staging.require_measured_room()).await
    }

    /// Measures the free space, and fails if it is under the floor. This function blocks.
    fn require_measured_room(&self) -> Result<()> {
        if self.measure_free_bytes()? < self.options.min_free_bytes {
            return Err(Error::DiskFull);
        }
        Ok(())
    }

    fn measure_free_bytes(&self) -> Result<u64> {
        let free_bytes = durable::free_bytes(&self.dir)?;
        self.last_free_bytes.store(free_bytes, Ordering::Relaxed);
        Ok(free_bytes)
    }
}

fn remove_unkept(dir: &Path, keep: &dyn Fn(BlobId) -> bool) -> Result<()> {
    for entry in std::fs::read_dir(dir).doing("list", dir)? {
        let entry = entry.doing("list", dir)?;
        let Some(id) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else { continue };
        if !keep(id) {
            durable::remove(&entry.path())?;
        }
    }
    Ok(())
}
