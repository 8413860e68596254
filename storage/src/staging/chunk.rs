//! One request's bytes on their way into a staged file.
//!
//! A chunk owns the parts of its range that are not accepted yet, and writes only while it owns
//! them. A later chunk takes ownership at once, so a retry never waits for a stalled request.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use md5::Digest;
use rangemap::RangeSet;
use tokio::task::JoinHandle;
use xxhash_rust::xxh32::Xxh32;

use super::file::xxh32_of;
use super::{Hashers, Receipt, StagedFile, read_range};
use crate::buffers::{ALIGNMENT, BUFFER_BYTES, Buffer};
use crate::{Error, IoContext, Result, blocking, durable, failpoint};

/// A chunk shorter than this goes to disk as it comes, without a pooled buffer.
const MIN_POOLED_BYTES: u64 = 64 << 10;
const MIN_DIRECT_BYTES: usize = 256 << 10;
/// How long a chunk that lost part of its range waits to see what its successor writes.
const SUCCESSOR_PATIENCE: Duration = Duration::from_secs(30);

/// The right to write a range, given up on drop.
struct Lease {
    staged: Arc<StagedFile>,
    range: Range<u64>,
    ticket: u64,
}

impl Lease {
    fn take(staged: &Arc<StagedFile>, range: Range<u64>) -> Self {
        let mut state = staged.state.lock();
        state.next_ticket += 1;
        let ticket = state.next_ticket;
        for gap in state.accepted.gaps(&range).collect::<Vec<_>>() {
            state.owners.insert(gap, ticket);
        }
        Self { staged: staged.clone(), range, ticket }
    }

    fn is_contested(&self) -> bool {
        self.staged.state.lock().owners.overlapping(&self.range).any(|(_, owner)| *owner != self.ticket)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut state = self.staged.state.lock();
        let owned = state.owners.overlapping(&self.range).filter(|(_, owner)| **owner == self.ticket);
        for range in owned.map(|(range, _)| range.clone()).collect::<Vec<_>>() {
            state.owners.remove(range);
        }
        drop(state);
        self.staged.chunk_ended.notify_waiters();
    }
}

/// The half of a chunk that runs on a blocking thread.
struct Disk {
    staged: Arc<StagedFile>,
    ticket: u64,
    offset: u64,
    file: Option<File>,
    direct: Option<File>,
    try_direct: bool,
    /// The parts of the range that were found equal to accepted bytes.
    compared: RangeSet<u64>,
    /// MD5 is too slow for an async thread.
    md5: Option<md5::Md5>,
}

impl Disk {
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

        let _writing = staged.writing.lock();
        let state = staged.state.lock();
        if state.frozen && !state.covers(&block) {
            return Err(Error::Frozen);
        }
        let accepted: Vec<_> = state.accepted.overlapping(&block).map(clip).collect();
        let owned = state.owners.overlapping(&block).filter(|(_, owner)| **owner == self.ticket);
        let owned: Vec<_> = owned.map(|(range, _)| clip(range)).collect();
        drop(state);

