//! The journal's append-only logs, `log.<number>`. A frame is its length (4 bytes), its XXH3-64 (8 bytes), both
//! little-endian, and one line for each change: the key, then a tab and the JSON value unless it is a deletion.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::Change;
use crate::{IoContext, Result, durable};

const HEAD_BYTES: usize = 12;

pub struct Log {
    pub file: Arc<File>,
    pub path: PathBuf,
    pub number: u64,
    pub length: u64,
}

/// The folder's logs, oldest first.
pub fn list(dir: &Path) -> Result<Vec<(u64, PathBuf)>> {
    let mut logs = Vec::new();
    for entry in std::fs::read_dir(dir).doing("list", dir)? {
        let entry = entry.doing("list", dir)?;
        let number = entry.file_name().to_str().and_then(|name| name.strip_prefix("log.")?.parse().ok());
        logs.extend(number.map(|number| (number, entry.path())));
    }
    logs.sort();
    Ok(logs)
}

/// Returns the frame's lines and what follows it, unless it is torn.
fn frame(bytes: &[u8]) -> Option<(&str, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (hash, rest) = rest.split_first_chunk()?;
    let (lines, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    (xxh3_64(lines) == u64::from_le_bytes(*hash)).then_some((str::from_utf8(lines).ok()?, rest))
}

impl Log {
    /// Passes on the changes up to the first torn frame, and goes on writing from there. They are durable on return.
    pub fn open(dir: &Path, number: u64, mut each: impl FnMut(Change)) -> Result<Self> {
        let path = dir.join(format!("log.{number}"));
        let file = File::options().write(true).create(true).truncate(false).open(&path).doing("open", &path)?;
        let bytes = std::fs::read(&path).doing("read", &path)?;
        let mut rest = &bytes[..];
        while let Some((lines, after)) = frame(rest) {
            for line in lines.split_terminator('\n') {
                each(
                    line.split_once('\t')
                        .map_or_else(|| (line.into(), None), |(key, value)| (key.into(), Some(value.into()))),
                );
            }
            rest = after;
        }
        // Whole frames may follow a torn one, and must not come back to life behind a new frame.
        let length = (bytes.len() - rest.len()) as u64;
        file.set_len(length).doing("truncate", &path)?;
        durable::sync_file(&file, &path).and_then(|()| durable::sync_dir(dir))?;
        Ok(Self { file: Arc::new(file), path, number, length })
    }

    /// Survives a killed process on return. After a failure, the next frame takes this one's place.
    pub fn append(&mut self, changes: &[Change]) -> Result<()> {
        let mut frame = vec![0; HEAD_BYTES];
        for (key, value) in changes {
            frame.extend_from_slice(key.as_bytes());
            if let Some(value) = value {
                frame.push(b'\t');
                frame.extend_from_slice(value);
            }
            frame.push(b'\n');
        }
        let (head, lines) = frame.split_at_mut(HEAD_BYTES);
        head[..4].copy_from_slice(&(lines.len() as u32).to_le_bytes());
        head[4..].copy_from_slice(&xxh3_64(lines).to_le_bytes());
        self.file.write_all_at(&frame, self.length).doing("write", &self.path)?;
        self.length += frame.len() as u64;
        Ok(())
    }
}
