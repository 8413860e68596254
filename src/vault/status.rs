//! What an operator sees.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use chunkvault_base::environment::Environment;
use chunkvault_base::{FileId, NodeId, TransactionId, VaultId};
use chunkvault_storage::staging::Staging;
use chunkvault_storage::store::Store;
use serde::{Deserialize, Serialize};

use super::background::{JobStatus, Jobs};
use super::checking::{Scrub, ScrubRecord};
use super::error::Result;
use super::hooks::{HookStatus, NewsQueue};
use super::nodes::Nodes;
use super::regions::{CopyQueue, RegionStatus};
use super::resources::Resources;
use super::running_clock::RunningClock;
use super::topology::{SkippedRuleStatus, TopologyCache};
use super::transactions::{Transaction, Transactions};
use super::usage::{UsageReport, UsageReports};
use crate::metrics::Metrics;

const MAX_LISTED: usize = 100;
const PAGE_TRANSACTIONS: usize = 1000;

/// The state of one node, as `chunkvault status` shows it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub vault: VaultId,
    pub node: NodeId,
    pub now_millis: u64,
    /// The lower of the next two.
    pub free_bytes: u64,
    /// Absent from a server that tells only `free_bytes`.
    #[serde(default)]
    pub staging_free_bytes: Option<u64>,
    /// Absent for a bucket, and for a folder that does not answer.
    #[serde(default)]
    pub store_free_bytes: Option<u64>,
    /// Why a store that is a folder does not answer.
    #[serde(default)]
    pub store_error: Option<String>,
    pub min_free_bytes: u64,
    /// Since the start. Two readings give a throughput.
    pub received_bytes: u64,
    pub sent_bytes: u64,
    pub open_transactions: usize,
    /// How many files are in doubt.
    pub doubts: usize,
    /// The doubts, then the longest idle.
    pub transactions: Vec<TransactionStatus>,
    pub regions: Vec<RegionStatus>,
    #[serde(default)]
    pub skipped_rules: Vec<SkippedRuleStatus>,
    pub scrub: ScrubRecord,
    pub jobs: BTreeMap<String, JobStatus>,
    /// Absent from an older server.
    #[serde(default)]
    pub usage: Option<UsageReport>,
    /// Absent without a hook.
    #[serde(default)]
    pub hook: Option<HookStatus>,
    /// Absent unless they were asked for, and the vault has any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_nodes: Vec<OtherNode>,
}

/// Another node of the vault, with its status or with why it has told none.
#[derive(Debug, Serialize, Deserialize)]
pub struct OtherNode {
    pub node: NodeId,
    pub url: String,
    pub status: Option<Status>,
    pub error: Option<String>,
}

/// One open transaction in a [`Status`].
#[derive(Debug, Serialize, Deserialize)]
pub struct TransactionStatus {
    pub id: TransactionId,
    pub user: String,
    #[serde(default)]
    pub login: Option<String>,
    pub files: usize,
    pub bytes: u64,
    pub idle_seconds: u64,
    pub in_doubt: Vec<FileId>,
}

/// Some of one node's open transactions, the oldest first.
#[derive(Debug, Serialize, Deserialize)]
pub struct TransactionPage {
    pub transactions: Vec<TransactionStatus>,
    /// What to ask for as `after`, if there may be more.
    pub next: Option<TransactionId>,
    /// The vault's other nodes, each of which has a list of its own.
    pub other_nodes: Vec<NodeId>,
}

/// Reads the other components' state for the operator. It answers even while the item server is down.
pub struct Monitor {
    vault: VaultId,
    node: NodeId,
    min_free_bytes: u64,
    transactions: Arc<Transactions>,
    copy_queue: Arc<CopyQueue>,
    topology: Arc<TopologyCache>,
    scrub: Arc<Scrub>,
    jobs: Arc<Jobs>,
    usage: Arc<UsageReports>,
    news: Arc<NewsQueue>,
    nodes: Arc<Nodes>,
    staging: Arc<Staging>,
    store: Arc<Store>,
    clock: Arc<RunningClock>,
    metrics: Arc<Metrics>,
    environment: Environment,
}

