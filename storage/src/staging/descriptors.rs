//! Keeping a descriptor open on each staged file whose writes may still fail. Everything here blocks.
//!
//! The kernel writes cached bytes out later, and notes a failure on the inode. It forgets the inode, failure and
//! all, once nothing holds it. So a file is written through one descriptor, which is closed only after the kernel
//! has said how those writes ended. When too many are open, the oldest file's writes are finished early.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};

use super::{StagedFile, Staging};
use crate::{Error, IoContext, Result, durable, failpoint};

/// The staged files that hold a descriptor, in the order in which they opened it.
#[derive(Default)]
pub(super) struct OpenFiles {
    by_serial: BTreeMap<u64, Weak<StagedFile>>,
    last_serial: u64,
}

impl OpenFiles {
    /// Adds a file as the newest, and returns its serial number.
    fn add(&mut self, staged: &Arc<StagedFile>) -> u64 {
        self.last_serial += 1;
        self.by_serial.insert(self.last_serial, Arc::downgrade(staged));
        self.last_serial
    }
}

/// A staged file's descriptor, which counts among the [`OpenFiles`] until it is dropped.
struct Descriptor {
    file: File,
    serial: u64,
    staging: Arc<Staging>,
}

impl Descriptor {
    fn open(staged: &Arc<StagedFile>) -> Result<Self> {
        let file = durable::open_or_create(staged.path())?;
        let serial = staged.staging.open_files.lock().add(staged);
        Ok(Self { file, serial, staging: staged.staging.clone() })
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.staging.open_files.lock().by_serial.remove(&self.serial);
    }
}

/// What is known of a staged file's writes.
#[derive(Default)]
pub(super) struct Writes {
    /// This is `None` while no write is pending.
    descriptor: Option<Descriptor>,
    /// The kernel reports a failure only once, so it is remembered here.
    failure: Option<Error>,
}

impl Writes {
    /// Returns the descriptor to write through, which is opened if need be. The file appears on disk here.
    pub fn file(&mut self, staged: &Arc<StagedFile>) -> Result<&File> {
        let descriptor = match self.descriptor.take() {
            Some(descriptor) => descriptor,
            None => Descriptor::open(staged)?,
        };
        Ok(&self.descriptor.insert(descriptor).file)
    }

    /// Closes the descriptor without asking how its writes have ended. That is only right for a discarded file.
    pub fn close_unchecked(&mut self) {
        self.descriptor = None;
    }

    /// Takes note of an outcome, and returns the first failure that there has ever been.
    fn first_failure(&mut self, outcome: Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = outcome.err();
        }
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }
}

impl Staging {
    /// Closes the oldest descriptors until one more fits. The caller must not hold any file's `writes`.
    pub(super) fn make_room_for_a_descriptor(&self) {
        while let Some(oldest) = self.take_oldest_beyond_limit() {
            if let Some(staged) = oldest.upgrade() {
                // A failure is that file's, and its commit reports it.
                _ = staged.finish_writes();
            }
        }
    }

    fn take_oldest_beyond_limit(&self) -> Option<Weak<StagedFile>> {
        let mut open_files = self.open_files.lock();
        if open_files.by_serial.len() <= self.options.max_open_files {
            return None;
        }
        let (_, oldest) = open_files.by_serial.pop_first()?;
        Some(oldest)
    }
}

impl StagedFile {
    /// Waits until no write can fail any more, and closes the descriptor.
    fn finish_writes(&self) -> Result<()> {
        let mut writes = self.writes.lock();
        let outcome = match writes.descriptor.take() {
            Some(descriptor) => durable::finish_writes(&descriptor.file, self.path()),
            None => Ok(()),
        };
        writes.first_failure(outcome)
    }

    /// Fails if a write of the file has ever failed. This function blocks.
    ///
    /// Whoever copies the bytes asks this afterwards, because a read of bytes that never reached the disk succeeds,
    /// with other bytes.
    pub fn check_writes(&self) -> Result<()> {
        let mut writes = self.writes.lock();
        let outcome = match &writes.descriptor {
            Some(descriptor) => durable::check_writes(&descriptor.file, self.path()),
            None => Ok(()),
        };
        writes.first_failure(outcome)
    }

    /// Fills `bytes` from the start of the file, and fails if a write of the file has ever failed.
    pub(crate) fn read_checked(&self, bytes: &mut [u8]) -> Result<()> {
        let read = match &self.writes.lock().descriptor {
            Some(descriptor) => descriptor.file.read_exact_at(bytes, 0),
            None => File::open(self.path()).and_then(|file| file.read_exact_at(bytes, 0)),
        };
        self.check_writes()?;
        read.doing("read", self.path())
    }

    /// Starts the disk on the bytes that [`Self::sync`] will wait for.
    pub(crate) fn start_writeback(&self) {
        if let Some(descriptor) = &self.writes.lock().descriptor {
            durable::start_writeback(&descriptor.file, durable::WHOLE_FILE);
        }
    }

    /// Puts every byte that was ever written to the file on disk, and closes the descriptor.
    pub(crate) fn sync(&self) -> Result<()> {
        let mut writes = self.writes.lock();
        let outcome = match writes.descriptor.take() {
            Some(descriptor) => durable::sync_file(&descriptor.file, self.path()),
            None => {
                let file = File::open(self.path()).doing("open", self.path())?;
                durable::sync_file(&file, self.path())
            }
        };
        let injected = failpoint("sync.store")
            .map_err(|cause| Error::SyncFailed { path: self.path().into(), cause: cause.into() });
        writes.first_failure(outcome.and(injected))
    }
}
