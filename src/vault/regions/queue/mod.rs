//! The source's side of replication: a durable queue of copies for each target, worked off for as long as it takes.
//!
//! This file fills the queue. `worker` empties it, and `backlog` counts it for the operator.

mod backlog;
mod worker;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

pub use backlog::RegionStatus;
use chunkvault_base::environment::Environment;
use chunkvault_base::{FileId, FileKey, VaultId};
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::Store;
use parking_lot::Mutex;

use crate::upstream::{Rule, Upstream};
use crate::vault::background::Tasks;
use crate::vault::error::Result;
use crate::vault::records::{self, QueuedCopy};
use crate::vault::resources::Resources;
use crate::vault::stored::Evidence;
use crate::vault::topology::{NewFiles, OtherRegions, Topology, TopologyCache};

/// How long the rules are used while there is nothing new to copy.
const IDLE_RULES_MAX_AGE: Duration = Duration::from_secs(10);
const IDS_IN_A_BATCH: usize = 1000;

/// Owns the journal's queued copies, and one worker for each target.
pub struct CopyQueue {
    lanes: Mutex<HashMap<VaultId, Lane>>,
    vault: VaultId,
    concurrency: usize,
    new_files: Arc<NewFiles>,
    topology: Arc<TopologyCache>,
    other_regions: Arc<OtherRegions>,
    evidence: Arc<Evidence>,
    store: Arc<Store>,
    journal: Journal,
    upstream: Arc<Upstream>,
    environment: Environment,
    tasks: Tasks,
}

/// What is known of the work for one target.
#[derive(Default)]
struct Lane {
    has_worker: bool,
    /// False once a pass has found the queue empty, until more is queued.
    has_work: bool,
    /// The rules to the target, when they were last looked at.
    rules: Vec<RuleState>,
    last_error: Option<String>,
    counted: Option<backlog::Count>,
}

/// A rule at one moment.
#[derive(PartialEq)]
struct RuleState {
    rule: Rule,
    is_window_open: bool,
}

