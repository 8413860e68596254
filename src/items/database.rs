//! SQLite: one writer whose jobs share a sync, and readers that never wait for it.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Context;
use chunkvault_storage::{FORMAT, GroupCommit, blocking, durable, failpoint};
use parking_lot::Mutex;
use rusqlite::Connection;
use rusqlite::config::DbConfig;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value, ValueRef};
use tokio::sync::{Semaphore, oneshot};

use super::error::{ItemError, Result};

/// What takes a database from each format to the next, starting from an empty one.
const STEPS: [&str; FORMAT as usize] = [include_str!("schema.sql"), include_str!("upgrade-to-2.sql")];
const READERS_IN_A_LANE: usize = 3;
/// A query inside a change holds up every commit, so it gets far less time than one outside.
const WRITER_QUERY_TIME: Duration = Duration::from_millis(250);

pub struct Db {
    pub sql: Connection,
    /// What the current job may still spend in [`Self::timed`].
    time_left: Mutex<Duration>,
    deadline: Arc<Mutex<Option<Instant>>>,
}

impl Db {
    fn open(path: &Path, cache_kib: u32) -> rusqlite::Result<Self> {
        let sql = Connection::open(path)?;
        sql.busy_timeout(Duration::from_secs(5))?;
        sql.execute_batch(&format!(
            "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA cache_size = -{cache_kib}"
        ))?;
        // Without this, a statement that compares `type` with a parameter is planned again at each use.
        sql.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        sql.set_prepared_statement_cache_capacity(64);
        let pure = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
        sql.create_scalar_function("as_number", 1, pure, |call| Ok(as_number(call.get_raw(0))))?;
        let deadline = Arc::new(Mutex::new(None));
        let watched = deadline.clone();
        sql.progress_handler(2000, Some(move || watched.lock().is_some_and(|deadline| Instant::now() > deadline)));
        Ok(Self { sql, time_left: Mutex::default(), deadline })
    }

    /// Stops `query` when the job's time is up. Only for SELECTs: stopping a write would roll back its whole group.
    pub fn timed<T>(&self, query: impl FnOnce() -> Result<T>) -> Result<T> {
        let (started, allowed) = (Instant::now(), *self.time_left.lock());
        if allowed.is_zero() {
            return Err(ItemError::TooSlow);
        }
        *self.deadline.lock() = Some(started + allowed);
        let outcome = query();
        *self.deadline.lock() = None;
        // Lookups by key are too quick to count, or a large commit would run out of time.
        if started.elapsed() > Duration::from_millis(1) {
            *self.time_left.lock() = allowed.saturating_sub(started.elapsed());
        }
        outcome
    }

    fn run(&self, statement: &str) -> Result<()> {
        self.sql.prepare_cached(statement)?.execute([])?;
        Ok(())
    }
}

/// AML stores every value as text, so text that spells a number compares as one.
fn as_number(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Integer(_) | ValueRef::Real(_) => value.into(),
        ValueRef::Text(text) => {
            let text = str::from_utf8(text).unwrap_or_default();
            let decimal = || text.parse().ok().filter(|number: &f64| number.is_finite()).map(Value::Real);
            text.parse().ok().map(Value::Integer).or_else(decimal).unwrap_or(Value::Null)
        }
        _ => Value::Null,
    }
}

/// Slow queries have a lane of their own, so sign-ins and downloads never queue behind them.
#[derive(Clone, Copy)]
pub enum Lane {
    ByKey,
    Query,
}

/// Returns whether its changes should stay.
type Job = Box<dyn FnOnce(&Db) -> bool + Send>;

pub struct Database {
    path: PathBuf,
    idle: Arc<Mutex<Vec<Db>>>,
    lanes: [Arc<Semaphore>; 2],
    query_timeout: Duration,
    writer: GroupCommit<Job, Result<()>>,
    failure: Arc<OnceLock<String>>,
    _lock: File,
}

impl Database {
    pub fn path_in(dir: &Path) -> PathBuf {
        dir.join("items.sqlite")
    }

