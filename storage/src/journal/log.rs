//! The journal's append-only logs, which are named `log.<number>`. Everything here blocks.
//!
//! A log is a row of [frames](crate::frame). Each holds the lines of one group of [changes](Change).

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::batch::{Change, Changes};
use crate::{IoContext, Result, durable, frame};

const NAME_PREFIX: &str = "log.";
const FIRST_NUMBER: u64 = 1;

/// A log that is open for appending.
pub struct Log {
    /// Shared with the writers who wait for it to be synced.
    pub file: Arc<File>,
    path: PathBuf,
    pub number: u64,
    /// Where the last whole frame ends.
    pub length: u64,
}

impl Log {
    /// Adds the changes of all logs in the folder to `changes`, oldest first. Returns the newest log, or a new one if
    /// there is none.
    pub fn replay_all(dir: &Path, changes: &mut Changes) -> Result<Self> {
        let mut newest = None;
        for listed in list(dir)? {
            newest = Some(Self::replay(dir, listed.number, changes)?);
        }
        match newest {
            Some(log) => Ok(log),
            None => Self::start(dir, FIRST_NUMBER),
        }
    }

    /// Starts an empty log, whose name is durable on return.
    pub fn start(dir: &Path, number: u64) -> Result<Self> {
        Self::replay(dir, number, &mut Changes::new())
    }

    /// Adds the log's changes up to the first torn frame to `changes`, and opens it to go on from there. Those
    /// changes are durable on return.
    fn replay(dir: &Path, number: u64, changes: &mut Changes) -> Result<Self> {
        let path = dir.join(format!("{NAME_PREFIX}{number}"));
        let file = durable::open_for_writing(&path)?;
        let bytes = std::fs::read(&path).doing("read", &path)?;

        let mut unread = &bytes[..];
        let mut length = 0;
        while let Ok(Some(contents)) = frame::read_next(&mut unread)
            && let Ok(lines) = str::from_utf8(&contents)
        {
            for line in lines.split_terminator('\n') {
                let Change { key, value } = Change::from_line(line);
                changes.insert(key, value);
            }
            length += (frame::HEAD_BYTES + contents.len()) as u64;
        }

        // Whole frames may follow a torn one, and must not come back to life behind a new frame.
        file.set_len(length).doing("truncate", &path)?;
        durable::sync_file(&file, &path)?;
        durable::sync_dir(dir)?;
        Ok(Self { file: Arc::new(file), path, number, length })
    }

    /// Appends the changes as one frame, which survives a killed process on return. After a failure, the next frame
    /// takes this one's place.
    pub fn append(&mut self, changes: &[Change]) -> Result<()> {
        let mut bytes = Vec::new();
        frame::append(&mut bytes, |lines| changes.iter().for_each(|change| change.write_line(lines)));
        self.file.write_all_at(&bytes, self.length).doing("write", &self.path)?;
        self.length += bytes.len() as u64;
        Ok(())
    }
}

/// Durably removes the logs whose numbers are lower than `first_kept`.
pub fn remove_before(dir: &Path, first_kept: u64) -> Result<()> {
    // Oldest first, and each for good: an old log that outlived a newer one would undo that one's changes.
    for listed in list(dir)? {
        if listed.number < first_kept {
            durable::remove(&listed.path)?;
            durable::sync_dir(dir)?;
        }
    }
    Ok(())
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ListedLog {
    /// First, so that logs sort by it.
    number: u64,
    path: PathBuf,
}

/// Returns the folder's logs, oldest first.
fn list(dir: &Path) -> Result<Vec<ListedLog>> {
    let mut logs = Vec::new();
    for entry in std::fs::read_dir(dir).doing("list", dir)? {
        let entry = entry.doing("list", dir)?;
        if let Some(number) = entry.file_name().to_str().and_then(number_in) {
            logs.push(ListedLog { number, path: entry.path() });
        }
    }
    logs.sort();
    Ok(logs)
}

fn number_in(file_name: &str) -> Option<u64> {
    file_name.strip_prefix(NAME_PREFIX)?.parse().ok()
}
