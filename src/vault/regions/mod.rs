//! Copies between regions. The source keeps the queue and asks; the target pulls, verifies and records.

mod fetch;
mod healing;
mod moves;
mod queue;
mod replica;
mod signal;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileId, FileKey, FileRecord, Region, VaultId, Xxh3};
use chunkvault_storage::ByteStream;
pub use fetch::{Relay, TRANSFER_USER, is_transfer};
use parking_lot::Mutex;
pub use queue::RegionStatus;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore};

use super::backoff::Backoff;
use super::jobs::Pace;
use super::{Access, Result, Vault, VaultSettings};
use crate::upstream::rules::ListedRule;
use crate::upstream::{Caller, Rule, UpstreamError};

/// How long the lists of vaults and rules are used before they are read again.
const TOPOLOGY_STANDS_FOR: Duration = Duration::from_secs(2);

/// The other regions' vaults. An error is a sentence for the operator.
#[async_trait::async_trait]
pub trait Peers: Send + Sync {
    /// The region's own copy, from `offset` on.
    async fn fetch(&self, region: &Region, id: FileId, access: &Access, offset: u64) -> Result<Fetched, String>;

    /// Starts a task at the region, or asks how it stands.
    async fn ask(&self, region: &Region, id: FileId, access: &Access, task: Task) -> Result<CopyState, String>;
}

/// What one region asks of another about a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Task {
    /// Get a copy, if a rule allows that.
    Copy,
    /// The same, and read a copy that is there already before saying so.
    CopyAndVerify,
    /// Read the copy that is there against its digest, and fetch nothing.
    Prove,
    /// The asker has lost its copy. Serve the file from the trash, if no vault has a good one.
    Rescue,
}

pub struct Fetched {
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    pub bytes: ByteStream,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CopyState {
    /// Durable, and recorded as Located.
    Held,
    Copying,
    /// The region is up, but this file gave it trouble.
    Failed(String),
}

/// Who is reading, as far as an on-demand rule cares.
#[derive(Clone)]
pub enum Reader {
    Prefers(Option<VaultId>),
    Caller(Caller),
}

#[derive(Default)]
struct Topology {
    regions: Vec<Region>,
    rules: Vec<Rule>,
    /// This vault's own.
    skipped_rules: Vec<SkippedRuleStatus>,
}

/// A rule that starts at this vault and is not applied.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SkippedRuleStatus {
    pub id: String,
    pub reason: String,
}

impl Topology {
    fn add_rules(&mut self, listed: Vec<ListedRule>, own: VaultId) {
        for (id, rule) in listed {
            match rule {
                Ok(rule) => self.rules.push(rule),
                Err(skipped) if skipped.source == own => {
                    self.skipped_rules.push(SkippedRuleStatus { id, reason: skipped.reason });
                }
                Err(_) => {}
            }
        }
    }

    fn region(&self, id: VaultId) -> Option<&Region> {
        self.regions.iter().find(|region| region.id == id)
    }

    fn rules_from(&self, source: VaultId) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(move |rule| rule.source == source)
    }

    /// The rules that send a file of this name from one vault to another.
    fn rules_for(&self, name: &str, source: VaultId, target: VaultId) -> Vec<&Rule> {
        self.rules_from(source).filter(|rule| rule.leads_to(target) && rule.covers(name)).collect()
    }

    /// Whether a rule lets a copy of the file start now, from any vault that holds it.
    fn allows_now(
        &self,
        name: &str,
        record: &FileRecord,
        target: VaultId,
        now_unix: u64,
        kind: impl Fn(&Rule) -> bool,
    ) -> bool {
        let mut rules = record.current().flat_map(|row| self.rules_for(name, row.vault, target));
        rules.any(|rule| kind(rule) && rule.is_open_at(now_unix))
    }
}

pub struct Replication {
    peers: Arc<dyn Peers>,
    /// The last reading, and when it began.
    topology: Mutex<(Arc<Topology>, Option<tokio::time::Instant>)>,
    reading_topology: tokio::sync::Mutex<()>,
    transfers: Mutex<HashMap<FileKey, Arc<fetch::Transfer>>>,
    transfer_slots: Semaphore,
    pace: Pace,
    reader_pace: Pace,
    tasks: Mutex<HashMap<(FileId, Task), Arc<replica::UnderWay>>>,
    lanes: Mutex<HashMap<VaultId, queue::Lane>>,
    /// Bounds the on-demand lookups that wait behind reads.
    demand_slots: Arc<Semaphore>,
    damaged: Mutex<BTreeSet<FileKey>>,
    pub healing_backoff: Backoff<FileKey>,
    pub damage_found: Arc<Notify>,
    pub work_queued: Arc<Notify>,
}

