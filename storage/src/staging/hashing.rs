//! Keeping a staged file's digests up with its accepted bytes.
//!
//! A chunk that arrives in order is hashed on its way in. Other bytes are hashed once the gap before them has been
//! filled, by their [sums](super::sums) or else by reading them back. So a commit usually finds the digests ready, and does not read the file again.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use super::StagedFile;
use super::sums::{PAGE_BYTES, SumsFile};
use crate::digest::{Digests, Hashers, read_range};
use crate::{Error, IoContext, Result, blocking};

/// How much is hashed before the progress is shared.
const STEP_BYTES: u64 = 16 << 20;

impl StagedFile {
    /// Starts hashing the accepted bytes that could not be hashed on arrival, so that the commit need not.
    pub fn hash_in_background(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if state.is_hashing || state.hashers.length == state.contiguous_bytes() {
            return;
        }
        state.is_hashing = true;
        tokio::spawn(self.clone().catch_up_in_turn());
    }

    async fn catch_up_in_turn(self: Arc<Self>) {
        let _turn = self.staging.hashing_turns.acquire().await;
        let staged = self.clone();
        let outcome = blocking(move || staged.catch_up()).await;
        self.state.lock().is_hashing = false;

        // A failure shows again when the commit asks for the digests.
        if outcome.is_ok() {
            // A chunk may have been accepted just before the flag was cleared.
            self.hash_in_background();
        }
    }

    /// Returns the digests of a complete file. It reads only what has not been hashed yet, or all of the file if MD5
    /// is needed and was not asked for at the start.
    pub async fn digests(self: &Arc<Self>, need_md5: bool) -> Result<Digests> {
        let hashers;
        let size;
        {
            let state = self.state.lock();
            hashers = state.hashers.clone();
            size = state.size;
        }
        let lacks_md5 = need_md5 && hashers.md5.is_none();
        if size > 0 && hashers.length == size && !lacks_md5 {
            return Ok(hashers.digests());
        }

        let staged = self.clone();
        blocking(move || {
            if size == 0 {
                staged.create_empty()?;
            }
            let digests = staged.hash_the_rest(size)?;
            if lacks_md5 { staged.hash_again_with_md5(size, digests) } else { Ok(digests) }
        })
        .await
    }

    /// Makes sure that a file of no bytes is on disk as such. Either no chunk has created it, or a refused one has
    /// left bytes in it.
    fn create_empty(self: &Arc<Self>) -> Result<()> {
        self.staging.make_room_for_a_descriptor();
        let mut writes = self.writes.lock();
        writes.file(self)?.set_len(0).doing("empty", self.path())
    }

    fn hash_the_rest(&self, size: u64) -> Result<Digests> {
        let hashers = self.catch_up()?;
        if hashers.length != size {
            return Err(Error::Damaged(format!("{} is incomplete", self.path().display())));
        }
        Ok(hashers.digests())
    }

    /// Reads the whole file for its MD5, and checks on the way that it still has the `known` XXH3.
    fn hash_again_with_md5(&self, size: u64, known: Digests) -> Result<Digests> {
        let mut hashers = Hashers::with_md5();
        self.hash_range(0..size, &mut hashers)?;
        let digests = hashers.digests();
        if digests.xxh3 != known.xxh3 {
            return Err(Error::Damaged(format!("{} changed on disk", self.path().display())));
        }
        self.state.lock().hashers = hashers;
        Ok(digests)
    }

    /// Hashes up to the first gap in the accepted bytes. It works in steps, so that two callers share each other's
    /// progress. This function blocks.
    fn catch_up(&self) -> Result<Hashers> {
        loop {
            let mut state = self.state.lock();
            let hashers = state.hashers.clone();
            let end = state.contiguous_bytes();
            if hashers.length >= end {
                let needless_sums = if hashers.length == state.size { state.take_sums() } else { None };
                drop(state);
                drop(needless_sums);
                return Ok(hashers);
            }

            let step = hashers.length..end.min(hashers.length + STEP_BYTES);
            let first_summed = state.summed.overlapping(&step).next().cloned();
            let sums = state.sums.clone();
            drop(state);

            let hashers = match (first_summed, sums) {
                (Some(summed), Some(sums)) if hashers.md5.is_none() => self.hash_step(hashers, step, summed, &sums)?,
                _ => self.hash_by_reading(hashers, step.end)?,
            };
            self.state.lock().advance_hashers(hashers);
        }
    }

    /// Hashes the start of a step, within which the `summed` range is the first that has sums.
    fn hash_step(&self, hashers: Hashers, step: Range<u64>, summed: Range<u64>, sums: &SumsFile) -> Result<Hashers> {
        let first_page = step.start.next_multiple_of(PAGE_BYTES).max(summed.start);
        let end_of_pages = (step.end - step.end % PAGE_BYTES).min(summed.end);
        if first_page > step.start {
            return self.hash_by_reading(hashers, first_page.min(step.end));
        }
        if end_of_pages > step.start
            && let Some(extended) = sums.extend(hashers.clone(), end_of_pages)
        {
            // First, so that no other caller begins on sums that are going.
            self.state.lock().advance_hashers(extended.clone());
            sums.forget(step.start..end_of_pages);
            return Ok(extended);
        }
        self.hash_by_reading(hashers, step.end)
    }

    fn hash_by_reading(&self, mut hashers: Hashers, end: u64) -> Result<Hashers> {
        self.hash_range(hashers.length..end, &mut hashers)?;
        Ok(hashers)
    }

    fn hash_range(&self, range: Range<u64>, hashers: &mut Hashers) -> Result<()> {
        let file = File::open(self.path()).doing("open", self.path())?;
        read_range(&file, range, |piece| hashers.update(piece)).doing("read", self.path())
    }
}
