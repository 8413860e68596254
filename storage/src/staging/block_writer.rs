//! The half of a chunk that runs on a blocking thread. It writes what the chunk owns, and compares what is accepted.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use md5::Digest;
use rangemap::RangeSet;

use super::StagedFile;
use super::lease::Lease;
use super::state::Ticket;
use super::sums::{PageSums, SumsFile};
use crate::buffers::BUFFER_BYTES;
use crate::digest::read_range;
use crate::{Error, IoContext, Result, durable, failpoint};

/// A shorter write always goes through the page cache.
const MIN_DIRECT_BYTES: usize = 256 << 10;
/// What direct I/O asks of addresses, offsets and lengths.
pub(super) const DIRECT_ALIGNMENT_BYTES: usize = 4096;

/// How a chunk's writes treat the page cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caching {
    Use,
    /// Large aligned writes go straight to the disk, if the file system allows that.
    Bypass,
    /// The same for a chunk that is not hashed on its way in. It needs a place for the sums of those bytes.
    BypassWithSums,
}

/// Some consecutive bytes of a chunk, and where in the file they belong.
struct Block<'a> {
    range: Range<u64>,
    bytes: &'a [u8],
}

impl Block<'_> {
    /// Returns the bytes for a range of the file that lies within the block.
    fn bytes_at(&self, range: &Range<u64>) -> &[u8] {
        let start = range.start - self.range.start;
        let end = range.end - self.range.start;
        &self.bytes[start as usize..end as usize]
    }
}

/// Puts the blocks of one chunk into its file, one after the other.
pub(super) struct BlockWriter {
    staged: Arc<StagedFile>,
    ticket: Ticket,
    /// Where the next block belongs.
    offset: u64,
    caching: Caching,
    /// A second descriptor, which bypasses the page cache. It is opened when it is first needed.
    direct_file: Option<File>,
    /// The parts of the chunk's range that were found equal to accepted bytes.
    pub found_equal: RangeSet<u64>,
    /// The ranges whose sums it has written.
    pub summed: RangeSet<u64>,
    /// The whole file's running MD5. It is updated here, because it is too slow for an async thread.
    pub md5: Option<md5::Md5>,
}

impl BlockWriter {
    /// Makes a writer that begins at the start of the lease's range.
    pub fn new(lease: &Lease, caching: Caching, md5: Option<md5::Md5>) -> Self {
        Self {
            staged: lease.staged.clone(),
            ticket: lease.ticket,
            offset: lease.range.start,
            caching,
            direct_file: None,
            found_equal: RangeSet::new(),
            summed: RangeSet::new(),
            md5,
        }
    }

    /// Takes the chunk's next block. Its accepted parts are compared, the parts that the chunk owns are written, and
    /// those that a later chunk has taken over are passed by. This function blocks.
    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        let block = Block { range: self.offset..self.offset + bytes.len() as u64, bytes };
        self.offset = block.range.end;
        if let Some(md5) = &mut self.md5 {
            md5.update(bytes);
        }
        // Before the lock, so that the disk can work on another chunk's block meanwhile.
        let wants_sums = self.caching == Caching::BypassWithSums && suits_direct_io(bytes, block.range.start);
        let sums = if wants_sums { PageSums::of(bytes, block.range.start, self.staged.size()) } else { None };

        let staged = self.staged.clone();
        staged.staging.make_room_for_a_descriptor();
        // Held to the end, so that whoever takes a range over from now on writes after this block.
        let mut writes = staged.writes.lock();

        let state = staged.state.lock();
        if state.is_frozen_against(&block.range) {
            return Err(Error::Frozen);
        }
        let accepted = state.accepted_within(&block.range);
        let owned = state.owned_within(&block.range, self.ticket);
        drop(state);

        let file = writes.file(&staged)?;
        for range in accepted {
            if !is_on_disk(file, range.clone(), block.bytes_at(&range)).doing("read", staged.path())? {
                return Err(Error::Conflict);
            }
            self.found_equal.insert(range);
        }
        if !owned.is_empty() {
            staged.staging.require_measured_room()?;
        }
        for range in owned {
            let may_bypass_cache = match &sums {
                Some(sums) => range == block.range && self.keep_sums(sums),
                None => self.caching == Caching::Bypass,
            };
            self.write(file, block.bytes_at(&range), range, may_bypass_cache).doing("write", staged.path())?;
        }
        Ok(())
    }

    fn write(&mut self, file: &File, bytes: &[u8], range: Range<u64>, may_bypass_cache: bool) -> io::Result<()> {
        failpoint("chunk.write")?;
        if may_bypass_cache && suits_direct_io(bytes, range.start) {
            if self.try_write_direct(bytes, range.start)? {
                return Ok(());
            }
            self.caching = Caching::Use;
        }
        file.write_all_at(bytes, range.start)?;
        start_writeback_behind(file, range);
        Ok(())
    }

    /// Writes the sums of bytes that this chunk owns, and returns whether it has.
    fn keep_sums(&mut self, sums: &PageSums) -> bool {
        let is_written = self.sums_file().is_some_and(|file| file.write(sums));
        if is_written {
            self.summed.insert(sums.range.clone());
        } else {
            self.caching = Caching::Use;
        }
        is_written
    }

    /// Returns the file's sums, which are created if need be. The caller holds the file's `writes`.
    fn sums_file(&self) -> Option<Arc<SumsFile>> {
        if let Some(sums) = &self.staged.state.lock().sums {
            return Some(sums.clone());
        }
        let staging = &self.staged.staging;
        let place = staging.places_for_sums.clone().try_acquire_owned().ok()?;
        let sums = Arc::new(SumsFile::create(&staging.dir, place)?);
        self.staged.state.lock().sums = Some(sums.clone());
        Some(sums)
    }

    /// Returns false if the file system does not allow direct writes.
    fn try_write_direct(&mut self, bytes: &[u8], offset: u64) -> io::Result<bool> {
        if self.direct_file.is_none() {
            self.direct_file = open_direct(&self.staged);
        }
        let Some(direct_file) = &self.direct_file else { return Ok(false) };
        match direct_file.write_all_at(bytes, offset) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(false),
            Err(error) => Err(error),
        }
    }
}

/// Returns whether the range of the file holds the `expected` bytes.
fn is_on_disk(file: &File, range: Range<u64>, mut expected: &[u8]) -> io::Result<bool> {
    let mut is_equal = true;
    read_range(file, range, |piece| {
        is_equal &= expected.starts_with(piece);
        expected = &expected[piece.len()..];
    })?;
    Ok(is_equal)
}

fn suits_direct_io(bytes: &[u8], offset: u64) -> bool {
    let is_aligned = |number: usize| number.is_multiple_of(DIRECT_ALIGNMENT_BYTES);
    bytes.len() >= MIN_DIRECT_BYTES
        && is_aligned(bytes.as_ptr().addr())
        && is_aligned(bytes.len())
        && is_aligned(offset as usize)
}

/// Starts the disk on a buffer's worth of the file each time that a write crosses the end of one, whatever the size of
/// the writes.
fn start_writeback_behind(file: &File, written: Range<u64>) {
    let round_down = |offset: u64| offset - offset % BUFFER_BYTES as u64;
    let last_boundary = round_down(written.end);
    if last_boundary > written.start {
        durable::start_writeback(file, round_down(written.start)..last_boundary);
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
