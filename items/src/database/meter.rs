//! When a job has to stop. A job is one run of a request's work on one connection.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use super::writer_queue::WriterQueue;
use crate::error::{ItemError, Result};
use crate::item::Seq;

/// The clocks are read, and the queue looked at, no more often than this.
const LOOK_EVERY: Duration = Duration::from_millis(1);
/// A commit may take this much CPU time for each File that it creates, whoever waits. Otherwise the largest one that
/// `--max-files` allows might never get through on a busy server.
const TIME_FOR_A_FILE: Duration = Duration::from_micros(150);

/// Returns the CPU time of this thread. Unlike the wall clock's, it does not pass while the machine is busy with other
/// work.
pub fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// The time that one request may still spend, over all of its jobs and its waits for them. Its clones share that.
#[derive(Debug, Clone)]
pub struct TimeBudget(Arc<Mutex<Duration>>);

impl TimeBudget {
    /// Makes a budget of `time`.
    pub fn new(time: Duration) -> Self {
        Self(Arc::new(Mutex::new(time)))
    }

    /// Returns the time that has not been spent.
    pub fn left(&self) -> Duration {
        *self.0.lock()
    }

    /// Takes `time` off the budget, down to zero.
    pub fn spend(&self, time: Duration) {
        let mut left = self.0.lock();
        *left = left.saturating_sub(time);
    }
}

/// The kind of a job, which says what ends it early besides its request's time.
#[derive(Clone)]
pub enum Pace {
    /// A job that is stopped, to be run again as a long one, once it has taken this much CPU time.
    Quick(Duration),
    /// A read that holds up no one, and so may run on.
    LongRead,
    /// A change that gives way once another user's has waited too long.
    LongWrite { user: Seq, queue: Arc<WriterQueue> },
}

impl Pace {
    /// Whether the job is being tried among the quick ones.
    pub fn is_quick(&self) -> bool {
        matches!(self, Self::Quick(_))
    }
}

/// Watches the time of one job, and says when the job has to stop.
pub struct Meter {
    pace: Pace,
    /// What the request had left when the job started.
    time_allowed: Duration,
    started: Instant,
    cpu_at_start: Duration,
    next_look: Instant,
    /// The CPU time for which a long change need not give way.
    guaranteed_cpu: Duration,
    /// The end of `--query-timeout`, while a query runs.
    query_deadline: Option<Instant>,
    /// Why the job was stopped. Once it has been, it stays so.
    stopped: Option<ItemError>,
}

impl Meter {
    /// Starts to measure a job that runs on this thread.
    pub fn start(pace: Pace, time_allowed: Duration) -> Self {
        let started = Instant::now();
        Self {
            pace,
            time_allowed,
            started,
            cpu_at_start: cpu_time(),
            next_look: started + LOOK_EVERY,
            guaranteed_cpu: Duration::ZERO,
            query_deadline: None,
            stopped: None,
        }
    }

    /// Whether the job is a quick one. A quick change shares its SQLite transaction with others.
    pub fn is_quick(&self) -> bool {
        self.pace.is_quick()
    }

    /// Gives the job the time that one more new File takes.
    pub fn note_new_file(&mut self) {
        self.guaranteed_cpu += TIME_FOR_A_FILE;
    }

    /// Sets when the running query has to end, or with none, that no query is running.
    pub fn set_query_deadline(&mut self, deadline: Option<Instant>) {
        self.query_deadline = deadline;
    }

    /// Fails once the job has to stop.
    pub fn check(&mut self) -> Result<()> {
        let now = Instant::now();
        if self.stopped.is_none() && now >= self.next_look {
            self.next_look = now + LOOK_EVERY;
            self.stopped = self.reason_to_stop(now);
        }
        match &self.stopped {
            Some(reason) => Err(reason.clone()),
            None => Ok(()),
        }
    }

    /// Takes the job's time off its request's budget. Returns why the job was stopped, if it was.
    pub fn settle(self, budget: &TimeBudget) -> Option<ItemError> {
        budget.spend(self.started.elapsed());
        self.stopped
    }

    fn reason_to_stop(&self, now: Instant) -> Option<ItemError> {
        let running = now - self.started;
        if let Pace::Quick(cpu_allowed) = self.pace
            && self.cpu_used() > cpu_allowed
        {
            return Some(ItemError::NotQuick);
        }
        if self.query_deadline.is_some_and(|deadline| now > deadline) {
            return Some(ItemError::TooSlow);
        }
        if running > self.time_allowed {
            return Some(out_of_time());
        }
        if let Pace::LongWrite { user, queue } = &self.pace
            && queue.is_held_up_by(*user, running)
            && self.cpu_used() > self.guaranteed_cpu
        {
            return Some(kept_others_waiting());
        }
        None
    }

    fn cpu_used(&self) -> Duration {
        cpu_time().saturating_sub(self.cpu_at_start)
    }
}

/// Returns the error for a request that has used up its [`TimeBudget`].
pub fn out_of_time() -> ItemError {
    ItemError::TooLarge("the request needs more work than --max-request-time allows; split it into smaller ones".into())
}

fn kept_others_waiting() -> ItemError {
    let why = "this change kept other users waiting for --max-write-wait, and was undone; split it into smaller \
               ones, or send it again when the server is quiet";
    ItemError::Busy(why.into())
}
