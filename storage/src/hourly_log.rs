//! Short-lived texts that are too long for the journal, appended to one file for each hour.
//! Nothing is synced: a text that a power cut takes reads as absent.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{IoContext, Result, blocking, durable};

const SECONDS_IN_A_FILE: u64 = 3600;

/// Where a text is: its hour, offset, length and hash. Short, because the journal holds one for each commit.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct LogPosition(u64, u64, u32, u64);

struct Page {
    hour: u64,
    file: File,
    end: u64,
}

#[derive(Clone)]
pub struct HourlyLog {
    dir: PathBuf,
    page: Arc<Mutex<Option<Page>>>,
}

impl HourlyLog {
    /// Blocks.
    pub fn open(dir: &Path) -> Result<Self> {
        durable::create_dir(dir).map(|()| Self { dir: dir.into(), page: Arc::default() })
    }

    pub async fn add(&self, text: Bytes, now_seconds: u64) -> Result<LogPosition> {
        let hour = now_seconds / SECONDS_IN_A_FILE;
        let (path, page) = (self.dir.join(hour.to_string()), self.page.clone());
        let append = move || {
            let mut slot = page.lock();
            let page = match slot.take().filter(|page| page.hour == hour) {
                Some(page) => slot.insert(page),
                None => {
                    let file =
                        File::options().write(true).create(true).truncate(false).open(&path).doing("open", &path)?;
                    slot.insert(Page { hour, end: file.metadata().doing("inspect", &path)?.len(), file })
                }
            };
            let position = LogPosition(hour, page.end, text.len() as u32, xxh3_64(&text));
            page.file.write_all_at(&text, page.end).doing("write", &path)?;
            page.end += text.len() as u64;
            Ok(position)
        };
        blocking(append).await
    }

    pub async fn read(&self, LogPosition(hour, offset, length, hash): LogPosition) -> Option<Bytes> {
        let path = self.dir.join(hour.to_string());
        let read = move || {
            let mut text = vec![0; length as usize];
            File::open(&path).and_then(|file| file.read_exact_at(&mut text, offset)).map(|()| text).doing("read", &path)
        };
        blocking(read).await.ok().filter(|text| xxh3_64(text) == hash).map(Bytes::from)
    }

    pub async fn forget_before(&self, seconds: u64) -> Result<()> {
        let dir = self.dir.clone();
        blocking(move || {
            for entry in std::fs::read_dir(&dir).doing("list", &dir)?.flatten() {
                let hour = entry.file_name().to_str().and_then(|name| name.parse::<u64>().ok());
                if hour.is_some_and(|hour| hour < seconds / SECONDS_IN_A_FILE) {
                    durable::remove(&entry.path())?;
                }
            }
            Ok(())
        })
        .await
    }
}
