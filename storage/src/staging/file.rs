//! One upload's bytes, and the record of which ranges are accepted.

use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chunkvault_base::BlobId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::Staging;
use super::descriptors::Writes;
use super::state::State;
use crate::digest::{Hashers, xxh32_of};
use crate::{Error, FileReader, IoContext, Result, blocking, durable};

/// The range and checksum of one accepted chunk. The journal keeps it, so that the bytes can be checked after a
/// restart.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub range: Range<u64>,
    pub xxh32: u32,
}

/// The sparse file that one upload's chunks are written to. Dropping this leaves the file on disk.
pub struct StagedFile {
    pub(super) staging: Arc<Staging>,
    id: BlobId,
    path: PathBuf,
    /// Held across each write, so that a request that lost its range cannot write after its successor.
    pub(super) writes: Mutex<Writes>,
    /// Never held across I/O.
    pub(super) state: Mutex<State>,
    /// Signalled when a chunk ends, accepted or not.
    pub(super) chunk_ended: Notify,
}

impl StagedFile {
    pub(super) fn new(staging: Arc<Staging>, id: BlobId, size: u64, hashers: Hashers) -> Self {
        Self {
            path: staging.dir.join(id.to_string()),
            staging,
            id,
            writes: Mutex::default(),
            state: Mutex::new(State::new(size, hashers)),
            chunk_ended: Notify::new(),
        }
    }

    /// Returns the id that names the file in the staging folder.
    pub fn id(&self) -> BlobId {
        self.id
    }

    /// Returns the size that the file has when it is complete.
    pub fn size(&self) -> u64 {
        self.state.lock().size
    }

    /// Returns where the file is, or will be once it has bytes.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the accepted ranges, in order.
    pub fn received(&self) -> Vec<Range<u64>> {
        self.state.lock().accepted.iter().cloned().collect()
    }

    /// Returns the ranges that are not accepted yet, in order.
    pub fn missing(&self) -> Vec<Range<u64>> {
        let state = self.state.lock();
        state.accepted.gaps(&(0..state.size)).collect()
    }

    /// Returns how many separate accepted ranges the file has.
    pub fn range_count(&self) -> usize {
        self.state.lock().accepted.len()
    }

    /// Returns whether these bytes would be a further range, apart from those that the file has.
    pub fn would_add_range(&self, range: &Range<u64>) -> bool {
        let state = self.state.lock();
        !state.accepted.is_empty() && !state.touches(range)
    }

    /// Returns whether all of the range is accepted.
    pub fn covers(&self, range: &Range<u64>) -> bool {
        self.state.lock().covers(range)
    }

    /// Returns whether the journal already holds receipts for all of the range.
    pub fn is_recorded(&self, range: &Range<u64>) -> bool {
        self.state.lock().is_recorded(range)
    }

    /// Notes that the journal holds a receipt for the range.
    pub fn mark_recorded(&self, range: Range<u64>) {
        if !range.is_empty() {
            self.state.lock().recorded.insert(range);
        }
    }

    /// Returns how many bytes from the start of the file are accepted without a gap.
    pub fn contiguous_bytes(&self) -> u64 {
        self.state.lock().contiguous_bytes()
    }

    /// Makes the file's size a mere bound, until [`Self::end_at`] gives the true one.
    pub fn leave_open_ended(&self) {
        self.state.lock().is_open_ended = true;
    }

    /// Returns whether the file's true size is still unknown.
    pub fn is_open_ended(&self) -> bool {
        self.state.lock().is_open_ended
    }

    /// Gives an open-ended file its size. Returns false if it has accepted bytes beyond that. This function blocks.
    pub fn end_at(self: &Arc<Self>, size: u64) -> Result<bool> {
        self.staging.make_room_for_a_descriptor();
        let mut writes = self.writes.lock();
        {
            let mut state = self.state.lock();
            if state.is_frozen {
                return Err(Error::Frozen);
            }
            if size > state.size || state.accepted.last().is_some_and(|last| last.end > size) {
                return Ok(false);
            }
            // A chunk that was dropped may still have blocks on their way to the disk.
            let whole = 0..state.size;
            let ticket = state.take_over(&whole);
            state.give_up(&whole, ticket);
        }

        // A chunk that was never accepted may have left bytes beyond the end, which no power cut may bring back.
        let file = writes.file(self)?;
        if file.metadata().doing("measure", &self.path)?.len() > size {
            file.set_len(size).doing("shorten", &self.path)?;
            drop(writes);
            self.sync()?;
        }

        let mut state = self.state.lock();
        state.size = size;
        state.is_open_ended = false;
        Ok(true)
    }

