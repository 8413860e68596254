//! One connection to SQLite.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use chunkvault_storage::failpoint;
use rusqlite::config::DbConfig;
use rusqlite::limits::Limit;
use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{ErrorCode, Statement, ToSql, params_from_iter};

use super::functions;
use crate::database::meter::Watch;
use crate::database::value::{Columns, Kind, Parameter, Row, Value, Values, Visit};
use crate::error::{ItemError, Result};

/// How many of SQLite's instructions run between two looks at the meter.
const INSTRUCTIONS_BETWEEN_LOOKS: i32 = 200;
/// SQLite's own default limit on the length of a value.
const MAX_VALUE_BYTES: i32 = 1_000_000_000;
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
const CACHED_STATEMENTS: usize = 64;
/// A longer statement is not kept for its next use, since a prepared one takes many times the memory of its text.
const MAX_CACHED_STATEMENT_BYTES: usize = 10 << 10;

/// A connection whose statements stop when its watch says so.
pub struct SqliteConnection {
    pub(super) sqlite: rusqlite::Connection,
    pub watch: Watch,
    /// Set while a statement runs that must not be interrupted.
    is_shielded: Arc<AtomicBool>,
    /// Whether the running change has a savepoint.
    has_savepoint: Cell<bool>,
}

impl SqliteConnection {
    /// Opens a connection with a page cache of `cache_kib`. Blocks.
    pub fn open(path: &Path, cache_kib: u32) -> rusqlite::Result<Self> {
        let sqlite = rusqlite::Connection::open(path)?;
        sqlite.busy_timeout(BUSY_TIMEOUT)?;
        let pragmas = format!("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA cache_size = -{cache_kib}");
        sqlite.execute_batch(&pragmas)?;
        // Without this, a statement that compares `type` with a parameter is planned again at each use.
        sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        sqlite.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        functions::add_to(&sqlite)?;

        let connection =
            Self { sqlite, watch: Watch::default(), is_shielded: Arc::default(), has_savepoint: Cell::new(false) };
        connection.let_watch_interrupt();
        Ok(connection)
    }

    fn let_watch_interrupt(&self) {
        let watch = self.watch.clone();
        let is_shielded = self.is_shielded.clone();
        let must_stop = move || watch.check().is_err() && !is_shielded.load(Ordering::Relaxed);
        self.sqlite.progress_handler(INSTRUCTIONS_BETWEEN_LOOKS, Some(must_stop));
    }

    /// Runs a statement that writes, and returns how many rows it has changed.
    ///
    /// A quick change's statement is never interrupted, since SQLite would then undo the whole transaction, with the
    /// other changes in it.
    pub fn execute(&self, statement: &str, values: Values<'_>) -> Result<usize> {
        self.is_shielded.store(self.watch.is_quick(), Ordering::Relaxed);
        let prepared = self.sqlite.prepare_cached(statement);
        let changed = prepared.and_then(|mut prepared| prepared.execute(params_from_iter(values)));
        self.is_shielded.store(false, Ordering::Relaxed);
        Ok(changed?)
    }

    /// Runs a statement that inserts at most one row, and returns that row's number.
    pub fn insert(&self, statement: &str, values: Values<'_>) -> Result<Option<i64>> {
        Ok((self.execute(statement, values)? > 0).then(|| self.sqlite.last_insert_rowid()))
    }

    /// Passes the first `limit` rows of a query to `visit`.
    pub fn first_rows(&self, query: &str, values: Values<'_>, limit: usize, visit: Visit<'_>) -> Result<()> {
        let mut visit_all = |prepared: &mut Statement<'_>| {
            let mut rows = prepared.query(params_from_iter(values))?;
            for _ in 0..limit {
                let Some(row) = rows.next()? else { break };
                visit(&Row(row))?;
            }
            Ok(())
        };
        if query.len() > MAX_CACHED_STATEMENT_BYTES {
            visit_all(&mut self.sqlite.prepare(query)?)
        } else {
            visit_all(&mut *self.sqlite.prepare_cached(query)?)
        }
    }

    /// Runs `query` with a limit on the length of any one value.
    pub fn with_values_up_to<T>(&self, bytes: usize, query: impl FnOnce() -> Result<T>) -> Result<T> {
        let limit = bytes.try_into().unwrap_or(MAX_VALUE_BYTES);
        self.sqlite.set_limit(Limit::SQLITE_LIMIT_LENGTH, limit)?;
        let outcome = query();
        self.sqlite.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_VALUE_BYTES)?;
        outcome
    }
}

/// Transactions.
impl SqliteConnection {
    /// Begins a transaction that reads one snapshot.
    pub fn begin_reading(&self) -> Result<()> {
        self.run("BEGIN")
    }

    /// Begins a transaction that writes.
    pub fn begin_writing(&self) -> Result<()> {
        self.run("BEGIN IMMEDIATE")
    }

    /// Begins one change of the transaction. A change that is alone gets no savepoint, for which SQLite would keep a
    /// copy of every page that the change touches.
    pub fn begin_change(&self, is_alone: bool) -> Result<()> {
        self.has_savepoint.set(!is_alone);
        if is_alone { Ok(()) } else { self.run("SAVEPOINT change") }
    }

    /// Ends that change, and undoes it unless it is kept.
    pub fn end_change(&self, is_kept: bool) -> Result<()> {
        if !self.has_savepoint.take() {
            return Ok(());
        }
        if !is_kept {
            // SQLite ends the whole transaction itself when the disk fills.
            if self.sqlite.is_autocommit() {
                return Err(ItemError::DiskFull);
            }
            self.run("ROLLBACK TO change")?;
        }
        self.run("RELEASE change")
    }

    /// Commits the transaction, which syncs it.
    pub fn commit(&self) -> Result<()> {
        failpoint("sync.items").map_err(|injected| ItemError::Database(injected.to_string()))?;
        self.run("COMMIT")
    }

    /// Ends the transaction, if one is open.
    pub fn roll_back(&self) -> Result<()> {
        if self.sqlite.is_autocommit() { Ok(()) } else { self.run("ROLLBACK") }
    }

    fn run(&self, statement: &str) -> Result<()> {
        self.execute(statement, &[])?;
        Ok(())
    }
}

impl ToSql for dyn Parameter + '_ {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        use std::borrow::Cow::{Borrowed, Owned};
        Ok(match self.to_value() {
            Value::Null(_) => ToSqlOutput::Borrowed(ValueRef::Null),
            Value::Integer(number) => number.into(),
            Value::Real(number) => number.into(),
            Value::Bool(flag) => flag.into(),
            Value::Text(Borrowed(text)) => text.into(),
            Value::Text(Owned(text)) => text.into(),
            Value::Blob(Borrowed(bytes)) => bytes.into(),
            Value::Blob(Owned(bytes)) => bytes.into(),
        })
    }
}

impl Columns for rusqlite::Row<'_> {
    fn count(&self) -> usize {
        self.as_ref().column_count()
    }

    fn value(&self, column: usize) -> Result<Value<'_>> {
        Ok(match self.get_ref(column)? {
            // A null has no type here.
            ValueRef::Null => Value::Null(Kind::Text),
            ValueRef::Integer(number) => Value::Integer(number),
            ValueRef::Real(number) => Value::Real(number),
            ValueRef::Text(text) => Value::Text(str::from_utf8(text).map_err(rusqlite::Error::from)?.into()),
            ValueRef::Blob(bytes) => Value::Blob(bytes.into()),
        })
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
            _ if names_a_limit => Self::too_complex(),
            _ => Self::Database(text),
        }
    }
}
