//! Replacing a copy that this vault should have and has lost, from wherever good bytes are left.

use std::sync::Arc;

use chunkvault_base::{FileKey, FileRecord};

use super::replica::PATIENCE;
use super::{CopyState, TOPOLOGY_STANDS_FOR, Task};
use crate::vault::download::not_found;
use crate::vault::{Code, Result, Vault};

const MAX_DAMAGED: usize = 10_000;

impl Vault {
    pub(in crate::vault) fn is_known_damaged(&self, key: &FileKey) -> bool {
        self.replication.damaged.lock().contains(key)
    }

    /// Has the file healed, if that can be done. `counts` is for a loss that a reader met.
    pub(in crate::vault) fn report_damage(&self, key: &FileKey, counts: bool) {
        if counts {
            self.metrics.damaged_reads.inc();
            tracing::error!(file = %key.id, "a stored file is missing or damaged");
        }
        // The list is not journalled: the next read or scrub finds again what a restart forgets.
        let mut damaged = self.replication.damaged.lock();
        if damaged.len() < MAX_DAMAGED && self.upstream.can_ask_about(&key.database) && damaged.insert(key.clone()) {
            self.replication.damage_found.notify_one();
        }
    }

    /// The background job.
    pub(in crate::vault) async fn heal(self: Arc<Self>) -> Result<()> {
        let keys = self.replication.damaged.lock().clone();
        let mut outcome = Ok(());
        for key in keys {
            match self.replication.healing_backoff.attempt(&key, self.heal_file(&key)).await {
                Ok(()) => {}
                // Everyone has been asked. A later read or scrub asks again.
                Err(error) if error.code == Code::FileDamaged => {}
                Err(error) => {
                    outcome = Err(error);
                    continue;
                }
            }
            self.replication.damaged.lock().remove(&key);
        }
        outcome
    }

    async fn heal_file(self: &Arc<Self>, key: &FileKey) -> Result<()> {
        if self.look_up(key).await?.record().is_some_and(|record| record.at(self.settings.id).is_some()) {
            self.start_task(key.clone(), Task::Copy)?.ended().await?;
            tracing::info!(file = %key.id, "the file is whole again");
        }
        Ok(())
    }

    /// For a reader: starts healing the file, and tells whether that was done within a moment.
    pub(in crate::vault) async fn heals_at_once(self: &Arc<Self>, key: &FileKey) -> bool {
        if !self.upstream.can_ask_about(&key.database) {
            return false;
        }
        let Ok(healing) = self.start_task(key.clone(), Task::Copy) else { return false };
        matches!(tokio::time::timeout(PATIENCE, healing.ended()).await, Ok(Ok(())))
    }

    /// Looks in this store, then at the File's other vaults, and last in every region's trash.
    /// Fails with `file_damaged` only when all of them have answered.
    pub(super) async fn replace_lost_copy(self: &Arc<Self>, key: &FileKey, record: &FileRecord) -> Result<()> {
        if self.recover(key).await? || self.can_fetch(key, record) && self.fetch_and_keep(key, record).await.is_ok() {
            return Ok(());
        }
        let mut outcome = Code::FileDamaged.fail(format!("no region has a good copy of file {}", key.id));
        let topology = self.topology(TOPOLOGY_STANDS_FOR).await?;
        for region in topology.regions.iter().filter(|region| region.id != self.settings.id) {
            match self.ask_until_done(region.id, key.id, Task::Rescue).await {
                Ok(CopyState::Held) => {
                    let lookup = self.look_up(key).await?;
                    let Some(record) = lookup.record() else { return not_found(key.id) };
                    return self.fetch_and_keep(key, record).await;
                }
                Ok(_) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}
