//! The scrub: a slow, deep check that runs by itself every `--scrub-interval`.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::environment::Environment;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::checker::Checker;
use super::walk::CheckOptions;
use crate::vault::background::Pace;
use crate::vault::error::Result;
use crate::vault::records;
use crate::vault::resources::Resources;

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
    checker: Arc<Checker>,
    journal: Journal,
    environment: Environment,
}

impl Scrub {
    pub fn new(resources: &Resources, checker: &Arc<Checker>) -> Arc<Self> {
        Arc::new(Self {
            last: Mutex::default(),
            interval: resources.settings.scrub_interval,
            bytes_per_second: resources.settings.scrub_bytes_per_second,
            checker: checker.clone(),
            journal: resources.journal.clone(),
            environment: resources.environment.clone(),
        })
    }

    /// Reads the schedule at a start. A new vault's first scrub comes after one interval, unless it `is_due_now`.
    pub async fn load(&self, is_due_now: bool) -> Result<()> {
        let stored: Option<ScrubRecord> = self.journal.get(records::SCRUB.into()).await?;
        if is_due_now {
            return self.save(ScrubRecord { counted_from_unix: 0, ..stored.unwrap_or_default() }).await;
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
        // A time in the future was taken from a wrong clock, and must not put the scrub off until then.
        let seconds_since_last = self.environment.now_unix().abs_diff(self.last().counted_from_unix);
        if self.interval.is_zero() || seconds_since_last < self.interval.as_secs() {
            return Ok(());
        }

        let options = CheckOptions { deep: true, ..CheckOptions::default() };
        let pace = Pace::new(self.bytes_per_second);
        let report = self.checker.check_paced(&options, Some(&pace)).await?;
        for finding in report.findings.iter().filter(|finding| finding.kind.is_loss()) {
            tracing::error!(file = %finding.id, kind = ?finding.kind, detail = finding.detail, "the scrub found a loss");
        }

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

    async fn save(&self, record: ScrubRecord) -> Result<()> {
        let batch = Batch::default().put(records::SCRUB.into(), &record);
        *self.last.lock() = record;
        Ok(self.journal.write(batch, Survives::Kill).await?)
    }
}
