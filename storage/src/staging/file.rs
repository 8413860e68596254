//! One upload's bytes, and the record of which ranges are accepted.

use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chunkvault_base::BlobId;
use parking_lot::Mutex;
use rangemap::{RangeMap, RangeSet};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use xxhash_rust::xxh32::Xxh32;

use super::descriptors::Writes;
use super::{Digests, Hashers, Staging, read_range};
use crate::{Error, FileReader, IoContext, Result, blocking, durable};

/// The proof of one accepted chunk.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub range: Range<u64>,
    pub xxh32: u32,
}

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

pub(super) struct State {
    pub size: u64,
    pub accepted: RangeSet<u64>,
    /// The accepted ranges whose receipts have reached the journal.
    recorded: RangeSet<u64>,
    /// Which request may write each range that is not accepted yet.
    pub owners: RangeMap<u64, u64>,
    pub next_ticket: u64,
    /// Covers a prefix of the accepted bytes.
    pub hashers: Hashers,
    hashing: bool,
    /// Set once the store may share these bytes, or they have been discarded.
    pub frozen: bool,
}

impl State {
    pub fn covers(&self, range: &Range<u64>) -> bool {
        range.is_empty() || self.accepted.gaps(range).next().is_none()
    }

    /// Whether the range overlaps or adjoins accepted bytes.
    pub fn touches(&self, range: &Range<u64>) -> bool {
        self.accepted.overlaps(&(range.start.saturating_sub(1)..range.end.saturating_add(1)))
    }

    fn contiguous_bytes(&self) -> u64 {
        self.accepted.get(&0).map_or(0, |range| range.end)
    }
}

impl StagedFile {
    pub(super) fn new(staging: Arc<Staging>, id: BlobId, size: u64, with_md5: bool) -> Self {
        let state = State {
            size,
            accepted: RangeSet::new(),
            recorded: RangeSet::new(),
            owners: RangeMap::new(),
            next_ticket: 0,
            hashers: Hashers::new(with_md5),
            hashing: false,
            frozen: false,
        };
        let path = staging.path(id);
        Self { staging, id, path, writes: Mutex::default(), state: Mutex::new(state), chunk_ended: Notify::new() }
    }

    pub fn id(&self) -> BlobId {
        self.id
    }

    pub fn size(&self) -> u64 {
        self.state.lock().size
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub fn received(&self) -> Vec<Range<u64>> {
        self.state.lock().accepted.iter().cloned().collect()
    }

    /// How many separate ranges it has.
    pub fn range_count(&self) -> usize {
        self.state.lock().accepted.len()
    }

    /// Whether these bytes would be a further range, apart from those that it has.
    pub fn would_add_range(&self, range: &Range<u64>) -> bool {
        let state = self.state.lock();
        !state.accepted.is_empty() && !state.touches(range)
    }

    pub fn missing(&self) -> Vec<Range<u64>> {
        let state = self.state.lock();
        state.accepted.gaps(&(0..state.size)).collect()
    }

    pub fn covers(&self, range: &Range<u64>) -> bool {
        self.state.lock().covers(range)
    }

    /// Freezes the file and returns true, unless it holds accepted bytes.
    pub fn freeze_if_empty(&self) -> bool {
        let mut state = self.state.lock();
        state.frozen |= state.accepted.is_empty();
        state.accepted.is_empty()
    }

    /// From here on chunks are only compared.
    pub fn freeze(&self) {
        self.state.lock().frozen = true;
    }

    /// Takes all of its bytes from `source`, which must have its size. False if they cannot be linked. Blocks.
    pub(crate) fn link_to(&self, source: &Path) -> bool {
        if std::fs::hard_link(source, &self.path).is_err() {
            return false;
        }
        let mut state = self.state.lock();
        // A write would change the source too.
        state.frozen = true;
        if state.size > 0 {
            let whole = 0..state.size;
            state.accepted.insert(whole);
        }
        true
    }

    /// Whether the journal already holds receipts for all of the range.
    pub fn is_recorded(&self, range: &Range<u64>) -> bool {
        range.is_empty() || self.state.lock().recorded.gaps(range).next().is_none()
    }

    pub fn mark_recorded(&self, range: Range<u64>) {
        if !range.is_empty() {
            self.state.lock().recorded.insert(range);
        }
    }

    /// Accepts the receipts that match the bytes on disk, and returns those that do not.
    pub async fn restore(self: &Arc<Self>, receipts: Vec<Receipt>) -> Result<Vec<Receipt>> {
        let staged = self.clone();
        blocking(move || {
            let file = match File::open(&staged.path) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(receipts),
                other => other.doing("open", &staged.path)?,
            };
            // The cache may show bytes whose write has failed, and the process that was told of it is gone.
            match durable::finish_writes(&file, &staged.path) {
                Ok(()) => durable::drop_cached_pages(&file),
                Err(error) => {
                    tracing::warn!(%error, "some chunks of an upload have to be sent again");
                    return Ok(receipts);
                }
            }
            let holds = |receipt: &Receipt| {
                let Receipt { range, xxh32 } = receipt;
                !range.is_empty() && range.end <= staged.size() && xxh32_of(&file, range.clone()).ok() == Some(*xxh32)
            };
            let (good, bad): (Vec<_>, Vec<_>) = receipts.into_iter().partition(holds);
            let mut state = staged.state.lock();
            for receipt in good {
                state.accepted.insert(receipt.range.clone());
                state.recorded.insert(receipt.range);
            }
            Ok(bad)
        })
        .await
    }

