//! The last step of a chunk: making its range part of the file.

use std::fs::File;
use std::ops::Range;
use std::time::Duration;

use rangemap::RangeSet;

use super::lease::Lease;
use super::{Receipt, StagedFile};
use crate::digest::{Hashers, xxh32_of};
use crate::{Error, Result, blocking};

/// How long a chunk that lost part of its range waits to see what its successor writes.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(30);

/// A chunk whose bytes have all been written or compared. If it is dropped, none of them count.
pub struct ReceivedChunk {
    /// What has arrived. The caller compares its checksum with the one that the client has sent.
    pub receipt: Receipt,
    /// The whole file's digests up to the chunk's end, if it has arrived in order.
    pub(super) hashers: Option<Hashers>,
    /// The accepted ranges that are known to equal this chunk's bytes.
    pub(super) found_equal: RangeSet<u64>,
    /// The ranges whose sums it has written.
    pub(super) summed: RangeSet<u64>,
    pub(super) lease: Lease,
}

/// How a try to accept a chunk has ended.
#[derive(PartialEq, Eq)]
enum Acceptance {
    Accepted,
    /// Another request has had part of the range, so it is unknown whose bytes are on disk.
    Overtaken,
}

impl ReceivedChunk {
    /// Makes the file end where this chunk does. This is for a file whose length was unknown.
    pub fn end_file_here(&self) {
        self.lease.staged.state.lock().size = self.receipt.range.end;
    }

    /// Makes the range part of the file, for good.
    ///
    /// A chunk that has lost part of its range waits for its successor, and is accepted if both have the same bytes.
    pub async fn accept(mut self) -> Result<Receipt> {
        if self.try_accept()? == Acceptance::Overtaken {
            self.lease_again().await?;
            self.require_same_bytes_on_disk().await?;
            if self.try_accept()? == Acceptance::Overtaken {
                return Err(Error::Superseded);
            }
        }
        self.lease.staged.hash_in_background();
        Ok(self.receipt)
    }

    fn try_accept(&mut self) -> Result<Acceptance> {
        let range = &self.receipt.range;
        if range.is_empty() {
            return Ok(Acceptance::Accepted);
        }
        let staged = &self.lease.staged;
        let mut state = staged.state.lock();
        if state.is_frozen_against(range) {
            return Err(Error::Frozen);
        }
        // Each byte must have been found equal to an accepted one, or still be this chunk's own.
        let owns_the_rest = self.found_equal.gaps(range).all(|gap| state.owns_all(&gap, self.lease.ticket));
        if !owns_the_rest {
            return Ok(Acceptance::Overtaken);
        }
        if !state.touches(range) && state.accepted.len() >= staged.staging.options.max_ranges {
            return Err(Error::TooManyRanges);
        }

        state.accept(range.clone());
        state.add_summed(std::mem::take(&mut self.summed));
        if let Some(hashers) = self.hashers.take() {
            state.advance_hashers(hashers);
        }
        Ok(Acceptance::Accepted)
    }

    /// Waits for the other requests on the range to end, and then takes it back.
    async fn lease_again(&mut self) -> Result<()> {
        let uncontested = self.lease.wait_until_uncontested();
        tokio::time::timeout(SUCCESSOR_TIMEOUT, uncontested).await.map_err(|_| Error::Superseded)?;
        self.lease = Lease::take(&self.lease.staged, self.receipt.range.clone());
        Ok(())
    }

    /// Fails unless the range on disk has this chunk's checksum, whoever has written it.
    async fn require_same_bytes_on_disk(&mut self) -> Result<()> {
        let range = self.receipt.range.clone();
        // The bytes on disk are what counts now, so the file's digests read them from there.
        self.hashers = None;
        self.summed.clear();
        // The comparison below covers all that is accepted by now.
        let accepted = self.lease.staged.state.lock().accepted_within(&range);
        self.found_equal = accepted.into_iter().collect();

        let staged = self.lease.staged.clone();
        let on_disk = blocking(move || Ok(checksum_on_disk(&staged, range))).await?;
        if on_disk == Some(self.receipt.xxh32) {
            Ok(())
        } else if self.lease.staged.covers(&self.receipt.range) {
            Err(Error::Conflict)
        } else {
            Err(Error::Superseded)
        }
    }
}

/// Returns the xxHash32 of a range, or `None` if it cannot be read. This function blocks.
fn checksum_on_disk(staged: &StagedFile, range: Range<u64>) -> Option<u32> {
    // This lets a write finish that began before the new lease.
    drop(staged.writes.lock());
    let file = File::open(staged.path()).ok()?;
    xxh32_of(&file, range).ok()
}
