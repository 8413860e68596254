//! Computing the digests of files and of their ranges.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use chunkvault_base::{Md5, Xxh3};
use md5::Digest;

use crate::xxh3::{self, BLOCK_BYTES, BlockSum};
use crate::xxh32;

/// How much of a file is read at a time.
const PIECE_BYTES: u64 = 256 << 10;

/// The digests of a whole file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Digests {
    pub xxh3: Xxh3,
    /// MD5 is slow, so it is computed only when it is asked for.
    pub md5: Option<Md5>,
}

/// The running digests of a file, which have seen its first `length` bytes.
#[derive(Clone)]
pub(crate) struct Hashers {
    pub length: u64,
    pub xxh3: Box<xxh3::Hasher>,
    pub md5: Option<md5::Md5>,
}

impl Hashers {
    /// Starts at the beginning of a file.
    pub fn new(with_md5: bool) -> Self {
        Self { length: 0, xxh3: Box::default(), md5: with_md5.then(md5::Md5::new) }
    }

    pub fn with_md5() -> Self {
        Self::new(true)
    }

    pub fn without_md5() -> Self {
        Self::new(false)
    }

    /// Takes in the file's next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        self.xxh3.update(bytes);
        if let Some(md5) = &mut self.md5 {
            md5.update(bytes);
        }
    }

    /// Takes in the file's next block by its sum. MD5 has no such thing, so there must be none.
    pub fn update_by_sum(&mut self, sum: &BlockSum) {
        self.length += BLOCK_BYTES as u64;
        self.xxh3.update_by_sum(sum);
    }

    /// Returns the digests of the bytes so far.
    pub fn digests(&self) -> Digests {
        let md5 = self.md5.clone().map(|md5| Md5(u128::from_be_bytes(md5.finalize().into())));
        Digests { xxh3: Xxh3(self.xxh3.digest()), md5 }
    }
}

/// Reads a range of the file, and passes it to `take_piece` in pieces. This function blocks.
pub(crate) fn read_range(file: &File, range: Range<u64>, mut take_piece: impl FnMut(&[u8])) -> io::Result<()> {
    let buffer_bytes = PIECE_BYTES.min(range.end - range.start);
    let mut buffer = vec![0; buffer_bytes as usize];
    for offset in range.clone().step_by(PIECE_BYTES as usize) {
        let length = PIECE_BYTES.min(range.end - offset);
        let piece = &mut buffer[..length as usize];
        file.read_exact_at(piece, offset)?;
        take_piece(piece);
    }
    Ok(())
}

/// Reads a range of the file, and returns its xxHash32, which is the checksum of a chunk. This function blocks.
pub(crate) fn xxh32_of(file: &File, range: Range<u64>) -> io::Result<u32> {
    let mut hasher = xxh32::Hasher::default();
    read_range(file, range, |piece| hasher.update(piece))?;
    Ok(hasher.digest())
}
