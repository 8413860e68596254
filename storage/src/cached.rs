//! Opening and reading files without leaving an async thread, when the kernel has all that is needed in memory.
//!
//! Handing a small read to another thread costs several times as much as the read. Each function here gives up where it
//! would have to wait for the disk, and on any error. Its caller then makes the ordinary call on a blocking thread.

use std::fs::File;
use std::path::Path;

/// Opens a file for reading. It must be on a [local disk](crate::durable::is_on_local_disk), since any other may ask a
/// server about a name that is cached.
#[cfg(target_os = "linux")]
pub(crate) fn open(path: &Path) -> Option<File> {
    use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};

    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let descriptor = openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).ok()?;
    Some(descriptor.into())
}

/// Fills `bytes` from this offset of the file. Returns whether it has.
#[cfg(target_os = "linux")]
pub(crate) fn read_exact_at(file: &File, bytes: &mut [u8], offset: u64) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};

    let length = bytes.len();
    preadv2(file, &mut [std::io::IoSliceMut::new(bytes)], offset, ReadWriteFlags::NOWAIT) == Ok(length)
}

/// Has the kernel read twice as far ahead in this file as it would. The call itself reads nothing.
pub(crate) fn expect_sequential_reads(file: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::Sequential);
    #[cfg(not(target_os = "linux"))]
    let _ = file;
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn open(_path: &Path) -> Option<File> {
    None
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn read_exact_at(_file: &File, _bytes: &mut [u8], _offset: u64) -> bool {
    false
}
