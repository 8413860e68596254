//! SQLite: one writer whose jobs share a sync, and readers that never wait for it.
//!
//! Nothing tells beforehand what a request will cost. So each job is first tried among the quick ones, and one that
//! turns out to be long is undone and run again among the long ones. Sign-ins, downloads and ordinary commits therefore
//! never queue behind long jobs.

mod connection;
mod functions;
mod meter;
pub mod sql;
pub mod visibility;
mod writer;

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Context;
use chunkvault_storage::{FORMAT, GroupCommit, blocking, durable, failpoint};
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use self::connection::Db;
pub use self::functions::WILDCARD;
pub use self::meter::TimeBudget;
use self::meter::{Pace, Waiting, WriterQueue};
use self::writer::{Change, Writer};
use crate::error::{ItemError, Result};
use crate::model::{Authority, Seq};
use crate::turns::{Turn, Turns};

/// What takes a database from each format to the next, starting from an empty one.
const STEPS: [&str; FORMAT as usize] = [include_str!("schema.sql"), include_str!("upgrade-to-2.sql")];
/// A request with more than this is not tried among the quick ones, since parsing it cannot be interrupted.
const LONG_BODY_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy)]
pub struct TimeLimits {
    /// The CPU time of a quick job.
    pub quick: Duration,
    pub query: Duration,
    pub request: Duration,
    pub write_wait: Duration,
}

impl TimeLimits {
    pub const USUAL_QUICK: Duration = Duration::from_millis(25);

    /// For a database that no one else uses.
    pub fn all(time: Duration) -> Self {
        Self { quick: time, query: time, request: time, write_wait: time }
    }
}

/// The places for one kind of job, by user.
struct Lanes {
    quick: Turns<Seq>,
    long: Turns<Seq>,
}

impl Lanes {
    async fn turn(&self, is_long: bool, who: &Authority) -> Result<Turn> {
        let lane = if is_long { &self.long } else { &self.quick };
        let started = Instant::now();
        let turn = lane.take(who.actor.seq, who.time.left()).await;
        who.time.spend(started.elapsed());
        turn.ok_or_else(|| {
            ItemError::Busy("the request waited behind others until --max-request-time was up; try again".into())
        })
    }
}

pub struct Database {
    path: PathBuf,
    limits: TimeLimits,
    idle: Arc<Mutex<Vec<Db>>>,
    readers: Lanes,
    writers: Lanes,
    queue: Arc<WriterQueue>,
    writer: GroupCommit<Box<dyn Change>, ()>,
    failure: Arc<OnceLock<String>>,
    _lock: File,
}

impl Database {
    pub fn path_in(dir: &Path) -> PathBuf {
        dir.join("items.sqlite")
    }

