//! An append-only log for short-lived entries that are too long for the journal, such as the replies to commits.
//!
//! Each hour has a segment file of its own, so old entries are dropped by removing whole files. Nothing is synced: an
//! entry that a power cut takes reads as absent.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{IoContext, Result, blocking, durable};

const SECONDS_IN_AN_HOUR: u64 = 3600;

/// Where an entry of an [`HourlyLog`] is, and the hash by which a reader knows that it is whole.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(from = "StoredPosition", into = "StoredPosition")]
pub struct LogPosition {
    /// The hours since 1970, which are the name of the segment.
    hour: u64,
    offset: u64,
    length: u32,
    xxh3: u64,
}

/// A position is stored as an array of four numbers. That is short, and the journal holds one for each commit.
#[derive(Serialize, Deserialize)]
struct StoredPosition(u64, u64, u32, u64);

impl From<StoredPosition> for LogPosition {
    fn from(StoredPosition(hour, offset, length, xxh3): StoredPosition) -> Self {
        Self { hour, offset, length, xxh3 }
    }
}

impl From<LogPosition> for StoredPosition {
    fn from(LogPosition { hour, offset, length, xxh3 }: LogPosition) -> Self {
        Self(hour, offset, length, xxh3)
    }
}

/// The file of one hour, open for appending.
struct Segment {
    hour: u64,
    file: File,
    length: u64,
}

impl Segment {
    fn open(path: &Path, hour: u64) -> Result<Self> {
        let file = durable::open_for_writing(path)?;
        let length = file.metadata().doing("inspect", path)?.len();
        Ok(Self { hour, file, length })
    }

    fn append(&mut self, entry: &[u8]) -> std::io::Result<LogPosition> {
        let position =
            LogPosition { hour: self.hour, offset: self.length, length: entry.len() as u32, xxh3: xxh3_64(entry) };
        self.file.write_all_at(entry, self.length)?;
        self.length += entry.len() as u64;
        Ok(position)
    }
}

/// A folder of segments, one for each hour. Its clones are the same log.
#[derive(Clone)]
pub struct HourlyLog {
    dir: PathBuf,
    /// The segment that was last appended to.
    open_segment: Arc<Mutex<Option<Segment>>>,
}

impl HourlyLog {
    /// Opens the log in `dir`, which is created if it is missing. This function blocks.
    pub fn open(dir: &Path) -> Result<Self> {
        durable::create_dir(dir)?;
        Ok(Self { dir: dir.into(), open_segment: Arc::default() })
    }

    /// Appends an entry to the segment of the hour that `now_seconds` is in, and returns where it is. This
    /// function blocks.
    pub fn append(&self, entry: &[u8], now_seconds: u64) -> Result<LogPosition> {
        let hour = now_seconds / SECONDS_IN_AN_HOUR;
        let path = self.segment_path(hour);
        let mut open_segment = self.open_segment.lock();
        let of_this_hour = open_segment.take().filter(|segment| segment.hour == hour);
        let segment = match of_this_hour {
            Some(segment) => segment,
            None => Segment::open(&path, hour)?,
        };
        open_segment.insert(segment).append(entry).doing("write", &path)
    }

    /// Returns the entry at this position, or `None` if it is gone, unreadable or damaged.
    pub async fn read(&self, position: LogPosition) -> Option<Bytes> {
        let path = self.segment_path(position.hour);
        let entry = blocking(move || read_entry(&path, position).doing("read", &path)).await.ok()?;
        if xxh3_64(&entry) == position.xxh3 { Some(entry.into()) } else { None }
    }

    /// Removes the segments of all hours that had ended by the time `seconds`.
    pub async fn forget_before(&self, seconds: u64) -> Result<()> {
        let dir = self.dir.clone();
        blocking(move || remove_segments_before(&dir, seconds / SECONDS_IN_AN_HOUR)).await
    }

    fn segment_path(&self, hour: u64) -> PathBuf {
        self.dir.join(hour.to_string())
    }
}

fn read_entry(segment: &Path, position: LogPosition) -> std::io::Result<Vec<u8>> {
    let mut entry = vec![0; position.length as usize];
    File::open(segment)?.read_exact_at(&mut entry, position.offset)?;
    Ok(entry)
}

fn remove_segments_before(dir: &Path, first_kept_hour: u64) -> Result<()> {
    for file in std::fs::read_dir(dir).doing("list", dir)?.flatten() {
        let hour = file.file_name().to_str().and_then(|name| name.parse::<u64>().ok());
        if hour.is_some_and(|hour| hour < first_kept_hour) {
            durable::remove(&file.path())?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_is_stored_as_four_numbers() {
        let position: LogPosition = serde_json::from_str("[1,2,3,4]").unwrap();
        assert!(matches!(position, LogPosition { hour: 1, offset: 2, length: 3, xxh3: 4 }));
        assert_eq!(serde_json::to_string(&position).unwrap(), "[1,2,3,4]");
    }
}
