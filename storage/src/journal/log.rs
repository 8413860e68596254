//! The journal's append-only logs, which are named `log.<number>`. Everything here blocks.
//!
//! A log is a row of frames, and a frame counts as a whole or not at all. It holds, in this order:
//!
//! 1. the length of its lines (4 bytes, little-endian);
//! 2. the XXH3-64 of its lines (8 bytes, little-endian);
//! 3. one line for each change: the key, and then a tab and the JSON value unless it is a deletion.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::batch::{Change, Changes};
use crate::{IoContext, Result, durable};

const NAME_PREFIX: &str = "log.";
const FIRST_NUMBER: u64 = 1;
const LENGTH_BYTES: usize = size_of::<u32>();
const HEAD_BYTES: usize = LENGTH_BYTES + size_of::<u64>();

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
        while let Some(lines) = take_frame(&mut unread) {
            for line in lines.split_terminator('\n') {
                let Change { key, value } = parse_line(line);
                changes.insert(key, value);
            }
        }

        // Whole frames may follow a torn one, and must not come back to life behind a new frame.
        let length = (bytes.len() - unread.len()) as u64;
        file.set_len(length).doing("truncate", &path)?;
        durable::sync_file(&file, &path)?;
        durable::sync_dir(dir)?;
        Ok(Self { file: Arc::new(file), path, number, length })
    }

    /// Appends the changes as one frame, which survives a killed process on return. After a failure, the next frame
    /// takes this one's place.
    pub fn append(&mut self, changes: &[Change]) -> Result<()> {
        let frame = encode_frame(changes);
        self.file.write_all_at(&frame, self.length).doing("write", &self.path)?;
        self.length += frame.len() as u64;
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

fn encode_frame(changes: &[Change]) -> Vec<u8> {
    let mut frame = vec![0; HEAD_BYTES];
    for Change { key, value } in changes {
        frame.extend_from_slice(key.as_bytes());
        if let Some(value) = value {
            frame.push(b'\t');
            frame.extend_from_slice(value);
        }
        frame.push(b'\n');
    }

    let (head, lines) = frame.split_at_mut(HEAD_BYTES);
    let (length, hash) = head.split_at_mut(LENGTH_BYTES);
    length.copy_from_slice(&(lines.len() as u32).to_le_bytes());
    hash.copy_from_slice(&xxh3_64(lines).to_le_bytes());
    frame
}

/// Takes one frame off the front of `unread`, and returns its lines. At the end, or at a torn frame, it takes nothing.
fn take_frame<'a>(unread: &mut &'a [u8]) -> Option<&'a str> {
    let (length, rest) = unread.split_first_chunk()?;
    let (hash, rest) = rest.split_first_chunk()?;
    let (lines, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    if xxh3_64(lines) != u64::from_le_bytes(*hash) {
        return None;
    }
    let lines = str::from_utf8(lines).ok()?;
    *unread = rest;
    Some(lines)
}

fn parse_line(line: &str) -> Change {
    match line.split_once('\t') {
        Some((key, value)) => Change { key: key.into(), value: Some(value.into()) },
        None => Change { key: line.into(), value: None },
    }
}
