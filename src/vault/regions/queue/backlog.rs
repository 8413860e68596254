//! How far behind each target is.

use chunkvault_base::{Region, VaultId};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::CopyQueue;
use crate::vault::error::Result;
use crate::vault::records::{self, QueuedCopy};

/// A count stands for this many times as long as it took, so that watching a long queue costs little.
const LIFETIME_PER_WORK: u32 = 20;

/// What an operator sees of one other region.
#[derive(Debug, Serialize, Deserialize)]
pub struct RegionStatus {
    pub id: VaultId,
    pub name: String,
    pub backlog: u64,
    pub oldest_seconds: u64,
    pub last_error: Option<String>,
}

/// A count of one target's queue.
#[derive(Clone, Copy)]
pub(super) struct Count {
    copies: u64,
    oldest_unix: Option<u64>,
    stands_until: Instant,
}

impl CopyQueue {
    /// The backlog of each other region. It goes by the last known regions, so it answers while the item server is down.
    pub(in crate::vault) async fn region_statuses(&self) -> Result<Vec<RegionStatus>> {
        let topology = self.topology.known();
        let mut statuses = Vec::new();
        for region in topology.regions.iter().filter(|region| region.id != self.vault) {
            statuses.push(self.status_of(region).await?);
        }
        Ok(statuses)
    }

    async fn status_of(&self, region: &Region) -> Result<RegionStatus> {
        let last_error = self.lanes.lock().get(&region.id).and_then(|lane| lane.last_error.clone());
        let last_count = self.lanes.lock().get(&region.id).and_then(|lane| lane.counted);
        let count = match last_count {
            Some(count) if Instant::now() < count.stands_until => count,
            _ => self.count(region.id).await?,
        };
        let now_unix = self.environment.now_unix();
        Ok(RegionStatus {
            id: region.id,
            name: region.name.clone(),
            backlog: count.copies,
            oldest_seconds: now_unix.saturating_sub(count.oldest_unix.unwrap_or(now_unix)),
            last_error,
        })
    }

    async fn count(&self, target: VaultId) -> Result<Count> {
        let started = Instant::now();
        let mut copies = 0;
        let mut oldest_unix = None;
        let mut scan = self.journal.scan(records::copies(target));
        while let Some(slice) = scan.next::<QueuedCopy>().await? {
            for (_, copy) in slice {
                copies += 1;
                if oldest_unix.is_none_or(|oldest| copy.since_unix < oldest) {
                    oldest_unix = Some(copy.since_unix);
                }
            }
        }

        let stands_until = Instant::now() + LIFETIME_PER_WORK * started.elapsed();
        let count = Count { copies, oldest_unix, stands_until };
        if let Some(lane) = self.lanes.lock().get_mut(&target) {
            lane.counted = Some(count);
        }
        Ok(count)
    }
}
