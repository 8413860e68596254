//! One request's bytes on their way into a staged file. They are hashed, gathered into blocks, and queued for the disk.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use tokio::sync::OwnedSemaphorePermit;

use super::accept::ReceivedChunk;
use super::block_writer::{BlockWriter, Caching, DIRECT_ALIGNMENT_BYTES};
use super::lease::Lease;
use super::write_queue::WriteQueue;
use super::{Receipt, StagedFile};
use crate::buffers::{BUFFER_BYTES, Buffer};
use crate::digest::Hashers;
use crate::{Result, xxh32};

/// With less than this left of a chunk, its bytes go to disk without a pooled buffer.
const MIN_POOLED_BYTES: u64 = 64 << 10;
/// A chunk of such a length tends to arrive in several pieces, and is gathered so that it takes only one write.
const GATHERED_LENGTHS: RangeInclusive<u64> = 4096..=32_768;
/// How many full buffers may wait for the disk while the next one fills.
const MAX_BLOCKS_AHEAD: usize = 2;

/// A chunk that is still arriving. If it is dropped, none of its bytes count.
pub struct Chunk {
    lease: Lease,
    received_bytes: u64,
    /// The chunk's own checksum so far.
    xxh32: xxh32::Hasher,
    /// The whole file's digests, if the chunk starts where they have got to. Their MD5 is with the block writer.
    hashers: Option<Hashers>,
    /// The pooled buffer that is partly filled.
    filling: Option<Buffer>,
    /// The bytes of a small chunk, until it has ended.
    gathered: Option<Gathered>,
    queue: WriteQueue,
}

struct Gathered {
    bytes: BytesMut,
    _place: OwnedSemaphorePermit,
}

impl StagedFile {
    /// Begins a chunk, which takes its range over from any earlier one. The range must lie within the file.
    pub fn start_chunk(self: &Arc<Self>, range: Range<u64>) -> Chunk {
        let lease = Lease::take(self, range.clone());

        let mut hashers = self.hashers_at(range.start);
        let caching = self.caching_of_chunk(hashers.is_some());
        let md5 = hashers.as_mut().and_then(|hashers| hashers.md5.take());

        let queue = WriteQueue::new(BlockWriter::new(&lease, caching, md5));
        let gathered = self.begin_gathering(range.end - range.start);
        Chunk { lease, received_bytes: 0, xxh32: xxh32::Hasher::default(), hashers, filling: None, gathered, queue }
    }

    /// Returns room for a whole chunk of this length, if it is a small one and not too many are being gathered.
    fn begin_gathering(&self, length: u64) -> Option<Gathered> {
        if !GATHERED_LENGTHS.contains(&length) {
            return None;
        }
        let place = self.staging.places_for_gathering.clone().try_acquire_owned().ok()?;
        Some(Gathered { bytes: BytesMut::with_capacity(length as usize), _place: place })
    }

    fn caching_of_chunk(&self, is_in_order: bool) -> Caching {
        let state = self.state.lock();
        if !self.staging.options.direct_io {
            Caching::Use
        } else if is_in_order {
            Caching::Bypass
        } else if state.hashers.md5.is_some() || state.is_open_ended {
            // Sums give no MD5, and depend on the size. So these bytes are read again, and had better stay in the cache.
            Caching::Use
        } else {
            Caching::BypassWithSums
        }
    }

    /// Returns a copy of the file's running digests, if they have got exactly to `offset`.
    fn hashers_at(&self, offset: u64) -> Option<Hashers> {
        let state = self.state.lock();
        if state.hashers.length == offset { Some(state.hashers.clone()) } else { None }
    }
}

impl Chunk {
    /// Returns how many bytes of the range have not arrived yet.
    pub fn remaining_bytes(&self) -> u64 {
        self.lease.range.end - self.lease.range.start - self.received_bytes
    }

