//! The disks, clocks and connections that the vault's components are built from.

use std::sync::Arc;

use chunkvault_base::NodeId;
use chunkvault_base::environment::Environment;
use chunkvault_storage::journal::Journal;
use chunkvault_storage::staging::Staging;
use chunkvault_storage::store::Store;
use chunkvault_storage::{BufferPool, HourlyLog};

use super::background::Tasks;
use super::existing::ExistingVault;
use super::hooks::Hook;
use super::running_clock::RunningClock;
use super::scanning::Scanner;
use super::settings::VaultSettings;
use crate::metrics::Metrics;
use crate::upstream::Upstream;

/// What a vault has opened at its start.
///
/// It exists only while the components are built. Each constructor copies the handles that its component needs, so a
/// component's fields show all that it can touch.
pub struct Resources {
    pub settings: VaultSettings,
    pub node: NodeId,
    pub upstream: Arc<Upstream>,
    /// An offline command has none, and only queues its events.
    pub hook: Option<Arc<dyn Hook>>,
    pub scanner: Option<Arc<dyn Scanner>>,
    pub metrics: Arc<Metrics>,
    pub environment: Environment,
    pub tasks: Tasks,
    pub clock: Arc<RunningClock>,
    pub journal: Journal,
    /// The replies to commits, which sled would keep in memory for far too long.
    pub replies: HourlyLog,
    pub staging: Arc<Staging>,
    pub store: Arc<Store>,
    /// The folder of `--existing-vault`.
    pub existing: Option<Arc<ExistingVault>>,
    pub buffers: BufferPool,
}
