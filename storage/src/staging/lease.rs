//! The right to write a range of a staged file.
//!
//! A lease owns the parts of its range that are not accepted yet, and its chunk writes only while it owns them. A
//! later lease takes them over at once, so a retry never waits for a stalled request.

use std::ops::Range;
use std::sync::Arc;

use super::StagedFile;
use super::state::Ticket;

/// One chunk's hold on its range, which is given up when this is dropped.
pub(super) struct Lease {
    pub staged: Arc<StagedFile>,
    /// The range that was asked for. Parts of it may be accepted already, or lost to a later lease.
    pub range: Range<u64>,
    pub ticket: Ticket,
}

impl Lease {
    /// Takes what is not accepted of the range, from any earlier lease.
    pub fn take(staged: &Arc<StagedFile>, range: Range<u64>) -> Self {
        let ticket = staged.state.lock().take_over(&range);
        Self { staged: staged.clone(), range, ticket }
    }

    /// Waits until no other lease owns any of the range.
    pub async fn wait_until_uncontested(&self) {
        loop {
            // Made before the check, so that an end between the two is not missed.
            let chunk_ended = self.staged.chunk_ended.notified();
            let is_contested = self.staged.state.lock().has_other_owner(&self.range, self.ticket);
            if !is_contested {
                return;
            }
            chunk_ended.await;
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.staged.state.lock().give_up(&self.range, self.ticket);
        self.staged.chunk_ended.notify_waiters();
    }
}
