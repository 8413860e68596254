//! Knowing which vaults are up, so that a reader is sent to one that will answer.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::expiring::Expiring;
use chunkvault_base::{Region, VaultId};

const PROBE_STANDS_FOR: Duration = Duration::from_secs(3);

/// Tells whether a vault answers. It is passed in, so that the item server needs no HTTP client of its own.
#[async_trait::async_trait]
pub trait VaultProbe: Send + Sync {
    async fn is_up(&self, vault: &Region) -> bool;
}

/// Probes vaults, and remembers each answer for a few seconds.
pub struct VaultHealth {
    probe: Arc<dyn VaultProbe>,
    was_up: Expiring<VaultId, bool>,
}

impl VaultHealth {
    /// Probes nothing yet.
    pub fn new(probe: Arc<dyn VaultProbe>) -> Self {
        Self { probe, was_up: Expiring::default() }
    }

    /// Returns the first holder that is up, or else the first of all.
    pub async fn best_holder<'a>(&self, holders: &'a [Region]) -> Option<&'a Region> {
        // With one holder there is nothing to choose, and nothing is probed.
        if holders.len() > 1 {
            for holder in holders {
                if self.is_up(holder).await {
                    return Some(holder);
                }
            }
        }
        holders.first()
    }

    async fn is_up(&self, vault: &Region) -> bool {
        if let Some(known) = self.was_up.get(&vault.id) {
            return known;
        }
        let is_up = self.probe.is_up(vault).await;
        self.was_up.insert(vault.id, is_up, PROBE_STANDS_FOR);
        is_up
    }
}
