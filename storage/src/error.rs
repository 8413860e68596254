//! Everything that can go wrong in storage, sorted so that a caller can tell an outage from a loss.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chunkvault_base::cpu;
use rustix::io::Errno;

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure of the journal, the staging area or the store.
///
/// It can be cloned, because one failed sync is the answer to every job that shared it.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The disk or a quota is full, or free space is under the floor that the operator has set.
    #[error("the disk is full")]
    DiskFull,
    /// A call on a file has failed, for a cause that is neither a full disk nor an outage.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: Arc<io::Error> },
    /// A sync has failed. The kernel may have dropped the unwritten pages, so a second sync would prove nothing.
    #[error("the disk failed to sync {}: {cause}", path.display())]
    SyncFailed { path: PathBuf, cause: Arc<io::Error> },
    /// The journal cannot read or write a record.
    #[error("the journal failed: {0}")]
    Journal(String),
    /// A call through object_store has failed. That counts as an outage.
    #[error("the store failed: {0}")]
    Store(Arc<object_store::Error>),
    /// The place is out of reach or misbehaves for now, and nothing is known to be lost.
    #[error("{0}")]
    Outage(String),
    /// The store cannot be used as it is configured.
    #[error("{0}")]
    Settings(String),
    /// Another process holds the lock on this folder.
    #[error("{} is in use by another chunkvault process", .0.display())]
    InUse(PathBuf),
    /// A later version has written this data.
    #[error("{what} has format {found}, newer than this version's format {}; upgrade chunkvault", crate::FORMAT)]
    NewerFormat { what: String, found: u32 },
    /// The store is there, but this object is not.
    #[error("{0} is missing")]
    Missing(String),
    /// Bytes or a record are there, but are not what was written.
    #[error("{0}")]
    Damaged(String),
    /// A chunk repeats an accepted range with other bytes.
    #[error("the bytes differ from those already accepted")]
    Conflict,
    /// A chunk has lost its range to another, and has to be sent again.
    #[error("a later request took over the range")]
    Superseded,
    /// A chunk has new bytes for a staged file that is being committed or has been discarded.
    #[error("the file takes no more bytes")]
    Frozen,
    /// A chunk would give a staged file more separate ranges than it may have.
    #[error("the file has too many separate ranges")]
    TooManyRanges,
    /// The work was not done, because the process is stopping or the work has panicked.
    #[error("a background thread has stopped")]
    Stopped,
}

impl Error {
    /// Sorts the failure of a call on a file by what it says about the file.
    fn from_io(cause: io::Error, action: &'static str, path: &Path) -> Self {
        if is_disk_full(&cause) {
            Self::DiskFull
        } else if is_out_of_reach(&cause) {
            Self::Outage(format!("cannot {action} {}: {cause}", path.display()))
        } else {
            Self::Io { action, path: path.into(), cause: Arc::new(cause) }
        }
    }

    /// Makes an [`Error::Journal`] with this text.
    pub(crate) fn journal(cause: impl std::fmt::Display) -> Self {
        Self::Journal(cause.to_string())
    }

    /// Converts the error of a write to a bucket. There, "not found" is about the bucket or the upload, and never
    /// means that a stored file is lost.
    pub(crate) fn from_write(error: object_store::Error) -> Self {
        match error {
            object_store::Error::NotFound { .. } => Self::Store(Arc::new(error)),
            other => other.into(),
        }
    }

    /// Returns whether "not found" was the store's answer to a write.
    pub fn is_write_to_nothing(&self) -> bool {
        matches!(self, Self::Store(error) if matches!(**error, object_store::Error::NotFound { .. }))
    }

    /// Makes an ordinary error of the failed sync of a file that is only a copy, and will be made again. Its cause may
    /// be a full disk or an outage, which many network file systems report no earlier.
    pub(crate) fn for_a_copy(self) -> Self {
        match self {
            Self::SyncFailed { cause, .. } if is_disk_full(&cause) => Self::DiskFull,
            Self::SyncFailed { path, cause } if is_out_of_reach(&cause) => {
                Self::Outage(format!("cannot sync {}: {cause}", path.display()))
            }
            Self::SyncFailed { path, cause } => Self::Io { action: "sync", path, cause },
            other => other,
        }
    }

    /// Returns whether the same call may well succeed later.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Store(_) | Self::Outage(_))
    }

    /// Returns whether reading stored bytes has shown them to be lost, as opposed to out of reach.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Missing(_) | Self::Damaged(_) | Self::Io { .. })
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        if is_caused_by_full_disk(&error) {
            return Self::DiskFull;
        }
        match error {
            object_store::Error::NotFound { path, .. } => Self::Missing(path),
            other => Self::Store(Arc::new(other)),
        }
    }
}

fn is_caused_by_full_disk(error: &(dyn std::error::Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |cause| cause.source());
    causes.any(|cause| cause.downcast_ref().is_some_and(is_disk_full))
}

fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Returns whether this is how a network file system says that its server is gone, or FUSE that its daemon is.
fn is_out_of_reach(error: &io::Error) -> bool {
    let numbers = [
        Errno::CONNABORTED,
        Errno::HOSTDOWN,
        Errno::HOSTUNREACH,
        Errno::NETDOWN,
        Errno::NETUNREACH,
        Errno::NOTCONN,
        Errno::STALE,
        Errno::TIMEDOUT,
        // Running out of descriptors says nothing about the file either.
        Errno::MFILE,
        Errno::NFILE,
    ];
    is_one_of(error, &numbers)
}

/// Returns whether the error has one of these numbers.
pub(crate) fn is_one_of(error: &io::Error, numbers: &[Errno]) -> bool {
    Errno::from_io_error(error).is_some_and(|number| numbers.contains(&number))
}

/// Adds the action and the path to an I/O error.
pub trait IoContext<T> {
    /// Turns a failure into an [`Error`] that reads "cannot `action` `path`", unless the disk is full.
    fn doing(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T> {
        match self {
            Ok(value) => Ok(value),
            Err(cause) => Err(Error::from_io(cause, action, path)),
        }
    }
}

impl From<cpu::Stopped> for Error {
    fn from(_: cpu::Stopped) -> Self {
        Self::Stopped
    }
}
