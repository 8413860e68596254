//! The scrub: a slow, deep check that runs by itself every `--scrub-interval`.
//!
//! The nodes of one store share it. The file ids are cut into **slices**, and the store has a record of who has read each
//! and when. Two nodes that take one slice at the same moment both read it, which does no harm.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::NodeId;
use chunkvault_base::environment::Environment;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::{ScrubSlice, Store};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::checker::{ALL_SHARDS, Checker};
use super::report::Report;
use super::walk::CheckOptions;
use crate::vault::background::Pace;
use crate::vault::error::Result;
use crate::vault::nodes::Nodes;
use crate::vault::records;
use crate::vault::resources::Resources;

const SLICES: u8 = 64;
const SHARDS_IN_A_SLICE: u8 = 4;
/// A slice is left to the node that has taken it for this part of the interval. After that the node may be gone.
const PARTS_OF_THE_INTERVAL: u64 = 4;
/// What stands for the time of the last scrub when this node owes one of its own.
const DUE_NOW: u64 = 0;

/// What the journal keeps of the last scrub, and what `status` shows of it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ScrubRecord {
    /// The next scrub starts one interval after this.
    pub counted_from_unix: u64,
    pub finished_unix: Option<u64>,
    pub files: u64,
    pub bytes: u64,
    pub problems: u64,
}

/// Owns the scrub's schedule.
pub struct Scrub {
    last: Mutex<ScrubRecord>,
    /// Zero switches the scrub off.
    interval: Duration,
    bytes_per_second: u64,
    node: NodeId,
    checker: Arc<Checker>,
    nodes: Arc<Nodes>,
    store: Arc<Store>,
    journal: Journal,
    environment: Environment,
}

impl Scrub {
    pub fn new(resources: &Resources, checker: &Arc<Checker>, nodes: &Arc<Nodes>) -> Arc<Self> {
        Arc::new(Self {
            last: Mutex::default(),
            interval: resources.settings.scrub_interval,
            bytes_per_second: resources.settings.scrub_bytes_per_second,
            node: resources.node,
            checker: checker.clone(),
            nodes: nodes.clone(),
            store: resources.store.clone(),
            journal: resources.journal.clone(),
            environment: resources.environment.clone(),
        })
    }

    /// Reads the schedule at a start. A new vault's first scrub comes after one interval, unless it `is_due_now`.
    pub async fn load(&self, is_due_now: bool) -> Result<()> {
        let stored: Option<ScrubRecord> = self.journal.get(records::SCRUB.into()).await?;
        if is_due_now {
            return self.save(ScrubRecord { counted_from_unix: DUE_NOW, ..stored.unwrap_or_default() }).await;
        }
        let Some(record) = stored else {
            return self
                .save(ScrubRecord { counted_from_unix: self.environment.now_unix(), ..Default::default() })
                .await;
        };
        *self.last.lock() = record;
        Ok(())
    }

    /// The last scrub's figures.
    pub fn last(&self) -> ScrubRecord {
        self.last.lock().clone()
    }

    /// The background job. It scrubs if an interval has passed, and logs each loss.
    pub async fn run_if_due(self: Arc<Self>) -> Result<()> {
        let counted_from_unix = self.last().counted_from_unix;
        if self.interval.is_zero() || self.seconds_since(counted_from_unix) < self.interval.as_secs() {
            return Ok(());
        }
        let pace = Pace::new(self.bytes_per_second);
        if counted_from_unix != DUE_NOW && !self.nodes.others().await?.is_empty() {
            return self.scrub_with_others(&pace).await;
        }

        let report = self.scrub(ALL_SHARDS, &pace).await?;
        let now_unix = self.environment.now_unix();
        let record = ScrubRecord {
            counted_from_unix: now_unix,
            finished_unix: Some(now_unix),
            files: report.files,
            bytes: report.bytes,
            problems: report.losses(),
        };
        self.save(record).await
    }

    /// Reads the slices that are due and that no other node is reading. Once each has been read, it adds up their last figures.
    async fn scrub_with_others(&self, pace: &Pace) -> Result<()> {
        let mut whole = ScrubRecord { counted_from_unix: u64::MAX, ..ScrubRecord::default() };
        let mut is_complete = true;
        // Each node starts elsewhere, so that two seldom reach for one slice.
        let first = self.environment.random() as u8 % SLICES;
        for number in (first..SLICES).chain(0..first) {
            let slice = self.scrub_slice_if_due(number, pace).await?;
            is_complete &= slice.finished_unix.is_some();
            whole.counted_from_unix = whole.counted_from_unix.min(slice.finished_unix.unwrap_or_default());
            whole.finished_unix = whole.finished_unix.max(slice.finished_unix);
            whole.files += slice.files;
            whole.bytes += slice.bytes;
            whole.problems += slice.problems;
        }
        if is_complete { self.save(whole).await } else { Ok(()) }
    }

    /// Reads a slice, unless that has been done within the interval or another node is doing it. Returns its record.
    async fn scrub_slice_if_due(&self, number: u8, pace: &Pace) -> Result<ScrubSlice> {
        let interval_seconds = self.interval.as_secs();
        let slice = self.store.scrub_slice(number).await?;
        if slice.finished_unix.is_some_and(|finished| self.seconds_since(finished) < interval_seconds) {
            return Ok(slice);
        }
        if let Some((node, since_unix)) = slice.taken
            && node != self.node
            && self.seconds_since(since_unix) <= interval_seconds / PARTS_OF_THE_INTERVAL
        {
            return Ok(slice);
        }

        let taken = Some((self.node, self.environment.now_unix()));
        self.store.put_scrub_slice(number, &ScrubSlice { taken, ..slice }).await?;
        let first_shard = number * SHARDS_IN_A_SLICE;
        let report = self.scrub(first_shard..=first_shard + (SHARDS_IN_A_SLICE - 1), pace).await?;
        let slice = ScrubSlice {
            taken: None,
            finished_unix: Some(self.environment.now_unix()),
            files: report.files,
            bytes: report.bytes,
            problems: report.losses(),
        };
        self.store.put_scrub_slice(number, &slice).await?;
        Ok(slice)
    }

    async fn scrub(&self, shards: RangeInclusive<u8>, pace: &Pace) -> Result<Report> {
        let options = CheckOptions { deep: true, ..CheckOptions::default() };
        let report = self.checker.check_paced(&options, shards, Some(pace)).await?;
        for finding in report.findings.iter().filter(|finding| finding.kind.is_loss()) {
            tracing::error!(file = %finding.id, kind = ?finding.kind, detail = finding.detail, "the scrub found a loss");
        }
        Ok(report)
    }

    /// A time in the future was taken from a wrong clock, and must not put the scrub off until then.
    fn seconds_since(&self, unix: u64) -> u64 {
        self.environment.now_unix().abs_diff(unix)
    }

    async fn save(&self, record: ScrubRecord) -> Result<()> {
        let batch = Batch::default().put(records::SCRUB.into(), &record);
        *self.last.lock() = record;
        Ok(self.journal.write(batch, Survives::Kill).await?)
    }
}
