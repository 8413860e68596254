//! A job, its limits, and the two lanes in which it waits for its turn.

use std::time::{Duration, Instant};

use crate::database::connection::Connection;
use crate::database::meter::Pace;
use crate::database::transaction::{Requester, Transaction};
use crate::error::{ItemError, Result};
use crate::item::Seq;
use crate::turns::{Turn, Turns};

/// A request with more than this is not tried among the quick ones, since parsing it cannot be interrupted.
const LONG_BODY_BYTES: usize = 1 << 20;

/// How long the jobs of the item database may take.
#[derive(Debug, Clone, Copy)]
pub struct TimeLimits {
    /// The CPU time of a quick job.
    pub quick: Duration,
    /// The time of all queries of one job: `--query-timeout`.
    pub query: Duration,
    /// The time of all jobs of one request, with their waits: `--max-request-time`.
    pub request: Duration,
    /// How long a change may keep another user's waiting: `--max-write-wait`.
    pub write_wait: Duration,
}

impl TimeLimits {
    /// The CPU time of a quick job on a server.
    pub const USUAL_QUICK: Duration = Duration::from_millis(25);

    /// Sets every limit to the same time, for a database that no one else uses.
    pub fn all(time: Duration) -> Self {
        Self { quick: time, query: time, request: time, write_wait: time }
    }
}

/// What a job does with the database.
pub type Work<T> = Box<dyn Fn(&Transaction<'_>) -> Result<T> + Send + Sync>;

/// A request's work on the database, which may be run more than once.
pub struct Job<T> {
    pub requester: Requester,
    work: Work<T>,
}

impl<T> Job<T> {
    /// Makes a job that has not run yet.
    pub fn new(requester: Requester, work: Work<T>) -> Self {
        Self { requester, work }
    }

    /// Returns the lane in which the job is tried first.
    pub fn first_lane(&self) -> Lane {
        if self.requester.body_bytes > LONG_BODY_BYTES { Lane::Long } else { Lane::Quick }
    }

    /// Runs the work once, under a meter, inside the transaction that is open on the connection.
    pub fn run(&self, connection: &Connection, pace: Pace) -> Result<T> {
        connection.metered(pace, &self.requester.time, || {
            let transaction = Transaction::new(connection, &self.requester);
            (self.work)(&transaction)
        })
    }
}

/// Among which jobs a job waits and runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Quick,
    Long,
}

/// The places of both lanes, shared out by user. The readers have one set, and the writer has another.
pub struct Lanes {
    pub quick: Turns<Seq>,
    pub long: Turns<Seq>,
}

impl Lanes {
    /// Waits for a place in a lane, and takes the wait off the request's time.
    pub async fn wait_for_turn(&self, lane: Lane, requester: &Requester) -> Result<Turn> {
        let turns = match lane {
            Lane::Quick => &self.quick,
            Lane::Long => &self.long,
        };
        let started = Instant::now();
        let turn = turns.take(requester.reader.user, requester.time.left()).await;
        requester.time.spend(started.elapsed());

        turn.ok_or(ItemError::WaitedTooLong)
    }
}
