//! Writing, deleting and listing the files of a store that is a folder. Everything here blocks.
//!
//! object_store's own local store would not do. It needs hard links for a create-only put, and its listings fail on
//! names that it dislikes, such as the `Icon\r` of macOS.

use std::fs::{self, DirEntry, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::durable::{self, parent};
use crate::store::keys::{self, BlobName};
use crate::store::objects::{ListedBlob, identity_lost};
use crate::{Error, IoContext, Result};

/// Returns where the object with this key is, in the store at `root`.
pub fn path_of(root: &Path, key: &object_store::path::Path) -> PathBuf {
    root.join(key.as_ref())
}

/// Fails if the store's folder has no identity, as an empty mount point has none.
pub fn require_mounted(root: &Path) -> Result<()> {
    match path_of(root, &keys::identity()).try_exists() {
        Ok(true) => Ok(()),
        Ok(false) => Err(identity_lost(&format!("the store {}", root.display()))),
        Err(error) => Err(Error::Outage(format!("cannot reach the store {}: {error}", root.display()))),
    }
}

/// Whether a listing is of files or of folders.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EntryKind {
    File,
    /// A folder, or a link to one.
    Folder,
}

impl EntryKind {
    fn of(entry: &DirEntry) -> Self {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => Self::Folder,
            Ok(kind) if kind.is_symlink() && entry.path().is_dir() => Self::Folder,
            _ => Self::File,
        }
    }
}

/// Returns the names of one kind, directly in `dir`, that begin with `start`. A missing folder has none.
pub fn names_in(dir: &Path, kind: EntryKind, start: &str) -> Result<Vec<String>> {
    let entries = match fs::read_dir(dir) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        other => other.doing("list", dir)?,
    };
    let mut names = Vec::new();
    for entry in entries {
        let entry = entry.doing("list", dir)?;
        let Ok(name) = entry.file_name().into_string() else { continue };
        if name.starts_with(start) && EntryKind::of(&entry) == kind {
            names.push(name);
        }
    }
    Ok(names)
}

/// Returns the blobs directly in a shard's folder.
pub fn blobs_in(dir: &Path) -> Result<Vec<ListedBlob>> {
    let mut blobs = Vec::new();
    for name in names_in(dir, EntryKind::File, "")? {
        let Some(BlobName { id, blob }) = BlobName::parse(&name) else { continue };
        let path = dir.join(name);
        let metadata = match fs::metadata(&path) {
            // It has been deleted since the listing.
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            other => other.doing("inspect", &path)?,
        };
        let modified_unix = metadata.mtime().try_into().unwrap_or(0);
        blobs.push(ListedBlob { id, blob, size: metadata.len(), modified_unix });
    }
    Ok(blobs)
}

/// Durably writes a file. After a crash `path` holds these bytes, or what it held before.
pub fn put(path: &Path, bytes: &[u8]) -> Result<()> {
    through_draft(path, bytes, |file, draft| durable::replace(file, draft, path))
}

/// Does the same as [`put`], but returns false and changes nothing if `path` exists.
pub fn create(path: &Path, bytes: &[u8]) -> Result<bool> {
    through_draft(path, bytes, |file, draft| {
        durable::sync_file(file, draft)?;
        let is_created = durable::rename_new(draft, path)?;
        durable::sync_dir(parent(path))?;
        Ok(is_created)
    })
}

/// Durably removes a file, if it exists.
pub fn delete(path: &Path) -> Result<()> {
    if path.try_exists().doing("inspect", path)? {
        durable::remove(path)?;
        durable::sync_dir(parent(path))?;
    }
    Ok(())
}

/// Writes the bytes to a draft beside `path`, and lets `publish` move that. No draft is left, whatever the outcome.
fn through_draft<T>(path: &Path, bytes: &[u8], publish: impl FnOnce(&File, &Path) -> Result<T>) -> Result<T> {
    durable::create_dir(parent(path))?;
    let draft = unique_draft_path(path);
    let mut file = File::create_new(&draft).doing("create", &draft)?;

    let written = file.write_all(bytes).doing("write", &draft);
    let outcome = written.and_then(|()| publish(&file, &draft));
    drop(file);
    _ = durable::remove(&draft);
    outcome
}

/// Returns a name beside `path` that no other process has, and that no listing takes for a record.
fn unique_draft_path(path: &Path) -> PathBuf {
    static DRAFT_COUNT: AtomicU64 = AtomicU64::new(0);

    // Process ids repeat from one machine or container to the next. The standard library's hash keys are random.
    let unique = RandomState::new().hash_one(DRAFT_COUNT.fetch_add(1, Ordering::Relaxed));
    let mut name = path.as_os_str().to_owned();
    name.push(format!("#{unique}"));
    name.into()
}
