//! What the journal's readers and threads share: the records in their three layers, and whether it has failed.

use std::fs::File;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use super::batch::{Change, Changes};
use super::table::Table;
use crate::{Error, Result, durable, failpoint};

/// How many keys of each layer a scan reads at a time.
pub const SLICE_RECORDS: usize = 1000;

/// The changes that the table does not have yet. They hide what the table says of their keys.
struct Unsettled {
    /// The changes since the last checkpoint began.
    recent: Changes,
    /// The changes that a checkpoint is moving into the table. They are older than `recent`.
    settling: Arc<Changes>,
}

/// A record that exists, with its value still as JSON.
pub struct Record {
    pub key: String,
    pub value: Vec<u8>,
}

/// One step of a scan.
pub struct Slice {
    /// The records among the keys that were read. There may be none although more follow, if all are deleted.
    pub records: Vec<Record>,
    /// The last key that was read, if more may follow it.
    pub resume_after: Option<String>,
}

/// The shared part of an open journal.
pub struct State {
    pub dir: PathBuf,
    pub table: Table,
    unsettled: RwLock<Unsettled>,
    failure: OnceLock<Error>,
    /// Held during each sync of a log. Of two syncs that run at once, only one would be told of an error.
    sync_turn: Mutex<()>,
    /// The folder's lock. It is the last field, so that the table closes first.
    _lock: File,
}

impl State {
    /// Puts together a journal that has just been opened. `replayed` is what its logs hold.
    pub fn new(dir: &Path, lock: File, table: Table, replayed: Changes) -> Self {
        Self {
            dir: dir.into(),
            table,
            unsettled: RwLock::new(Unsettled { recent: replayed, settling: Arc::default() }),
            failure: OnceLock::new(),
            sync_turn: Mutex::default(),
            _lock: lock,
        }
    }

    /// Returns the error that has stopped the journal, if one has.
    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    /// Fails if the journal has been stopped by an error.
    pub fn require_sound(&self) -> Result<()> {
        match self.failure() {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }

    /// Stops the journal until a restart, and returns the error that every write gets from now on.
    pub fn fail(&self, error: Error) -> Error {
        tracing::error!(%error, "the journal takes no more writes; repair the disk and restart");
        let describe = || Error::Journal(format!("{error}; it takes no more writes until a restart"));
        self.failure.get_or_init(describe).clone()
    }

    /// Syncs a log. A failure stops the journal. This function blocks.
    pub fn sync_log(&self, log: &File) -> Result<()> {
        let _turn = self.sync_turn.lock();
        self.require_sound()?;
        failpoint("sync.journal").map_err(|injected| self.fail(Error::journal(injected)))?;
        durable::sync_file(log, &self.dir).map_err(|error| self.fail(error))
    }

    /// Shows readers the changes that have just been appended to the log.
    pub fn add_recent(&self, changes: Vec<Change>) {
        let mut unsettled = self.unsettled.write();
        for Change { key, value } in changes {
            unsettled.recent.insert(key, value);
        }
    }

    /// Returns how many keys the next checkpoint would have to settle.
    pub fn recent_count(&self) -> usize {
        self.unsettled.read().recent.len()
    }

    /// Sets the recent changes aside for a checkpoint, and returns them. No other checkpoint may be running.
    pub fn begin_settling(&self) -> Arc<Changes> {
        let mut unsettled = self.unsettled.write();
        unsettled.settling = Arc::new(std::mem::take(&mut unsettled.recent));
        unsettled.settling.clone()
    }

    /// Drops a checkpoint's changes from memory, once the table has them.
    pub fn end_settling(&self) {
        self.unsettled.write().settling = Arc::default();
    }

    /// Returns the key's value. This function blocks.
    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let unsettled = self.unsettled.read();
        if let Some(value) = unsettled.recent.get(key).or(unsettled.settling.get(key)) {
            return Ok(value.clone());
        }
        drop(unsettled);
        self.table.get(key)
    }

    /// Reads the next keys that start with `prefix`, beginning at `from`. This function blocks.
    pub fn slice(&self, from: Bound<&str>, prefix: &str) -> Result<Slice> {
        // Memory is read first: a change that leaves it is in the table by then.
        let unsettled = self.unsettled.read();
        let settling = slice_of(&unsettled.settling, from, prefix);
        let recent = slice_of(&unsettled.recent, from, prefix);
        drop(unsettled);

        let settled = self.table.slice(from, prefix, SLICE_RECORDS)?;
        Ok(merge_layers([settled, settling, recent]))
    }
}

/// Does for changes in memory what [`Table::slice`] does for the table.
fn slice_of(changes: &Changes, from: Bound<&str>, prefix: &str) -> Vec<Change> {
    changes
        .range::<str, _>((from, Bound::Unbounded))
        .take_while(|(key, _)| key.starts_with(prefix))
        .take(SLICE_RECORDS)
        .map(|(key, value)| Change { key: key.clone(), value: value.clone() })
        .collect()
}

/// Lays the slices of the layers over each other. They are given oldest first, and the newest change to a key wins.
fn merge_layers(layers: [Vec<Change>; 3]) -> Slice {
    // Past the end of a full slice, that layer's keys are unknown. So the merged slice stops at the first such end.
    let ends_of_full_slices = layers.iter().filter_map(|layer| layer.get(SLICE_RECORDS - 1));
    let resume_after = ends_of_full_slices.map(|last| &last.key).min().cloned();

    let mut newest = Changes::new();
    for Change { key, value } in layers.into_iter().flatten() {
        if resume_after.as_ref().is_none_or(|last_key| key <= *last_key) {
            newest.insert(key, value);
        }
    }

    let mut records = Vec::new();
    for (key, value) in newest {
        if let Some(value) = value {
            records.push(Record { key, value });
        }
    }
    Slice { records, resume_after }
}
