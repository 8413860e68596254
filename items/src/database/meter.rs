//! When a job has to stop. A job is one run of a request's work on one connection.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use super::dialect::Dialect;
use super::writer_queue::WriterQueue;
use crate::error::{ItemError, Result};
use crate::item::Seq;

/// The clocks are read, and the queue looked at, no more often than this.
const LOOK_EVERY: Duration = Duration::from_millis(1);
/// A commit may take this much CPU time for each File that it creates, whoever waits. Otherwise the largest one that
/// `--max-files` allows might never get through on a busy server.
pub const TIME_FOR_A_FILE: Duration = Duration::from_micros(150);

/// A job's wait for PostgreSQL is divided by this, and then counts as its CPU time. Most of an ordinary job's wait is the
/// network's, and a busy machine's, so only a far longer one shows that the job is costly.
const WAIT_FOR_EACH_CPU_TIME: u32 = 10;

/// Returns the same kind of time as [`TIME_FOR_A_FILE`], for each change to a file or a folder at a path.
pub fn time_for_an_entry(dialect: Dialect) -> Duration {
    match dialect {
        Dialect::Sqlite => Duration::from_micros(300),
        // It takes some twenty round trips, which may be a millisecond long.
        Dialect::Postgres => Duration::from_millis(4),
    }
}

/// Returns how much of `--query-timeout` a query has used up that has `run_for` this long.
///
/// A lookup by key uses none, or a large commit or reply would run out of time. It is recognised by being short. On
/// PostgreSQL that has to allow for the way there and back.
pub fn counted_query_time(dialect: Dialect, run_for: Duration) -> Duration {
    let longest_lookup = match dialect {
        Dialect::Sqlite => Duration::from_millis(1),
        Dialect::Postgres => Duration::from_millis(10),
    };
    if run_for > longest_lookup { run_for } else { Duration::ZERO }
}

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

    /// Fails if all of it has been spent.
    pub fn require_some(&self) -> Result<()> {
        if self.left().is_zero() {
            return Err(ItemError::OutOfTime);
        }
        Ok(())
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

/// The meter of whichever job runs on a connection. Its clones share that. Between two jobs nothing is stopped.
#[derive(Clone, Default)]
pub struct Watch(Arc<Mutex<Option<Meter>>>);

impl Watch {
    /// Starts to measure a job that runs on this thread.
    pub fn start(&self, pace: Pace, time_allowed: Duration) {
        *self.0.lock() = Some(Meter::start(pace, time_allowed));
    }

    /// Takes the job's time off its request's budget. Returns why the job was stopped, if it was.
    pub fn stop(&self, budget: &TimeBudget) -> Option<ItemError> {
        let meter = self.0.lock().take()?;
        budget.spend(meter.started.elapsed());
        meter.stopped
    }

    /// Fails once the job has to stop.
    pub fn check(&self) -> Result<()> {
        self.0.lock().as_mut().map_or(Ok(()), Meter::check)
    }

    /// Whether the job is a quick one. A quick change shares its transaction with others.
    pub fn is_quick(&self) -> bool {
        self.0.lock().as_ref().is_some_and(|meter| meter.pace.is_quick())
    }

    /// Gives the job more CPU time for which it need not give way.
    pub fn guarantee(&self, time: Duration) {
        self.update(|meter| meter.guaranteed_cpu += time);
    }

    /// Counts a time for which the job has waited for PostgreSQL.
    pub fn note_wait(&self, time: Duration) {
        self.update(|meter| meter.waited += time);
    }

    /// Sets when the running query has to end, or with none, that no query is running.
    pub fn set_query_deadline(&self, deadline: Option<Instant>) {
        self.update(|meter| meter.query_deadline = deadline);
    }

    fn update(&self, change: impl FnOnce(&mut Meter)) {
        if let Some(meter) = &mut *self.0.lock() {
            change(meter);
        }
    }
}

/// Watches the time of one job, and says when the job has to stop.
struct Meter {
    pace: Pace,
    /// What the request had left when the job started.
    time_allowed: Duration,
    started: Instant,
    cpu_at_start: Duration,
    /// How long it has waited for PostgreSQL.
    waited: Duration,
    next_look: Instant,
    /// The CPU time for which a long change need not give way.
    guaranteed_cpu: Duration,
    /// The end of `--query-timeout`, while a query runs.
    query_deadline: Option<Instant>,
    /// Why the job was stopped. Once it has been, it stays so.
    stopped: Option<ItemError>,
}

impl Meter {
    fn start(pace: Pace, time_allowed: Duration) -> Self {
        let started = Instant::now();
        Self {
            pace,
            time_allowed,
            started,
            cpu_at_start: cpu_time(),
            waited: Duration::ZERO,
            next_look: started + LOOK_EVERY,
            guaranteed_cpu: Duration::ZERO,
            query_deadline: None,
            stopped: None,
        }
    }

    fn check(&mut self) -> Result<()> {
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
            return Some(ItemError::OutOfTime);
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
        cpu_time().saturating_sub(self.cpu_at_start) + self.waited / WAIT_FOR_EACH_CPU_TIME
    }
}

fn kept_others_waiting() -> ItemError {
    let why = "this change kept other users waiting for --max-write-wait, and was undone; split it into smaller \
               ones, or send it again when the server is quiet";
    ItemError::Busy(why.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Meters a change of 1,000 paths on PostgreSQL, for which another user has waited too long. The waits for the database
    /// are only reported, so the machine's speed plays no part.
    fn change_paths_while_a_user_waits(round_trip: Duration) -> Result<()> {
        let queue = Arc::new(WriterQueue::new(Duration::ZERO));
        let _other_user = queue.quick.join(2);
        let watch = Watch::default();
        watch.start(Pace::LongWrite { user: 1, queue }, Duration::MAX);

        for _ in 0..1000 {
            watch.guarantee(time_for_an_entry(Dialect::Postgres));
            watch.note_wait(20 * round_trip);
        }
        std::thread::sleep(LOOK_EVERY);
        watch.check()
    }

    #[test]
    fn a_change_of_many_paths_gives_way_only_if_postgres_is_far_slower_than_usual() {
        change_paths_while_a_user_waits(Duration::from_millis(1)).unwrap();
        let stopped = change_paths_while_a_user_waits(Duration::from_millis(3));
        assert!(matches!(stopped, Err(ItemError::Busy(_))), "{stopped:?}");
    }

    #[test]
    fn the_way_to_postgres_and_back_does_not_count_as_a_querys_time() {
        let counted_ms =
            |dialect, run_for_ms| counted_query_time(dialect, Duration::from_millis(run_for_ms)).as_millis();
        assert_eq!([1, 3, 50].map(|run_for_ms| counted_ms(Dialect::Sqlite, run_for_ms)), [0, 3, 50]);
        assert_eq!([1, 3, 50].map(|run_for_ms| counted_ms(Dialect::Postgres, run_for_ms)), [0, 0, 50]);
    }
}
