//! Replacing the copies that this vault should have and has lost, from wherever good bytes are left.

use std::sync::Arc;

use chunkvault_base::FileKey;

use super::peer_tasks::{PATIENCE, PeerTasks};
use crate::upstream::Upstream;
use crate::vault::error::{Code, FirstError, Result};
use crate::vault::resources::Resources;
use crate::vault::stored::{DamagedFiles, Evidence};
use crate::vault::topology::Task;

/// Heals the files that [`DamagedFiles`] lists.
pub struct Healing {
    damaged: Arc<DamagedFiles>,
    peer_tasks: Arc<PeerTasks>,
    evidence: Arc<Evidence>,
    upstream: Arc<Upstream>,
}

impl Healing {
    pub fn new(
        resources: &Resources,
        damaged: &Arc<DamagedFiles>,
        peer_tasks: &Arc<PeerTasks>,
        evidence: &Arc<Evidence>,
    ) -> Arc<Self> {
        Arc::new(Self {
            damaged: damaged.clone(),
            peer_tasks: peer_tasks.clone(),
            evidence: evidence.clone(),
            upstream: resources.upstream.clone(),
        })
    }

    /// The background job. It tries each listed file once.
    pub async fn heal_all(self: Arc<Self>) -> Result<()> {
        let mut errors = FirstError::default();
        for key in self.damaged.all() {
            match self.damaged.backoff.attempt(&key, self.heal(&key)).await {
                Ok(()) => self.damaged.remove(&key),
                // Everyone has been asked. A later read or scrub asks again.
                Err(error) if error.code == Code::FileDamaged => self.damaged.remove(&key),
                Err(error) => errors.note(Err(error)),
            }
        }
        errors.into_result()
    }

    async fn heal(&self, key: &FileKey) -> Result<()> {
        if self.evidence.shows_located_here(&self.evidence.look_up(key).await?) {
            self.peer_tasks.join_or_start(key.clone(), Task::Copy)?.outcome().await?;
            tracing::info!(file = %key.id, "the file is whole again");
        }
        Ok(())
    }

    /// For a reader: starts healing the file, and tells whether that was done within a moment.
    pub async fn heals_at_once(&self, key: &FileKey) -> bool {
        if !self.upstream.can_ask_about(&key.database) {
            return false;
        }
        let Ok(healing) = self.peer_tasks.join_or_start(key.clone(), Task::Copy) else { return false };
        let outcome = tokio::time::timeout(PATIENCE, healing.outcome()).await;
        matches!(outcome, Ok(Ok(())))
    }
}
