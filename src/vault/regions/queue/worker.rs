//! One target's worker, which asks that region for each queued copy until the queue is empty.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileId, VaultId};
use chunkvault_storage::journal::{Batch, Survives};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::CopyQueue;
use crate::upstream::As;
use crate::vault::error::{Code, Error, Result, failpoint};
use crate::vault::records::{self, QueuedCopy};
use crate::vault::topology::{CopyState, Task, Topology, USUAL_MAX_AGE};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
/// Short enough that a target which returns is caught up with in seconds.
const MAX_BACKOFF: Duration = Duration::from_secs(5);

/// What one try at a queued copy has come to.
enum Attempt {
    /// The copy has left the queue, or the target is at work on it.
    Made,
    OutsideWindow,
    /// The target is up, but this file gave it trouble.
    Troubled(Error),
}

impl CopyQueue {
    /// Passes over the target's queue until a pass finds nothing to do.
    pub(super) async fn work_off(self: Arc<Self>, target: VaultId) {
        let mut backoff = FIRST_BACKOFF;
        loop {
            self.lanes.lock().entry(target).or_default().has_work = false;
            let passed = self.pass(target).await;
            if !self.note_pass(target, &passed) {
                return;
            }
            if passed.is_ok() {
                backoff = FIRST_BACKOFF;
            } else {
                tokio::time::sleep(backoff).await;
                backoff = (backoff * 2).min(MAX_BACKOFF);
            }
        }
    }

    /// Records how a pass has ended, and returns whether another is needed.
    fn note_pass(&self, target: VaultId, passed: &Result<usize>) -> bool {
        let error = passed.as_ref().err().map(|error| error.message.clone());
        let mut lanes = self.lanes.lock();
        let lane = lanes.entry(target).or_default();
        // An outage is one line in the log, not one for each try.
        if let Some(error) = &error
            && lane.last_error.is_none()
        {
            tracing::warn!(region = %target, error, "a copy failed, and will be tried again");
        }
        lane.last_error = error;
        lane.counted = None;

        let found_nothing = matches!(passed, Ok(0));
        lane.has_worker = lane.has_work || !found_nothing;
        lane.has_worker
    }

    /// Tries each of the target's copies once. Returns how many there were, apart from those that wait for a window.
    async fn pass(&self, target: VaultId) -> Result<usize> {
        let mut count = 0;
        let mut last_trouble = None;
        let mut scan = self.journal.scan(records::copies(target));
        while let Some(slice) = scan.next::<QueuedCopy>().await? {
            let topology = self.topology.get(USUAL_MAX_AGE).await?;
            let rules = self.rules_to(target, &topology);
            if !rules.is_empty() && !rules.iter().any(|rule| rule.is_window_open) {
                break;
            }
            let tries: Vec<_> = slice.into_iter().map(|(_, copy)| self.try_copy(copy, &topology)).collect();
            let mut attempts = stream::iter(tries).buffer_unordered(self.concurrency);
            // A region that is down ends the pass. One file's trouble does not hold up the others.
            while let Some(attempt) = attempts.try_next().await? {
                match attempt {
                    Attempt::Made => count += 1,
                    Attempt::OutsideWindow => {}
                    Attempt::Troubled(error) => last_trouble = Some(error),
                }
            }
        }
        match last_trouble {
            Some(error) => Err(error),
            None => Ok(count),
        }
    }

    /// Asks the target for one copy. It leaves the queue once it is made, or once nothing wants it any more.
    async fn try_copy(&self, copy: QueuedCopy, topology: &Topology) -> Result<Attempt> {
        let name = self.name_for_rules(copy.file, topology).await?;
        let mut rules = topology.rules_for(&name, self.vault, copy.target);
        if let Some(on_demand) = copy.on_demand {
            rules.retain(|rule| rule.on_demand == on_demand);
        }

        let mut batch = Batch::default().delete(records::copy(copy.target, copy.file));
        if let Some(region) = topology.region(copy.target)
            && !rules.is_empty()
        {
            let now_unix = self.environment.now_unix();
            if !rules.iter().any(|rule| rule.is_open_at(now_unix)) {
                return Ok(Attempt::OutsideWindow);
            }
            match self.other_regions.ask(region, copy.file, Task::Copy).await? {
                Some(CopyState::Copying) => return Ok(Attempt::Made),
                Some(CopyState::Failed(cause)) if self.is_still_located_here(copy.file).await? => {
                    let error = Code::RegionUnavailable.because(format!("file {}: {cause}", copy.file));
                    return Ok(Attempt::Troubled(error));
                }
                Some(CopyState::Held) if copy.moves => batch = batch.put(records::pending_move(copy.file), &copy),
                // The copy is made, or the file has left this vault, or its File is gone.
                Some(CopyState::Held | CopyState::Failed(_)) | None => {}
            }
        }
        failpoint("replica.asked")?;
        self.journal.write(batch, Survives::Kill).await?;
        Ok(Attempt::Made)
    }

    async fn is_still_located_here(&self, id: FileId) -> Result<bool> {
        let lookup = self.upstream.file(As::Vault, id).await?;
        Ok(self.evidence.shows_located_here(&lookup))
    }
}
