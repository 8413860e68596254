//! The frames of which the journal's log and the commit log are made. A frame counts as a whole or not at all.
//!
//! It holds, in this order:
//!
//! 1. the length of its contents (4 bytes, little-endian);
//! 2. the XXH3-64 of its contents (8 bytes, little-endian);
//! 3. its contents.

use std::io::{self, ErrorKind, Read};

use xxhash_rust::xxh3::xxh3_64;

const LENGTH_BYTES: usize = size_of::<u32>();
/// How much longer a frame is than its contents.
pub const HEAD_BYTES: usize = LENGTH_BYTES + size_of::<u64>();

/// Adds a frame to the end of `log`, with the contents that `fill` appends. Returns what `fill` has returned.
pub fn append<T>(log: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let start = log.len();
    log.resize(start + HEAD_BYTES, 0);
    let outcome = fill(log);

    let (head, contents) = log[start..].split_at_mut(HEAD_BYTES);
    let (length, hash) = head.split_at_mut(LENGTH_BYTES);
    length.copy_from_slice(&(contents.len() as u32).to_le_bytes());
    hash.copy_from_slice(&xxh3_64(contents).to_le_bytes());
    outcome
}

/// Reads the next frame's contents. Returns `None` at the end of the log, and at a frame that a crash has torn.
pub fn read_next(log: &mut dyn Read) -> io::Result<Option<Vec<u8>>> {
    let mut length = [0; LENGTH_BYTES];
    let mut hash = [0; size_of::<u64>()];
    match log.read_exact(&mut length).and_then(|()| log.read_exact(&mut hash)) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
        other => other?,
    }

    // A torn length may be any number, so memory is taken only for the bytes that are there.
    let length = u32::from_le_bytes(length);
    let mut contents = Vec::new();
    log.take(length.into()).read_to_end(&mut contents)?;

    let is_whole = contents.len() == length as usize && xxh3_64(&contents) == u64::from_le_bytes(hash);
    Ok(is_whole.then_some(contents))
}
