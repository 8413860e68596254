//! Handing newly committed files to replication.

use std::sync::Arc;

use chunkvault_base::environment::Environment;
use chunkvault_base::{FileId, VaultId};
use chunkvault_storage::journal::Batch;
use tokio::sync::Notify;

use super::cache::TopologyCache;
use crate::vault::records;
use crate::vault::resources::Resources;

/// Notes in the journal the files whose replication rules have yet to be looked up. The replication job does that, so
/// a commit never waits for it.
pub struct NewFiles {
    vault: VaultId,
    /// Wakes the replication job.
    pub work_queued: Arc<Notify>,
    topology: Arc<TopologyCache>,
    environment: Environment,
}

impl NewFiles {
    pub fn new(resources: &Resources, topology: &Arc<TopologyCache>) -> Arc<Self> {
        Arc::new(Self {
            vault: resources.settings.id,
            work_queued: Arc::default(),
            topology: topology.clone(),
            environment: resources.environment.clone(),
        })
    }

    /// The journal records for these files. The caller writes them, and then calls [`Self::wake_replication`].
    pub fn batch_of(&self, ids: &[FileId]) -> Batch {
        let now_unix = self.environment.now_unix();
        let mut batch = Batch::default();
        for id in ids {
            batch = batch.put(records::new_file(*id), &now_unix);
        }
        batch
    }

    /// Wakes the replication job if a rule is known to want new files. Without one the job's own pace will do, and a
    /// busy vault then asks for the rules less often.
    pub fn wake_replication(&self) {
        if self.topology.known().rules_from(self.vault).any(|rule| !rule.on_demand) {
            self.work_queued.notify_one();
        }
    }
}