impl CopyQueue {
    pub(in crate::vault) fn new(
        resources: &Resources,
        new_files: &Arc<NewFiles>,
        topology: &Arc<TopologyCache>,
        other_regions: &Arc<OtherRegions>,
        evidence: &Arc<Evidence>,
    ) -> Arc<Self> {
        Arc::new(Self {
            lanes: Mutex::default(),
            vault: resources.settings.id,
            concurrency: resources.settings.replication_concurrency,
            new_files: new_files.clone(),
            topology: topology.clone(),
            other_regions: other_regions.clone(),
            evidence: evidence.clone(),
            store: resources.store.clone(),
            journal: resources.journal.clone(),
            upstream: resources.upstream.clone(),
            environment: resources.environment.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// The background job. It turns new files into copies, and keeps a worker on each target that has some.
    pub(in crate::vault) async fn replicate(self: Arc<Self>) -> Result<()> {
        if !self.upstream.has_service_account() {
            return Ok(());
        }
        self.apply_rules_to_new_files().await?;
        let topology = self.topology.get(IDLE_RULES_MAX_AGE).await?;
        for region in &topology.regions {
            self.start_worker_if_needed(region.id, &topology);
        }
        Ok(())
    }

    /// Applies the rules to every file here, as if each had just been committed. Returns their number.
    pub async fn add_all_stored_files(&self) -> Result<u64> {
        // The operator has probably just made the rule.
        self.topology.get(Duration::ZERO).await?;
        let database = &self.upstream.database;
        let mut count = 0;
        for shard in self.store.shards(database).await? {
            for ids in self.store.claimed_ids(database, shard).await?.chunks(IDS_IN_A_BATCH) {
                self.journal.write(self.new_files.batch_of(ids), Survives::Kill).await?;
                count += ids.len() as u64;
            }
        }
        self.new_files.wake_replication();
        Ok(count)
    }

    /// Queues a copy that a read calls for, if an on-demand rule sends the file to `target`. That must be a listed
    /// region, since no worker would ever empty another's queue.
    pub(super) async fn add_on_demand(&self, file: FileId, target: VaultId, topology: &Topology) -> Result<()> {
        let name = self.name_for_rules(file, topology).await?;
        let mut rules = topology.rules_for(&name, self.vault, target);
        rules.retain(|rule| rule.on_demand);
        if rules.is_empty() {
            return Ok(());
        }

        let moves = rules.iter().any(|rule| rule.moves);
        let mut copy =
            QueuedCopy { file, target, moves, on_demand: Some(true), since_unix: self.environment.now_unix() };
        if let Some(waiting) = self.journal.get::<QueuedCopy>(records::copy(target, file)).await? {
            copy.moves |= waiting.moves;
            copy.since_unix = waiting.since_unix;
            if waiting.on_demand != Some(true) {
                // Both kinds of rule want it.
                copy.on_demand = None;
            }
        }
        self.enqueue(&[copy], Batch::default()).await?;
        // The job starts the target's worker. It queues new files itself, and so needs no waking for those.
        self.new_files.work_queued.notify_one();
        Ok(())
    }

    async fn apply_rules_to_new_files(&self) -> Result<()> {
        let mut scan = self.journal.scan(records::NEW_FILES.into());
        while let Some(slice) = scan.next::<u64>().await? {
            // Read after the files were, so that a rule made before their commit is among them.
            let topology = self.topology.get(Duration::ZERO).await?;
            let mut copies = Vec::new();
            let mut handled = Batch::default();
            for (key, since_unix) in slice {
                if let Some(file) = records::id_in(&key) {
                    copies.extend(self.copies_of_new_file(file, since_unix, &topology).await?);
                }
                handled = handled.delete(key);
            }
            self.enqueue(&copies, handled).await?;
        }
        Ok(())
    }

    async fn copies_of_new_file(&self, file: FileId, since_unix: u64, topology: &Topology) -> Result<Vec<QueuedCopy>> {
        let name = self.name_for_rules(file, topology).await?;
        let mut copies = Vec::new();
        for region in &topology.regions {
            let mut rules = topology.rules_for(&name, self.vault, region.id);
            rules.retain(|rule| !rule.on_demand);
            if !rules.is_empty() {
                let moves = rules.iter().any(|rule| rule.moves);
                copies.push(QueuedCopy { file, target: region.id, moves, on_demand: Some(false), since_unix });
            }
        }
        Ok(copies)
    }

    /// Journals the copies together with `batch`, and marks their lanes.
    async fn enqueue(&self, copies: &[QueuedCopy], mut batch: Batch) -> Result<()> {
        for copy in copies {
            batch = batch.put(records::copy(copy.target, copy.file), copy);
        }
        self.journal.write(batch, Survives::Kill).await?;
        let mut lanes = self.lanes.lock();
        for copy in copies {
            lanes.entry(copy.target).or_default().has_work = true;
        }
        Ok(())
    }

    fn start_worker_if_needed(self: &Arc<Self>, target: VaultId, topology: &Topology) {
        let rules = self.rules_to(target, topology);
        let mut lanes = self.lanes.lock();
        // After a start, any target may have a queue.
        let lane = lanes.entry(target).or_insert_with(|| Lane { has_work: true, ..Lane::default() });
        if lane.rules != rules {
            // A window has opened or a rule has changed, so the copies that wait may have their turn.
            lane.has_work = true;
            lane.rules = rules;
        }
        if lane.has_work && !lane.has_worker && target != self.vault {
            lane.has_worker = true;
            self.tasks.spawn_until_stop(Box::pin(self.clone().work_off(target)));
        }
    }

    /// The rules from this vault to the target, as they stand now.
    fn rules_to(&self, target: VaultId, topology: &Topology) -> Vec<RuleState> {
        let now_unix = self.environment.now_unix();
        let rules = topology.rules_from(self.vault).filter(|rule| rule.leads_to(target));
        rules.map(|rule| RuleState { rule: rule.clone(), is_window_open: rule.is_open_at(now_unix) }).collect()
    }

    /// The name by which this vault's rules judge one of its files. It is looked up only if one of them cares.
    async fn name_for_rules(&self, id: FileId, topology: &Topology) -> Result<String> {
        if topology.rules_from(self.vault).all(|rule| rule.extensions.is_empty()) {
            return Ok(String::new());
        }
        let key = FileKey { database: self.upstream.database.clone(), id };
        match self.evidence.readable_manifest(&key).await? {
            Some(manifest) => Ok(manifest.name),
            // It is served from an existing vault folder, or is being healed.
            None => Ok(self.evidence.look_up(&key).await?.name().unwrap_or_default().into()),
        }
    }
}
