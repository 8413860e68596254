//! One connection to SQLite, whose statements stop when the meter of its job says so.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rusqlite::Connection;
use rusqlite::config::DbConfig;
use rusqlite::limits::Limit;

use super::functions;
use super::meter::{Meter, Pace, TimeBudget, out_of_time};
use crate::error::{ItemError, Result};

/// How many of SQLite's instructions run between two looks at the meter.
const INSTRUCTIONS_BETWEEN_LOOKS: i32 = 200;
/// SQLite's own default.
const MAX_VALUE_BYTES: i32 = 1_000_000_000;

pub struct Db {
    pub sql: Connection,
    /// None between jobs.
    meter: Arc<Mutex<Option<Meter>>>,
    is_shielded: Arc<AtomicBool>,
    query_timeout: Duration,
    /// What the current job may still spend in [`Self::timed`].
    query_time_left: Mutex<Duration>,
}

impl Db {
    pub(super) fn open(path: &Path, cache_kib: u32, query_timeout: Duration) -> rusqlite::Result<Self> {
        let sql = Connection::open(path)?;
        sql.busy_timeout(Duration::from_secs(5))?;
        sql.execute_batch(&format!(
            "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA cache_size = -{cache_kib}"
        ))?;
        // Without this, a statement that compares `type` with a parameter is planned again at each use.
        sql.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        sql.set_prepared_statement_cache_capacity(64);
        functions::add_to(&sql)?;
        let db = Self {
            sql,
            meter: Arc::default(),
            is_shielded: Arc::default(),
            query_timeout,
            query_time_left: Mutex::default(),
        };
        let meter = db.meter.clone();
        let is_shielded = db.is_shielded.clone();
        let must_stop = move || {
            let is_over = meter.lock().as_mut().is_some_and(|meter| meter.check().is_err());
            is_over && !is_shielded.load(Ordering::Relaxed)
        };
        db.sql.progress_handler(INSTRUCTIONS_BETWEEN_LOOKS, Some(must_stop));
        Ok(db)
    }

    /// Runs one job under a meter, and takes its time from the request's.
    pub(super) fn metered<T>(&self, pace: Pace, time: &TimeBudget, job: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        if time.left().is_zero() {
            return Err(out_of_time());
        }
        *self.query_time_left.lock() = self.query_timeout;
        *self.meter.lock() = Some(Meter::start(pace, time.left()));
        let outcome = job(self);
        let (spent, stopped) = self.meter.lock().take().map(Meter::finish).unwrap_or_default();
        time.spend(spent);
        // SQLite says only that it was interrupted.
        outcome.map_err(|error| stopped.unwrap_or(error))
    }

    /// Fails once the job has to stop. Every loop over a caller's input comes by here.
    pub fn check(&self) -> Result<()> {
        self.meter.lock().as_mut().map_or(Ok(()), Meter::check)
    }

    pub fn is_quick(&self) -> bool {
        self.meter.lock().as_ref().is_some_and(Meter::is_quick)
    }

    pub fn note_new_file(&self) {
        if let Some(meter) = &mut *self.meter.lock() {
            meter.note_new_file();
        }
    }

    /// Runs a statement that writes. A quick change's is never interrupted, since SQLite would then undo the whole
    /// transaction, with the other changes in it.
    pub fn execute(&self, statement: &str, values: impl rusqlite::Params) -> Result<usize> {
        self.check()?;
        self.is_shielded.store(self.is_quick(), Ordering::Relaxed);
        let changed = self.sql.prepare_cached(statement).and_then(|mut statement| statement.execute(values));
        self.is_shielded.store(false, Ordering::Relaxed);
        Ok(changed?)
    }

    /// Stops `query` when the job's queries have taken `--query-timeout`.
    pub fn timed<T>(&self, query: impl FnOnce() -> Result<T>) -> Result<T> {
        let started = Instant::now();
        let allowed = *self.query_time_left.lock();
        if allowed.is_zero() {
            return Err(ItemError::TooSlow);
        }
        self.set_query_deadline(started.checked_add(allowed));
        let outcome = query();
        self.set_query_deadline(None);
        // Lookups by key are too quick to count, or a large commit would run out of time.
        if started.elapsed() > Duration::from_millis(1) {
            *self.query_time_left.lock() = allowed.saturating_sub(started.elapsed());
        }
        outcome
    }

    /// None if `query` meets a larger value.
    pub fn with_values_up_to<T>(&self, bytes: usize, query: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        self.sql.set_limit(Limit::SQLITE_LIMIT_LENGTH, bytes.try_into().unwrap_or(MAX_VALUE_BYTES))?;
        let outcome = query();
        self.sql.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_VALUE_BYTES)?;
        match outcome {
            Err(ItemError::ValueTooLarge) => Ok(None),
            other => other.map(Some),
        }
    }

    fn set_query_deadline(&self, deadline: Option<Instant>) {
        if let Some(meter) = &mut *self.meter.lock() {
            meter.query_deadline = deadline;
        }
    }

    /// For the statements that begin and end transactions.
    pub(super) fn run(&self, statement: &str) -> Result<()> {
        self.execute(statement, []).map(drop)
    }
}
