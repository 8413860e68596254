//! The journal's settled records. The only module that touches sled.

use std::fs::{self, File};
use std::ops::Bound;
use std::path::{Path, PathBuf};

use super::{Change, failed};
use crate::{Error, IoContext, Result, durable};

/// sled's default is 1 GiB.
const CACHE_BYTES: u64 = 1 << 20;
const SEGMENT_BYTES: usize = 512 << 10;
/// A leaf that splits rewrites its parent too, so a change costs far more than its own bytes.
pub const BYTES_FOR_A_CHANGE: u64 = 2 << 10;

#[derive(Clone)]
pub struct Table {
    records: sled::Db,
    dir: PathBuf,
}

impl Table {
    /// The caller holds the folder's lock.
    pub fn open(dir: &Path) -> Result<Self> {
        // A kill during open leaves these behind, and sled then reports corruption.
        for entry in fs::read_dir(dir).doing("list", dir)? {
            let path = entry.doing("list", dir)?.path();
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            if name.starts_with("snap.") && name.ends_with(".generating") {
                durable::remove(&path)?;
            }
        }
        // sled passes over other people's files here, but panics on a name that is not UTF-8.
        for entry in fs::read_dir(dir.join("blobs")).into_iter().flatten().flatten() {
            if entry.file_name().to_str().is_none() {
                return Err(failed(format!("{} is not one of its files; move it away", entry.path().display())));
            }
        }
        // Opening writes a snapshot, which must not refer to bytes that a killed process never synced.
        if dir.join("db").exists() {
            sync(dir, "db")?;
        }
        // No background flusher: it would fill segments behind the back of `apply`.
        let config =
            sled::Config::new().path(dir).cache_capacity(CACHE_BYTES).segment_size(SEGMENT_BYTES).flush_every_ms(None);
        let records = config.open().map_err(|error| {
            Error::Journal(format!(
                "cannot open {}: {error}. Move the folder away to start a new journal; committed files do not need it",
                dir.display()
            ))
        })?;
        sync(dir, "db").and_then(|()| sync(dir, "conf")).and_then(|()| durable::sync_dir(dir))?;
        Ok(Self { records, dir: dir.into() })
    }

    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.records.get(key).map_err(failed)?.map(|value| value.to_vec()))
    }

    pub fn slice(&self, from: Bound<&str>, prefix: &str, count: usize) -> Result<Vec<Change>> {
        let mut slice = Vec::new();
        for entry in self.records.range::<&str, _>((from, Bound::Unbounded)).take(count) {
            let (key, value) = entry.map_err(failed)?;
            if !key.starts_with(prefix.as_bytes()) {
                break;
            }
            slice.push((String::from_utf8_lossy(&key).into_owned(), Some(value.to_vec())));
        }
        Ok(slice)
    }

    /// Durable on return, but not atomic: the log is what makes a batch whole.
    pub fn apply<'a>(&self, changes: impl Iterator<Item = (&'a String, &'a Option<Vec<u8>>)>) -> Result<()> {
        let segment = || self.records.context.pagecache.log.stable_offset() / SEGMENT_BYTES as i64;
        let mut synced_segment = segment();
        for (key, value) in changes {
            match value {
                Some(value) => self.records.insert(key.as_bytes(), &value[..]),
                None => self.records.remove(key.as_bytes()),
            }
            .map_err(failed)?;
            // Each new segment's header calls the earlier bytes stable, although sled has not synced them.
            // Its recovery can lose old records by believing two such headers in a row.
            if segment() != synced_segment {
                self.make_durable()?;
                synced_segment = segment();
            }
        }
        self.make_durable()
    }

    /// sled's flush is `sync_file_range`, which leaves the bytes in the disk's cache.
    fn make_durable(&self) -> Result<()> {
        self.records.flush().map_err(failed).and_then(|_| sync(&self.dir, "db"))
    }
}

fn sync(dir: &Path, name: &str) -> Result<()> {
    let path = dir.join(name);
    durable::sync_file(&File::open(&path).doing("open", &path)?, &path)
}
