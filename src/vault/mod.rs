//! The vault's rules: transactions, commits, the life of stored files, replication and checking. There are no sockets
//! here, and no HTTP types.
//!
//! The work is divided among components. Each owns its state, and can reach only what its constructor was given.
//! `open.rs` builds them all. From the bottom up:
//!
//! | Module | Job |
//! |---|---|
//! | `background` | Tasks, jobs, pacing and retries |
//! | `hooks`, `scanning` | What the operator's hook is asked and told, and what the virus scanner is shown |
//! | `access`, `nodes`, `stored`, `topology` | What is known of readers, nodes, stored files and regions |
//! | `transactions` | Open transactions, and the chunks that arrive in them |
//! | `commits` | Commit, rollback, expiry and doubts |
//! | `custody` | The trash, restores, and `destroy.rs`, which alone removes committed bytes for good |
//! | `regions` | Copies, moves and healing between regions |
//! | `checking` | `chunkvault check` and the scrub |
//! | `download`, `one_step`, `resumable`, `backup`, `aras_layout`, `status`, `usage` | The other things that a client or an operator asks for |

mod access;
mod aras_layout;
mod background;
mod backup;
mod checking;
mod commits;
mod custody;
mod download;
mod error;
mod existing;
mod hooks;
mod nodes;
mod one_step;
mod open;
pub mod pairing;
mod records;
mod regions;
mod resources;
mod resumable;
mod running_clock;
mod scanning;
mod settings;
#[cfg(test)]
mod simulation;
mod status;
mod stored;
#[cfg(test)]
mod tests;
mod topology;
mod transactions;
mod usage;

use std::sync::Arc;

pub use access::Access;
pub use aras_layout::Copied;
pub use backup::{Standing, StoreSummary, StoredFile, StoredRecords};
pub use checking::{CheckOptions, Report};
use chunkvault_base::VaultId;
use chunkvault_base::environment::Environment;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::Store;
pub use commits::{Outcome, STAGED_PATH};
pub use custody::{Emptied, Requester, TrashEntry, TrashQuery};
pub use download::{Download, Recipient};
pub use error::{Code, Error, Result};
pub use existing::{ExistingVault, Walked};
pub use hooks::{Answer, EventType, Hook, HookSettings, HookStatus};
pub use nodes::{Registration, SHARED_ITEM_SERVER, require_same_item_server};
pub use open::Services;
pub use resumable::{Append, Bytestream, NewUpload, Role, Step, UploadStanding};
pub use scanning::{ScanFailure, ScanSettings, Scanner};
pub use settings::VaultSettings;
pub use status::{OtherNode, Status, TransactionPage, TransactionStatus};
pub use stored::Reason;
pub use topology::{CopyState, Fetched, Peers, Task};
pub use transactions::{Announced, Progress, Spooled, UPLOAD_BYTES};
pub use usage::{Holder, UsageReport};

use crate::upstream::Upstream;

/// An open vault: the components that the server and the commands call. No component knows this struct.
pub struct Vault {
    pub id: VaultId,
    pub transactions: Arc<transactions::Transactions>,
    pub uploads: Arc<transactions::Uploads>,
    pub commits: Arc<commits::Commits>,
    pub screening: Arc<commits::Screening>,
    pub one_step: one_step::OneStepUploads,
    pub resumable: Arc<resumable::ResumableUploads>,
    pub downloads: download::Downloads,
    pub trash: custody::TrashListing,
    pub restores: custody::Restores,
    pub purge: Arc<custody::Purge>,
    pub peer_tasks: Arc<regions::PeerTasks>,
    pub on_demand: Arc<regions::OnDemand>,
    pub copy_queue: Arc<regions::CopyQueue>,
    pub checker: Arc<checking::Checker>,
    pub backups: backup::BackupSource,
    pub importer: aras_layout::Importer,
    pub exporter: aras_layout::Exporter,
    pub monitor: status::Monitor,
    pub usage: Arc<usage::UsageReports>,
    pub nodes: Arc<nodes::Nodes>,
    pub databases: pairing::StoreDatabases,
    pub jobs: Arc<background::Jobs>,
    pub upstream: Arc<Upstream>,
    pub environment: Environment,
    tasks: background::Tasks,
    clock: Arc<running_clock::RunningClock>,
    journal: Journal,
    store: Arc<Store>,
}

impl Vault {
    /// Fails if this node cannot do its work. A full disk or a shared service that is down is no reason to take it out
    /// of a balancer: downloads go on, and the other nodes would be no better.
    pub fn readiness(&self) -> Result<()> {
        if self.tasks.is_stopping() {
            return Err(error::stopping());
        }
        if self.journal.failure().is_some() {
            return Code::Busy.fail("the journal has failed; repair the disk and restart");
        }
        Ok(())
    }

    /// The first step of a stop. It drops the jobs and the transfers, and lets commits go on.
    pub fn stop_background_work(&self) {
        self.tasks.stop_background_work();
    }

    /// The second step of a stop. It returns once the commits whose clients have hung up have ended too.
    pub async fn wait_for_tasks(&self) {
        self.tasks.wait_for_all().await;
    }

    /// The last step of a stop. It makes the store and the journal durable.
    pub async fn close(&self) {
        if let Err(error) = self.store.settle_log().await {
            tracing::warn!(%error, "the commit log is left for the next start to settle");
        }
        self.clock.save().await;
        if let Err(error) = self.journal.write(Batch::default(), Survives::PowerCut).await {
            tracing::warn!(%error, "the journal did not close cleanly");
        }
    }
}
