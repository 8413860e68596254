//! The rules: transactions, chunks, commit, recovery, expiry and replication. No sockets, and no HTTP types.

mod at_once;
mod backoff;
mod backup;
mod check;
mod commit;
mod custody;
mod doubt;
mod download;
mod error;
mod existing;
mod export;
mod finish;
mod jobs;
mod publish;
mod records;
mod regions;
mod running_clock;
#[cfg(test)]
mod simulation;
mod startup;
mod status;
#[cfg(test)]
mod tests;
mod transaction;
mod upload;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use backup::{Standing, StoreSummary, StoredFile, StoredRecords};
pub use check::{CheckOptions, Report};
use chunkvault_base::environment::Environment;
use chunkvault_base::expiring::Expiring;
use chunkvault_base::memory::{MemoryLimits, MemoryPool};
use chunkvault_base::{BlobId, Database, FileKey, Md5, NodeId, VaultId};
use chunkvault_storage::journal::Journal;
use chunkvault_storage::staging::Staging;
use chunkvault_storage::store::Store;
use chunkvault_storage::{BufferPool, HourlyLog};
pub use commit::Outcome;
pub use custody::{Reason, Requester, TrashEntry, TrashQuery};
pub use download::{Access, Download};
pub use error::{Code, Error, Result};
pub use existing::{ExistingVault, Walked};
pub use export::Copied;
use futures_util::FutureExt;
use parking_lot::Mutex;
pub use regions::{CopyState, Fetched, Peers, Task};
pub use status::Status;
use tokio::sync::oneshot;
use tokio_util::task::TaskTracker;
use tracing::Instrument;
pub use transaction::{Progress, UPLOAD_BYTES};
pub use upload::Spooled;

use crate::metrics::Metrics;
use crate::upstream::Upstream;

#[derive(Debug, Clone)]
pub struct VaultSettings {
    pub id: VaultId,
    pub data: PathBuf,
    /// What a new store records as its database at once, so that its identity is not written twice in one second.
    pub first_database: Option<Database>,
    pub existing_vault: Option<PathBuf>,
    pub always_md5: bool,
    pub transaction_ttl: Duration,
    pub trash_ttl: Duration,
    pub scrub_interval: Duration,
    pub scrub_bytes_per_second: u64,
    pub replication_concurrency: usize,
    /// Zero for no limit.
    pub replication_bytes_per_second: u64,
    pub max_file_bytes: u64,
    pub max_files: usize,
    pub max_ranges: usize,
    pub max_open_transactions: usize,
    /// How many staged files keep a descriptor open between their chunks.
    pub max_open_files: usize,
    pub transaction_memory: MemoryLimits,
    pub min_free_bytes: u64,
}

pub struct Vault {
    pub settings: VaultSettings,
    pub node: NodeId,
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<Metrics>,
    pub environment: Environment,
    /// Work that goes on when its client hangs up, and that a clean stop waits for.
    pub tasks: TaskTracker,
    clock: Arc<running_clock::RunningClock>,
    journal: Journal,
    /// The replies to commits, which sled would keep in memory for far too long.
    replies: HourlyLog,
    staging: Arc<Staging>,
    store: Store,
    buffers: BufferPool,
    existing: Option<ExistingVault>,
    transactions: Mutex<transaction::Registry>,
    transaction_memory: MemoryPool,
    /// Those whose staging files and journal entries are still to be cleared away.
    ended: Mutex<Vec<Arc<transaction::Transaction>>>,
    /// The file ids that a commit on this node is publishing, or has in doubt.
    claims: Mutex<HashMap<FileKey, Arc<transaction::Transaction>>>,
    /// For blobs whose File has a checksum that their manifest lacks.
    blob_md5s: Expiring<BlobId, Md5>,
    node_urls: Expiring<NodeId, Option<String>>,
    custody: custody::Custody,
    replication: regions::Replication,
    jobs: jobs::Jobs,
}

impl Vault {
    fn new_blob_id(&self) -> BlobId {
        BlobId(self.environment.random() as u64)
    }

    /// Starts work that a clean stop waits for.
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        (self.environment.spawner)(Box::pin(self.tasks.track_future(work)));
    }

    /// Runs `work` to its end even if the caller stops waiting.
    async fn unstoppable<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (sender, outcome) = oneshot::channel();
        self.spawn(work.map(|done| _ = sender.send(done)).in_current_span());
        outcome.await.map_err(|_| Code::Busy.because("the server is stopping"))?
    }
}
