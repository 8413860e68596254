//! Every file operation that has to survive a power cut. Each says what it guarantees once it has returned `Ok`.
//!
//! All of them block. `clippy.toml` forbids syncs and renames anywhere else.
#![allow(clippy::disallowed_methods)]

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use rustix::io::Errno;

use crate::error::is_one_of;
use crate::litter::is_litter;
use crate::{Error, IoContext, Result, failpoint};

/// How many syncs run at once. That is faster than one at a time, because the kernel merges their cache flushes.
const MAX_SYNC_THREADS: usize = 8;
/// Up to this many syncs are not worth another thread.
const SYNCS_FOR_A_THREAD: usize = 4;
/// The mode of a file that only its owner can read and write.
const OWNER_ONLY_MODE: u32 = 0o600;

/// The range that stands for all of a file in [`start_writeback`].
pub const WHOLE_FILE: Range<u64> = 0..0;

/// Makes a call that syncs `path`, and reports its failure as [`Error::SyncFailed`].
fn sync(path: &Path, call: impl FnOnce() -> io::Result<()>) -> Result<()> {
    // The power-cut test arms this to show that it notices missing syncs.
    if failpoint("sync.skip").is_err() {
        return Ok(());
    }
    call().map_err(|cause| Error::SyncFailed { path: path.into(), cause: Arc::new(cause) })
}

/// Puts the file's bytes and length on disk. Its name may not be there yet.
pub fn sync_file(file: &File, path: &Path) -> Result<()> {
    sync(path, || file.sync_data())
}

/// Puts the folder's names on disk, so that new ones stay and removed ones stay removed.
pub fn sync_dir(path: &Path) -> Result<()> {
    let dir = File::open(path).doing("open", path)?;
    sync(path, || sync_open_dir(&dir))
}

fn sync_open_dir(dir: &File) -> io::Result<()> {
    match dir.sync_all() {
        // Some network file systems have no such call, because their server makes each change of a name at once.
        Err(error) if is_one_of(&error, &[Errno::INVAL, Errno::NOTSUP]) => Ok(()),
        other => other,
    }
}

/// Runs `sync_one` for each target, several at a time, and returns the outcomes in the targets' order.
///
/// [`sync_file_system`] would be fewer calls. But it never reaches a FUSE daemon, waits for every other program's
/// writes, and reports their errors as ours. So no accepted commit waits for that.
pub fn sync_each<T: Sync>(targets: &[T], sync_one: impl Fn(&T) -> Result<()> + Sync) -> Vec<Result<()>> {
    sync_each_index(targets.len(), &|index| sync_one(&targets[index]))
}

/// Does the work of [`sync_each`]. It is not generic, so that it is compiled only once.
fn sync_each_index(count: usize, sync_one: &(dyn Fn(usize) -> Result<()> + Sync)) -> Vec<Result<()>> {
    let outcomes = Mutex::new(vec![Ok(()); count]);
    let next_index = AtomicUsize::new(0);
    let work = || {
        loop {
            let index = next_index.fetch_add(1, Ordering::Relaxed);
            if index >= count {
                return;
            }
            let outcome = sync_one(index);
            outcomes.lock()[index] = outcome;
        }
    };

    let thread_count = count.div_ceil(SYNCS_FOR_A_THREAD).min(MAX_SYNC_THREADS);
    std::thread::scope(|scope| {
        for _ in 1..thread_count {
            // If no thread can be had, this one does all the work.
            _ = std::thread::Builder::new().name("sync".into()).spawn_scoped(scope, work);
        }
        work();
    });
    outcomes.into_inner()
}

/// Returns whether [`sync_file_system`] can be trusted for the file system that holds this file.
pub fn can_sync_file_system(file: &File) -> bool {
    is_on_local_disk(file) && syncfs_reports_errors()
}

/// Returns whether this is Linux 5.8 or later. An earlier `syncfs` succeeds even if writes have failed.
fn syncfs_reports_errors() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let version: Vec<u32> = release.split(['.', '-']).take(2).map_while(|number| number.parse().ok()).collect();
    version >= vec![5, 8]
}

/// Returns whether the file is on ext4, XFS or tmpfs, under Linux. Behind FUSE, NFS or an overlay, only a sync of the
/// file itself reports its write errors, and any call may wait for a server.
pub(crate) fn is_on_local_disk(file: &File) -> bool {
    #[cfg(target_os = "linux")]
    if let Ok(stats) = rustix::fs::fstatfs(file) {
        let local_types = [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC, libc::TMPFS_MAGIC];
        // The two numbers have different types on some platforms.
        return local_types.iter().any(|magic| i128::from(*magic) == i128::from(stats.f_type));
    }
    #[cfg(not(target_os = "linux"))]
    let _ = file;
    false
}

/// Puts all files and names on disk that are on the same file system as the open folder `dir`. It fails, once, if any
/// write there has failed since the folder was opened.
pub fn sync_file_system(dir: &File, path: &Path) -> Result<()> {
    #[cfg(target_os = "linux")]
    sync(path, || Ok(rustix::fs::syncfs(dir)?))?;
    // ext4 without a journal writes its last blocks after it has flushed the disk's cache. This flushes it again.
    sync(path, || sync_open_dir(dir))
}

