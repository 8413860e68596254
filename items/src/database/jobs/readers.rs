//! The connections that only read. Each job has one to itself, on a blocking thread.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::cpu;
use chunkvault_storage::blocking;
use parking_lot::Mutex;

use super::Backend;
use super::job::{Job, Lane, Lanes, TimeLimits};
use crate::database::connection::Connection;
use crate::database::meter::Pace;
use crate::error::{ItemError, Result};
use crate::turns::Turns;

const QUICK_READS: usize = 4;
const QUICK_READS_A_USER: usize = 3;
const LONG_READS: usize = 3;
const LONG_READS_A_USER: usize = 2;

/// Runs the jobs that read, a few at a time.
pub struct Readers {
    lanes: Lanes,
    pool: Arc<Pool>,
    quick_cpu: Duration,
}

impl Readers {
    /// Makes the readers of a database. Connections are opened when they are first needed.
    pub fn new(backend: Backend, limits: TimeLimits) -> Self {
        let lanes = Lanes {
            quick: Turns::new(QUICK_READS, QUICK_READS_A_USER),
            long: Turns::new(LONG_READS, LONG_READS_A_USER),
        };
        let pool = Pool { backend, query_timeout: limits.query, idle: Mutex::default() };
        Self { lanes, pool: Arc::new(pool), quick_cpu: limits.quick }
    }

    /// Runs a job once. A long one runs on a thread of low priority.
    pub async fn run<T: Send + 'static>(&self, job: Arc<Job<T>>, lane: Lane) -> Result<T> {
        let turn = self.lanes.wait_for_turn(lane, &job.requester).await?;
        let pace = match lane {
            Lane::Quick => Pace::Quick(self.quick_cpu),
            Lane::Long => Pace::LongRead,
        };
        let pool = self.pool.clone();
        let read = move || {
            let _turn = turn;
            pool.read_snapshot(&job, pace)
        };

        let outcome = match lane {
            Lane::Quick => blocking(move || Ok(read())).await,
            Lane::Long => cpu::in_background(read).await.map_err(Into::into),
        };
        outcome.map_err(|error| ItemError::Database(error.to_string()))?
    }
}

/// The connections that no job is using. The lanes bound how many there can be.
struct Pool {
    backend: Backend,
    query_timeout: Duration,
    idle: Mutex<Vec<Connection>>,
}

impl Pool {
    /// Runs a job in a transaction of its own. Blocks.
    fn read_snapshot<T>(&self, job: &Job<T>, pace: Pace) -> Result<T> {
        let idle = self.idle.lock().pop();
        let connection = match idle {
            Some(connection) => connection,
            None => Connection::new(self.backend.reader()?, self.query_timeout),
        };

        connection.begin_reading()?;
        let outcome = job.run(&connection, pace);
        if connection.roll_back().is_ok() {
            self.idle.lock().push(connection);
        }
        outcome
    }
}
