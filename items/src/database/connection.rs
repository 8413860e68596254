//! One connection to either database, whose statements stop when the meter of its job says so.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::dialect::Dialect;
use super::meter::{Pace, TimeBudget, Watch, counted_query_time};
use super::postgres::PostgresConnection;
use super::sqlite::SqliteConnection;
use super::value::{Values, Visit};
use crate::error::{ItemError, Result};

/// What runs a connection's statements.
#[expect(clippy::large_enum_variant, reason = "there are only a few connections")]
pub enum Engine {
    Sqlite(SqliteConnection),
    Postgres(PostgresConnection),
}

/// Calls the method that both engines have under this name.
macro_rules! on_engine {
    ($connection:ident.$method:ident($($argument:expr),*)) => {
        match &$connection.engine {
            Engine::Sqlite(sqlite) => sqlite.$method($($argument),*),
            Engine::Postgres(postgres) => postgres.$method($($argument),*),
        }
    };
}

/// A connection that runs one job at a time, each under a meter.
pub struct Connection {
    pub engine: Engine,
    query_timeout: Duration,
    /// What the current job may still spend in [`Self::timed`].
    query_time_left: Cell<Duration>,
}

impl Connection {
    /// Makes a connection on which no job runs yet.
    pub fn new(engine: Engine, query_timeout: Duration) -> Self {
        Self { engine, query_timeout, query_time_left: Cell::default() }
    }

    /// Returns the dialect in which its statements have to be written.
    pub fn dialect(&self) -> Dialect {
        match self.engine {
            Engine::Sqlite(_) => Dialect::Sqlite,
            Engine::Postgres(_) => Dialect::Postgres,
        }
    }

    /// Returns its engine, if that is PostgreSQL.
    pub fn postgres(&self) -> Option<&PostgresConnection> {
        match &self.engine {
            Engine::Sqlite(_) => None,
            Engine::Postgres(postgres) => Some(postgres),
        }
    }

    /// Returns what watches the time of the current job.
    pub fn watch(&self) -> &Watch {
        match &self.engine {
            Engine::Sqlite(sqlite) => &sqlite.watch,
            Engine::Postgres(postgres) => &postgres.watch,
        }
    }

    /// Runs one job under a meter, and takes its time off the request's budget.
    pub fn metered<T>(&self, pace: Pace, time: &TimeBudget, job: impl FnOnce() -> Result<T>) -> Result<T> {
        time.require_some()?;
        self.query_time_left.set(self.query_timeout);
        self.watch().start(pace, time.left());

        let outcome = job();

        let reason_for_stop = self.watch().stop(time);
        // A job may have passed over the error, and what it has made of that must not count.
        if let Some(failure) = self.lost_transaction() {
            return Err(failure);
        }
        // SQLite says only that it was interrupted, and the meter knows why.
        outcome.map_err(|error| reason_for_stop.unwrap_or(error))
    }

    /// Returns the error with which the open transaction has ended. In PostgreSQL every failed statement ends it.
    pub fn lost_transaction(&self) -> Option<ItemError> {
        self.postgres()?.failure()
    }

    /// Runs `query`, and stops it when the job's queries together have taken `--query-timeout`.
    pub fn timed<T>(&self, query: impl FnOnce() -> Result<T>) -> Result<T> {
        let started = Instant::now();
        let allowed = self.query_time_left.get();
        if allowed.is_zero() {
            return Err(ItemError::TooSlow);
        }

        self.watch().set_query_deadline(started.checked_add(allowed));
        let outcome = query();
        self.watch().set_query_deadline(None);

        let spent = counted_query_time(self.dialect(), started.elapsed());
        self.query_time_left.set(allowed.saturating_sub(spent));
        outcome
    }
}

/// Statements.
impl Connection {
    /// Runs a statement that writes, and returns how many rows it has changed.
    pub fn execute(&self, statement: &str, values: Values<'_>) -> Result<usize> {
        self.watch().check()?;
        on_engine!(self.execute(statement, values))
    }

    /// Runs a statement that inserts at most one row. Returns that row's number, which is in the column `key`.
    pub fn insert(&self, statement: &str, key: &str, values: Values<'_>) -> Result<Option<i64>> {
        self.watch().check()?;
        match &self.engine {
            Engine::Sqlite(sqlite) => sqlite.insert(statement, values),
            Engine::Postgres(postgres) => postgres.insert(statement, key, values),
        }
    }

    /// Passes each row of a query to `visit`.
    pub fn each_row(&self, query: &str, values: Values<'_>, visit: Visit<'_>) -> Result<()> {
        self.watch().check()?;
        match &self.engine {
            Engine::Sqlite(sqlite) => sqlite.first_rows(query, values, usize::MAX, visit),
            Engine::Postgres(postgres) => postgres.each_row(query, values, visit),
        }
    }

    /// Passes the first rows of a sorted query to `visit`. It is meant for a large limit. Under a LIMIT, SQLite keeps the
    /// best rows in a tree, which is several times slower than sorting them all.
    pub fn first_rows(&self, query: &str, values: Values<'_>, limit: usize, visit: Visit<'_>) -> Result<()> {
        self.watch().check()?;
        match &self.engine {
            Engine::Sqlite(sqlite) => sqlite.first_rows(query, values, limit, visit),
            Engine::Postgres(postgres) => {
                let limit = limit.try_into().unwrap_or(i64::MAX);
                postgres.each_row(&format!("{query} LIMIT {limit}"), values, visit)
            }
        }
    }

    /// Runs `query` with a limit on the length of any one value that it holds in this process. Returns none if it meets
    /// a longer one.
    pub fn with_values_up_to<T>(&self, bytes: usize, query: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        let outcome = match &self.engine {
            Engine::Sqlite(sqlite) => sqlite.with_values_up_to(bytes, query),
            Engine::Postgres(_) => query(),
        };
        match outcome {
            Err(ItemError::ValueTooLarge) => Ok(None),
            other => other.map(Some),
        }
    }
}

/// Transactions.
impl Connection {
    /// Begins a transaction that reads one snapshot.
    pub fn begin_reading(&self) -> Result<()> {
        on_engine!(self.begin_reading())
    }

    /// Begins a transaction that writes. If it `excludes_others`, no other node writes until it has ended.
    pub fn begin_writing(&self, excludes_others: bool) -> Result<()> {
        match &self.engine {
            Engine::Sqlite(sqlite) => sqlite.begin_writing(),
            Engine::Postgres(postgres) => postgres.begin_writing(excludes_others),
        }
    }

    /// Begins one change of the transaction. One that `is_alone` can be undone only with all of that.
    pub fn begin_change(&self, is_alone: bool) -> Result<()> {
        on_engine!(self.begin_change(is_alone))
    }

    /// Ends that change, and undoes it unless it is kept.
    pub fn end_change(&self, is_kept: bool) -> Result<()> {
        on_engine!(self.end_change(is_kept))
    }

    /// Commits the transaction, and returns once that is durable.
    pub fn commit(&self) -> Result<()> {
        on_engine!(self.commit())
    }

    /// Ends the transaction, if one is open.
    pub fn roll_back(&self) -> Result<()> {
        on_engine!(self.roll_back())
    }
}
