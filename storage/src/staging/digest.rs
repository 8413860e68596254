use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use chunkvault_base::{Md5, Xxh3};
use md5::Digest;

const READ_BYTES: u64 = 256 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Digests {
    pub xxh3: Xxh3,
    pub md5: Option<Md5>,
}

/// Whole-file digests over the first `length` bytes.
#[derive(Clone)]
pub(crate) struct Hashers {
    pub length: u64,
    pub xxh3: Box<xxhash_rust::xxh3::Xxh3Default>,
    pub md5: Option<md5::Md5>,
}

impl Hashers {
    pub fn new(with_md5: bool) -> Self {
        Self { length: 0, xxh3: Box::default(), md5: with_md5.then(md5::Md5::new) }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        self.xxh3.update(bytes);
        if let Some(md5) = &mut self.md5 {
            md5.update(bytes);
        }
    }

    pub fn digests(&self) -> Digests {
        let md5 = self.md5.clone().map(|md5| Md5(u128::from_be_bytes(md5.finalize().into())));
        Digests { xxh3: Xxh3(self.xxh3.digest128()), md5 }
    }
}

/// Passes the range to `each` in pieces. Blocks.
pub(crate) fn read_range(file: &File, range: Range<u64>, mut each: impl FnMut(&[u8])) -> std::io::Result<()> {
    let mut buffer = vec![0; READ_BYTES.min(range.end - range.start) as usize];
    for offset in range.clone().step_by(READ_BYTES as usize) {
        let piece = &mut buffer[..READ_BYTES.min(range.end - offset) as usize];
        file.read_exact_at(piece, offset)?;
        each(piece);
    }
    Ok(())
}