    /// Blocks.
    pub fn open(dir: &Path, limits: TimeLimits) -> anyhow::Result<Self> {
        let lock = durable::lock_dir(dir)?;
        let path = Self::path_in(dir);
        durable::remove(&crate::model::draft_path(&path))?;
        let cannot_open = || format!("cannot open the item database {}", path.display());
        // It holds the signing keys. SQLite gives its other files the same mode.
        File::options().append(true).create(true).mode(0o600).open(&path).with_context(cannot_open)?;
        let db = Db::open(&path, 4096, limits.query).with_context(cannot_open)?;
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
        db.sql.execute_batch("PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 67108864")?;
        let failure = Arc::new(OnceLock::new());
        let writer = Writer { db, share_of_a_group: 2 * limits.quick, failure: failure.clone() };
        let writer = GroupCommit::spawn("items", move |changes: Vec<_>| {
            let count = changes.len();
            writer.write(changes);
            vec![(); count]
        })?;
        Ok(Self {
            path,
            limits,
            idle: Arc::default(),
            readers: Lanes { quick: Turns::new(4, 3), long: Turns::new(3, 2) },
            writers: Lanes { quick: Turns::new(1000, 250), long: Turns::new(1, 1) },
            queue: Arc::new(WriterQueue { quick: Arc::default(), long: Arc::default(), max_wait: limits.write_wait }),
            writer,
            failure,
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether a sync has failed. No write is taken after that.
    pub fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    /// `work` sees one snapshot. It may run twice.
    pub async fn read<T: Send + 'static>(
        &self,
        who: &Authority,
        work: impl Fn(&Db) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let work = Arc::new(work);
        if who.body_bytes <= LONG_BODY_BYTES {
            match self.read_once(who, Pace::Quick(self.limits.quick), work.clone()).await {
                Err(ItemError::NotQuick) => {}
                other => return other,
            }
        }
        self.read_once(who, Pace::LongRead, work).await
    }

    async fn read_once<T: Send + 'static>(
        &self,
        who: &Authority,
        pace: Pace,
        work: Arc<impl Fn(&Db) -> Result<T> + Send + Sync + 'static>,
    ) -> Result<T> {
        let is_long = matches!(pace, Pace::LongRead);
        let turn = self.readers.turn(is_long, who).await?;
        let idle = self.idle.clone();
        let path = self.path.clone();
        let query_timeout = self.limits.query;
        let time = who.time.clone();
        let read = move || {
            let _turn = turn;
            let pooled = idle.lock().pop();
            let db = pooled.map_or_else(|| Db::open(&path, 512, query_timeout), Ok)?;
            db.run("BEGIN")?;
            let outcome = db.metered(pace, &time, &*work);
            if db.run("ROLLBACK").is_ok() {
                idle.lock().push(db);
            }
            outcome
        };
        let outcome = match is_long {
            true => chunkvault_base::cpu::in_background(read).await.map_err(Into::into),
            false => blocking(move || Ok(read())).await,
        };
        outcome.map_err(|error| ItemError::Database(error.to_string()))?
    }

    /// Returns once `work`'s changes are durable. An error from `work` undoes them, and it may run twice.
    /// `once_durable` gets what it has returned, even if the caller no longer waits.
    pub async fn write<Done: Send + 'static, T: Send + 'static>(
        &self,
        who: &Authority,
        work: impl Fn(&Db) -> Result<Done> + Send + Sync + 'static,
        once_durable: impl Fn(Done) -> T + Send + Sync + 'static,
    ) -> Result<T> {
        let steps = Arc::new(Steps { work: Box::new(work), once_durable: Box::new(once_durable) });
        let mut is_long = who.body_bytes > LONG_BODY_BYTES;
        loop {
            match self.write_once(who, is_long, steps.clone()).await? {
                Some(Err(ItemError::NotQuick)) => is_long = true,
                Some(outcome) => return outcome,
                None => {}
            }
        }
    }

    /// None if the change has been put off.
    async fn write_once<Done: Send + 'static, T: Send + 'static>(
        &self,
        who: &Authority,
        is_long: bool,
        steps: Arc<Steps<Done, T>>,
    ) -> Result<Option<Result<T>>> {
        let user = who.actor.seq;
        let (pace, waiting) = match is_long {
            true => (Pace::LongWrite { user, queue: self.queue.clone() }, &self.queue.long),
            false => (Pace::Quick(self.limits.quick), &self.queue.quick),
        };
        // A vault's own upkeep can wait, and must not undo a user's work.
        let waiting = (user != 0 && who.actor.vaults.is_empty()).then_some(waiting);
        // A long change waits for its turn, and a quick one only once it has its turn. Before that it is held up by
        // its own user's others.
        let waiting_for_turn = waiting.filter(|_| is_long).map(|waiting| waiting.join(user));
        let turn = self.writers.turn(is_long, who).await?;
        drop(waiting_for_turn);
        let (sender, outcome) = oneshot::channel();
        let change = QueuedChange {
            user,
            pace,
            time: who.time.clone(),
            steps,
            waiting: waiting.map(|waiting| waiting.join(user)),
            done: None,
            sender,
            _turn: turn,
        };
        drop(self.writer.enqueue(Box::new(change)).await?);
        outcome.await.map_err(|error| ItemError::Uncertain(error.to_string()))
    }
}

type Work<Done> = Box<dyn Fn(&Db) -> Result<Done> + Send + Sync>;

/// The two arguments of [`Database::write`].
struct Steps<Done, T> {
    work: Work<Done>,
    once_durable: Box<dyn Fn(Done) -> T + Send + Sync>,
}

struct QueuedChange<Done, T> {
    user: Seq,
    pace: Pace,
    time: TimeBudget,
    steps: Arc<Steps<Done, T>>,
    waiting: Option<Waiting>,
    /// None until it has run.
    done: Option<Result<Done>>,
    sender: oneshot::Sender<Option<Result<T>>>,
    _turn: Turn,
}

impl<Done: Send, T: Send> Change for QueuedChange<Done, T> {
    fn user(&self) -> Seq {
        self.user
    }

    fn is_long(&self) -> bool {
        !matches!(self.pace, Pace::Quick(_))
    }

    fn run(&mut self, db: &Db) -> bool {
        self.waiting = None;
        self.done.insert(db.metered(self.pace.clone(), &self.time, &self.steps.work)).is_ok()
    }

    fn finish(self: Box<Self>, committed: Result<()>) {
        let outcome = match committed {
            Ok(()) => self.done.map(|done| done.map(&self.steps.once_durable)),
            Err(error) => Some(Err(error)),
        };
        _ = self.sender.send(outcome);
    }
}
