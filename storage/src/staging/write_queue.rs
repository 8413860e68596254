//! The short queue between a chunk's connection and the thread that writes its blocks.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::block_writer::BlockWriter;
use crate::threads::start_blocking;
use crate::{Error, Result};

/// The blocks of one chunk that wait for the disk. The caller bounds them with [`Self::drain_to`].
///
/// While blocks wait, one thread goes straight from each to the next, so the disk never idles for a hand-over. When
/// none does, no thread is held.
pub(super) struct WriteQueue(Arc<Shared>);

struct Shared {
    backlog: Mutex<Backlog>,
    /// Signalled when fewer blocks are unwritten than before.
    progress: Notify,
}

struct Backlog {
    blocks: VecDeque<Bytes>,
    /// The writer, or the error that has ended it. It is `None` while a thread is at work with it.
    idle_writer: Option<Result<BlockWriter>>,
}

impl WriteQueue {
    /// Makes an empty queue in front of the writer.
    pub fn new(writer: BlockWriter) -> Self {
        let backlog = Backlog { blocks: VecDeque::new(), idle_writer: Some(Ok(writer)) };
        Self(Arc::new(Shared { backlog: Mutex::new(backlog), progress: Notify::new() }))
    }

    /// Queues a block, and starts a thread unless one is at work. It fails if an earlier block has.
    pub fn push(&self, block: Bytes) -> Result<()> {
        let mut backlog = self.0.backlog.lock();
        if let Some(Err(error)) = &backlog.idle_writer {
            return Err(error.clone());
        }
        backlog.blocks.push_back(block);
        let Some(writer) = backlog.idle_writer.take() else { return Ok(()) };
        drop(backlog);

        let shared = self.0.clone();
        start_blocking(move || shared.write_until_empty(writer));
        Ok(())
    }

    /// Waits until at most `max_blocks` are waiting or being written.
    pub async fn drain_to(&self, max_blocks: usize) {
        loop {
            // Made before the check, so that progress between the two is not missed.
            let progress = self.0.progress.notified();
            if self.unwritten_blocks() <= max_blocks {
                return;
            }
            progress.await;
        }
    }

    /// Waits for all blocks, and returns the writer, or the error of the first block that has failed.
    pub async fn into_writer(self) -> Result<BlockWriter> {
        self.drain_to(0).await;
        self.0.backlog.lock().idle_writer.take().unwrap_or(Err(Error::Stopped))
    }

    fn unwritten_blocks(&self) -> usize {
        let backlog = self.0.backlog.lock();
        let being_written = if backlog.idle_writer.is_none() { 1 } else { 0 };
        backlog.blocks.len() + being_written
    }
}

impl Shared {
    /// Writes blocks until none waits, and then hands the writer back. After a failure, the rest are only dropped.
    fn write_until_empty(&self, mut writer: Result<BlockWriter>) {
        let mut backlog = self.backlog.lock();
        while let Some(block) = backlog.blocks.pop_front() {
            drop(backlog);
            if let Ok(working) = &mut writer
                && let Err(error) = working.put(&block)
            {
                writer = Err(error);
            }
            // Its buffer is back in the pool before the connection is woken.
            drop(block);

            backlog = self.backlog.lock();
            if !backlog.blocks.is_empty() {
                self.progress.notify_waiters();
            }
        }
        backlog.idle_writer = Some(writer);
        drop(backlog);
        self.progress.notify_waiters();
    }
}
