//! Records and listings of a store that is a folder. Everything here blocks.
//!
//! object_store's own local store needs hard links for a create-only put, and its listings fail on names that it
//! dislikes, such as the `Icon\r` of macOS.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::{IoContext, Result, durable};

/// Whether a listing is of files or of folders.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listed {
    Files,
    Folders,
}

/// The names directly in `dir` that begin with `start`. None if there is no such folder.
pub fn names_in(dir: &Path, listed: Listed, start: &str) -> Result<Vec<String>> {
    let entries = match fs::read_dir(dir) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        other => other.doing("list", dir)?,
    };
    let mut names = Vec::new();
    for entry in entries {
        let entry = entry.doing("list", dir)?;
        let Some(name) = entry.file_name().into_string().ok().filter(|name| name.starts_with(start)) else { continue };
        let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir() || kind.is_symlink() && entry.path().is_dir());
        if is_folder == (listed == Listed::Folders) {
            names.push(name);
        }
    }
    Ok(names)
}

/// `path` holds these bytes, or after a crash what it held before.
pub fn put(path: &Path, bytes: &[u8]) -> Result<()> {
    through_draft(path, bytes, |file, draft| durable::replace(file, draft, path))
}

/// As [`put`], but returns false if `path` exists.
pub fn create(path: &Path, bytes: &[u8]) -> Result<bool> {
    through_draft(path, bytes, |file, draft| {
        durable::sync_file(file, draft)?;
        let is_created = durable::rename_new(draft, path)?;
        durable::sync_dir(&parent(path))?;
        Ok(is_created)
    })
}

fn through_draft<T>(path: &Path, bytes: &[u8], publish: impl FnOnce(&File, &Path) -> Result<T>) -> Result<T> {
    durable::create_dir(&parent(path))?;
    let (mut file, draft) = new_draft(path)?;
    let outcome = file.write_all(bytes).doing("write", &draft).and_then(|()| publish(&file, &draft));
    drop(file);
    _ = durable::remove(&draft);
    outcome
}

/// A file beside `path`, under a name that no other process has, and that no listing takes for a record.
fn new_draft(path: &Path) -> Result<(File, PathBuf)> {
    static DRAFTS: AtomicU64 = AtomicU64::new(0);
    // Process ids repeat from one machine or container to the next. The standard library's hash keys are random.
    let unique =
        std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), DRAFTS.fetch_add(1, Ordering::Relaxed));
    let mut name = path.as_os_str().to_owned();
    name.push(format!("#{unique}"));
    let draft = PathBuf::from(name);
    Ok((File::create_new(&draft).doing("create", &draft)?, draft))
}

pub fn parent(path: &Path) -> PathBuf {
    path.parent().unwrap_or(path).into()
}
