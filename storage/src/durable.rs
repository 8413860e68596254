//! Every file operation that has to survive a power cut, each with its guarantee.
//! All of them block.
#![allow(clippy::disallowed_methods)]

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{Error, IoContext, Result, failpoint};

/// From this many files on, one sync of the file system is cheaper than one sync each.
const FILES_WORTH_A_SYNCFS: usize = 6;

fn sync(path: &Path, call: impl FnOnce() -> io::Result<()>) -> Result<()> {
    // The power-cut test arms this to show that it notices missing syncs.
    if failpoint("sync.skip").is_err() {
        return Ok(());
    }
    call().map_err(|cause| Error::SyncFailed { path: path.into(), cause: Arc::new(cause) })
}

/// The file's bytes and length are on disk. Its name may not be.
pub fn sync_file(file: &File, path: &Path) -> Result<()> {
    sync(path, || file.sync_data())
}

/// The names in the folder are on disk, and removed names stay removed.
pub fn sync_dir(path: &Path) -> Result<()> {
    let dir = File::open(path).doing("open", path)?;
    sync(path, || dir.sync_all())
}

/// Syncs many files and folders of one file system at once.
pub struct BatchSync {
    root: PathBuf,
    /// Held open, because `syncfs` reports only the errors that came after the open.
    handle: File,
}

impl BatchSync {
    pub fn open(root: &Path) -> Result<Self> {
        Ok(Self { root: root.into(), handle: File::open(root).doing("open", root)? })
    }

    /// As [`sync_file`] for each file and [`sync_dir`] for each folder.
    pub fn all(&self, files: &[&Path], dirs: &[PathBuf]) -> Result<()> {
        sync(&self.root, || failpoint("sync.store"))?;
        let whole = files.len() + dirs.len() >= FILES_WORTH_A_SYNCFS && self.file_system()?;
        for path in files {
            let file = File::open(path).doing("open", path)?;
            match whole {
                // An earlier `syncfs` may have consumed the error that belongs to this file.
                true => sync(path, || writeback(&file, 0..0, true))?,
                false => sync_file(&file, path)?,
            }
        }
        dirs.iter().filter(|_| !whole).try_for_each(|path| sync_dir(path))
    }

    /// False where the system has no such call.
    fn file_system(&self) -> Result<bool> {
        #[cfg(target_os = "linux")]
        sync(&self.root, || {
            rustix::fs::syncfs(&self.handle)?;
            // ext4 without a journal writes its last metadata after the cache flush in `syncfs`.
            self.handle.sync_all()
        })?;
        Ok(cfg!(target_os = "linux"))
    }
}

/// No guarantee: the disk starts on these bytes now, so that a later sync has little left to do.
pub fn start_writeback(file: &File, range: Range<u64>) {
    // A failure here shows again in the sync.
    _ = writeback(file, range, false);
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn writeback(file: &File, range: Range<u64>, wait: bool) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    let flags = if wait { libc::SYNC_FILE_RANGE_WAIT_BEFORE } else { libc::SYNC_FILE_RANGE_WRITE };
    let (offset, length) = (range.start as _, (range.end - range.start) as _);
    // SAFETY: the call takes no pointer, and `file` keeps the descriptor open. rustix has no wrapper for it.
    match unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(not(target_os = "linux"))]
fn writeback(_file: &File, _range: Range<u64>, _wait: bool) -> io::Result<()> {
    Ok(())
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The folder and those above it exist on disk.
pub fn create_dir(path: &Path) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_dir(parent(path))?;
    match fs::create_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists && path.is_dir() => {}
        other => other.doing("create the folder", path)?,
    }
    sync_dir(parent(path))
}

/// After a crash the file is whole or as it was before. Only its owner can read it.
pub fn write_private(path: &Path, contents: &[u8]) -> Result<()> {
    let draft = path.with_added_extension("draft");
    let mut options = OpenOptions::new();
    let mut file = options.write(true).create(true).truncate(true).mode(0o600).open(&draft).doing("create", &draft)?;
    file.write_all(contents).doing("write", &draft)?;
    replace(&file, &draft, path)
}

/// `path` holds all of the draft, or after a crash what it held before.
pub fn replace(file: &File, draft: &Path, path: &Path) -> Result<()> {
    sync_file(file, draft)?;
    fs::rename(draft, path).doing("rename a file to", path)?;
    sync_dir(parent(path))
}

/// Moves `draft` to `path` in one step, or returns false if `path` exists. The folder is not synced.
pub fn rename_new(draft: &Path, path: &Path) -> Result<bool> {
    let by_link = || fs::hard_link(draft, path).and_then(|()| fs::remove_file(draft));
    #[cfg(target_os = "linux")]
    let moved = {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        match renameat_with(CWD, draft, CWD, path, RenameFlags::NOREPLACE) {
            Err(rustix::io::Errno::INVAL | rustix::io::Errno::NOSYS) => by_link(),
            other => other.map_err(io::Error::from),
        }
    };
    #[cfg(not(target_os = "linux"))]
    let moved = by_link();
    match moved {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        other => other.map(|()| true).doing("create", path),
    }
}

/// No guarantee: the name may be back after a crash. A missing file is no error.
pub fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.doing("remove", path),
    }
}

/// No other process holds the folder for as long as the returned file is open.
pub fn lock_dir(dir: &Path) -> Result<File> {
    create_dir(dir)?;
    let path = dir.join("lock");
    let file = OpenOptions::new().append(true).create(true).open(&path).doing("open", &path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::InUse(dir.into())),
        Err(TryLockError::Error(error)) => Err(error).doing("lock", &path),
    }
}

pub fn free_bytes(path: &Path) -> Result<u64> {
    let stats = rustix::fs::statvfs(path).map_err(io::Error::from).doing("measure the free space of", path)?;
    Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
}
