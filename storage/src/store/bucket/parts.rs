//! Cutting a staged file into the parts that go to a bucket, within a bound on the memory that they take.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use memmap2::MmapMut;
use object_store::PutPayload;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::staging::StagedFile;
use crate::{Error, IoContext, Result, blocking};

const MIB: u64 = 1 << 20;
/// S3 takes at most 10,000 parts of at least 5 MiB, and R2 wants them equal.
const MIN_PART_BYTES: u64 = 8 * MIB;
const MAX_PARTS: u64 = 10_000;
/// The memory that the parts of all uploads share. A single larger part takes all of it.
const PART_MEMORY_BYTES: u64 = 64 * MIB;

/// Returns whether a file of this size goes up in a single put.
pub fn is_single_part(size: u64) -> bool {
    size <= MIN_PART_BYTES
}

/// Returns the ranges of a file's parts, in order. All but the last have the same length.
pub fn part_ranges(size: u64) -> impl Iterator<Item = Range<u64>> {
    let part_bytes = size.div_ceil(MAX_PARTS).next_multiple_of(MIB).max(MIN_PART_BYTES);
    let part_count = size.div_ceil(part_bytes);
    (0..part_count).map(move |index| {
        let start = index * part_bytes;
        start..size.min(start + part_bytes)
    })
}

/// The bytes of one part. They count against the shared memory until this is dropped.
pub struct LoadedPart<'a> {
    pub payload: PutPayload,
    _memory: SemaphorePermit<'a>,
}

/// The memory for the parts that are on their way to a bucket.
pub struct PartMemory {
    /// Has one permit for each byte.
    free_bytes: Semaphore,
}

impl Default for PartMemory {
    fn default() -> Self {
        Self { free_bytes: Semaphore::new(PART_MEMORY_BYTES as usize) }
    }
}

impl PartMemory {
    /// Waits until there is room for a range of the file, and reads it.
    pub async fn load(&self, staged: &Arc<StagedFile>, range: Range<u64>) -> Result<LoadedPart<'_>> {
        let charged_bytes = PART_MEMORY_BYTES.min(range.end - range.start);
        let memory = self.free_bytes.acquire_many(charged_bytes as u32).await.map_err(|_| Error::Stopped)?;

        let staged = staged.clone();
        let bytes = blocking(move || read_part(staged.path(), range)).await?;
        Ok(LoadedPart { payload: bytes.into(), _memory: memory })
    }
}

fn read_part(path: &Path, range: Range<u64>) -> Result<Bytes> {
    // The memory is mapped, because malloc would keep a freed part for each thread that has ever read one.
    let length = (range.end - range.start) as usize;
    let mut bytes = MmapMut::map_anon(length).doing("find memory for a part of", path)?;
    let file = File::open(path).doing("read", path)?;
    file.read_exact_at(&mut bytes, range.start).doing("read", path)?;
    Ok(Bytes::from_owner(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_equal_and_within_the_limits_of_s3() {
        for size in [MIN_PART_BYTES + 1, 80_000 * MIB + 1, 1 << 40] {
            let parts: Vec<_> = part_ranges(size).collect();
            assert!(parts.len() as u64 <= MAX_PARTS);
            assert_eq!(parts.last().unwrap().end, size);

            let part_bytes = parts[0].end;
            assert!(part_bytes >= 5 * MIB);
            for pair in parts.windows(2) {
                assert_eq!(pair[0].end, pair[1].start);
                assert_eq!(pair[0].end - pair[0].start, part_bytes);
            }
        }
    }
}