        let file = self.file.take().map_or_else(|| staged.open_for_writing(), Ok)?;
        for range in accepted {
            let (mut rest, mut equal) = (slice(&range), true);
            read_range(&file, range.clone(), |piece| {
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
            self.write(&file, slice(&range), range).doing("write", staged.path())?;
        }
        self.file = Some(file);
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

pub struct Chunk {
    lease: Lease,
    received_bytes: u64,
    xxh32: Xxh32,
    /// Present when the chunk starts where the whole-file digest has got to.
    hashers: Option<Hashers>,
    filling: Option<Buffer>,
    idle: Option<Disk>,
    busy: Option<JoinHandle<Result<Disk>>>,
}

impl StagedFile {
    /// The range must lie within the file.
    pub fn start_chunk(self: &Arc<Self>, range: Range<u64>) -> Chunk {
        let lease = Lease::take(self, range.clone());
        let mut hashers = Some(self.state.lock().hashers.clone()).filter(|hashers| hashers.length == range.start);
        let disk = Disk {
            staged: self.clone(),
            ticket: lease.ticket,
            offset: range.start,
            file: None,
            direct: None,
            try_direct: self.staging.options.direct_io && hashers.is_some(),
            compared: RangeSet::new(),
            md5: hashers.as_mut().and_then(|hashers| hashers.md5.take()),
        };
        Chunk { lease, received_bytes: 0, xxh32: Xxh32::new(0), hashers, filling: None, idle: Some(disk), busy: None }
    }
}

impl Chunk {
    pub fn remaining_bytes(&self) -> u64 {
        self.lease.range.end - self.lease.range.start - self.received_bytes
    }

    /// Takes at most [`Self::remaining_bytes`]. The disk works on one block while the next arrives.
    pub async fn write(&mut self, mut bytes: Bytes) -> Result<()> {
        bytes.truncate(self.remaining_bytes().try_into().unwrap_or(usize::MAX));
        self.xxh32.update(&bytes);
        if let Some(hashers) = &mut self.hashers {
            hashers.update(&bytes);
        }
        while !bytes.is_empty() {
            if self.filling.is_none() && self.remaining_bytes() >= MIN_POOLED_BYTES {
                self.filling = self.lease.staged.staging.buffers.try_take();
            }
            let Some(mut buffer) = self.filling.take() else {
                self.received_bytes += bytes.len() as u64;
                self.send(bytes).await?;
                // Waiting lets the connection reuse its read buffer instead of allocating another.
                self.idle = Some(self.disk().await?);
                return Ok(());
            };
            let count = buffer.room().min(bytes.len());
            bytes.copy_to_slice(buffer.grow(count));
            self.received_bytes += count as u64;
            match buffer.room() {
                0 => self.send(buffer).await?,
                _ => self.filling = Some(buffer),
            }
        }
        Ok(())
    }

    async fn disk(&mut self) -> Result<Disk> {
        match self.busy.take() {
            Some(busy) => busy.await.map_err(|_| Error::Stopped)?,
            None => self.idle.take().ok_or(Error::Stopped),
        }
    }

    async fn send(&mut self, block: impl AsRef<[u8]> + Send + 'static) -> Result<()> {
        let mut disk = self.disk().await?;
        self.busy = Some(tokio::task::spawn_blocking(move || disk.put(block.as_ref()).map(|()| disk)));
        Ok(())
    }

    /// Waits for the last write. Nothing is accepted yet.
    pub async fn finish(mut self) -> Result<ReceivedChunk> {
        if let Some(buffer) = self.filling.take() {
            self.send(buffer).await?;
        }
        let disk = self.disk().await?;
        let start = self.lease.range.start;
        Ok(ReceivedChunk {
            receipt: Receipt { range: start..start + self.received_bytes, xxh32: self.xxh32.digest() },
            hashers: self.hashers.map(|hashers| Hashers { md5: disk.md5, ..hashers }),
            verified: disk.compared,
            lease: self.lease,
        })
    }
}

pub struct ReceivedChunk {
    pub receipt: Receipt,
    hashers: Option<Hashers>,
    /// Accepted ranges that are known to equal this chunk's bytes.
    verified: RangeSet<u64>,
    lease: Lease,
}

impl ReceivedChunk {
    /// For a file whose length was unknown: it ends where this chunk does.
    pub fn end_file_here(&self) {
        self.lease.staged.state.lock().size = self.receipt.range.end;
    }

    /// Makes the range part of the file, for good.
    pub async fn accept(mut self) -> Result<Receipt> {
        if !self.try_accept()? {
            self.verify_on_disk().await?;
            if !self.try_accept()? {
                return Err(Error::Superseded);
            }
        }
        self.lease.staged.hash_in_background();
        Ok(self.receipt)
    }

    /// False when another request has had part of the range.
    fn try_accept(&mut self) -> Result<bool> {
        let range = &self.receipt.range;
        let mut state = self.lease.staged.state.lock();
        if range.is_empty() {
            return Ok(true);
        }
        if state.frozen && !state.covers(range) {
            return Err(Error::Frozen);
        }
        let owns = |gap: Range<u64>| {
            let owned = state.owners.get_key_value(&gap.start);
            owned.is_some_and(|(owned, owner)| *owner == self.lease.ticket && owned.end >= gap.end)
        };
        if !self.verified.gaps(range).all(owns) {
            return Ok(false);
        }
        let widened = range.start.saturating_sub(1)..range.end + 1;
        if !state.accepted.overlaps(&widened) && state.accepted.len() >= self.lease.staged.staging.options.max_ranges {
            return Err(Error::TooManyRanges);
        }
        state.accepted.insert(range.clone());
        state.owners.remove(range.clone());
        if let Some(hashers) = self.hashers.take().filter(|hashers| hashers.length > state.hashers.length) {
            state.hashers = hashers;
        }
        Ok(true)
    }

    /// Waits for the other requests, then asks the disk whether they wrote the same bytes.
    async fn verify_on_disk(&mut self) -> Result<()> {
        let (staged, range) = (self.lease.staged.clone(), self.receipt.range.clone());
        let uncontested = async {
            loop {
                let ended = staged.chunk_ended.notified();
                if !self.lease.is_contested() {
                    return;
                }
                ended.await;
            }
        };
        tokio::time::timeout(SUCCESSOR_PATIENCE, uncontested).await.map_err(|_| Error::Superseded)?;
        self.lease = Lease::take(&staged, range.clone());
        // The bytes on disk are what counts now, so the digest reads them from there.
        self.hashers = None;
        self.verified = staged.state.lock().accepted.overlapping(&range).cloned().collect();
        let (reader, read) = (staged.clone(), range.clone());
        let on_disk = blocking(move || {
            // Lets a write finish that began before the new lease.
            drop(reader.writing.lock());
            Ok(File::open(reader.path()).and_then(|file| xxh32_of(&file, read)).ok())
        });
        match on_disk.await? == Some(self.receipt.xxh32) {
            true => Ok(()),
            false if staged.covers(&range) => Err(Error::Conflict),
            false => Err(Error::Superseded),
        }
    }
}
