//! Holding each user's stored and staged bytes to their quota.
//!
//! The item server counts what is stored, and this node counts what its transactions stage. The item server checks
//! again within the commit, which holds the quota across nodes and regions.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::expiring::Expiring;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::open::{Owner, Transactions};
use crate::upstream::{Caller, Upstream};
use crate::vault::background::{Turn, Turns};
use crate::vault::error::{Code, Result};
use crate::vault::resources::Resources;

/// For this long, new files are taken out of the room that was last measured. So a burst asks the item server once.
const MEASUREMENT_LIFETIME: Duration = Duration::from_secs(2);
/// A file whose commit is just landing counts as both staged and stored. A refusal waits this long for that to pass.
const MAX_WAIT_FOR_COMMITS: Duration = Duration::from_secs(2);
const PAUSE_FOR_COMMITS: Duration = Duration::from_millis(20);

/// What was left of a quota when it was last measured, less what has been granted since.
#[derive(Clone, Copy)]
struct Room {
    quota_bytes: u64,
    free_bytes: u64,
    until: Instant,
}

/// What a user holds.
struct Holdings {
    stored_bytes: u64,
    staged_bytes: u64,
    /// Whether a commit may have made some bytes count twice.
    may_overlap: bool,
}

/// The bytes of each user's spools, which are files of unknown length that no transaction has yet.
type SpooledBytes = Arc<Mutex<HashMap<Owner, u64>>>;

/// One spool's part of its sender's quota. It may be the repeat of a file that counts already, so a user's spools are
/// held to the whole quota together, and each to what is left of it only at its end.
pub struct SpoolShare {
    owner: Owner,
    quota_bytes: u64,
    own_bytes: u64,
    of_all: SpooledBytes,
}

impl SpoolShare {
    /// Counts more bytes, unless they are too many.
    pub fn grow(&mut self, bytes: u64) -> Result<()> {
        let mut of_all = self.of_all.lock();
        let together = of_all.get(&self.owner).unwrap_or(&0) + bytes;
        if together > self.quota_bytes {
            let quota = self.quota_bytes;
            return Code::QuotaExceeded
                .fail(format!("what you are sending is larger than your whole quota of {quota} bytes"));
        }
        of_all.insert(self.owner.clone(), together);
        self.own_bytes += bytes;
        Ok(())
    }
}

impl Drop for SpoolShare {
    fn drop(&mut self) {
        let mut of_all = self.of_all.lock();
        let rest = of_all.remove(&self.owner).unwrap_or(0).saturating_sub(self.own_bytes);
        if rest > 0 {
            of_all.insert(self.owner.clone(), rest);
        }
    }
}

/// Decides whether more bytes fit a user's quota.
pub struct Quotas {
    default_bytes: Option<u64>,
    turns: Turns<Owner>,
    rooms: Expiring<Owner, Room>,
    spooled: SpooledBytes,
    transactions: Arc<Transactions>,
    upstream: Arc<Upstream>,
}

impl Quotas {
    pub fn new(resources: &Resources, transactions: &Arc<Transactions>) -> Self {
        Self {
            default_bytes: resources.settings.default_quota_bytes,
            turns: Turns::default(),
            rooms: Expiring::default(),
            spooled: SpooledBytes::default(),
            transactions: transactions.clone(),
            upstream: resources.upstream.clone(),
        }
    }

    /// The caller's quota in bytes, if they have one.
    pub fn of(&self, caller: &Caller) -> Option<u64> {
        caller.quota_bytes.or(self.default_bytes)
    }

    /// Begins to count a new spool of the caller's, if they have a quota.
    pub fn spool_share(&self, caller: &Caller) -> Option<SpoolShare> {
        let owner = (caller.database.clone(), caller.user.clone());
        Some(SpoolShare { owner, quota_bytes: self.of(caller)?, own_bytes: 0, of_all: self.spooled.clone() })
    }

    /// Fails unless `bytes` more fit the caller's quota. `leaving_bytes` are staged now, and go once these are stored.
    ///
    /// The caller must count the bytes in a transaction before it drops the turn, which keeps parallel uploads from
    /// being granted the same room.
    pub async fn grant(&self, caller: &Caller, bytes: u64, leaving_bytes: u64) -> Result<Option<Turn>> {
        let Some(quota_bytes) = self.of(caller).filter(|_| bytes > 0) else { return Ok(None) };
        let owner = (caller.database.clone(), caller.user.clone());
        let turn = self.turns.take(owner.clone()).await;

        let room = match self.rooms.get(&owner) {
            Some(room) if room.quota_bytes == quota_bytes && room.free_bytes >= bytes => room,
            _ => self.measure_room(caller, quota_bytes, bytes, leaving_bytes).await?,
        };
        let rest = Room { free_bytes: room.free_bytes.saturating_sub(bytes), ..room };
        self.rooms.insert(owner, rest, room.until.saturating_duration_since(Instant::now()));
        Ok(Some(turn))
    }

    /// Returns the room that there is now. It fails if the bytes do not fit.
    async fn measure_room(&self, caller: &Caller, quota_bytes: u64, bytes: u64, leaving_bytes: u64) -> Result<Room> {
        let deadline = Instant::now() + MAX_WAIT_FOR_COMMITS;
        loop {
            let Holdings { stored_bytes, staged_bytes, may_overlap } = self.holdings(caller).await?;
            let held_bytes = stored_bytes.saturating_add(staged_bytes);
            if held_bytes.saturating_sub(leaving_bytes).saturating_add(bytes) <= quota_bytes {
                let free_bytes = quota_bytes.saturating_sub(held_bytes);
                return Ok(Room { quota_bytes, free_bytes, until: Instant::now() + MEASUREMENT_LIFETIME });
            }
            let may_fit_soon = may_overlap && stored_bytes.saturating_add(bytes) <= quota_bytes;
            if !may_fit_soon || Instant::now() >= deadline {
                return Code::QuotaExceeded.fail(format!(
                    "{bytes} more bytes do not fit your quota of {quota_bytes} bytes, of which {stored_bytes} are \
                     stored and {staged_bytes} are in unfinished uploads"
                ));
            }
            tokio::time::sleep(PAUSE_FOR_COMMITS).await;
        }
    }

    async fn holdings(&self, caller: &Caller) -> Result<Holdings> {
        // In this order, so that a file which is committed meanwhile is not missed by both.
        let open = self.transactions.all_of(caller);
        let staged_bytes = open.iter().map(|transaction| transaction.staged_bytes()).fold(0, u64::saturating_add);
        // With a foreign item server, only the staged bytes are held to the quota.
        let stored_bytes = self.upstream.own_usage(caller).await?.map_or(0, |user| user.stored_bytes);
        let may_overlap = open.iter().any(|transaction| transaction.is_committing() || transaction.phase().is_none());
        Ok(Holdings { stored_bytes, staged_bytes, may_overlap })
    }
}