impl Monitor {
    #[expect(clippy::too_many_arguments, reason = "each one is a component that it reports on")]
    pub(super) fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        copy_queue: &Arc<CopyQueue>,
        topology: &Arc<TopologyCache>,
        scrub: &Arc<Scrub>,
        jobs: &Arc<Jobs>,
        usage: &Arc<UsageReports>,
        news: &Arc<NewsQueue>,
        nodes: &Arc<Nodes>,
    ) -> Self {
        Self {
            vault: resources.settings.id,
            node: resources.node,
            min_free_bytes: resources.settings.min_free_bytes,
            transactions: transactions.clone(),
            copy_queue: copy_queue.clone(),
            topology: topology.clone(),
            scrub: scrub.clone(),
            jobs: jobs.clone(),
            usage: usage.clone(),
            news: news.clone(),
            nodes: nodes.clone(),
            staging: resources.staging.clone(),
            store: resources.store.clone(),
            clock: resources.clock.clone(),
            metrics: resources.metrics.clone(),
            environment: resources.environment.clone(),
        }
    }

    /// The node's state now. It also brings the gauges up to date.
    pub async fn status(&self) -> Result<Status> {
        let usage = Some(self.usage.for_status().await);
        let now = self.environment.now();
        let open = self.transactions.all();
        let mut transactions = Vec::with_capacity(open.len());
        let mut doubts = 0;
        for transaction in &open {
            let mut listed = self.describe(transaction);
            doubts += listed.in_doubt.len();
            listed.in_doubt.truncate(MAX_LISTED);
            transactions.push(listed);
        }
        transactions.sort_by_key(|listed| (listed.in_doubt.is_empty(), Reverse(listed.idle_seconds), listed.id));
        transactions.truncate(MAX_LISTED);

        let staging_free_bytes = self.staging.free_bytes().await?;
        let measured = self.store.free_bytes().await;
        let store_error = measured.as_ref().err().map(ToString::to_string);
        let store_free_bytes = measured.unwrap_or_default();

        let status = Status {
            vault: self.vault,
            node: self.node,
            now_millis: now.as_millis() as u64,
            free_bytes: staging_free_bytes.min(store_free_bytes.unwrap_or(u64::MAX)),
            staging_free_bytes: Some(staging_free_bytes),
            store_free_bytes,
            store_error,
            min_free_bytes: self.min_free_bytes,
            regions: self.copy_queue.region_statuses().await?,
            skipped_rules: self.topology.known().skipped_rules.clone(),
            received_bytes: self.metrics.received_bytes.get(),
            sent_bytes: self.metrics.sent_bytes.get(),
            open_transactions: open.len(),
            doubts,
            transactions,
            scrub: self.scrub.last(),
            jobs: self.jobs.statuses(),
            usage,
            hook: self.news.status(),
            other_nodes: Vec::new(),
        };
        self.update_gauges(&status);
        Ok(status)
    }

    /// The open transactions that come after the given one.
    pub async fn transactions_after(&self, after: Option<TransactionId>) -> Result<TransactionPage> {
        let open = self.transactions.all();
        let later = open.iter().filter(|transaction| Some(transaction.id) > after);
        let mut transactions: Vec<_> =
            later.take(PAGE_TRANSACTIONS).map(|transaction| self.describe(transaction)).collect();
        transactions.iter_mut().for_each(|listed| listed.in_doubt.truncate(MAX_LISTED));

        let next = transactions.get(PAGE_TRANSACTIONS - 1).map(|last| last.id);
        let mut other_nodes: Vec<_> = self.nodes.others().await?.into_iter().collect();
        other_nodes.sort();
        Ok(TransactionPage { transactions, next, other_nodes })
    }

    fn describe(&self, transaction: &Transaction) -> TransactionStatus {
        let is_in_doubt = transaction.is_in_doubt();
        let state = transaction.state.lock();
        let mut in_doubt = Vec::new();
        if is_in_doubt {
            in_doubt = state.claims.iter().map(|claim| claim.key.id).collect();
        }
        TransactionStatus {
            id: transaction.id,
            user: transaction.user.clone(),
            login: transaction.login.clone(),
            // An old doubt has no staged files any more.
            files: state.files.len().max(in_doubt.len()),
            bytes: state.staged_bytes,
            idle_seconds: self.clock.seconds_since(state.active_at),
            in_doubt,
        }
    }

    fn update_gauges(&self, status: &Status) {
        let regions = &status.regions;
        let backlog = regions.iter().map(|region| region.backlog).sum();
        let oldest_seconds = regions.iter().map(|region| region.oldest_seconds).max().unwrap_or(0);
        let failing = regions.iter().filter(|region| region.last_error.is_some()).count();

        let usage = status.usage.as_ref();
        let hook = status.hook.as_ref();

        let metrics = &self.metrics;
        let readings = [
            (&metrics.open_transactions, status.open_transactions as u64),
            (&metrics.transaction_memory_bytes, self.transactions.memory_bytes() as u64),
            (&metrics.doubts, status.doubts as u64),
            (&metrics.free_bytes, status.free_bytes),
            (&metrics.stored_files, usage.map_or(0, |usage| usage.files)),
            (&metrics.stored_bytes, usage.map_or(0, |usage| usage.stored_bytes)),
            (&metrics.staged_bytes, usage.map_or(0, |usage| usage.staged_bytes)),
            (&metrics.replication_backlog, backlog),
            (&metrics.replication_oldest_seconds, oldest_seconds),
            (&metrics.replication_failing, failing as u64),
            (&metrics.hook_backlog, hook.map_or(0, |hook| hook.backlog)),
            (&metrics.hook_oldest_seconds, hook.map_or(0, |hook| hook.oldest_seconds)),
            (&metrics.scrub_problems, status.scrub.problems),
            (&metrics.scrub_finished_unix, status.scrub.finished_unix.unwrap_or(0)),
        ];
        for (gauge, value) in readings {
            gauge.set(value.try_into().unwrap_or(i64::MAX));
        }
    }
}
