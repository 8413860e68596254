//! The journal's settled records. This is the only module that touches sled, and everything in it blocks.

use std::fs::{self, File};
use std::ops::Bound;
use std::path::{Path, PathBuf};

use super::batch::{Change, Changes};
use crate::{Error, IoContext, Result, durable};

/// sled's default is 1 GiB.
const CACHE_BYTES: u64 = 1 << 20;
const SEGMENT_BYTES: usize = 512 << 10;
/// The room on disk that one change may need. A leaf that splits rewrites its parent too, so a change costs far more
/// than its own bytes.
pub const BYTES_FOR_A_CHANGE: u64 = 2 << 10;

/// The file in which sled keeps its pages.
const DATA_FILE: &str = "db";
/// The file in which sled keeps its settings.
const CONFIG_FILE: &str = "conf";

/// A sled database, with the syncs that sled itself leaves out.
pub struct Table {
    records: sled::Db,
    dir: PathBuf,
}

impl Table {
    /// Opens the table, or creates it. The caller must hold the folder's lock.
    pub fn open(dir: &Path) -> Result<Self> {
        remove_unfinished_snapshots(dir)?;
        require_readable_blob_names(dir)?;
        // Opening writes a snapshot, which must not refer to bytes that a killed process never synced.
        if dir.join(DATA_FILE).exists() {
            sync(dir, DATA_FILE)?;
        }

        let records = open_sled(dir)?;
        sync(dir, DATA_FILE)?;
        sync(dir, CONFIG_FILE)?;
        durable::sync_dir(dir)?;
        Ok(Self { records, dir: dir.into() })
    }

    /// Returns the key's value.
    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let value = self.records.get(key).map_err(Error::journal)?;
        Ok(value.map(|value| value.to_vec()))
    }

    /// Returns up to `count` records in key order, beginning at `from`, for as long as their keys start with `prefix`.
    pub fn slice(&self, from: Bound<&str>, prefix: &str, count: usize) -> Result<Vec<Change>> {
        let mut slice = Vec::new();
        for entry in self.records.range::<&str, _>((from, Bound::Unbounded)).take(count) {
            let (key, value) = entry.map_err(Error::journal)?;
            if !key.starts_with(prefix.as_bytes()) {
                break;
            }
            slice.push(Change { key: String::from_utf8_lossy(&key).into_owned(), value: Some(value.to_vec()) });
        }
        Ok(slice)
    }

    /// Makes the changes, which are durable on return. This is not atomic: the log is what makes a batch whole.
    pub fn apply(&self, changes: &Changes) -> Result<()> {
        let mut synced_segment = self.current_segment();
        for (key, value) in changes {
            let outcome = match value {
                Some(value) => self.records.insert(key.as_bytes(), &value[..]),
                None => self.records.remove(key.as_bytes()),
            };
            outcome.map_err(Error::journal)?;

            // Each new segment's header calls the earlier bytes stable, although sled has not synced them.
            // Its recovery can lose old records by believing two such headers in a row.
            if self.current_segment() != synced_segment {
                self.make_durable()?;
                synced_segment = self.current_segment();
            }
        }
        self.make_durable()
    }

    /// Returns the number of the segment up to which sled has written.
    fn current_segment(&self) -> i64 {
        self.records.context.pagecache.log.stable_offset() / SEGMENT_BYTES as i64
    }

    fn make_durable(&self) -> Result<()> {
        self.records.flush().map_err(Error::journal)?;
        // sled's flush is `sync_file_range`, which leaves the bytes in the disk's cache.
        sync(&self.dir, DATA_FILE)
    }
}

/// A kill while sled opens leaves these behind, and sled then reports corruption.
fn remove_unfinished_snapshots(dir: &Path) -> Result<()> {
    for entry in fs::read_dir(dir).doing("list", dir)? {
        let path = entry.doing("list", dir)?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if name.starts_with("snap.") && name.ends_with(".generating") {
            durable::remove(&path)?;
        }
    }
    Ok(())
}

/// sled passes over other people's files in its `blobs` folder, but panics on a name that is not UTF-8.
fn require_readable_blob_names(dir: &Path) -> Result<()> {
    let Ok(entries) = fs::read_dir(dir.join("blobs")) else { return Ok(()) };
    for entry in entries.flatten() {
        if entry.file_name().to_str().is_none() {
            return Err(Error::Journal(format!("{} is not one of its files; move it away", entry.path().display())));
        }
    }
    Ok(())
}

fn open_sled(dir: &Path) -> Result<sled::Db> {
    let config = sled::Config::new()
        .path(dir)
        .cache_capacity(CACHE_BYTES)
        .segment_size(SEGMENT_BYTES)
        // A background flusher would fill segments behind the back of `Table::apply`.
        .flush_every_ms(None);
    config.open().map_err(|error| {
        Error::Journal(format!(
            "cannot open {}: {error}. Move the folder away to start a new journal; committed files do not need it",
            dir.display()
        ))
    })
}

fn sync(dir: &Path, file_name: &str) -> Result<()> {
    let path = dir.join(file_name);
    let file = File::open(&path).doing("open", &path)?;
    durable::sync_file(&file, &path)
}
