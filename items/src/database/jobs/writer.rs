//! The way of a change to the writer's thread, and of its outcome back to the request.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use chunkvault_storage::GroupCommit;
use tokio::sync::oneshot;

use super::job::{Job, Lane, Lanes, TimeLimits};
use super::writer_thread::{Change, WriterThread};
use crate::database::connection::Connection;
use crate::database::meter::Pace;
use crate::database::transaction::Requester;
use crate::database::writer_queue::{Waiting, WriterQueue};
use crate::error::{ItemError, Result};
use crate::item::Seq;
use crate::turns::{Turn, Turns};

const QUICK_CHANGES: usize = 1000;
const QUICK_CHANGES_A_USER: usize = 250;
const LONG_CHANGES: usize = 1;

/// What is done with a change's outcome, on the writer's thread, once the change is durable.
pub type OnceDurable<T> = Arc<dyn Fn(&T) + Send + Sync>;

/// How a change that did not fail has come back from the writer.
pub enum Attempt<T> {
    Durable(T),
    /// It was not run, since its user had had their share of the group. It has to be sent again.
    PutOff,
}

/// Runs the jobs that write, on the one connection of this process that may.
pub struct Writer {
    lanes: Lanes,
    queue: Arc<WriterQueue>,
    quick_cpu: Duration,
    thread: GroupCommit<Box<dyn Change>, ()>,
    sync_failure: Arc<OnceLock<String>>,
}

impl Writer {
    /// Starts the writer's thread.
    pub fn start(connection: Connection, limits: TimeLimits) -> chunkvault_storage::Result<Self> {
        let sync_failure = Arc::new(OnceLock::new());
        let queue = Arc::new(WriterQueue::new(limits.write_wait));
        let state = WriterThread {
            connection,
            queue: queue.clone(),
            share_of_a_group: 2 * limits.quick,
            sync_failure: sync_failure.clone(),
        };
        // Each change reports its own outcome, so the group has nothing to say.
        let thread = GroupCommit::spawn("items", move |changes: Vec<_>| {
            let count = changes.len();
            state.write(changes);
            vec![(); count]
        })?;

        let lanes = Lanes {
            quick: Turns::new(QUICK_CHANGES, QUICK_CHANGES_A_USER),
            long: Turns::new(LONG_CHANGES, LONG_CHANGES),
        };
        Ok(Self { lanes, queue, quick_cpu: limits.quick, thread, sync_failure })
    }

    /// Whether a sync has failed.
    pub fn has_failed(&self) -> bool {
        self.sync_failure.get().is_some()
    }

    /// Sends a job to the thread once, and waits for the end of its transaction.
    pub async fn run<T: Send + 'static>(
        &self,
        job: Arc<Job<T>>,
        lane: Lane,
        once_durable: OnceDurable<T>,
    ) -> Result<Attempt<T>> {
        // A long change counts as waiting from the start, and a quick one only once it has its turn. Before that it is
        // held up by its own user's others.
        let waiting_for_turn = match lane {
            Lane::Quick => None,
            Lane::Long => self.join_queue(lane, &job.requester),
        };
        let turn = self.lanes.wait_for_turn(lane, &job.requester).await?;
        drop(waiting_for_turn);

        let pace = match lane {
            Lane::Quick => Pace::Quick(self.quick_cpu),
            Lane::Long => Pace::LongWrite { user: job.requester.reader.user, queue: self.queue.clone() },
        };
        let waiting = self.join_queue(lane, &job.requester);
        let (sender, receiver) = oneshot::channel();
        let change = QueuedChange { job, pace, once_durable, waiting, outcome: None, sender, _turn: turn };

        drop(self.thread.enqueue(Box::new(change)).await?);
        receiver.await.map_err(|error| ItemError::Uncertain(error.to_string()))?
    }

    /// Makes a change's wait known to the long change that may be running. Upkeep can wait, and must not undo a
    /// user's work, so it stays out of the queue.
    fn join_queue(&self, lane: Lane, requester: &Requester) -> Option<Waiting> {
        if requester.is_upkeep {
            return None;
        }
        let waiting = match lane {
            Lane::Quick => &self.queue.quick,
            Lane::Long => &self.queue.long,
        };
        Some(waiting.join(requester.reader.user))
    }
}

/// A job that has been handed to the writer's thread.
struct QueuedChange<T> {
    job: Arc<Job<T>>,
    pace: Pace,
    once_durable: OnceDurable<T>,
    /// Its place in the queue, until it runs.
    waiting: Option<Waiting>,
    /// None until it has run.
    outcome: Option<Result<T>>,
    sender: oneshot::Sender<Result<Attempt<T>>>,
    _turn: Turn,
}

impl<T: Send> Change for QueuedChange<T> {
    fn user(&self) -> Seq {
        self.job.requester.reader.user
    }

    fn is_quick(&self) -> bool {
        self.pace.is_quick()
    }

    fn run(&mut self, connection: &Connection) -> bool {
        self.waiting = None;
        let outcome = self.job.run(connection, self.pace.clone());
        let has_succeeded = outcome.is_ok();
        self.outcome = Some(outcome);
        has_succeeded
    }

    fn forget_run(&mut self) {
        self.outcome = None;
    }

    fn report(self: Box<Self>, committed: Result<()>) {
        let attempt = match (committed, self.outcome) {
            (Err(error), _) | (Ok(()), Some(Err(error))) => Err(error),
            (Ok(()), None) => Ok(Attempt::PutOff),
            (Ok(()), Some(Ok(outcome))) => {
                (self.once_durable)(&outcome);
                Ok(Attempt::Durable(outcome))
            }
        };
        _ = self.sender.send(attempt);
    }
}
