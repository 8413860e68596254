//! The journal: a small key-value store for work in progress, with ordered keys, JSON values and atomic batches.
//!
//! A write is appended to a log and kept in memory. When the log is full, a checkpoint *settles* its changes into the
//! table, which is sled, in the background. By then most of its records have been deleted again. Writing to sled
//! directly costs a disk write and several thread switches for each chunk, even when nothing needs to be synced.
//!
//! A read looks at the unsettled changes in memory first, and then at the table.

mod ballast;
mod batch;
mod log;
mod scan;
mod state;
mod table;
mod writer;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use self::ballast::Ballast;
pub use self::batch::Batch;
use self::batch::{Changes, decode};
use self::log::Log;
pub use self::scan::Scan;
use self::state::{SLICE_RECORDS, State};
use self::table::Table;
use self::writer::Writer;
use crate::{Error, GroupCommit, Result, blocking, durable};

/// What a write has survived once it returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Survives {
    /// The write has reached the kernel, so it outlives the process.
    Kill,
    /// The write has been synced, so it outlives the machine's power too.
    PowerCut,
}

/// What makes a batch, on the journal's thread.
type MakeBatch = Box<dyn FnOnce() -> Result<Batch> + Send>;

/// An open journal. Its clones are the same journal, and its folder is locked until the last of them is dropped.
#[derive(Clone)]
pub struct Journal {
    /// Appends each batch, and returns the log that holds it.
    appender: Arc<GroupCommit<MakeBatch, Result<Arc<File>>>>,
    /// Syncs a log. It is a thread of its own, so that a chunk never waits behind a commit's sync.
    syncer: Arc<GroupCommit<Arc<File>, Result<()>>>,
    writer: Arc<Mutex<Writer>>,
    state: Arc<State>,
}

impl Journal {
    /// Locks the folder, replays its logs and starts the journal's threads. This function blocks.
    pub fn open(dir: &Path) -> Result<Self> {
        let lock = durable::lock_dir(dir)?;
        // Opening needs a little room. The writer lays the ballast again if there is plenty.
        let ballast = Ballast::in_dir(dir);
        ballast.give_up()?;

        let table = Table::open(dir)?;
        let mut replayed = Changes::new();
        let log = Log::replay_all(dir, &mut replayed)?;
        let state = Arc::new(State::new(dir, lock, table, replayed));

        let writer = Arc::new(Mutex::new(Writer::new(state.clone(), log, ballast)));
        let appenders_writer = writer.clone();
        let appender = GroupCommit::spawn("journal", move |batches| append_group(&appenders_writer, batches))?;
        let syncers_state = state.clone();
        let syncer = GroupCommit::spawn("journal-sync", move |logs| sync_group(&syncers_state, logs))?;
        Ok(Self { appender: Arc::new(appender), syncer: Arc::new(syncer), writer, state })
    }

    /// Applies all of the batch or none of it.
    pub async fn write(&self, batch: Batch, survives: Survives) -> Result<()> {
        self.make_and_write(move || Ok(batch), survives).await
    }

    /// Does the same for a batch that depends on a short write to another file. `make` runs on the journal's thread,
    /// which saves a visit to a second one.
    pub async fn make_and_write(
        &self,
        make: impl FnOnce() -> Result<Batch> + Send + 'static,
        survives: Survives,
    ) -> Result<()> {
        let log = self.appender.submit(Box::new(make)).await??;
        match survives {
            Survives::Kill => Ok(()),
            Survives::PowerCut => self.syncer.submit(log).await?,
        }
    }

    /// Applies the batch so that it survives a kill, for a caller that may block and would only wait for the journal's
    /// own thread. This function blocks.
    pub fn write_on_this_thread(&self, batch: Batch) -> Result<()> {
        batch.require_valid()?;
        self.writer.lock().write(batch.into_changes())?;
        Ok(())
    }

    /// Makes all writes so far survive a power cut. This function blocks.
    pub(crate) fn sync_on_this_thread(&self) -> Result<()> {
        let log = self.writer.lock().write(Vec::new())?;
        self.state.sync_log(&log)
    }

    /// Returns the first failed write or sync, if there has been one. Every later write is refused.
    pub fn failure(&self) -> Option<&Error> {
        self.state.failure()
    }

    /// Reads one record.
    pub async fn get<T: DeserializeOwned + Send + 'static>(&self, key: String) -> Result<Option<T>> {
        let state = self.state.clone();
        blocking(move || match state.get(&key)? {
            Some(value) => decode(&key, &value).map(Some),
            None => Ok(None),
        })
        .await
    }

    /// Begins to read the records whose keys start with `prefix`, in key order. It is no snapshot, so it may or may
    /// not see a write that is made meanwhile.
    pub fn scan(&self, prefix: String) -> Scan {
        Scan::new(self.state.clone(), prefix)
    }

    /// Deletes every record whose key starts with one of the prefixes. This is not atomic, so delete what points to
    /// these records first.
    pub async fn delete_prefixes(&self, prefixes: Vec<String>) -> Result<()> {
        let mut scans: Vec<_> = prefixes.into_iter().map(|prefix| self.scan(prefix)).collect();
        while !scans.is_empty() {
            let (batch, unfinished) = blocking(move || Ok((next_deletions(&mut scans)?, scans))).await?;
            scans = unfinished;
            self.write(batch, Survives::Kill).await?;
        }
        Ok(())
    }
}

/// Makes a group of batches, and appends the valid ones as one frame. Those share its outcome.
fn append_group(writer: &Mutex<Writer>, makers: Vec<MakeBatch>) -> Vec<Result<Arc<File>>> {
    let mut changes = Vec::new();
    let mut add_batch = |make: MakeBatch| {
        let batch = make()?;
        batch.require_valid()?;
        changes.extend(batch.into_changes());
        Ok(())
    };
    let added: Vec<Result<()>> = makers.into_iter().map(&mut add_batch).collect();

    let written = writer.lock().write(changes);
    added.into_iter().map(|added| added.and_then(|()| written.clone())).collect()
}

/// Syncs the logs that a group of writers wait for, which are nearly always one and the same. They share the outcome.
fn sync_group(state: &State, mut logs: Vec<Arc<File>>) -> Vec<Result<()>> {
    let writer_count = logs.len();
    logs.dedup_by(|one, other| Arc::ptr_eq(one, other));
    for log in &logs {
        if let Err(error) = state.sync_log(log) {
            return vec![Err(error); writer_count];
        }
    }
    vec![Ok(()); writer_count]
}

/// Makes a batch that deletes about a slice of what the scans find, and drops the scans that have ended. This
/// function blocks.
fn next_deletions(scans: &mut Vec<Scan>) -> Result<Batch> {
    let mut batch = Batch::default();
    while batch.change_count() < SLICE_RECORDS {
        let Some(scan) = scans.last_mut() else { break };
        let Some(records) = scan.next_slice()? else {
            scans.pop();
            continue;
        };
        for record in records {
            batch = batch.delete(record.key);
        }
    }
    Ok(batch)
}
