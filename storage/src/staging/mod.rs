//! Where chunks land: one sparse file for each upload, written in place.

mod chunk;
mod descriptors;
mod digest;
mod disk;
mod file;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub use chunk::{Chunk, ReceivedChunk};
use chunkvault_base::BlobId;
pub use digest::Digests;
pub(crate) use digest::{Hashers, read_range};
pub use file::{Receipt, StagedFile};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{BufferPool, Error, IoContext, Result, blocking, durable};

/// Files whose out-of-order bytes are hashed in the background at one time.
const BACKGROUND_HASHERS: usize = 4;

#[derive(Debug, Clone, Copy)]
pub struct StagingOptions {
    pub min_free_bytes: u64,
    pub max_ranges: usize,
    /// How many files keep a descriptor open between their chunks.
    pub max_open_files: usize,
    /// Lets large in-order chunks bypass the page cache. Pointless when the bytes are soon read again.
    pub direct_io: bool,
}

pub struct Staging {
    pub(crate) dir: PathBuf,
    pub(crate) options: StagingOptions,
    buffers: BufferPool,
    free_bytes: AtomicU64,
    hashers: Semaphore,
    open_files: Mutex<descriptors::OpenFiles>,
}

impl Staging {
    /// Blocks.
    pub fn open(dir: &Path, options: StagingOptions, buffers: BufferPool) -> Result<Arc<Self>> {
        durable::create_dir(dir)?;
        let free_bytes = AtomicU64::new(durable::free_bytes(dir)?);
        Ok(Arc::new(Self {
            dir: dir.into(),
            options,
            buffers,
            free_bytes,
            hashers: Semaphore::new(BACKGROUND_HASHERS),
            open_files: Mutex::default(),
        }))
    }

    /// An empty entry. The file appears on disk with its first bytes.
    pub fn file(self: &Arc<Self>, id: BlobId, size: u64, with_md5: bool) -> Arc<StagedFile> {
        Arc::new(StagedFile::new(self.clone(), id, size, with_md5))
    }

    fn path(&self, id: BlobId) -> PathBuf {
        self.dir.join(id.to_string())
    }

    /// Removes every staging file that `keep` does not name.
    pub async fn sweep(self: &Arc<Self>, keep: impl Fn(BlobId) -> bool + Send + 'static) -> Result<()> {
        let dir = self.dir.clone();
        blocking(move || {
            for entry in std::fs::read_dir(&dir).doing("list", &dir)? {
                let entry = entry.doing("list", &dir)?;
                if entry.file_name().to_str().and_then(|name| name.parse().ok()).is_some_and(|id| !keep(id)) {
                    durable::remove(&entry.path())?;
                }
            }
            Ok(())
        })
        .await
    }

    pub async fn free_bytes(self: &Arc<Self>) -> Result<u64> {
        let staging = self.clone();
        blocking(move || staging.measure()).await
    }

    /// Fails while free space is under the floor. Costs nothing while the last write found room.
    pub async fn require_room(self: &Arc<Self>) -> Result<()> {
        let floor = self.options.min_free_bytes;
        match self.free_bytes.load(Ordering::Relaxed) >= floor || self.free_bytes().await? >= floor {
            true => Ok(()),
            false => Err(Error::DiskFull),
        }
    }

    fn measure(&self) -> Result<u64> {
        let free_bytes = durable::free_bytes(&self.dir)?;
        self.free_bytes.store(free_bytes, Ordering::Relaxed);
        Ok(free_bytes)
    }
}