/// Has the disk start on these bytes now, so that a later sync has little left to do. It guarantees nothing.
pub fn start_writeback(file: &File, range: Range<u64>) {
    // A failure here shows again in the sync.
    #[cfg(target_os = "linux")]
    let _ = linux::sync_file_range(file, range, libc::SYNC_FILE_RANGE_WRITE);
    #[cfg(not(target_os = "linux"))]
    let _ = (file, range);
}

/// Fails if a write of the file has failed so far. The write of bytes that still wait in the cache may yet fail.
pub fn check_writes(file: &File, path: &Path) -> Result<()> {
    #[cfg(target_os = "linux")]
    if is_on_local_disk(file) {
        return sync(path, || linux::sync_file_range(file, WHOLE_FILE, libc::SYNC_FILE_RANGE_WAIT_BEFORE));
    }
    sync_file(file, path)
}

/// Waits until every write of the file has reached the disk, so that none can fail later. A power cut may still take
/// them from the disk's own cache.
pub fn finish_writes(file: &File, path: &Path) -> Result<()> {
    #[cfg(target_os = "linux")]
    if is_on_local_disk(file) {
        let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
        return sync(path, || linux::sync_file_range(file, WHOLE_FILE, flags));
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

/// The calls that only Linux has.
#[cfg(target_os = "linux")]
mod linux {
    use std::fs::File;
    use std::io;
    use std::ops::Range;
    use std::os::fd::AsRawFd;

    /// Starts or awaits the writeback of a range, as `flags` say. A length of 0 reaches to the end of the file.
    #[allow(unsafe_code)]
    pub fn sync_file_range(file: &File, range: Range<u64>, flags: libc::c_uint) -> io::Result<()> {
        let offset = range.start as _;
        let length = (range.end - range.start) as _;
        // SAFETY: the call takes no pointer, and `file` keeps the descriptor open. rustix has no wrapper for it.
        match unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, flags) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// Returns the folder that holds `path`, which for a bare name is the working folder.
pub(crate) fn parent(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

/// Creates the folder and those above it, if they are missing, and puts their names on disk.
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

/// Writes a file that only its owner can read. After a crash it is whole, or as it was before.
pub fn write_private(path: &Path, contents: &[u8]) -> Result<()> {
    let draft = path.with_added_extension("draft");
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(OWNER_ONLY_MODE);
    let mut file = options.open(&draft).doing("create", &draft)?;
    file.write_all(contents).doing("write", &draft)?;
    replace(&file, &draft, path)
}

/// Moves `draft`, which is open as `file`, to `path`. After a crash `path` holds all of the draft, or what it held
/// before.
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
    let mut moved = rename_exclusively(draft, path);
    if is_unsupported(&moved) {
        moved = move_by_link(draft, path);
    }
    if is_unsupported(&moved) {
        moved = move_over_placeholder(draft, path);
    }
    match moved {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        Err(error) => Err(error).doing("create", path),
    }
}

/// Returns whether the file system has refused this way of moving a file, so that another is worth trying.
fn is_unsupported(outcome: &io::Result<()>) -> bool {
    let refusals = [Errno::INVAL, Errno::NOSYS, Errno::NOTSUP, Errno::PERM, Errno::ACCESS];
    outcome.as_ref().is_err_and(|error| is_one_of(error, &refusals))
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

/// Takes the name with an empty file, which fails if it exists, and then moves the draft over that.
fn move_over_placeholder(draft: &Path, path: &Path) -> io::Result<()> {
    drop(File::create_new(path)?);
    let moved = fs::rename(draft, path);
    if moved.is_err() {
        _ = fs::remove_file(path);
    }
    moved
}

/// Copies `from` to a new file at `to`, and returns that. Its bytes are on disk, but its name may not be.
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

/// Removes a file's name, which may be back after a crash. A missing file is no error.
pub fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.doing("remove", path),
    }
}

/// Removes a file or a folder, but no [litter](crate::litter) and no folder that holds some. The names may be
/// back after a crash.
pub fn remove_tree(path: &Path) -> Result<()> {
    if path.file_name().is_some_and(is_litter) {
        return Ok(());
    }
    let is_folder = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir());
    if !is_folder {
        return remove(path);
    }
    for entry in fs::read_dir(path).doing("list", path)? {
        let entry = entry.doing("list", path)?;
        remove_tree(&entry.path())?;
    }
    match fs::remove_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(()),
        other => other.doing("remove", path),
    }
}

/// Creates the folder if need be, and locks it against other processes for as long as the returned file is open.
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

/// Opens a file for reading and writing. It is created if it is missing, and keeps its bytes if it is not.
pub(crate) fn open_or_create(path: &Path) -> Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path).doing("open", path)
}

/// Opens a file for writing alone. It is created if it is missing, and keeps its bytes if it is not.
pub(crate) fn open_for_writing(path: &Path) -> Result<File> {
    File::options().write(true).create(true).truncate(false).open(path).doing("open", path)
}

/// Returns how much more an ordinary user can write to the disk that holds `path`.
pub fn free_bytes(path: &Path) -> Result<u64> {
    let stats = rustix::fs::statvfs(path).map_err(io::Error::from).doing("measure the free space of", path)?;
    Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
}
