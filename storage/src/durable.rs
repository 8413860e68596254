//! Every file operation that has to survive a power cut, each with its guarantee.
//! All of them block.
#![allow(clippy::disallowed_methods)]

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::io::Errno;

use crate::litter::is_litter;
use crate::{Error, IoContext, Result, failpoint};

/// The kernel merges the cache flushes of syncs that run at once.
const SYNC_THREADS: usize = 8;
/// Up to this many syncs are not worth another thread.
const SYNCS_FOR_A_THREAD: usize = 4;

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
    sync(path, || match dir.sync_all() {
        // Some network file systems have no such call, because their server makes each change of a name at once.
        Err(error) if is_one_of(&error, &[Errno::INVAL, Errno::NOTSUP]) => Ok(()),
        other => other,
    })
}

fn is_one_of(error: &io::Error, numbers: &[Errno]) -> bool {
    Errno::from_io_error(error).is_some_and(|number| numbers.contains(&number))
}

/// Runs `sync_one` for each target, several at a time, and returns the outcomes in the targets' order.
///
/// One `syncfs` would be fewer calls. But it never reaches a FUSE daemon, waits for every other program's
/// writes, and reports their errors as ours.
pub fn sync_each<T: Sync>(targets: &[T], sync_one: impl Fn(&T) -> Result<()> + Sync) -> Vec<Result<()>> {
    let outcomes = parking_lot::Mutex::new(vec![Ok(()); targets.len()]);
    let next_index = AtomicUsize::new(0);
    let work = || {
        loop {
            let index = next_index.fetch_add(1, Ordering::Relaxed);
            let Some(target) = targets.get(index) else { return };
            let outcome = sync_one(target);
            outcomes.lock()[index] = outcome;
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..targets.len().div_ceil(SYNCS_FOR_A_THREAD).min(SYNC_THREADS) {
            // If no thread can be had, this one does all the work.
            _ = std::thread::Builder::new().name("sync".into()).spawn_scoped(scope, work);
        }
        work();
    });
    outcomes.into_inner()
}

/// No guarantee: the disk starts on these bytes now, so that a later sync has little left to do.
/// An empty range stands for the whole file.
pub fn start_writeback(file: &File, range: Range<u64>) {
    // A failure here shows again in the sync.
    #[cfg(target_os = "linux")]
    let _ = linux::sync_file_range(file, range, libc::SYNC_FILE_RANGE_WRITE);
    #[cfg(not(target_os = "linux"))]
    let _ = (file, range);
}

/// No write of the file has failed so far. Bytes that still wait in the cache may yet.
pub fn check_writes(file: &File, path: &Path) -> Result<()> {
    #[cfg(target_os = "linux")]
    if linux::is_on_local_disk(file) {
        return sync(path, || linux::sync_file_range(file, 0..0, libc::SYNC_FILE_RANGE_WAIT_BEFORE));
    }
    sync_file(file, path)
}

/// Every write of the file has reached the disk, so none can fail later. A power cut may still take them.
pub fn finish_writes(file: &File, path: &Path) -> Result<()> {
    #[cfg(target_os = "linux")]
    if linux::is_on_local_disk(file) {
        let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
        return sync(path, || linux::sync_file_range(file, 0..0, flags));
    }
    sync_file(file, path)
}

/// Makes later reads of a file with no pending writes come from the disk, where the system allows it.
pub fn drop_cached_pages(file: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    #[cfg(not(target_os = "linux"))]
    let _ = file;
}

#[cfg(target_os = "linux")]
mod linux {
    use std::fs::File;
    use std::io;
    use std::ops::Range;
    use std::os::fd::AsRawFd;

    /// Whether `sync_file_range` reports the file's write errors. Behind FUSE, NFS or an overlay only a sync does.
    pub fn is_on_local_disk(file: &File) -> bool {
        let known = [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC, libc::TMPFS_MAGIC];
        rustix::fs::fstatfs(file).is_ok_and(|stats| known.iter().any(|magic| i128::from(*magic) == stats.f_type.into()))
    }

    #[allow(unsafe_code)]
    pub fn sync_file_range(file: &File, range: Range<u64>, flags: libc::c_uint) -> io::Result<()> {
        let (offset, length) = (range.start as _, (range.end - range.start) as _);
        // SAFETY: the call takes no pointer, and `file` keeps the descriptor open. rustix has no wrapper for it.
        match unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, flags) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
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
    rename_over(draft, path)?;
    sync_dir(parent(path))
}

/// Moves `draft` to `path` in one step, whether or not that exists. The folder is not synced.
pub fn rename_over(draft: &Path, path: &Path) -> Result<()> {
    fs::rename(draft, path).doing("rename a file to", path)
}

/// Moves `draft` to `path`, or returns false if `path` exists. The folder is not synced.
///
/// On a file system with neither hard links nor an exclusive rename, `path` is empty for a moment first.
pub fn rename_new(draft: &Path, path: &Path) -> Result<bool> {
    let unsupported = [Errno::INVAL, Errno::NOSYS, Errno::NOTSUP, Errno::PERM, Errno::ACCESS];
    let mut moved = rename_exclusively(draft, path);
    for fallback in [move_by_link, move_over_placeholder] {
        if moved.as_ref().is_err_and(|error| is_one_of(error, &unsupported)) {
            moved = fallback(draft, path);
        }
    }
    match moved {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        other => other.map(|()| true).doing("create", path),
    }
}

#[cfg(target_os = "linux")]
fn rename_exclusively(draft: &Path, path: &Path) -> io::Result<()> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    Ok(renameat_with(CWD, draft, CWD, path, RenameFlags::NOREPLACE)?)
}

#[cfg(not(target_os = "linux"))]
fn rename_exclusively(_draft: &Path, _path: &Path) -> io::Result<()> {
    Err(Errno::NOSYS.into())
}

fn move_by_link(draft: &Path, path: &Path) -> io::Result<()> {
    fs::hard_link(draft, path)?;
    // The move has happened, and a draft that stays is swept later.
    _ = fs::remove_file(draft);
    Ok(())
}

fn move_over_placeholder(draft: &Path, path: &Path) -> io::Result<()> {
    drop(File::create_new(path)?);
    fs::rename(draft, path).inspect_err(|_| _ = fs::remove_file(path))
}

/// A new file at `to` has all the bytes of `from`, on disk. Its name may not be.
pub fn copy(from: &Path, to: &Path) -> Result<File> {
    // A leftover may be linked to a blob, and must not be overwritten in place.
    remove(to)?;
    let mut source = File::open(from).doing("open", from)?;
    // `fs::copy` would set the mode, which exFAT and SMB refuse, and close the file before its errors are known.
    let mut target = File::create_new(to).doing("create", to)?;
    io::copy(&mut source, &mut target).doing("copy a staged file to", to)?;
    sync_file(&target, to)?;
    Ok(target)
}

/// No guarantee: the name may be back after a crash. A missing file is no error.
pub fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.doing("remove", path),
    }
}

/// Removes a file or a folder, but no [litter](crate::litter) and no folder that holds some. No guarantee.
pub fn remove_tree(path: &Path) -> Result<()> {
    if path.file_name().is_some_and(is_litter) {
        return Ok(());
    }
    if !fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir()) {
        return remove(path);
    }
    for entry in fs::read_dir(path).doing("list", path)? {
        remove_tree(&entry.doing("list", path)?.path())?;
    }
    match fs::remove_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(()),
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
