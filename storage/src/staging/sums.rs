//! The [sums](crate::xxh3) of the bytes that have come out of order and gone straight to the disk. Everything here
//! blocks.
//!
//! With them, a file's digest needs no second read of those bytes. They are a sixteenth of the bytes' size, so they are
//! kept in a file that has no name. They only save work: wherever one is lost, the bytes are read after all.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use tokio::sync::OwnedSemaphorePermit;
use xxhash_rust::xxh3::xxh3_64;

use crate::digest::Hashers;
use crate::durable;
use crate::xxh3::{BLOCK_BYTES, BlockSum, STRIPE_BYTES, sum_of_block};

/// The file has a record for each *page* of this many bytes. It holds the page's sums, and then their own hash.
pub const PAGE_BYTES: u64 = 4096;
const SUMS_BYTES: usize = PAGE_BYTES as usize / BLOCK_BYTES * size_of::<BlockSum>();
const RECORD_BYTES: usize = SUMS_BYTES + size_of::<u64>();

/// The sums of some consecutive pages, in memory.
pub(super) struct PageSums {
    /// Which bytes of the staged file they stand for. It is never empty.
    pub range: Range<u64>,
    records: Vec<u8>,
}

impl PageSums {
    /// Makes the sums of the bytes at this offset, which begins a page. It leaves out the end of a file of this size,
    /// because the digest needs those bytes themselves. Returns `None` if no whole page is left.
    pub fn of(bytes: &[u8], offset: u64, file_size: u64) -> Option<Self> {
        let end = (offset + bytes.len() as u64).min(file_size.saturating_sub(STRIPE_BYTES as u64));
        let numbers = offset / PAGE_BYTES..end / PAGE_BYTES;
        if numbers.is_empty() {
            return None;
        }

        let mut records = Vec::with_capacity(bytes.len() / PAGE_BYTES as usize * RECORD_BYTES);
        for (page, number) in bytes.chunks_exact(PAGE_BYTES as usize).zip(numbers.clone()) {
            let start = records.len();
            for block in page.as_chunks().0 {
                records.extend_from_slice(&sum_of_block(block));
            }
            let hash = hash_of(&records[start..], number);
            records.extend_from_slice(&hash.to_le_bytes());
        }
        Some(Self { range: offset..numbers.end * PAGE_BYTES, records })
    }
}

/// The sums of some pages of one staged file.
pub(super) struct SumsFile {
    file: File,
    /// Few files have sums at one time, because each takes a descriptor.
    _place: OwnedSemaphorePermit,
}

impl SumsFile {
    /// Creates the file on the disk of this folder. Returns `None` if that is not possible.
    pub fn create(dir: &Path, place: OwnedSemaphorePermit) -> Option<Self> {
        Some(Self { file: create_nameless(dir)?, _place: place })
    }

    /// Keeps some sums, and returns whether it has.
    pub fn write(&self, sums: &PageSums) -> bool {
        self.file.write_all_at(&sums.records, position_of(sums.range.start)).is_ok()
    }

    /// Returns the digests that go on from `hashers` to the offset `end`. Returns `None` if a sum is lost.
    pub fn extend(&self, mut hashers: Hashers, end: u64) -> Option<Hashers> {
        let positions = position_of(hashers.length)..position_of(end);
        let mut records = vec![0; (positions.end - positions.start) as usize];
        self.file.read_exact_at(&mut records, positions.start).ok()?;
        // After a failed write, the disk may hold the sums of a chunk that was refused.
        durable::check_writes(&self.file, Path::new("sums")).ok()?;

        for record in records.as_chunks::<RECORD_BYTES>().0 {
            let (sums, hash) = record.split_at(SUMS_BYTES);
            if hash_of(sums, hashers.length / PAGE_BYTES).to_le_bytes() != hash {
                return None;
            }
            for sum in sums.as_chunks().0 {
                hashers.update_by_sum(sum);
            }
        }
        Some(hashers)
    }

    /// Frees the memory and the disk that the sums of this range take, where the system allows it.
    pub fn forget(&self, range: Range<u64>) {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{FallocateFlags, fallocate};
            let start = position_of(range.start);
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            _ = fallocate(&self.file, flags, start, position_of(range.end) - start);
        }
        #[cfg(not(target_os = "linux"))]
        let _ = range;
    }
}

/// Returns the hash of the sums of the page with this number.
fn hash_of(sums: &[u8], page_number: u64) -> u64 {
    xxh3_64(sums) ^ page_number
}

/// Returns where the record is of the page that begins at this offset.
fn position_of(offset: u64) -> u64 {
    offset / PAGE_BYTES * RECORD_BYTES as u64
}

#[cfg(target_os = "linux")]
fn create_nameless(dir: &Path) -> Option<File> {
    use std::os::unix::fs::OpenOptionsExt;
    let file = File::options().read(true).write(true).custom_flags(libc::O_TMPFILE).open(dir).ok()?;
    // Elsewhere, each look for write errors would be a sync.
    durable::is_on_local_disk(&file).then_some(file)
}

#[cfg(not(target_os = "linux"))]
fn create_nameless(_dir: &Path) -> Option<File> {
    None
}
