//! The half of a chunk that runs on a blocking thread, and the short queue that feeds it.

use std::collections::VecDeque;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use md5::Digest;
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::sync::Notify;

use super::{StagedFile, read_range};
use crate::buffers::{ALIGNMENT, BUFFER_BYTES};
use crate::{Error, IoContext, Result, durable, failpoint};

const MIN_DIRECT_BYTES: usize = 256 << 10;

pub struct Disk {
    staged: Arc<StagedFile>,
    ticket: u64,
    offset: u64,
    direct: Option<File>,
    try_direct: bool,
    /// The parts of the range that were found equal to accepted bytes.
    pub compared: RangeSet<u64>,
    /// MD5 is too slow for an async thread.
    pub md5: Option<md5::Md5>,
}

impl Disk {
    pub fn new(staged: Arc<StagedFile>, ticket: u64, offset: u64, try_direct: bool, md5: Option<md5::Md5>) -> Self {
        Self { staged, ticket, offset, direct: None, try_direct, compared: RangeSet::new(), md5 }
    }

    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        let block = self.offset..self.offset + bytes.len() as u64;
        self.offset = block.end;
        if let Some(md5) = &mut self.md5 {
            md5.update(bytes);
        }
        let staged = self.staged.clone();
        let clip = |range: &Range<u64>| range.start.max(block.start)..range.end.min(block.end);
        let slice =
            |range: &Range<u64>| &bytes[(range.start - block.start) as usize..(range.end - block.start) as usize];

        staged.staging.make_room_for_a_descriptor();
        let mut writes = staged.writes.lock();
        let state = staged.state.lock();
        if state.frozen && !state.covers(&block) {
            return Err(Error::Frozen);
        }
        let accepted: Vec<_> = state.accepted.overlapping(&block).map(clip).collect();
        let owned = state.owners.overlapping(&block).filter(|(_, owner)| **owner == self.ticket);
        let owned: Vec<_> = owned.map(|(range, _)| clip(range)).collect();
        drop(state);

        let file = writes.file(&staged)?;
        for range in accepted {
            let (mut rest, mut equal) = (slice(&range), true);
            read_range(file, range.clone(), |piece| {
                equal &= rest.starts_with(piece);
                rest = &rest[piece.len()..];
            })
            .doing("read", staged.path())?;
            if !equal {
                return Err(Error::Conflict);
            }
            self.compared.insert(range);
        }
        if !owned.is_empty() && staged.staging.measure()? < staged.staging.options.min_free_bytes {
            return Err(Error::DiskFull);
        }
        for range in owned {
            self.write(file, slice(&range), range).doing("write", staged.path())?;
        }
        Ok(())
    }

    fn write(&mut self, file: &File, bytes: &[u8], range: Range<u64>) -> std::io::Result<()> {
        failpoint("chunk.write")?;
        let aligned = (bytes.as_ptr().addr() | bytes.len() | range.start as usize).is_multiple_of(ALIGNMENT);
        if self.try_direct && aligned && bytes.len() >= MIN_DIRECT_BYTES {
            self.direct = self.direct.take().or_else(|| open_direct(&self.staged));
            match self.direct.as_ref().map(|direct| direct.write_all_at(bytes, range.start)) {
                Some(Err(error)) if error.kind() == std::io::ErrorKind::InvalidInput => self.try_direct = false,
                Some(result) => return result,
                None => self.try_direct = false,
            }
        }
        file.write_all_at(bytes, range.start)?;
        // Each time the end crosses a buffer's worth, whatever the size of the writes.
        let floor = |offset: u64| offset - offset % BUFFER_BYTES as u64;
        if floor(range.end) > range.start {
            durable::start_writeback(file, floor(range.start)..floor(range.end));
        }
        Ok(())
    }
}

#[cfg(target_os = "linux")]
fn open_direct(staged: &StagedFile) -> Option<File> {
    use std::os::unix::fs::OpenOptionsExt;
    File::options().write(true).custom_flags(libc::O_DIRECT).open(staged.path()).ok()
}

#[cfg(not(target_os = "linux"))]
fn open_direct(_staged: &StagedFile) -> Option<File> {
    None
}

struct Waiting {
    blocks: VecDeque<Bytes>,
    /// None while a thread is at work with it.
    disk: Option<Result<Disk>>,
}

/// While blocks wait, the thread goes straight from one to the next, so the disk never idles for a hand-over.
pub struct DiskQueue(Arc<(Mutex<Waiting>, Notify)>);

impl DiskQueue {
    pub fn new(disk: Disk) -> Self {
        Self(Arc::new((Mutex::new(Waiting { blocks: VecDeque::new(), disk: Some(Ok(disk)) }), Notify::new())))
    }

    /// Fails if an earlier block has.
    pub fn push(&self, block: Bytes) -> Result<()> {
        let mut waiting = self.0.0.lock();
        if let Some(Err(error)) = &waiting.disk {
            return Err(error.clone());
        }
        waiting.blocks.push_back(block);
        let (Some(mut disk), shared) = (waiting.disk.take(), self.0.clone()) else { return Ok(()) };
        drop(waiting);
        crate::threads::start_blocking(move || {
            let (waiting, progress) = &*shared;
            let mut next = waiting.lock();
            while let Some(block) = next.blocks.pop_front() {
                drop(next);
                disk = disk.and_then(|mut disk| disk.put(&block).map(|()| disk));
                drop(block);
                next = waiting.lock();
                if !next.blocks.is_empty() {
                    progress.notify_waiters();
                }
            }
            next.disk = Some(disk);
            drop(next);
            progress.notify_waiters();
        });
        Ok(())
    }

    /// Returns once at most `blocks` are waiting or being written.
    pub async fn drain_to(&self, blocks: usize) {
        loop {
            let progress = self.0.1.notified();
            let unwritten = {
                let waiting = self.0.0.lock();
                waiting.blocks.len() + usize::from(waiting.disk.is_none())
            };
            if unwritten <= blocks {
                return;
            }
            progress.await;
        }
    }

    pub async fn finish(self) -> Result<Disk> {
        self.drain_to(0).await;
        self.0.0.lock().disk.take().unwrap_or(Err(Error::Stopped))
    }
}
