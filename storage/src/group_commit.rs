use std::path::Path;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::threads::runs_inline;
use crate::{Error, IoContext, Result};

const MAX_WAITING_JOBS: usize = 1024;

type Run<Job, Outcome> = Box<dyn FnMut(Vec<Job>) -> Vec<Outcome> + Send>;

/// A thread that takes every waiting job at once, so that they share one sync.
pub struct GroupCommit<Job, Outcome> {
    queue: Option<mpsc::Sender<(Job, oneshot::Sender<Outcome>)>>,
    thread: Option<JoinHandle<()>>,
    /// Stands in for the queue and the thread in a simulation.
    inline: Option<Mutex<Run<Job, Outcome>>>,
}

impl<Job: Send + 'static, Outcome: Send + 'static> GroupCommit<Job, Outcome> {
    /// `run` returns one outcome for each job, in order.
    pub fn spawn(name: &str, mut run: impl FnMut(Vec<Job>) -> Vec<Outcome> + Send + 'static) -> Result<Self> {
        if runs_inline() {
            return Ok(Self { queue: None, thread: None, inline: Some(Mutex::new(Box::new(run))) });
        }
        let (queue, mut waiting) = mpsc::channel::<(Job, oneshot::Sender<Outcome>)>(MAX_WAITING_JOBS);
        let work = move || {
            let mut taken = Vec::new();
            while waiting.blocking_recv_many(&mut taken, MAX_WAITING_JOBS) > 0 {
                let (jobs, replies): (Vec<_>, Vec<_>) = taken.drain(..).unzip();
                for (outcome, reply) in run(jobs).into_iter().zip(replies) {
                    _ = reply.send(outcome);
                }
            }
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(work);
        Ok(Self { queue: Some(queue), thread: Some(thread.doing("start the thread", Path::new(name))?), inline: None })
    }

    /// Queues the job, and returns what waits for its outcome. Once queued, it runs even if nobody waits.
    pub async fn enqueue(&self, job: Job) -> Result<oneshot::Receiver<Outcome>> {
        let (reply, outcome) = oneshot::channel();
        if let Some(run) = &self.inline {
            _ = reply.send(run.lock()(vec![job]).pop().ok_or(Error::Stopped)?);
            return Ok(outcome);
        }
        self.queue.as_ref().ok_or(Error::Stopped)?.send((job, reply)).await.map_err(|_| Error::Stopped)?;
        Ok(outcome)
    }

    pub async fn submit(&self, job: Job) -> Result<Outcome> {
        self.enqueue(job).await?.await.map_err(|_| Error::Stopped)
    }
}

impl<Job, Outcome> Drop for GroupCommit<Job, Outcome> {
    /// Waits for the queued jobs, so that the thread's files and locks are free afterwards.
    fn drop(&mut self) {
        self.queue = None;
        if let Some(thread) = self.thread.take().filter(|thread| thread.thread().id() != std::thread::current().id()) {
            _ = thread.join();
        }
    }
}
