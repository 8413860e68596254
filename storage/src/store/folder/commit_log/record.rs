//! How one commit is written in the commit log. It is a stored format.
//!
//! ```text
//! <the transaction's id>
//! <a line for each change of its intent, as in the journal's log>
//! <an empty line>
//! <a manifest, which is one line><that file's bytes><the next manifest>...
//! ```

use chunkvault_base::Xxh3;
use object_store::path::Path;
use xxhash_rust::xxh3::xxh3_128;

use super::Intent;
use crate::journal::Batch;
use crate::store::folder::rounds::Entry;
use crate::store::{Manifest, encoding};
use crate::{Error, Result};

/// A commit, as it is read from the log.
pub struct Record<'a> {
    pub intent: Intent,
    pub files: Vec<LoggedFile<'a>>,
}

/// All that the store should hold of one file.
pub struct LoggedFile<'a> {
    pub manifest: Manifest,
    pub manifest_text: &'a [u8],
    pub bytes: &'a [u8],
}

/// Appends a commit to `log`. It fails if a staged file does not hold what its manifest says. This function blocks.
pub fn write(log: &mut Vec<u8>, intent: &Intent, entries: &[Entry]) -> Result<()> {
    log.extend_from_slice(format!("{}\n", intent.transaction).as_bytes());
    intent.batch.write_lines(log);
    log.push(b'\n');

    for entry in entries {
        log.extend_from_slice(&entry.manifest_text);
        let start = log.len();
        log.resize(start + entry.staged.size() as usize, 0);
        entry.staged.read_checked(&mut log[start..])?;
        if Xxh3(xxh3_128(&log[start..])) != entry.xxh3 {
            return Err(Error::Damaged(format!("{} changed on disk", entry.staged.path().display())));
        }
    }
    Ok(())
}

/// Parses what [`write`] has written.
pub fn parse(mut unread: &[u8]) -> Result<Record<'_>> {
    let transaction = take_text_line(&mut unread)?.parse().map_err(|_| malformed())?;
    let mut batch = Batch::default();
    loop {
        match take_text_line(&mut unread)? {
            "" => break,
            line => batch = batch.with_line(line),
        }
    }

    let mut files = Vec::new();
    while !unread.is_empty() {
        let manifest_text = take_line(&mut unread)?;
        let manifest: Manifest = encoding::decode(&Path::from("commit-log"), manifest_text)?;
        let size = usize::try_from(manifest.size).map_err(|_| malformed())?;
        let bytes = unread.split_off(..size).ok_or_else(malformed)?;
        files.push(LoggedFile { manifest, manifest_text, bytes });
    }
    Ok(Record { intent: Intent { transaction, batch }, files })
}

/// Takes a line off the front of `unread`, and returns it with its line break.
fn take_line<'a>(unread: &mut &'a [u8]) -> Result<&'a [u8]> {
    let end = unread.iter().position(|byte| *byte == b'\n').ok_or_else(malformed)?;
    unread.split_off(..=end).ok_or_else(malformed)
}

/// Does the same, but returns the line as text and without its line break.
fn take_text_line<'a>(unread: &mut &'a [u8]) -> Result<&'a str> {
    let line = str::from_utf8(take_line(unread)?).map_err(|_| malformed())?;
    Ok(line.trim_end_matches('\n'))
}

fn malformed() -> Error {
    Error::Damaged("a record of the commit log is malformed".into())
}
