//! When a job has to stop. A job is one run of a request's work on one connection.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use crate::error::{ItemError, Result};
use crate::model::Seq;

/// The clocks are read, and the queue looked at, no more often than this.
const LOOK_EVERY: Duration = Duration::from_millis(1);
/// A commit may take this much CPU time for each File that it creates, whoever waits. Otherwise the largest one that
/// `--max-files` allows might never get through on a busy server.
const TIME_FOR_A_FILE: Duration = Duration::from_micros(150);

/// A long change waits this many times `--max-write-wait` for another. With less, two of them would undo each other.
const PATIENCE_OF_A_LONG_CHANGE: u32 = 5;

/// The CPU time of this thread. Unlike the wall clock's, it does not pass while the machine is busy with other work.
pub fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// What one request may still spend, over all of its jobs and its waits for them.
#[derive(Debug, Clone)]
pub struct TimeBudget(Arc<Mutex<Duration>>);

impl TimeBudget {
    pub fn new(time: Duration) -> Self {
        Self(Arc::new(Mutex::new(time)))
    }

    pub fn left(&self) -> Duration {
        *self.0.lock()
    }

    pub fn spend(&self, time: Duration) {
        let mut left = self.0.lock();
        *left = left.saturating_sub(time);
    }
}

/// The users' changes of one kind that wait for the writer, oldest first.
#[derive(Default)]
pub struct WaitingChanges(Mutex<BTreeMap<u64, (Seq, Instant)>>);

/// A place among the [`WaitingChanges`], left on drop.
pub struct Waiting {
    all: Arc<WaitingChanges>,
    number: u64,
}

impl WaitingChanges {
    pub fn join(self: &Arc<Self>, user: Seq) -> Waiting {
        let mut waiting = self.0.lock();
        let number = waiting.last_key_value().map_or(0, |(last, _)| last + 1);
        waiting.insert(number, (user, Instant::now()));
        Waiting { all: self.clone(), number }
    }

    fn longest_wait_of_others(&self, user: Seq) -> Duration {
        let waiting = self.0.lock();
        let oldest = waiting.values().find(|(other, _)| *other != user);
        oldest.map_or(Duration::ZERO, |(_, since)| since.elapsed())
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.number);
    }
}

/// Who waits for the writer, and for how long they may have to.
pub struct WriterQueue {
    pub quick: Arc<WaitingChanges>,
    pub long: Arc<WaitingChanges>,
    pub max_wait: Duration,
}

impl WriterQueue {
    /// Whether this user's long change, which has run for so long, has to give way.
    fn is_held_up_by(&self, user: Seq, running: Duration) -> bool {
        // Another long change may have waited for others before this one began.
        let long_wait = self.long.longest_wait_of_others(user).min(running);
        self.quick.longest_wait_of_others(user) > self.max_wait || long_wait / PATIENCE_OF_A_LONG_CHANGE > self.max_wait
    }
}

/// What ends a job early, besides its request's time.
#[derive(Clone)]
pub enum Pace {
    /// Every job is first tried among the quick ones. One that takes more CPU time than this is run again as a long one.
    Quick(Duration),
    LongRead,
    /// It gives way once another user's change has waited too long.
    LongWrite {
        user: Seq,
        queue: Arc<WriterQueue>,
    },
}

pub struct Meter {
    pace: Pace,
    time_left: Duration,
    started: Instant,
    cpu_at_start: Duration,
    next_look: Instant,
    earned: Duration,
    /// The end of `--query-timeout`, while a query runs.
    pub query_deadline: Option<Instant>,
    /// Once a job has been stopped, it stays so.
    stopped: Option<ItemError>,
}

impl Meter {
    pub fn start(pace: Pace, time_left: Duration) -> Self {
        let started = Instant::now();
        Self {
            pace,
            time_left,
            started,
            cpu_at_start: cpu_time(),
            next_look: started + LOOK_EVERY,
            earned: Duration::ZERO,
            query_deadline: None,
            stopped: None,
        }
    }

    /// A quick change shares its SQLite transaction with others.
    pub fn is_quick(&self) -> bool {
        matches!(self.pace, Pace::Quick(_))
    }

    pub fn note_new_file(&mut self) {
        self.earned += TIME_FOR_A_FILE;
    }

    pub fn check(&mut self) -> Result<()> {
        let now = Instant::now();
        if self.stopped.is_none() && now >= self.next_look {
            self.next_look = now + LOOK_EVERY;
            self.stopped = self.reason_to_stop(now);
        }
        self.stopped.clone().map_or(Ok(()), Err)
    }

    fn reason_to_stop(&self, now: Instant) -> Option<ItemError> {
        let cpu_used = || cpu_time().saturating_sub(self.cpu_at_start);
        match &self.pace {
            Pace::Quick(allowed) if cpu_used() > *allowed => Some(ItemError::NotQuick),
            _ if self.query_deadline.is_some_and(|deadline| now > deadline) => Some(ItemError::TooSlow),
            _ if now - self.started > self.time_left => Some(out_of_time()),
            Pace::LongWrite { user, queue }
                if queue.is_held_up_by(*user, now - self.started) && cpu_used() > self.earned =>
            {
                Some(ItemError::Busy(
                    "this change kept other users waiting for --max-write-wait, and was undone; split it into smaller \
                     ones, or send it again when the server is quiet"
                        .into(),
                ))
            }
            _ => None,
        }
    }

    /// How long the job has run, and why it was stopped if it was.
    pub fn finish(self) -> (Duration, Option<ItemError>) {
        (self.started.elapsed(), self.stopped)
    }
}

pub fn out_of_time() -> ItemError {
    ItemError::TooLarge("the request needs more work than --max-request-time allows; split it into smaller ones".into())
}
