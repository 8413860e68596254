//! Keeping a descriptor open on each staged file whose writes may still fail.
//!
//! The kernel writes cached bytes out later, and notes a failure on the inode. It forgets the inode, failure and
//! all, once nothing holds it. So a file is written through one descriptor, which is closed only after the kernel
//! has said how those writes ended. When too many are open, the oldest file's writes are finished early.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::sync::{Arc, Weak};

use super::{StagedFile, Staging};
use crate::{Error, IoContext, Result, durable, failpoint};

/// The staged files that hold a descriptor, in the order in which they opened it.
#[derive(Default)]
pub(super) struct OpenFiles {
    by_turn: BTreeMap<u64, Weak<StagedFile>>,
    last_turn: u64,
}

/// A staged file's descriptor, which counts among the [`OpenFiles`] until it is dropped.
pub(super) struct Descriptor {
    file: File,
    turn: u64,
    staging: Arc<Staging>,
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.staging.open_files.lock().by_turn.remove(&self.turn);
    }
}

/// What is known of a staged file's writes.
#[derive(Default)]
pub(super) struct Writes {
    /// None while no write is pending.
    descriptor: Option<Descriptor>,
    /// The kernel reports a failure only once, so it is remembered here.
    failure: Option<Error>,
}

impl Writes {
    /// The descriptor to write through, opened if need be. The file appears on disk here. Blocks.
    pub fn file(&mut self, staged: &Arc<StagedFile>) -> Result<&File> {
        let descriptor = match self.descriptor.take() {
            Some(descriptor) => descriptor,
            None => {
                let mut options = OpenOptions::new();
                options.read(true).write(true).create(true).truncate(false);
                let file = options.open(staged.path()).doing("open", staged.path())?;
                let mut open = staged.staging.open_files.lock();
                open.last_turn += 1;
                let turn = open.last_turn;
                open.by_turn.insert(turn, Arc::downgrade(staged));
                Descriptor { file, turn, staging: staged.staging.clone() }
            }
        };
        Ok(&self.descriptor.insert(descriptor).file)
    }

    /// For a file that is being discarded.
    pub fn close(&mut self) {
        self.descriptor = None;
    }

    /// Returns the first failure that there has ever been.
    fn note(&mut self, outcome: Result<()>) -> Result<()> {
        self.failure = self.failure.take().or(outcome.err());
        self.failure.clone().map_or(Ok(()), Err)
    }
}

impl Staging {
    /// Closes descriptors until one more fits. The caller holds no file's `writes`. Blocks.
    pub(super) fn make_room_for_a_descriptor(&self) {
        loop {
            let mut open = self.open_files.lock();
            if open.by_turn.len() <= self.options.max_open_files {
                return;
            }
            let oldest = open.by_turn.pop_first();
            drop(open);
            if let Some(staged) = oldest.and_then(|(_, staged)| staged.upgrade()) {
                // A failure is that file's, and its commit reports it.
                _ = staged.finish_writes();
            }
        }
    }
}

impl StagedFile {
    /// Waits until no write can fail any more, and closes the descriptor. Blocks.
    fn finish_writes(&self) -> Result<()> {
        let mut writes = self.writes.lock();
        let descriptor = writes.descriptor.take();
        writes.note(descriptor.map_or(Ok(()), |open| durable::finish_writes(&open.file, self.path())))
    }

    /// Fails if a write has failed. Whoever copies the bytes asks this afterwards, because a read of bytes that
    /// never reached the disk succeeds, with other bytes. Blocks.
    pub fn check_writes(&self) -> Result<()> {
        let mut writes = self.writes.lock();
        let outcome = writes.descriptor.as_ref().map_or(Ok(()), |open| durable::check_writes(&open.file, self.path()));
        writes.note(outcome)
    }

    /// Starts the disk on the bytes that [`Self::sync`] will wait for. Blocks.
    pub(crate) fn start_writeback(&self) {
        if let Some(open) = &self.writes.lock().descriptor {
            durable::start_writeback(&open.file, 0..0);
        }
    }

    /// Every byte that was ever written to the file is on disk. Blocks.
    pub(crate) fn sync(&self) -> Result<()> {
        let mut writes = self.writes.lock();
        let outcome = match writes.descriptor.take() {
            Some(open) => durable::sync_file(&open.file, self.path()),
            None => durable::sync_file(&File::open(self.path()).doing("open", self.path())?, self.path()),
        };
        let injected = failpoint("sync.store")
            .map_err(|cause| Error::SyncFailed { path: self.path().into(), cause: cause.into() });
        writes.note(outcome.and(injected))
    }
}