    /// Hashes accepted bytes that could not be hashed on arrival, so that commit need not.
    pub fn hash_in_background(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if state.hashing || state.hashers.length == state.contiguous_bytes() {
            return;
        }
        state.hashing = true;
        let staged = self.clone();
        tokio::spawn(async move {
            let _turn = staged.staging.hashers.acquire().await;
            let worker = staged.clone();
            // A failure shows again when commit asks for the digests.
            let caught_up = blocking(move || worker.catch_up()).await.is_ok();
            staged.state.lock().hashing = false;
            if caught_up {
                staged.hash_in_background();
            }
        });
    }

    /// Blocks. Works in steps, so that two callers share each other's progress.
    fn catch_up(&self) -> Result<Hashers> {
        const STEP_BYTES: u64 = 16 << 20;
        loop {
            let (mut hashers, end) = {
                let state = self.state.lock();
                (state.hashers.clone(), state.contiguous_bytes())
            };
            if hashers.length >= end {
                return Ok(hashers);
            }
            self.hash(hashers.length..end.min(hashers.length + STEP_BYTES), &mut hashers)?;
            let mut state = self.state.lock();
            if hashers.length > state.hashers.length {
                state.hashers = hashers;
            }
        }
    }

    fn hash(&self, range: Range<u64>, hashers: &mut Hashers) -> Result<()> {
        let file = File::open(&self.path).doing("open", &self.path)?;
        read_range(&file, range, |bytes| hashers.update(bytes)).doing("read", &self.path)
    }

    /// The digests of a complete file. Reads only what has not been hashed yet.
    pub async fn digests(self: &Arc<Self>, need_md5: bool) -> Result<Digests> {
        let (hashers, size) = {
            let state = self.state.lock();
            (state.hashers.clone(), state.size)
        };
        let lacks_md5 = need_md5 && hashers.md5.is_none();
        if size > 0 && hashers.length == size && !lacks_md5 {
            return Ok(hashers.digests());
        }
        let staged = self.clone();
        blocking(move || {
            if size == 0 {
                // No chunk has created it, or a refused one has left bytes in it.
                staged.staging.make_room_for_a_descriptor();
                staged.writes.lock().file(&staged)?.set_len(0).doing("empty", &staged.path)?;
            }
            let running = staged.catch_up()?;
            if running.length != size {
                return Err(Error::Damaged(format!("{} is incomplete", staged.path.display())));
            }
            if !lacks_md5 {
                return Ok(running.digests());
            }
            let mut again = Hashers::new(true);
            staged.hash(0..size, &mut again)?;
            if again.digests().xxh3 != running.digests().xxh3 {
                return Err(Error::Damaged(format!("{} changed on disk", staged.path.display())));
            }
            staged.state.lock().hashers = again.clone();
            Ok(again.digests())
        })
        .await
    }

    pub async fn reader(self: &Arc<Self>) -> Result<FileReader> {
        let staged = self.clone();
        blocking(move || {
            // Its first bytes may still be on their way.
            let mut options = File::options();
            options.read(true).write(true).create(true).truncate(false);
            let file = options.open(&staged.path).doing("open", &staged.path)?;
            Ok(FileReader::new(file, staged.path.clone(), staged.staging.buffers.clone()))
        })
        .await
    }

    /// Removes the staging name; a blob that shares the bytes keeps them. Blocks.
    pub fn discard(&self) -> Result<()> {
        let mut writes = self.writes.lock();
        writes.close();
        let mut state = self.state.lock();
        state.frozen = true;
        state.accepted.clear();
        state.hashers = Hashers::new(false);
        drop(state);
        durable::remove(&self.path)
    }
}

pub(super) fn xxh32_of(file: &File, range: Range<u64>) -> std::io::Result<u32> {
    let mut hasher = Xxh32::new(0);
    read_range(file, range, |bytes| hasher.update(bytes))?;
    Ok(hasher.digest())
}
