//! Group commit: jobs that arrive while a thread is busy are run together, so that they share one sync.

use std::path::Path;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::threads::runs_inline;
use crate::{Error, IoContext, Result};

/// The length of the queue, and so also the size of the largest group.
const MAX_WAITING_JOBS: usize = 1024;

/// Runs a group of jobs, and returns one outcome for each, in order.
type RunGroup<Job, Outcome> = Box<dyn FnMut(Vec<Job>) -> Vec<Outcome> + Send>;

/// A job, and where its outcome goes.
struct Queued<Job, Outcome> {
    job: Job,
    reply: oneshot::Sender<Outcome>,
}

/// A thread that takes every waiting job at once, so that they share one sync.
pub struct GroupCommit<Job, Outcome> {
    worker: Worker<Job, Outcome>,
}

enum Worker<Job, Outcome> {
    Thread {
        queue: mpsc::Sender<Queued<Job, Outcome>>,
        thread: JoinHandle<()>,
    },
    /// In a simulation, each job is run at once and alone, on its caller's thread.
    Inline(Mutex<RunGroup<Job, Outcome>>),
    /// The [`GroupCommit`] is being dropped.
    Stopped,
}

impl<Job: Send + 'static, Outcome: Send + 'static> GroupCommit<Job, Outcome> {
    /// Starts a thread of this name that passes each group of jobs to `run`, which must return one outcome for each
    /// job, in order.
    pub fn spawn(name: &str, run: impl FnMut(Vec<Job>) -> Vec<Outcome> + Send + 'static) -> Result<Self> {
        let run: RunGroup<Job, Outcome> = Box::new(run);
        if runs_inline() {
            return Ok(Self { worker: Worker::Inline(Mutex::new(run)) });
        }
        let (queue, waiting) = mpsc::channel(MAX_WAITING_JOBS);
        let thread = start_thread(name, Box::new(move || run_until_closed(waiting, run)))?;
        Ok(Self { worker: Worker::Thread { queue, thread } })
    }

    /// Queues the job, and returns what waits for its outcome. Once queued, it runs even if nobody waits.
    pub async fn enqueue(&self, job: Job) -> Result<oneshot::Receiver<Outcome>> {
        let (reply, receiver) = oneshot::channel();
        match &self.worker {
            Worker::Thread { queue, .. } => queue.send(Queued { job, reply }).await.map_err(|_| Error::Stopped)?,
            Worker::Inline(run) => {
                let mut run = run.lock();
                let outcome = run(vec![job]).pop().ok_or(Error::Stopped)?;
                _ = reply.send(outcome);
            }
            Worker::Stopped => return Err(Error::Stopped),
        }
        Ok(receiver)
    }

    /// Queues the job, and waits for its outcome.
    pub async fn submit(&self, job: Job) -> Result<Outcome> {
        let receiver = self.enqueue(job).await?;
        receiver.await.map_err(|_| Error::Stopped)
    }
}

impl<Job, Outcome> Drop for GroupCommit<Job, Outcome> {
    /// Waits for the queued jobs, so that the thread's files and locks are free afterwards.
    fn drop(&mut self) {
        let Worker::Thread { queue, thread } = std::mem::replace(&mut self.worker, Worker::Stopped) else { return };
        drop(queue);
        // A job may have held the last reference, and a thread cannot wait for itself.
        if thread.thread().id() != std::thread::current().id() {
            _ = thread.join();
        }
    }
}

/// Takes a boxed closure, so that the code that starts a thread is compiled only once.
fn start_thread(name: &str, work: Box<dyn FnOnce() + Send>) -> Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(work).doing("start the thread", Path::new(name))
}

/// The thread's loop. It ends when the queue is closed and empty.
fn run_until_closed<Job, Outcome>(mut waiting: mpsc::Receiver<Queued<Job, Outcome>>, mut run: RunGroup<Job, Outcome>) {
    let mut group = Vec::new();
    while waiting.blocking_recv_many(&mut group, MAX_WAITING_JOBS) > 0 {
        let (jobs, replies): (Vec<_>, Vec<_>) = group.drain(..).map(|queued| (queued.job, queued.reply)).unzip();
        let outcomes = run(jobs);
        for (outcome, reply) in outcomes.into_iter().zip(replies) {
            // The caller may have stopped waiting.
            _ = reply.send(outcome);
        }
    }
}