impl Replication {
    pub fn new(peers: Arc<dyn Peers>, settings: &VaultSettings) -> Self {
        Self {
            peers,
            topology: Mutex::default(),
            reading_topology: Default::default(),
            transfers: Mutex::default(),
            transfer_slots: Semaphore::new(settings.replication_concurrency),
            pace: Pace::new(settings.replication_bytes_per_second),
            reader_pace: Pace::new(settings.replication_bytes_per_second),
            tasks: Mutex::default(),
            lanes: Mutex::default(),
            demand_slots: Arc::new(Semaphore::new(1024)),
            damaged: Mutex::default(),
            healing_backoff: Backoff::default(),
            damage_found: Arc::default(),
            work_queued: Arc::default(),
        }
    }
}

impl Vault {
    /// The vaults and rules, as they were at most `max_age` before this call.
    async fn topology(&self, max_age: Duration) -> Result<Arc<Topology>> {
        let called = tokio::time::Instant::now();
        let _turn = self.replication.reading_topology.lock().await;
        let (known, read_at) = self.replication.topology.lock().clone();
        if read_at.is_some_and(|read_at| read_at + max_age >= called) {
            return Ok(known);
        }
        let started = tokio::time::Instant::now();
        let (regions, rules) = tokio::join!(self.upstream.regions(), self.upstream.rules());
        let mut topology = Topology { regions: regions?, ..Topology::default() };
        match rules {
            Ok(rules) => topology.add_rules(rules, self.settings.id),
            // An item server that has no such type has no rules.
            Err(UpstreamError::Refused { status: 404, .. }) => {}
            Err(error @ UpstreamError::Refused { .. }) => {
                let reason = format!("the rules cannot be read with their limits: {error}");
                topology.skipped_rules.push(SkippedRuleStatus { id: "*".into(), reason });
            }
            Err(error) => return Err(error.into()),
        }
        for skipped in topology.skipped_rules.iter().filter(|skipped| !known.skipped_rules.contains(skipped)) {
            tracing::warn!(rule = skipped.id, reason = skipped.reason, "a replication rule is skipped");
        }
        let topology = Arc::new(topology);
        *self.replication.topology.lock() = (topology.clone(), Some(started));
        Ok(topology)
    }

    /// From what is known, so that it answers while the item server is down.
    pub(super) fn skipped_rules(&self) -> Vec<SkippedRuleStatus> {
        self.replication.topology.lock().0.skipped_rules.clone()
    }

    /// The name by which this vault's rules judge one of its files. It is looked up only if one of them cares.
    async fn name_for_rules(&self, id: FileId, topology: &Topology) -> Result<String> {
        if topology.rules_from(self.settings.id).all(|rule| rule.extensions.is_empty()) {
            return Ok(String::new());
        }
        let key = FileKey { database: self.upstream.database.clone(), id };
        match self.readable_manifest(&key).await? {
            Some(manifest) => Ok(manifest.name),
            // It is served from an existing vault folder, or is being healed.
            None => Ok(self.look_up(&key).await?.name().unwrap_or_default().into()),
        }
    }

    /// Without a known rule the job's own pace will do, and a busy vault asks for the rules less often.
    pub(super) fn note_new_files(&self) {
        if self.replication.topology.lock().0.rules_from(self.settings.id).any(|rule| !rule.on_demand) {
            self.replication.work_queued.notify_one();
        }
    }

    /// What this vault shows another region. A token for one file cannot be used to act as this vault.
    async fn peer_access(&self, id: FileId) -> Result<Access> {
        match (self.upstream.is_built_in().await?, self.upstream.service_credentials().await?) {
            (false, Some(credentials)) => Ok(Access::Credentials(credentials)),
            _ => Ok(Access::Token(self.upstream.download_token(id).await?)),
        }
    }
}
