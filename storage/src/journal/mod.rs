//! Small ordered records with atomic batches.
//!
//! A write is appended to a log and kept in memory. A full log is settled into sled in the background, by when
//! most of its records have been deleted again. Writing to sled directly costs a disk write and several thread
//! switches for each chunk, even when nothing needs to be synced.

mod log;
mod table;
mod writer;

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::log::Log;
use self::table::Table;
use self::writer::Writer;
use crate::{Error, GroupCommit, Result, blocking, durable, failpoint};

/// sled puts large pages in blob files that it never syncs, so values stay small.
const MAX_VALUE_BYTES: usize = 4000;
const SLICE_RECORDS: usize = 1000;

/// What a write has survived once it returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Survives {
    Kill,
    PowerCut,
}

/// A key and its new value, or none to delete it.
type Change = (String, Option<Vec<u8>>);
type Changes = BTreeMap<String, Option<Vec<u8>>>;

/// Changes that land together or not at all.
#[derive(Default)]
pub struct Batch {
    changes: Vec<Change>,
    fault: Option<Error>,
}

impl Batch {
    pub fn put(mut self, key: String, value: &impl Serialize) -> Self {
        match serde_json::to_vec(value) {
            Ok(value) if value.len() <= MAX_VALUE_BYTES && !key.contains(['\t', '\n']) => {
                self.changes.push((key, Some(value)))
            }
            _ => self.fault = Some(failed(format!("the record {key:?} is too long, or its key is unusable"))),
        }
        self
    }

    pub fn delete(mut self, key: String) -> Self {
        self.changes.push((key, None));
        self
    }
}

/// The changes that the table does not have yet.
#[derive(Default)]
struct Unsettled {
    recent: Changes,
    /// Older than `recent`, and on their way into the table.
    settling: Arc<Changes>,
}

struct Shared {
    dir: PathBuf,
    table: Table,
    unsettled: RwLock<Unsettled>,
    failure: OnceLock<Error>,
    /// Of two syncs that run at once, only one would be told of an error.
    syncing: Mutex<()>,
    // Last, so that the table closes first.
    _lock: File,
}

impl Shared {
    fn require_sound(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    fn fail(&self, error: Error) -> Error {
        tracing::error!(%error, "the journal takes no more writes; repair the disk and restart");
        self.failure.get_or_init(|| failed(format!("{error}; it takes no more writes until a restart"))).clone()
    }

    fn sync(&self, log: &File) -> Result<()> {
        let _turn = self.syncing.lock();
        self.require_sound()?;
        failpoint("sync.journal")
            .map_err(failed)
            .and_then(|()| durable::sync_file(log, &self.dir))
            .map_err(|error| self.fail(error))
    }

    /// The live records among the next keys, and where to go on if there may be more. Blocks.
    fn slice(&self, from: Bound<&str>, prefix: &str) -> Result<(Changes, Option<String>)> {
        let of = |changes: &Changes| {
            let matching =
                changes.range::<str, _>((from, Bound::Unbounded)).take_while(|(key, _)| key.starts_with(prefix));
            matching.take(SLICE_RECORDS).map(|(key, value)| (key.clone(), value.clone())).collect::<Vec<_>>()
        };
        // Memory first: a change that leaves it is in the table by then.
        let (settling, recent) = {
            let unsettled = self.unsettled.read();
            (of(&unsettled.settling), of(&unsettled.recent))
        };
        let layers = [self.table.slice(from, prefix, SLICE_RECORDS)?, settling, recent];
        // Past the end of a full layer's slice, that layer's keys are unknown.
        let end = layers.iter().filter_map(|layer| layer.get(SLICE_RECORDS - 1)).map(|(key, _)| key.clone()).min();
        let mut merged = Changes::new();
        merged.extend(layers.into_iter().flatten().filter(|(key, _)| end.as_ref().is_none_or(|end| key <= end)));
        merged.retain(|_, value| value.is_some());
        Ok((merged, end))
    }
}

#[derive(Clone)]
pub struct Journal {
    appender: Arc<GroupCommit<Batch, Result<Arc<File>>>>,
    /// A thread of its own, so that a chunk never waits behind a commit's sync.
    syncer: Arc<GroupCommit<Arc<File>, Result<()>>>,
    shared: Arc<Shared>,
}

impl Journal {
    /// Blocks.
    pub fn open(dir: &Path) -> Result<Self> {
        let lock = durable::lock_dir(dir)?;
        // Opening needs a little room. The writer lays the ballast again if there is plenty.
        durable::remove(&dir.join("ballast"))?;
        let (table, mut recent, mut newest) = (Table::open(dir)?, Changes::new(), None);
        for (number, _) in log::list(dir)? {
            newest = Some(Log::open(dir, number, |(key, value)| _ = recent.insert(key, value))?);
        }
        let log = newest.map_or_else(|| Log::open(dir, 1, drop), Ok)?;
        let unsettled = RwLock::new(Unsettled { recent, ..Unsettled::default() });
        let shared = Arc::new(Shared {
            dir: dir.into(),
            table,
            unsettled,
            failure: OnceLock::new(),
            syncing: Mutex::default(),
            _lock: lock,
        });
        let (mut writer, synced) = (Writer::new(shared.clone(), log), shared.clone());
        let appender = GroupCommit::spawn("journal", move |batches: Vec<Batch>| {
            let count = batches.len();
            vec![writer.write(batches.into_iter().flat_map(|batch| batch.changes).collect()); count]
        })?;
        let syncer = GroupCommit::spawn("journal-sync", move |mut logs: Vec<Arc<File>>| {
            let count = logs.len();
            logs.dedup_by(|one, other| Arc::ptr_eq(one, other));
            vec![logs.iter().try_for_each(|log| synced.sync(log)); count]
        })?;
        Ok(Self { appender: Arc::new(appender), syncer: Arc::new(syncer), shared })
    }

