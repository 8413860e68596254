//! Small ordered records with atomic batches. The only module that touches sled.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, GroupCommit, IoContext, Result, blocking, durable, failpoint};

/// sled puts large pages in blob files that it never syncs, so values stay small.
pub const MAX_VALUE_BYTES: usize = 4000;
/// A batch's entries are buffered whole, so long deletions go in slices.
const SLICE_RECORDS: usize = 1000;
/// sled's default is 1 GiB.
const CACHE_BYTES: u64 = 2 << 20;
/// One failed write leaves sled unusable until restart. This space is given up before that can happen.
const BALLAST_BYTES: u64 = 8 << 20;
const MIN_FREE_BYTES: u64 = 2 << 20;
/// A leaf that splits rewrites its parent too, so a change costs far more than its own bytes.
const BYTES_FOR_A_CHANGE: u64 = 2 << 10;
const SEGMENT_BYTES: usize = 512 << 10;
const STUCK_AFTER: Duration = Duration::from_secs(5);

/// What a write has survived once it returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Survives {
    /// For deleting garbage: it rides along with a later write, in order, or is dropped if that fails.
    Nothing,
    Kill,
    PowerCut,
}

/// A key and its new value, or none to delete it.
type Change = (String, Option<Vec<u8>>);

/// Changes that land together or not at all.
#[derive(Default)]
pub struct Batch {
    changes: Vec<Change>,
    fault: Option<Error>,
}

impl Batch {
    pub fn put(mut self, key: String, value: &impl Serialize) -> Self {
        match serde_json::to_vec(value) {
            Ok(value) if value.len() <= MAX_VALUE_BYTES => self.changes.push((key, Some(value))),
            _ => self.fault = Some(Error::Journal(format!("record {key} is too long"))),
        }
        self
    }

    pub fn delete(mut self, key: String) -> Self {
        self.changes.push((key, None));
        self
    }
}

#[derive(Clone)]
pub struct Journal {
    // Declared first so that it closes before the writer gives up the folder's lock.
    records: sled::Db,
    writer: Arc<GroupCommit<(Batch, Survives), Result<()>>>,
    failure: Arc<OnceLock<Error>>,
    nudging: Arc<tokio::sync::Mutex<()>>,
}

impl Journal {
    /// Blocks.
    pub fn open(dir: &Path) -> Result<Self> {
        let lock = durable::lock_dir(dir)?;
        // A kill during open leaves these behind, and sled then reports corruption.
        for entry in fs::read_dir(dir).doing("list", dir)? {
            let path = entry.doing("list", dir)?.path();
            if path.extension().is_some_and(|extension| extension == "generating") {
                durable::remove(&path)?;
            }
        }
        let ballast = dir.join("ballast");
        if durable::free_bytes(dir)? < MIN_FREE_BYTES {
            durable::remove(&ballast)?;
        }
        // Opening writes a snapshot, which must not refer to log bytes that a killed process never synced.
        if let Ok(log) = File::open(dir.join("db")) {
            durable::sync_file(&log, dir)?;
        }
        // No background flusher: it would fill segments behind the back of `Writer::write`.
        let config =
            sled::Config::new().path(dir).cache_capacity(CACHE_BYTES).segment_size(SEGMENT_BYTES).flush_every_ms(None);
        let records = config.open().map_err(|error| {
            Error::Journal(format!(
                "cannot open {}: {error}. Move the folder away to start a new journal; committed files do not need it",
                dir.display()
            ))
        })?;
        let log = File::open(dir.join("db")).doing("open the log in", dir)?;
        durable::sync_file(&log, dir)?;
        let settings = dir.join("conf");
        durable::sync_file(&File::open(&settings).doing("open", &settings)?, &settings)?;
        durable::sync_dir(dir)?;
        let failure = Arc::new(OnceLock::new());
        let mut writer = Writer {
            records: records.clone(),
            log,
            synced_segment: None,
            waiting: Vec::new(),
            dir: dir.into(),
            has_ballast: ballast.exists(),
            ballast,
            failure: failure.clone(),
            _lock: lock,
        };
        let writer = GroupCommit::spawn("journal", move |jobs: Vec<_>| {
            let count = jobs.len();
            vec![writer.apply(jobs); count]
        })?;
        Ok(Self { records, writer: Arc::new(writer), failure, nudging: Arc::default() })
    }

    pub async fn write(&self, batch: Batch, survives: Survives) -> Result<()> {
        if let Some(fault) = batch.fault {
            return Err(fault);
        }
        let mut outcome = self.writer.enqueue((batch, survives)).await?;
        if survives == Survives::Nothing {
            return Ok(());
        }
        loop {
            if let Ok(outcome) = tokio::time::timeout(STUCK_AFTER, &mut outcome).await {
                return outcome.map_err(|_| Error::Stopped)?;
            }
            // One of sled's write errors wakes nobody. A second flush sees it, and wakes the first.
            let records = self.records.clone();
            if let Ok(turn) = self.nudging.clone().try_lock_owned() {
                tokio::task::spawn_blocking(move || drop((records.flush(), turn)));
            }
        }
    }

