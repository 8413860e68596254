use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chunkvault_base::cpu;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Cloneable, because one failed sync is the answer to every job that shared it.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("the disk is full")]
    DiskFull,
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: Arc<io::Error> },
    /// The kernel may have dropped the unwritten pages, so a second sync would prove nothing.
    #[error("the disk failed to sync {}: {cause}", path.display())]
    SyncFailed { path: PathBuf, cause: Arc<io::Error> },
    #[error("the journal failed: {0}")]
    Journal(String),
    #[error("the store failed: {0}")]
    Store(Arc<object_store::Error>),
    /// The place is out of reach or misbehaves for now, and nothing is known to be lost.
    #[error("{0}")]
    Outage(String),
    #[error("{0}")]
    Settings(String),
    #[error("{} is in use by another chunkvault process", .0.display())]
    InUse(PathBuf),
    #[error("{what} has format {found}, newer than this version's format {}; upgrade chunkvault", crate::FORMAT)]
    NewerFormat { what: String, found: u32 },
    #[error("{0} is missing")]
    Missing(String),
    #[error("{0}")]
    Damaged(String),
    #[error("the bytes differ from those already accepted")]
    Conflict,
    #[error("a later request took over the range")]
    Superseded,
    #[error("the file takes no more bytes")]
    Frozen,
    #[error("the file has too many separate ranges")]
    TooManyRanges,
    #[error("a background thread has stopped")]
    Stopped,
}

impl Error {
    /// For a write, "not found" is about the bucket or the upload, and never means that a stored file is lost.
    pub(crate) fn from_write(error: object_store::Error) -> Self {
        match error {
            object_store::Error::NotFound { .. } => Self::Store(Arc::new(error)),
            other => other.into(),
        }
    }

    /// Whether "not found" was the store's answer to a write.
    pub fn is_write_to_nothing(&self) -> bool {
        matches!(self, Self::Store(error) if matches!(**error, object_store::Error::NotFound { .. }))
    }

    /// For the failed sync of a file that is only a copy, and will be made again. Its cause may be a full disk or
    /// an outage, which many network file systems report no earlier.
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

    /// Whether the same call may well succeed later.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Store(_) | Self::Outage(_))
    }

    /// Whether reading stored bytes has shown them to be lost, as opposed to out of reach.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Missing(_) | Self::Damaged(_) | Self::Io { .. })
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        let first: &dyn std::error::Error = &error;
        let mut causes = std::iter::successors(Some(first), |cause| cause.source());
        if causes.any(|cause| cause.downcast_ref().is_some_and(is_disk_full)) {
            return Self::DiskFull;
        }
        match error {
            object_store::Error::NotFound { path, .. } => Self::Missing(path),
            other => Self::Store(Arc::new(other)),
        }
    }
}

fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// How a network file system says that its server is gone, and FUSE that its daemon is.
fn is_out_of_reach(error: &io::Error) -> bool {
    use rustix::io::Errno;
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
    Errno::from_io_error(error).is_some_and(|number| numbers.contains(&number))
}

/// Adds the action and the path to an I/O error.
pub trait IoContext<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| match cause {
            _ if is_disk_full(&cause) => Error::DiskFull,
            _ if is_out_of_reach(&cause) => Error::Outage(format!("cannot {action} {}: {cause}", path.display())),
            _ => Error::Io { action, path: path.into(), cause: Arc::new(cause) },
        })
    }
}

impl From<cpu::Stopped> for Error {
    fn from(_: cpu::Stopped) -> Self {
        Self::Stopped
    }
}
