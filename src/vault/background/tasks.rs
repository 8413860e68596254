//! Starting tasks in a way that a clean stop can wait for.

use chunkvault_base::environment::Environment;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use crate::vault::error::{Result, stopping};

/// Starts the vault's tasks, and keeps count of them. Its clones share the count.
#[derive(Clone)]
pub struct Tasks {
    environment: Environment,
    tracker: TaskTracker,
    stop: CancellationToken,
}

impl Tasks {
    pub fn new(environment: Environment) -> Self {
        Self { environment, tracker: TaskTracker::new(), stop: CancellationToken::new() }
    }

    /// Starts work that a clean stop waits for.
    pub fn spawn(&self, work: BoxFuture<'static, ()>) {
        (self.environment.spawner)(self.tracker.track_future(work).boxed());
    }

    /// Starts work that is dropped at a stop, so each of its steps must be as safe to leave as in a crash.
    pub fn spawn_until_stop(&self, work: BoxFuture<'static, ()>) {
        let stop = self.stop.clone();
        self.spawn(Box::pin(async move {
            stop.run_until_cancelled(work).await;
        }));
    }

    /// Runs `work` in the caller's own task, and drops it at a stop.
    pub async fn run_until_stop(&self, work: impl Future<Output = ()>) {
        self.stop.run_until_cancelled(work).await;
    }

    /// Runs `work` to its end, even if the caller stops waiting because its client has hung up.
    pub async fn run_to_end<T: Send + 'static>(&self, work: BoxFuture<'static, Result<T>>) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        let work_and_report = async move {
            // Nobody may be listening any more, which is what this function is for.
            _ = sender.send(work.await);
        };
        self.spawn(work_and_report.in_current_span().boxed());
        receiver.await.map_err(|_| stopping())?
    }

    /// Drops the work that was started with [`Self::spawn_until_stop`].
    pub fn stop_background_work(&self) {
        self.stop.cancel();
    }

    /// Whether the server has begun to stop.
    pub fn is_stopping(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Returns once every task has ended.
    pub async fn wait_for_all(&self) {
        self.tracker.close();
        self.tracker.wait().await;
    }
}