    /// Takes the chunk's next bytes, and ignores any beyond [`Self::remaining_bytes`].
    ///
    /// The disk works on one block while the next arrives, so a failed write may show only in a later call.
    pub async fn write(&mut self, mut bytes: Bytes) -> Result<()> {
        bytes.truncate(self.remaining_bytes().try_into().unwrap_or(usize::MAX));
        if let Some(hashers) = &mut self.hashers {
            hashers.update(&bytes);
        }

        if let Some(gathered) = &mut self.gathered {
            self.xxh32.update(&bytes);
            gathered.bytes.extend_from_slice(&bytes);
            self.received_bytes += bytes.len() as u64;
            return Ok(());
        }

        while !bytes.is_empty() {
            if let Some(count) = self.bytes_before_first_buffer() {
                self.write_unbuffered(bytes.split_to(count.min(bytes.len()))).await?;
                continue;
            }
            let Some(mut buffer) = self.take_buffer() else { return self.write_unbuffered(bytes).await };
            let count = buffer.room_bytes().min(bytes.len());
            self.xxh32.copy_and_update(&bytes[..count], buffer.grow(count));
            bytes.advance(count);
            self.received_bytes += count as u64;

            if buffer.room_bytes() > 0 {
                self.filling = Some(buffer);
            } else {
                self.queue.push(Bytes::from_owner(buffer))?;
                self.wait_for_disk().await;
            }
        }
        Ok(())
    }

    /// Returns how many bytes have to be written first, if a buffer that began here could not go straight to the disk.
    fn bytes_before_first_buffer(&self) -> Option<usize> {
        let offset = self.lease.range.start + self.received_bytes;
        let count = (offset.next_multiple_of(DIRECT_ALIGNMENT_BYTES as u64) - offset) as usize;
        let is_worth_a_write = self.filling.is_none() && self.remaining_bytes() >= BUFFER_BYTES as u64;
        (count > 0 && is_worth_a_write).then_some(count)
    }

    /// Waits until the chunk may fill another buffer. While buffers are scarce, that is once it has none.
    async fn wait_for_disk(&self) {
        let buffers = &self.lease.staged.staging.buffers;
        for max_blocks in (0..=MAX_BLOCKS_AHEAD).rev() {
            self.queue.drain_to(max_blocks).await;
            if buffers.has_plenty() {
                return;
            }
        }
    }

    /// Returns the buffer to go on filling, or a new one if that is worth while and the pool has one.
    fn take_buffer(&mut self) -> Option<Buffer> {
        if self.filling.is_some() {
            return self.filling.take();
        }
        if self.remaining_bytes() < MIN_POOLED_BYTES {
            return None;
        }
        self.lease.staged.staging.buffers.try_take()
    }

    async fn write_unbuffered(&mut self, bytes: Bytes) -> Result<()> {
        self.xxh32.update(&bytes);
        self.received_bytes += bytes.len() as u64;
        self.queue.push(bytes)?;
        // Waiting lets the connection reuse its read buffer instead of allocating another.
        self.queue.drain_to(0).await;
        Ok(())
    }

    /// Ends the chunk with the bytes that have arrived, and waits for the last write. Nothing is accepted yet.
    pub async fn finish(mut self) -> Result<ReceivedChunk> {
        if let Some(buffer) = self.filling.take() {
            self.queue.push(Bytes::from_owner(buffer))?;
        }
        if let Some(gathered) = &mut self.gathered
            && !gathered.bytes.is_empty()
        {
            self.queue.push(gathered.bytes.split().freeze())?;
        }
        let writer = self.queue.into_writer().await?;
        if let Some(hashers) = &mut self.hashers {
            hashers.md5 = writer.md5;
        }

        let start = self.lease.range.start;
        let receipt = Receipt { range: start..start + self.received_bytes, xxh32: self.xxh32.digest() };
        Ok(ReceivedChunk {
            receipt,
            hashers: self.hashers,
            found_equal: writer.found_equal,
            summed: writer.summed,
            lease: self.lease,
        })
    }
}
