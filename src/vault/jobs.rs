//! Background work, all of one shape: a name, a pause between runs, a status, and a prompt stop.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_storage::journal::{Batch, Survives};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{CheckOptions, Result, Vault, records};

/// A job that is woken again and again still leaves the machine to the requests.
const MIN_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct JobStatus {
    pub finished_unix: u64,
    pub error: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ScrubRecord {
    /// The next scrub starts one interval after this.
    pub counted_from_unix: u64,
    pub finished_unix: Option<u64>,
    pub files: u64,
    pub bytes: u64,
    pub problems: u64,
}

#[derive(Default)]
pub struct Jobs {
    pub statuses: Mutex<BTreeMap<String, JobStatus>>,
    pub scrub: Mutex<ScrubRecord>,
    pub stopping: CancellationToken,
}

/// Holds all who share it to a number of bytes a second.
pub struct Pace {
    bytes_per_second: u64,
    free_at: Mutex<Instant>,
}

impl Pace {
    /// Zero sets no limit.
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, free_at: Mutex::new(Instant::now()) }
    }

    /// Books the bytes, and returns when their turn ends. None if there is no limit.
    pub fn reserve(&self, bytes: usize) -> Option<Instant> {
        if self.bytes_per_second == 0 {
            return None;
        }
        let mut free_at = self.free_at.lock();
        // A little credit makes up for the timer's coarse steps.
        let earliest = Instant::now().checked_sub(Duration::from_millis(20)).unwrap_or(*free_at);
        *free_at = (*free_at).max(earliest) + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        Some(*free_at)
    }

    pub async fn take(&self, bytes: usize) {
        wait_until(self.reserve(bytes)).await;
    }
}

pub async fn wait_until(turn: Option<Instant>) {
    if let Some(turn) = turn {
        tokio::time::sleep_until(turn).await;
    }
}

/// One kind of background work.
pub(super) struct Job {
    pub name: &'static str,
    pause: Duration,
    /// Ends the pause early.
    wake: Option<Arc<Notify>>,
    pub run: Run,
}

type Run = fn(Arc<Vault>) -> BoxFuture<'static, Result<()>>;

impl Vault {
    /// `files_removed` wakes the job that follows deletions, when the item server is in this process.
    pub(super) fn all_jobs(&self, files_removed: Option<Arc<Notify>>) -> Vec<Job> {
        let second = Duration::from_secs(1);
        let settings = &self.settings;
        let part_of = |time: Duration, most: u32| (time / 4).clamp(second / 4, most * second);
        let job = |name, pause, wake, run: Run| Job { name, pause, wake, run };
        vec![
            job("expiry", part_of(settings.transaction_ttl, 10), None, |vault| vault.expire().boxed()),
            job("doubts", part_of(settings.transaction_ttl, 3), None, |vault| vault.settle_doubts().boxed()),
            job("removals", 2 * second, files_removed, |vault| vault.follow_removals().boxed()),
            job(
                "trash",
                part_of(settings.trash_ttl.max(4 * second), 3600),
                Some(self.custody.purge_due.clone()),
                |vault| vault.purge_trash().boxed(),
            ),
            job("replication", second / 2, Some(self.replication.work_queued.clone()), |vault| {
                vault.replicate().boxed()
            }),
            job("moves", second, None, |vault| vault.complete_moves().boxed()),
            job("healing", 5 * second, Some(self.replication.damage_found.clone()), |vault| vault.heal().boxed()),
            job("scrub", part_of(settings.scrub_interval, 60), None, |vault| vault.scrub_if_due().boxed()),
        ]
    }

    pub fn start_jobs(self: &Arc<Self>, files_removed: Option<Arc<Notify>>) {
        for job in self.all_jobs(files_removed) {
            self.spawn_job(self.clone().repeat_job(job));
        }
    }

    async fn repeat_job(self: Arc<Self>, job: Job) {
        let wake = job.wake.unwrap_or_default();
        loop {
            let error = (job.run)(self.clone()).await.err().map(|error| error.message);
            let status = JobStatus { finished_unix: self.environment.now_unix(), error: error.clone() };
            let before = self.jobs.statuses.lock().insert(job.name.into(), status).and_then(|status| status.error);
            // An outage is one line, not one for each try.
            if let Some(error) = error.filter(|error| before.as_ref() != Some(error)) {
                tracing::warn!(job = job.name, error, "a background job failed, and will try again");
            }
            tokio::time::sleep(MIN_PAUSE).await;
            _ = tokio::time::timeout(job.pause, wake.notified()).await;
        }
    }

    /// The work is dropped at a stop, so each of its steps must be as safe to leave as in a crash.
    pub(super) fn spawn_job(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn(self.jobs.stopping.clone().run_until_cancelled_owned(work).map(drop));
    }

    pub fn stop_jobs(&self) {
        self.jobs.stopping.cancel();
    }

    pub(super) async fn schedule_scrub(&self, at_once: bool) -> Result<()> {
        match self.journal.get(records::SCRUB.into()).await? {
            known if at_once => {
                self.record_scrub(ScrubRecord { counted_from_unix: 0, ..known.unwrap_or_default() }).await
            }
            Some(record) => {
                *self.jobs.scrub.lock() = record;
                Ok(())
            }
            None => {
                let counted_from_unix = self.environment.now_unix();
                self.record_scrub(ScrubRecord { counted_from_unix, ..ScrubRecord::default() }).await
            }
        }
    }

    async fn record_scrub(&self, record: ScrubRecord) -> Result<()> {
        *self.jobs.scrub.lock() = record.clone();
        Ok(self.journal.write(Batch::default().put(records::SCRUB.into(), &record), Survives::Kill).await?)
    }

    async fn scrub_if_due(self: Arc<Self>) -> Result<()> {
        let (interval, since) = (self.settings.scrub_interval, self.jobs.scrub.lock().counted_from_unix);
        // A time in the future was taken from a wrong clock, and must not put the scrub off until then.
        if interval.is_zero() || self.environment.now_unix().abs_diff(since) < interval.as_secs() {
            return Ok(());
        }
        let options = CheckOptions { deep: true, ..CheckOptions::default() };
        let report = self.check_paced(&options, Some(&Pace::new(self.settings.scrub_bytes_per_second))).await?;
        for finding in report.findings.iter().filter(|finding| finding.kind.is_loss()) {
            tracing::error!(file = %finding.id, kind = ?finding.kind, detail = finding.detail, "the scrub found a loss");
        }
        let now = self.environment.now_unix();
        let (files, bytes, problems) = (report.files, report.bytes, report.losses());
        self.record_scrub(ScrubRecord { counted_from_unix: now, finished_unix: Some(now), files, bytes, problems })
            .await
    }
}
