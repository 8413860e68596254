//! What an operator sees.

use std::collections::BTreeMap;

use chunkvault_base::{FileId, NodeId, TransactionId, VaultId};
use serde::{Deserialize, Serialize};

use super::jobs::{JobStatus, ScrubRecord};
use super::regions::{RegionStatus, SkippedRuleStatus};
use super::{Code, Result, Vault};

const MAX_LISTED: usize = 100;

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
    pub doubts: usize,
    /// The doubts, then the longest idle.
    pub transactions: Vec<TransactionStatus>,
    pub regions: Vec<RegionStatus>,
    #[serde(default)]
    pub skipped_rules: Vec<SkippedRuleStatus>,
    pub scrub: ScrubRecord,
    pub jobs: BTreeMap<String, JobStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TransactionStatus {
    pub id: TransactionId,
    pub user: String,
    pub files: usize,
    pub bytes: u64,
    pub idle_seconds: u64,
    pub in_doubt: Vec<FileId>,
}

impl Vault {
    /// Also brings the gauges up to date.
    pub async fn status(&self) -> Result<Status> {
        let (now, all, mut doubts) = (self.environment.now(), self.transactions.lock().all(), 0);
        let mut transactions = Vec::new();
        for transaction in &all {
            let (is_in_doubt, state) = (transaction.is_in_doubt(), transaction.state.lock());
            let claims = if is_in_doubt { &state.claims[..] } else { &[] };
            doubts += claims.len();
            transactions.push(TransactionStatus {
                id: transaction.id,
                user: transaction.user.clone(),
                files: state.files.len().max(claims.len()),
                bytes: state.files.values().map(|upload| upload.staged.size()).fold(0, u64::saturating_add),
                idle_seconds: self.clock.seconds_since(state.active_at),
                in_doubt: claims.iter().take(MAX_LISTED).map(|claim| claim.key.id).collect(),
            });
        }
        transactions
            .sort_by_key(|listed| (listed.in_doubt.is_empty(), std::cmp::Reverse(listed.idle_seconds), listed.id));
        transactions.truncate(MAX_LISTED);
        let staging_free_bytes = self.staging.free_bytes().await?;
        let measured = self.store.free_bytes().await;
        let store_error = measured.as_ref().err().map(ToString::to_string);
        let store_free_bytes = measured.unwrap_or_default();
        let status = Status {
            free_bytes: staging_free_bytes.min(store_free_bytes.unwrap_or(u64::MAX)),
            staging_free_bytes: Some(staging_free_bytes),
            store_free_bytes,
            store_error,
            regions: self.region_statuses().await?,
            skipped_rules: self.skipped_rules(),
            vault: self.settings.id,
            node: self.node,
            now_millis: now.as_millis() as u64,
            min_free_bytes: self.settings.min_free_bytes,
            received_bytes: self.metrics.received_bytes.get(),
            sent_bytes: self.metrics.sent_bytes.get(),
            open_transactions: all.len(),
            doubts,
            transactions,
            scrub: self.jobs.scrub.lock().clone(),
            jobs: self.jobs.statuses.lock().clone(),
        };
        let (metrics, regions) = (&self.metrics, || status.regions.iter());
        for (gauge, value) in [
            (&metrics.open_transactions, status.open_transactions as u64),
            (&metrics.transaction_memory_bytes, self.transaction_memory.used_bytes() as u64),
            (&metrics.doubts, status.doubts as u64),
            (&metrics.free_bytes, status.free_bytes),
            (&metrics.replication_backlog, regions().map(|region| region.backlog).sum()),
            (&metrics.replication_oldest_seconds, regions().map(|region| region.oldest_seconds).max().unwrap_or(0)),
            (&metrics.replication_failing, regions().filter(|region| region.last_error.is_some()).count() as u64),
            (&metrics.scrub_problems, status.scrub.problems),
            (&metrics.scrub_finished_unix, status.scrub.finished_unix.unwrap_or(0)),
        ] {
            gauge.set(value.try_into().unwrap_or(i64::MAX));
        }
        Ok(status)
    }

    /// Whether this node can do its work. A full disk or a shared service that is down is no reason to
    /// take it out of a balancer: downloads go on, and the other nodes would be no better.
    pub fn readiness(&self) -> Result<()> {
        match self.journal.failure() {
            _ if self.jobs.stopping.is_cancelled() => Code::Busy.fail("the server is stopping"),
            Some(_) => Code::Busy.fail("the journal has failed; repair the disk and restart"),
            None => Ok(()),
        }
    }
}
