//! The bytes that the load generator sends. Every chunk is a slice of one random buffer, so none has to be made.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::RngCore;
use xxhash_rust::xxh32::xxh32;

use super::plan::Plan;
use crate::client::transaction::NamedFile;

/// Chunks start at this many places in the pattern, so that a misplaced one shows when it is read back.
const STARTING_PLACES: u64 = 13;
const BYTES_BETWEEN_PLACES: u64 = 64;

/// The content of all the files of a run. A file's bytes follow from its id and its size.
pub struct Pattern {
    bytes: Bytes,
    chunk_bytes: u64,
    /// The xxHash32 of each slice that has been sent so far.
    checksums: Mutex<HashMap<Range<usize>, u32>>,
}

/// One chunk of a generated file.
pub struct Chunk {
    pub offset_in_file: u64,
    range_in_pattern: Range<usize>,
}

impl Chunk {
    /// Returns how many bytes it has.
    pub fn length(&self) -> u64 {
        self.range_in_pattern.len() as u64
    }
}

impl Pattern {
    /// Makes random bytes that are enough for any chunk of the plan.
    pub fn new(plan: &Plan) -> Self {
        let length = plan.longest_chunk_bytes() + STARTING_PLACES * BYTES_BETWEEN_PLACES;
        let mut bytes = vec![0; length as usize];
        rand::rng().fill_bytes(&mut bytes);
        Self { bytes: bytes.into(), chunk_bytes: plan.chunk_bytes, checksums: Mutex::default() }
    }

    /// Returns how many chunks a file has.
    pub fn chunk_count(&self, file: &NamedFile<'_>) -> u64 {
        file.size.div_ceil(self.chunk_bytes)
    }

    /// Returns one of a file's chunks, counted from zero.
    pub fn chunk(&self, file: &NamedFile<'_>, index: u64) -> Chunk {
        let offset_in_file = index * self.chunk_bytes;
        let length = self.chunk_bytes.min(file.size - offset_in_file);
        let first_place = file.id.0 as u64 % STARTING_PLACES;
        let start = (first_place + index) % STARTING_PLACES * BYTES_BETWEEN_PLACES;
        Chunk { offset_in_file, range_in_pattern: start as usize..(start + length) as usize }
    }

    /// Returns a chunk's bytes without copying them.
    pub fn bytes(&self, chunk: &Chunk) -> Bytes {
        self.bytes.slice(chunk.range_in_pattern.clone())
    }

    /// Returns a chunk's xxHash32, which is worked out only the first time.
    pub fn checksum(&self, chunk: &Chunk) -> u32 {
        let range = &chunk.range_in_pattern;
        let mut checksums = self.checksums.lock();
        *checksums.entry(range.clone()).or_insert_with(|| xxh32(&self.bytes[range.clone()], 0))
    }
}