    pub async fn write(&self, batch: Batch, survives: Survives) -> Result<()> {
        if let Some(fault) = batch.fault {
            return Err(fault);
        }
        let log = self.appender.submit(batch).await??;
        if survives == Survives::PowerCut { self.syncer.submit(log).await? } else { Ok(()) }
    }

    /// Set by the first failed write or sync. Every later write is refused.
    pub fn failure(&self) -> Option<&Error> {
        self.shared.failure.get()
    }

    pub async fn get<T: DeserializeOwned + Send + 'static>(&self, key: String) -> Result<Option<T>> {
        let shared = self.shared.clone();
        blocking(move || {
            let unsettled = shared.unsettled.read();
            let known = unsettled.recent.get(&key).or(unsettled.settling.get(&key)).cloned();
            drop(unsettled);
            known.map_or_else(|| shared.table.get(&key), Ok)?.map(|value| decode(&key, &value)).transpose()
        })
        .await
    }

    /// Reads the records whose keys start with `prefix`, in key order. It is no snapshot.
    pub fn scan(&self, prefix: String) -> Scan {
        Scan { shared: self.shared.clone(), from: Some(Bound::Included(prefix.clone())), prefix }
    }

    /// Not atomic: delete what points to these records first.
    pub async fn delete_prefixes(&self, prefixes: Vec<String>) -> Result<()> {
        let mut scans: Vec<_> = prefixes.into_iter().map(|prefix| self.scan(prefix)).collect();
        while !scans.is_empty() {
            let collect = move || {
                let mut batch = Batch::default();
                while let Some(scan) = scans.last_mut().filter(|_| batch.changes.len() < SLICE_RECORDS) {
                    match scan.next_slice()? {
                        Some(slice) => batch = slice.into_keys().fold(batch, Batch::delete),
                        None => drop(scans.pop()),
                    }
                }
                Ok((batch, scans))
            };
            let batch;
            (batch, scans) = blocking(collect).await?;
            self.write(batch, Survives::Kill).await?;
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct Scan {
    shared: Arc<Shared>,
    prefix: String,
    /// None once the end has been seen.
    from: Option<Bound<String>>,
}

impl Scan {
    fn next_slice(&mut self) -> Result<Option<Changes>> {
        while let Some(from) = self.from.take() {
            let (slice, end) = self.shared.slice(from.as_ref().map(String::as_str), &self.prefix)?;
            self.from = end.map(Bound::Excluded);
            if !slice.is_empty() {
                return Ok(Some(slice));
            }
        }
        Ok(None)
    }

    /// The next slice of keys and values, or none at the end.
    pub async fn next<T: DeserializeOwned + Send + 'static>(&mut self) -> Result<Option<Vec<(String, T)>>> {
        if self.from.is_none() {
            return Ok(None);
        }
        let mut scan = self.clone();
        let read = move || {
            let record = |(key, value): Change| decode(&key, &value.unwrap_or_default()).map(|value| (key, value));
            Ok((scan.next_slice()?.map(|slice| slice.into_iter().map(record).collect()).transpose()?, scan))
        };
        let slice;
        (slice, *self) = blocking(read).await?;
        Ok(slice)
    }

    /// For prefixes whose size a limit bounds.
    pub async fn all<T: DeserializeOwned + Send + 'static>(mut self) -> Result<Vec<(String, T)>> {
        let mut all = Vec::new();
        while let Some(slice) = self.next().await? {
            all.extend(slice);
        }
        Ok(all)
    }
}

fn decode<T: DeserializeOwned>(key: &str, value: &[u8]) -> Result<T> {
    serde_json::from_slice(value).map_err(|error| failed(format!("record {key} is unreadable: {error}")))
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::Journal(error.to_string())
}