    /// Makes the file refuse new bytes. From here on, chunks are only compared with what it has.
    pub fn freeze(&self) {
        self.state.lock().is_frozen = true;
    }

    /// Freezes the file and returns true, unless it holds accepted bytes.
    pub fn freeze_if_empty(&self) -> bool {
        let mut state = self.state.lock();
        if !state.accepted.is_empty() {
            return false;
        }
        state.is_frozen = true;
        true
    }

    /// Takes all of the file's bytes from `source`, which must have its size, by a hard link. Returns false if they
    /// cannot be linked. This function blocks.
    pub(crate) fn link_to(&self, source: &Path) -> bool {
        if std::fs::hard_link(source, &self.path).is_err() {
            return false;
        }
        let mut state = self.state.lock();
        // A write would change the source too.
        state.is_frozen = true;
        let whole = 0..state.size;
        if !whole.is_empty() {
            state.accepted.insert(whole);
        }
        true
    }

    /// Brings the file back after a restart. It accepts the receipts that match the bytes on disk, and returns those
    /// that do not.
    pub async fn restore(self: &Arc<Self>, receipts: Vec<Receipt>) -> Result<Vec<Receipt>> {
        let staged = self.clone();
        blocking(move || staged.accept_matching(receipts)).await
    }

    fn accept_matching(&self, receipts: Vec<Receipt>) -> Result<Vec<Receipt>> {
        let Some(file) = self.open_uncached()? else { return Ok(receipts) };
        let (matching, failed): (Vec<_>, Vec<_>) = receipts.into_iter().partition(|receipt| self.holds(&file, receipt));

        let mut state = self.state.lock();
        for receipt in matching {
            state.accepted.insert(receipt.range.clone());
            state.recorded.insert(receipt.range);
        }
        Ok(failed)
    }

    /// Opens the file so that reads come from the disk. Returns `None` if it is missing, or a write of it has failed.
    ///
    /// The cache may show bytes whose write has failed, and the process that was told of it is gone.
    fn open_uncached(&self) -> Result<Option<File>> {
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.doing("open", &self.path)?,
        };
        if let Err(error) = durable::finish_writes(&file, &self.path) {
            tracing::warn!(%error, "some chunks of an upload have to be sent again");
            return Ok(None);
        }
        durable::drop_cached_pages(&file);
        Ok(Some(file))
    }

    /// Returns whether the file has the bytes that the receipt describes.
    fn holds(&self, file: &File, receipt: &Receipt) -> bool {
        if receipt.range.is_empty() || receipt.range.end > self.size() {
            return false;
        }
        xxh32_of(file, receipt.range.clone()).is_ok_and(|xxh32| xxh32 == receipt.xxh32)
    }

    /// Opens the file for streaming its ranges.
    pub async fn reader(self: &Arc<Self>) -> Result<FileReader> {
        let staged = self.clone();
        blocking(move || {
            // It is created here if its first bytes are still on their way.
            let file = durable::open_or_create(&staged.path)?;
            Ok(FileReader::new(file, staged.path.clone(), staged.staging.buffers.clone()))
        })
        .await
    }

    /// Freezes the file, forgets its accepted ranges, and removes its name from the staging folder. It never truncates
    /// the file, since a blob may be a hard link to it. This function blocks.
    pub fn discard(&self) -> Result<()> {
        // Held to the end, so that no write in progress can create the file again.
        let mut writes = self.writes.lock();
        writes.close_unchecked();

        let mut state = self.state.lock();
        state.is_frozen = true;
        state.accepted.clear();
        state.hashers = Hashers::without_md5();
        let sums = state.take_sums();
        drop(state);
        drop(sums);

        durable::remove(&self.path)
    }
}
