//! One request's bytes on their way into a staged file.
//!
//! A chunk owns the parts of its range that are not accepted yet, and writes only while it owns
//! them. A later chunk takes ownership at once, so a retry never waits for a stalled request.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use rangemap::RangeSet;
use xxhash_rust::xxh32::Xxh32;

use super::disk::{Disk, DiskQueue};
use super::file::xxh32_of;
use super::{Hashers, Receipt, StagedFile};
use crate::buffers::Buffer;
use crate::{Error, Result, blocking};

/// A chunk shorter than this goes to disk as it comes, without a pooled buffer.
const MIN_POOLED_BYTES: u64 = 64 << 10;
/// Full buffers that may wait for the disk while the next one fills.
const BLOCKS_AHEAD: usize = 2;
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
        if state.owners.is_empty() {
            // An emptied map keeps its memory, and a file may wait a day for its commit.
            state.owners = Default::default();
        }
        drop(state);
        self.staged.chunk_ended.notify_waiters();
    }
}

pub struct Chunk {
    lease: Lease,
    received_bytes: u64,
    xxh32: Xxh32,
    /// Present when the chunk starts where the whole-file digest has got to.
    hashers: Option<Hashers>,
    filling: Option<Buffer>,
    disk: DiskQueue,
}

impl StagedFile {
    /// The range must lie within the file.
    pub fn start_chunk(self: &Arc<Self>, range: Range<u64>) -> Chunk {
        let lease = Lease::take(self, range.clone());
        let mut hashers = Some(self.state.lock().hashers.clone()).filter(|hashers| hashers.length == range.start);
        let (try_direct, md5) = (
            self.staging.options.direct_io && hashers.is_some(),
            hashers.as_mut().and_then(|hashers| hashers.md5.take()),
        );
        let disk = DiskQueue::new(Disk::new(self.clone(), lease.ticket, range.start, try_direct, md5));
        Chunk { lease, received_bytes: 0, xxh32: Xxh32::new(0), hashers, filling: None, disk }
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
                self.disk.push(bytes)?;
                // Waiting lets the connection reuse its read buffer instead of allocating another.
                self.disk.drain_to(0).await;
                return Ok(());
            };
            let count = buffer.room().min(bytes.len());
            bytes.copy_to_slice(buffer.grow(count));
            self.received_bytes += count as u64;
            match buffer.room() {
                0 => {
                    self.disk.push(Bytes::from_owner(buffer))?;
                    self.disk.drain_to(BLOCKS_AHEAD).await;
                }
                _ => self.filling = Some(buffer),
            }
        }
        Ok(())
    }

    /// Waits for the last write. Nothing is accepted yet.
    pub async fn finish(mut self) -> Result<ReceivedChunk> {
        if let Some(buffer) = self.filling.take() {
            self.disk.push(Bytes::from_owner(buffer))?;
        }
        let disk = self.disk.finish().await?;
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
        if !state.touches(range) && state.accepted.len() >= self.lease.staged.staging.options.max_ranges {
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
            drop(reader.writes.lock());
            Ok(File::open(reader.path()).and_then(|file| xxh32_of(&file, read)).ok())
        });
        match on_disk.await? == Some(self.receipt.xxh32) {
            true => Ok(()),
            false if staged.covers(&range) => Err(Error::Conflict),
            false => Err(Error::Superseded),
        }
    }
}
