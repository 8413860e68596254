//! A file that only takes up room. It is given up when the disk is full, so that rollbacks can still be recorded.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::{Result, durable};

/// How much room the ballast keeps for the journal.
pub const BALLAST_BYTES: u64 = 8 << 20;
/// The ballast is laid only while more than this is free, so that it does not itself fill the disk.
const PLENTY_FREE_BYTES: u64 = 4 * BALLAST_BYTES;

/// The ballast file of one journal, which may or may not exist. Its functions block.
pub struct Ballast {
    dir: PathBuf,
    path: PathBuf,
}

impl Ballast {
    /// Names the ballast of the journal in `dir`, without touching the disk.
    pub fn in_dir(dir: &Path) -> Self {
        Self { dir: dir.into(), path: dir.join("ballast") }
    }

    /// Creates the file if it is missing and the disk has plenty of room. A failure is only logged.
    pub fn lay(&self) {
        if self.path.exists() {
            return;
        }
        let has_room = durable::free_bytes(&self.dir).is_ok_and(|free_bytes| free_bytes > PLENTY_FREE_BYTES);
        if has_room && let Err(error) = self.allocate() {
            tracing::warn!(%error, "cannot reserve space for the journal");
        }
    }

    /// Removes the file, and so frees its room.
    pub fn give_up(&self) -> Result<()> {
        durable::remove(&self.path)
    }

    fn allocate(&self) -> io::Result<()> {
        const ZEROS: [u8; 4096] = [0; 4096];

        let mut file = File::create(&self.path)?;
        #[cfg(target_os = "linux")]
        if rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, BALLAST_BYTES).is_ok() {
            return Ok(());
        }
        for _ in 0..BALLAST_BYTES / ZEROS.len() as u64 {
            file.write_all(&ZEROS)?;
        }
        Ok(())
    }
}
