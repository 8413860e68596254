//! What is known in memory of one staged file: which ranges are accepted, and who may write the others.

use std::ops::Range;
use std::sync::Arc;

use rangemap::{RangeMap, RangeSet};

use super::sums::SumsFile;
use crate::digest::Hashers;

/// Bounds the memory that says where a file has sums. Beyond it, bytes are read again to be hashed.
const MAX_SUMMED_RANGES: usize = 256;

/// Tells one lease on a file from all its others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket(u64);

/// The bookkeeping of one staged file. Nothing here touches the disk.
pub(super) struct State {
    pub size: u64,
    /// Whether `size` is only the most that the file may grow to.
    pub is_open_ended: bool,
    /// The ranges that are part of the file for good.
    pub accepted: RangeSet<u64>,
    /// The accepted ranges whose receipts have reached the journal.
    pub recorded: RangeSet<u64>,
    /// Which lease may write each range that is not accepted yet.
    owners: RangeMap<u64, Ticket>,
    last_ticket: Ticket,
    /// The digests of a prefix of the accepted bytes.
    pub hashers: Hashers,
    /// Where the sums of bytes beyond `hashers` are kept. Closing it may block, so it is dropped on a blocking thread.
    pub sums: Option<Arc<SumsFile>>,
    /// The accepted ranges beyond `hashers` whose whole pages are in `sums`.
    pub summed: RangeSet<u64>,
    /// Whether a background task is extending `hashers`.
    pub is_hashing: bool,
    /// Set once the store may share these bytes, or they have been discarded. No new bytes are taken after that.
    pub is_frozen: bool,
}

impl State {
    /// Makes the state of a file that has no bytes yet.
    pub fn new(size: u64, hashers: Hashers) -> Self {
        Self {
            size,
            is_open_ended: false,
            accepted: RangeSet::new(),
            recorded: RangeSet::new(),
            owners: RangeMap::new(),
            last_ticket: Ticket(0),
            hashers,
            sums: None,
            summed: RangeSet::new(),
            is_hashing: false,
            is_frozen: false,
        }
    }

    /// Returns whether all of the range is accepted.
    pub fn covers(&self, range: &Range<u64>) -> bool {
        includes(&self.accepted, range)
    }

    /// Returns whether all of the range is accepted, and the journal knows it.
    pub fn is_recorded(&self, range: &Range<u64>) -> bool {
        includes(&self.recorded, range)
    }

    /// Returns whether the range overlaps or adjoins accepted bytes.
    pub fn touches(&self, range: &Range<u64>) -> bool {
        let widened = range.start.saturating_sub(1)..range.end.saturating_add(1);
        self.accepted.overlaps(&widened)
    }

    /// Returns whether the range would bring new bytes to a file that takes no more.
    pub fn is_frozen_against(&self, range: &Range<u64>) -> bool {
        self.is_frozen && !self.covers(range)
    }

    /// Returns how many bytes from the start of the file are accepted without a gap.
    pub fn contiguous_bytes(&self) -> u64 {
        self.accepted.get(&0).map_or(0, |range| range.end)
    }

    /// Returns the accepted parts of a range that is not empty.
    pub fn accepted_within(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        self.accepted.overlapping(range).map(|accepted| intersection(accepted, range)).collect()
    }

    /// Makes a range that is not empty part of the file. Nobody may write it from now on.
    pub fn accept(&mut self, range: Range<u64>) {
        self.accepted.insert(range.clone());
        self.owners.remove(range);
    }

    /// Keeps these digests if they have got further than the file's own.
    pub fn advance_hashers(&mut self, hashers: Hashers) {
        if hashers.length > self.hashers.length {
            self.summed.remove(0..hashers.length);
            self.hashers = hashers;
        }
    }

    /// Notes that `sums` has these ranges, which have just been accepted.
    pub fn add_summed(&mut self, ranges: RangeSet<u64>) {
        if self.sums.is_some() && self.summed.len() < MAX_SUMMED_RANGES {
            self.summed.extend(ranges);
        }
    }

    /// Forgets all sums, and returns their file so that the caller can close it outside the lock.
    #[must_use]
    pub fn take_sums(&mut self) -> Option<Arc<SumsFile>> {
        self.summed = RangeSet::new();
        self.sums.take()
    }

    /// Gives the parts of the range that are not accepted to a new ticket, whoever has owned them.
    pub fn take_over(&mut self, range: &Range<u64>) -> Ticket {
        self.last_ticket.0 += 1;
        for gap in self.accepted.gaps(range) {
            self.owners.insert(gap, self.last_ticket);
        }
        self.last_ticket
    }

    /// Frees what the ticket still owns of the range that it was made for.
    pub fn give_up(&mut self, range: &Range<u64>, ticket: Ticket) {
        for owned in self.owned_within(range, ticket) {
            self.owners.remove(owned);
        }
        if self.owners.is_empty() {
            // An emptied map keeps its memory, and a file may wait a day for its commit.
            self.owners = RangeMap::new();
        }
    }

    /// Returns the parts of the range that the ticket may write.
    pub fn owned_within(&self, range: &Range<u64>, ticket: Ticket) -> Vec<Range<u64>> {
        let owned = self.owners.overlapping(range).filter(|(_, owner)| **owner == ticket);
        owned.map(|(owned, _)| intersection(owned, range)).collect()
    }

    /// Returns whether the ticket may write all of the range.
    pub fn owns_all(&self, range: &Range<u64>, ticket: Ticket) -> bool {
        let Some((owned, owner)) = self.owners.get_key_value(&range.start) else { return false };
        *owner == ticket && owned.end >= range.end
    }

    /// Returns whether another ticket may write some of the range.
    pub fn has_other_owner(&self, range: &Range<u64>, ticket: Ticket) -> bool {
        self.owners.overlapping(range).any(|(_, owner)| *owner != ticket)
    }
}

fn includes(set: &RangeSet<u64>, range: &Range<u64>) -> bool {
    range.is_empty() || set.gaps(range).next().is_none()
}

fn intersection(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    one.start.max(other.start)..one.end.min(other.end)
}
