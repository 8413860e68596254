//! One connection to SQLite, whose statements stop when the meter of its job says so.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::limits::Limit;
use rusqlite::{ErrorCode, Row, Statement, ToSql};

use super::functions;
use super::meter::{Meter, Pace, TimeBudget, out_of_time};
use crate::error::{ItemError, Result};

/// How many of SQLite's instructions run between two looks at the meter.
const INSTRUCTIONS_BETWEEN_LOOKS: i32 = 200;
/// SQLite's own default limit on the length of a value.
const MAX_VALUE_BYTES: i32 = 1_000_000_000;
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
const CACHED_STATEMENTS: usize = 64;
/// A longer statement is not kept for its next use, since a prepared one takes many times the memory of its text.
const MAX_CACHED_STATEMENT_BYTES: usize = 10 << 10;
/// A query as short as this is a lookup by key. Those do not count towards `--query-timeout`, or a large commit would
/// run out of time.
const UNCOUNTED_QUERY_TIME: Duration = Duration::from_millis(1);

/// The values of a statement's parameters, from `?1` on.
pub type Values<'a> = &'a [&'a dyn ToSql];

/// A connection that runs one job at a time, each under a [`Meter`].
pub struct Connection {
    pub sqlite: rusqlite::Connection,
    /// None between jobs.
    meter: Arc<Mutex<Option<Meter>>>,
    /// Set while a statement runs that must not be interrupted.
    is_shielded: Arc<AtomicBool>,
    query_timeout: Duration,
    /// What the current job may still spend in [`Self::timed`].
    query_time_left: Mutex<Duration>,
}

impl Connection {
    /// Opens a connection with a page cache of `cache_kib`. Blocks.
    pub fn open(path: &Path, cache_kib: u32, query_timeout: Duration) -> rusqlite::Result<Self> {
        let sqlite = rusqlite::Connection::open(path)?;
        sqlite.busy_timeout(BUSY_TIMEOUT)?;
        let pragmas = format!("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA cache_size = -{cache_kib}");
        sqlite.execute_batch(&pragmas)?;
        // Without this, a statement that compares `type` with a parameter is planned again at each use.
        sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        sqlite.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        functions::add_to(&sqlite)?;

        let connection = Self {
            sqlite,
            meter: Arc::default(),
            is_shielded: Arc::default(),
            query_timeout,
            query_time_left: Mutex::default(),
        };
        connection.let_meter_interrupt();
        Ok(connection)
    }

    fn let_meter_interrupt(&self) {
        let meter = self.meter.clone();
        let is_shielded = self.is_shielded.clone();
        let must_stop = move || {
            let is_over = meter.lock().as_mut().is_some_and(|meter| meter.check().is_err());
            is_over && !is_shielded.load(Ordering::Relaxed)
        };
        self.sqlite.progress_handler(INSTRUCTIONS_BETWEEN_LOOKS, Some(must_stop));
    }

    /// Runs one job under a meter, and takes its time off the request's budget.
    pub fn metered<T>(&self, pace: Pace, time: &TimeBudget, job: impl FnOnce() -> Result<T>) -> Result<T> {
        if time.left().is_zero() {
            return Err(out_of_time());
        }
        *self.query_time_left.lock() = self.query_timeout;
        *self.meter.lock() = Some(Meter::start(pace, time.left()));

        let outcome = job();

        let meter = self.meter.lock().take();
        let reason_for_stop = meter.and_then(|meter| meter.settle(time));
        // SQLite says only that it was interrupted, and the meter knows why.
        outcome.map_err(|error| reason_for_stop.unwrap_or(error))
    }

    /// Fails once the current job has to stop.
    pub fn check(&self) -> Result<()> {
        match &mut *self.meter.lock() {
            Some(meter) => meter.check(),
            None => Ok(()),
        }
    }

    /// Whether the current job is a quick one.
    pub fn is_quick(&self) -> bool {
        self.meter.lock().as_ref().is_some_and(Meter::is_quick)
    }

    /// Gives the current job the time that one more new File takes.
    pub fn note_new_file(&self) {
        if let Some(meter) = &mut *self.meter.lock() {
            meter.note_new_file();
        }
    }

    /// Whether an SQLite transaction is open.
    pub fn is_in_transaction(&self) -> bool {
        !self.sqlite.is_autocommit()
    }

    /// Runs a statement that begins or ends a transaction or a savepoint.
    pub fn run(&self, statement: &str) -> Result<()> {
        self.execute(statement, &[])?;
        Ok(())
    }

    /// Runs a statement that writes, and returns how many rows it has changed.
    ///
    /// A quick change's statement is never interrupted, since SQLite would then undo the whole transaction, with the
    /// other changes in it.
    pub fn execute(&self, statement: &str, values: Values<'_>) -> Result<usize> {
        self.check()?;
        self.is_shielded.store(self.is_quick(), Ordering::Relaxed);
        let changed = self.sqlite.prepare_cached(statement).and_then(|mut prepared| prepared.execute(values));
        self.is_shielded.store(false, Ordering::Relaxed);
        Ok(changed?)
    }

    /// Passes each row of a query to `visit`.
    pub fn each_row(
        &self,
        query: &str,
        values: Values<'_>,
        visit: &mut dyn FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.check()?;
        let mut visit_all = |prepared: &mut Statement<'_>| {
            let mut rows = prepared.query(values)?;
            while let Some(row) = rows.next()? {
                visit(row)?;
            }
            Ok(())
        };
        if query.len() > MAX_CACHED_STATEMENT_BYTES {
            visit_all(&mut self.sqlite.prepare(query)?)
        } else {
            visit_all(&mut *self.sqlite.prepare_cached(query)?)
        }
    }

    /// Runs `query`, and stops it when the job's queries together have taken `--query-timeout`.
    pub fn timed<T>(&self, query: impl FnOnce() -> Result<T>) -> Result<T> {
        let started = Instant::now();
        let allowed = *self.query_time_left.lock();
        if allowed.is_zero() {
            return Err(ItemError::TooSlow);
        }

        self.set_query_deadline(started.checked_add(allowed));
        let outcome = query();
        self.set_query_deadline(None);

        let spent = started.elapsed();
        if spent > UNCOUNTED_QUERY_TIME {
            *self.query_time_left.lock() = allowed.saturating_sub(spent);
        }
        outcome
    }

    fn set_query_deadline(&self, deadline: Option<Instant>) {
        if let Some(meter) = &mut *self.meter.lock() {
            meter.set_query_deadline(deadline);
        }
    }

    /// Runs `query` with a limit on the length of any one value. Returns none if it meets a longer one.
    pub fn with_values_up_to<T>(&self, bytes: usize, query: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        let limit = bytes.try_into().unwrap_or(MAX_VALUE_BYTES);
        self.sqlite.set_limit(Limit::SQLITE_LIMIT_LENGTH, limit)?;
        let outcome = query();
        self.sqlite.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_VALUE_BYTES)?;

        match outcome {
            Err(ItemError::ValueTooLarge) => Ok(None),
            other => other.map(Some),
        }
    }
}

impl From<rusqlite::Error> for ItemError {
    fn from(error: rusqlite::Error) -> Self {
        let text = error.to_string();
        // SQLite's limits on a statement have no error code of their own.
        let names_a_limit = ["too complex", "too large", "too many"].iter().any(|words| text.contains(words));
        match error.sqlite_error_code() {
            Some(ErrorCode::OperationInterrupted) => Self::TooSlow,
            Some(ErrorCode::TooBig) => Self::ValueTooLarge,
            Some(ErrorCode::DiskFull) => Self::DiskFull,
            _ if names_a_limit => Self::TooLarge("the query is too complex".into()),
            _ => Self::Database(text),
        }
    }
}
