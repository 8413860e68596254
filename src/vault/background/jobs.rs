//! Work that runs again and again, all of one shape: a name, a pause between runs, a status, and a prompt stop.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::environment::Environment;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::tasks::Tasks;
use crate::vault::error::Result;

/// A job that is woken again and again still leaves the machine to the requests.
const MIN_PAUSE: Duration = Duration::from_millis(50);

/// How a job's last run has ended.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct JobStatus {
    pub finished_unix: u64,
    pub error: Option<String>,
}

/// What ends a job's pause early.
pub enum Wake {
    Never,
    By(Arc<Notify>),
    /// The item server's word of a deletion, if it runs in this process.
    ByDeletions,
}

/// One kind of background work.
pub struct Job {
    /// Its name in `status` and in the log.
    pub name: &'static str,
    pause: Duration,
    wake: Wake,
    start_run: Box<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>,
}

impl Job {
    /// A job that calls `run` on one component.
    pub fn new<Component, Run>(
        name: &'static str,
        component: &Arc<Component>,
        run: fn(Arc<Component>) -> Run,
        pause: Duration,
        wake: Wake,
    ) -> Self
    where
        Component: Send + Sync + 'static,
        Run: Future<Output = Result<()>> + Send + 'static,
    {
        let component = component.clone();
        Self { name, pause, wake, start_run: Box::new(move || run(component.clone()).boxed()) }
    }

    /// Does the job's work once.
    pub async fn run(&self) -> Result<()> {
        (self.start_run)().await
    }
}

/// Runs the vault's jobs, and keeps their statuses.
pub struct Jobs {
    pub(in crate::vault) list: Vec<Arc<Job>>,
    statuses: Mutex<BTreeMap<String, JobStatus>>,
    tasks: Tasks,
    environment: Environment,
}

impl Jobs {
    pub(in crate::vault) fn new(list: Vec<Job>, tasks: &Tasks, environment: &Environment) -> Arc<Self> {
        Arc::new(Self {
            list: list.into_iter().map(Arc::new).collect(),
            statuses: Mutex::default(),
            tasks: tasks.clone(),
            environment: environment.clone(),
        })
    }

    /// Starts every job. An offline command never does. `deletions` is the built-in item server's, if it runs here.
    pub fn start(self: &Arc<Self>, deletions: Option<Arc<Notify>>) {
        for job in &self.list {
            let wake = match &job.wake {
                Wake::Never => None,
                Wake::By(notify) => Some(notify.clone()),
                Wake::ByDeletions => deletions.clone(),
            };
            self.tasks.spawn_until_stop(Box::pin(self.clone().repeat(job.clone(), wake.unwrap_or_default())));
        }
    }

    /// How the last run of each job has ended, by the job's name.
    pub(in crate::vault) fn statuses(&self) -> BTreeMap<String, JobStatus> {
        self.statuses.lock().clone()
    }

    async fn repeat(self: Arc<Self>, job: Arc<Job>, wake: Arc<Notify>) {
        loop {
            let outcome = job.run().await;
            self.record(job.name, outcome);
            tokio::time::sleep(MIN_PAUSE).await;
            _ = tokio::time::timeout(job.pause, wake.notified()).await;
        }
    }

    fn record(&self, job: &str, outcome: Result<()>) {
        let error = outcome.err().map(|error| error.message);
        let status = JobStatus { finished_unix: self.environment.now_unix(), error: error.clone() };
        let before = self.statuses.lock().insert(job.into(), status).unwrap_or_default();
        // An outage is one line in the log, not one for each try.
        if error != before.error
            && let Some(error) = error
        {
            tracing::warn!(job, error, "a background job failed, and will try again");
        }
    }
}