    /// Set by the first failed write or sync. Every later write is refused.
    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    pub async fn get<T: DeserializeOwned + Send + 'static>(&self, key: String) -> Result<Option<T>> {
        let records = self.records.clone();
        blocking(move || records.get(&key).map_err(failed)?.map(|value| decode(&key, &value)).transpose()).await
    }

    /// Reads the records whose keys start with `prefix`, in key order.
    pub fn scan(&self, prefix: String) -> Scan {
        Scan { records: self.records.clone(), from: Some(Bound::Included(prefix.clone())), prefix }
    }

    /// Not atomic: delete what points to these records first.
    pub async fn delete_prefix(&self, prefix: String) -> Result<()> {
        let mut scan = self.scan(prefix);
        while let Some(slice) = scan.next::<serde::de::IgnoredAny>().await? {
            let batch = slice.into_iter().fold(Batch::default(), |batch, (key, _)| batch.delete(key));
            self.write(batch, Survives::Nothing).await?;
        }
        Ok(())
    }
}

pub struct Scan {
    records: sled::Db,
    prefix: String,
    /// None once the end has been seen.
    from: Option<Bound<String>>,
}

impl Scan {
    /// The next slice of keys and values, or none at the end.
    pub async fn next<T: DeserializeOwned + Send + 'static>(&mut self) -> Result<Option<Vec<(String, T)>>> {
        let Some(from) = self.from.take() else { return Ok(None) };
        let (records, prefix) = (self.records.clone(), self.prefix.clone());
        let slice = blocking(move || {
            let mut slice = Vec::new();
            for entry in records.range((from, Bound::Unbounded)).take(SLICE_RECORDS) {
                let (key, value) = entry.map_err(failed)?;
                if !key.starts_with(prefix.as_bytes()) {
                    break;
                }
                let key = String::from_utf8_lossy(&key).into_owned();
                let value = decode(&key, &value)?;
                slice.push((key, value));
            }
            Ok(slice)
        })
        .await?;
        let Some((last, _)) = slice.last() else { return Ok(None) };
        self.from = (slice.len() == SLICE_RECORDS).then(|| Bound::Excluded(last.clone()));
        Ok(Some(slice))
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
    serde_json::from_slice(value).map_err(|error| Error::Journal(format!("record {key} is unreadable: {error}")))
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::Journal(error.to_string())
}

struct Writer {
    records: sled::Db,
    /// Our own handle to sled's log.
    log: File,
    synced_segment: Option<i64>,
    /// Changes that wait for a write to ride along with.
    waiting: Vec<Change>,
    dir: PathBuf,
    ballast: PathBuf,
    has_ballast: bool,
    failure: Arc<OnceLock<Error>>,
    _lock: File,
}

impl Writer {
    fn apply(&mut self, jobs: Vec<(Batch, Survives)>) -> Result<()> {
        if let Some(failure) = self.failure.get() {
            return Err(failure.clone());
        }
        let survives = jobs.iter().map(|job| job.1).max().unwrap_or(Survives::Nothing);
        self.waiting.extend(jobs.into_iter().flat_map(|job| job.0.changes));
        if survives == Survives::Nothing && self.waiting.len() < SLICE_RECORDS {
            return Ok(());
        }
        let changes = std::mem::take(&mut self.waiting);
        self.make_room(&changes)?;
        self.write(changes, survives).map_err(|error| {
            tracing::error!(%error, "the journal takes no more writes; repair the disk and restart");
            // Closing sled would flush whatever half of the batch it has applied.
            std::mem::forget(self.records.clone());
            self.failure.get_or_init(|| failed(format!("{error}; it takes no more writes until a restart"))).clone()
        })
    }

    fn write(&mut self, changes: Vec<Change>, survives: Survives) -> Result<()> {
        let mut merged = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => merged.insert(key.as_bytes(), value),
                None => merged.remove(key.as_bytes()),
            }
        }
        self.records.apply_batch(merged).map_err(failed)?;
        self.records.flush().map_err(failed)?;
        // sled's flush is `sync_file_range`, which leaves the bytes in the disk's cache. Each new segment's header
        // calls them stable all the same, and recovery can lose old records by believing two such headers in a row.
        let segment = Some(self.records.context.pagecache.log.stable_offset() / SEGMENT_BYTES as i64);
        if survives == Survives::PowerCut {
            failpoint("sync.journal").map_err(failed)?;
        }
        if survives == Survives::PowerCut || segment != self.synced_segment {
            durable::sync_file(&self.log, &self.dir)?;
            self.synced_segment = segment;
        }
        Ok(())
    }

    fn make_room(&mut self, changes: &[Change]) -> Result<()> {
        let cost = |(_, value): &Change| BYTES_FOR_A_CHANGE + value.as_ref().map_or(0, |value| value.len() as u64);
        let needed_bytes = MIN_FREE_BYTES + changes.iter().map(cost).sum::<u64>();
        let mut free_bytes = durable::free_bytes(&self.dir)?;
        if self.has_ballast && free_bytes < needed_bytes {
            durable::remove(&self.ballast)?;
            self.has_ballast = false;
            free_bytes = durable::free_bytes(&self.dir)?;
        } else if !self.has_ballast && free_bytes > needed_bytes + 4 * BALLAST_BYTES {
            self.has_ballast = true;
            if let Err(error) = self.lay_ballast() {
                tracing::warn!(%error, "cannot reserve space for the journal");
            }
        }
        if free_bytes < needed_bytes { Err(Error::DiskFull) } else { Ok(()) }
    }

    fn lay_ballast(&self) -> std::io::Result<()> {
        let mut file = File::create(&self.ballast)?;
        #[cfg(target_os = "linux")]
        if rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, BALLAST_BYTES).is_ok() {
            return Ok(());
        }
        (0..BALLAST_BYTES / 4096).try_for_each(|_| file.write_all(&[0; 4096]))
    }
}