    /// Blocks.
    pub fn open(dir: &Path, query_timeout: Duration) -> anyhow::Result<Self> {
        let lock = durable::lock_dir(dir)?;
        let path = Self::path_in(dir);
        durable::remove(&super::copies::draft_path(&path))?;
        let cannot_open = || format!("cannot open the item database {}", path.display());
        // It holds the signing keys. SQLite gives its other files the same mode.
        File::options().append(true).create(true).mode(0o600).open(&path).with_context(cannot_open)?;
        let db = Db::open(&path, 4096).with_context(cannot_open)?;
        // A large sort spills into a file, and the data folder may be the only place that can be written. This is a
        // setting of the whole process. SQLite falls back to the usual places if the folder goes away.
        if std::env::var_os("SQLITE_TMPDIR").is_none()
            && let Some(folder) = std::path::absolute(dir)?.to_str()
        {
            db.sql.pragma_update(None, "temp_store_directory", folder).with_context(cannot_open)?;
        }
        let found: u32 = db.sql.query_row("PRAGMA user_version", [], |row| row.get(0)).with_context(cannot_open)?;
        if found > FORMAT {
            let what = format!("the item database {}", path.display());
            return Err(chunkvault_storage::Error::NewerFormat { what, found }.into());
        }
        // At every start, because a copy that `VACUUM INTO` made is not in this mode, and a reader would stop its writes.
        db.sql.execute_batch("PRAGMA journal_mode = WAL").with_context(cannot_open)?;
        if found < FORMAT {
            // One transaction, so that a kill leaves either format whole.
            let steps = STEPS[found as usize..].concat();
            db.sql
                .execute_batch(&format!("BEGIN; {steps} PRAGMA user_version = {FORMAT}"))
                .with_context(cannot_open)?;
            failpoint("upgrade.items")?;
            db.sql.execute_batch("COMMIT").with_context(cannot_open)?;
            durable::sync_dir(dir)?;
        }
        db.sql.execute_batch(
            "PRAGMA temp_store = MEMORY; PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 67108864",
        )?;
        let failure = Arc::new(OnceLock::new());
        let writer = Writer { db, failure: failure.clone() };
        let writer = GroupCommit::spawn("items", move |jobs: Vec<Job>| {
            let count = jobs.len();
            vec![writer.commit(jobs); count]
        })?;
        let lanes = [(); 2].map(|()| Arc::new(Semaphore::new(READERS_IN_A_LANE)));
        Ok(Self { path, idle: Arc::default(), lanes, query_timeout, writer, failure, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether a sync has failed. No write is taken after that.
    pub fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    /// `work` sees one snapshot.
    pub async fn read<T: Send + 'static>(
        &self,
        lane: Lane,
        work: impl FnOnce(&Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let failed = |error: &dyn std::fmt::Display| ItemError::Database(error.to_string());
        let turn = self.lanes[lane as usize].clone().acquire_owned().await.map_err(|error| failed(&error))?;
        let (idle, path, time) = (self.idle.clone(), self.path.clone(), self.query_timeout);
        let read = move || {
            let _turn = turn;
            let pooled = idle.lock().pop();
            let db = pooled.map_or_else(|| Db::open(&path, 512), Ok)?;
            *db.time_left.lock() = time;
            db.run("BEGIN")?;
            let outcome = work(&db);
            if db.run("ROLLBACK").is_ok() {
                idle.lock().push(db);
            }
            outcome
        };
        blocking(move || Ok(read())).await.map_err(|error| failed(&error))?
    }

    /// Returns once `work`'s changes are durable. An error from `work` undoes them.
    pub async fn write<T: Send + 'static>(&self, work: impl FnOnce(&Db) -> Result<T> + Send + 'static) -> Result<T> {
        let (sender, outcome) = oneshot::channel();
        let job = move |db: &Db| {
            let outcome = work(db);
            let keep = outcome.is_ok();
            _ = sender.send(outcome);
            keep
        };
        self.writer.submit(Box::new(job)).await??;
        outcome.await.map_err(|error| ItemError::Uncertain(error.to_string()))?
    }
}

struct Writer {
    db: Db,
    /// After a failed sync, nothing that a later one reports can be believed.
    failure: Arc<OnceLock<String>>,
}

impl Writer {
    fn commit(&self, jobs: Vec<Job>) -> Result<()> {
        if let Some(failure) = self.failure.get() {
            return Err(ItemError::Database(format!("{failure}; it takes no more writes until a restart")));
        }
        let outcome = self.apply(jobs).and_then(|()| match self.sync() {
            Err(ItemError::Database(cause)) => Err(ItemError::Uncertain(self.failure.get_or_init(|| cause).clone())),
            other => other,
        });
        if !self.db.sql.is_autocommit() {
            _ = self.db.run("ROLLBACK");
        }
        outcome
    }

    fn sync(&self) -> Result<()> {
        failpoint("sync.items").map_err(|error| ItemError::Database(error.to_string()))?;
        self.db.run("COMMIT")
    }

    fn apply(&self, jobs: Vec<Job>) -> Result<()> {
        self.db.run("BEGIN IMMEDIATE")?;
        for job in jobs {
            *self.db.time_left.lock() = WRITER_QUERY_TIME;
            self.db.run("SAVEPOINT job")?;
            if !job(&self.db) {
                // SQLite ends the whole transaction itself when the disk fills.
                if self.db.sql.is_autocommit() {
                    return Err(ItemError::DiskFull);
                }
                self.db.run("ROLLBACK TO job")?;
            }
            self.db.run("RELEASE job")?;
        }
        Ok(())
    }
}
