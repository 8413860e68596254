//! The catalogue of errors: a stable code, a status, and a message that says what to change.

use chunkvault_base::memory::Shortage;
use chunkvault_base::{FileId, cpu};
use chunkvault_storage::Error as StorageError;
use chunkvault_wire::WireError;

use crate::upstream::UpstreamError;

/// The result of anything that the vault does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Defines [`Code`] from one table, so that a code cannot lack its status or its name.
macro_rules! codes {
    ($($variant:ident = $status:literal $name:literal,)*) => {
        /// The kind of an error. Clients depend on its status and its name, so neither may change.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Code { $($variant,)* }

        impl Code {
            #[cfg(test)]
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The HTTP status.
            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }

            /// The `code` in an error's body.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

codes! {
    // Fix the request.
    BadRequest = 400 "bad_request",
    WrongVault = 400 "wrong_vault",
    LengthMismatch = 400 "length_mismatch",
    ChecksumMismatch = 400 "checksum_mismatch",
    UploadChecksumMismatch = 460 "checksum_mismatch",
    SizeMismatch = 400 "size_mismatch",
    FileIncomplete = 400 "file_incomplete",
    Unauthorized = 401 "unauthorized",
    Forbidden = 403 "forbidden",
    RefusedByHook = 403 "refused_by_hook",
    NotFound = 404 "not_found",
    TransactionNotFound = 404 "transaction_not_found",
    FileNotFound = 404 "file_not_found",
    MethodNotAllowed = 405 "method_not_allowed",
    ChunkConflict = 409 "chunk_conflict",
    FileIdTaken = 409 "file_id_taken",
    OffsetMismatch = 409 "offset_mismatch",
    TransactionCommitted = 409 "transaction_committed",
    TransactionInDoubt = 409 "transaction_in_doubt",
    PreconditionFailed = 412 "precondition_failed",
    FileTooLarge = 413 "file_too_large",
    TooManyFiles = 413 "too_many_files",
    TooManyRanges = 413 "too_many_ranges",
    BodyTooLarge = 413 "body_too_large",
    TooLarge = 413 "too_large",
    TooLargeToScan = 413 "too_large_to_scan",
    HeadersTooLarge = 431 "headers_too_large",
    UnsupportedEncoding = 415 "unsupported_encoding",
    UnsupportedMediaType = 415 "unsupported_media_type",
    RangeNotSatisfiable = 416 "range_not_satisfiable",
    FileInfected = 422 "file_infected",
    NotImplemented = 501 "not_implemented",
    QuotaExceeded = 507 "quota_exceeded",
    // Try again.
    BodyInterrupted = 400 "body_interrupted",
    BodyTimeout = 408 "body_timeout",
    ChunkSuperseded = 409 "chunk_superseded",
    TooManyTransactions = 429 "too_many_transactions",
    Throttled = 429 "sign_in_throttled",
    CommitInDoubt = 502 "commit_in_doubt",
    CommitTimedOut = 504 "commit_in_doubt",
    Busy = 503 "busy",
    ItemServerUnavailable = 503 "item_server_unavailable",
    StoreUnavailable = 503 "store_unavailable",
    NodeUnavailable = 503 "node_unavailable",
    RegionUnavailable = 503 "region_unavailable",
    HookUnavailable = 503 "hook_unavailable",
    ScannerUnavailable = 503 "scanner_unavailable",
    // Call the operator.
    DiskFull = 507 "disk_full",
    DiskFailed = 500 "disk_failed",
    FileDamaged = 500 "file_damaged",
}

/// A failure, as a client is told of it.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    pub message: String,
}

impl Code {
    /// An error of this kind.
    pub fn because(self, message: impl Into<String>) -> Error {
        Error { code: self, message: message.into() }
    }

    /// The same, as a failed result.
    pub fn fail<T>(self, message: impl Into<String>) -> Result<T> {
        Err(self.because(message))
    }
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        let (code, message) = match &error {
            StorageError::Conflict => (
                Code::ChunkConflict,
                "the chunk differs from bytes already accepted for its range; to send other bytes, use a new file id",
            ),
            StorageError::Superseded => (
                Code::ChunkSuperseded,
                "a later request took over this range and did not complete it; send the chunk again",
            ),
            StorageError::Frozen => {
                (Code::ChunkSuperseded, "the file was replaced or its transaction ended while this chunk arrived")
            }
            StorageError::TooManyRanges => {
                (Code::TooManyRanges, "the file has more separate ranges than --max-ranges; fill the gaps first")
            }
            StorageError::DiskFull => (
                Code::DiskFull,
                "a disk of the vault is full, or under --min-free-disk; the transaction goes on once there is room",
            ),
            StorageError::Store(_) | StorageError::Outage(_) => {
                (Code::StoreUnavailable, "the store does not answer; nothing is lost, try again")
            }
            StorageError::Missing(_) | StorageError::Damaged(_) => {
                (Code::FileDamaged, "the stored file is missing or damaged; run chunkvault check")
            }
            StorageError::SyncFailed { .. } => {
                (Code::DiskFailed, "the disk failed to sync, so the bytes cannot be trusted; upload them again")
            }
            _ => (Code::DiskFailed, "the vault's storage failed; its log has the cause"),
        };
        // Paths and bucket names go to the operator's log, not to the caller.
        if code.status() >= 500 && code != Code::DiskFull {
            tracing::error!(%error);
        }
        code.because(message)
    }
}

impl From<UpstreamError> for Error {
    fn from(error: UpstreamError) -> Self {
        let code = match error {
            UpstreamError::Unauthorized(_) => Code::Unauthorized,
            UpstreamError::Throttled(_) => Code::Throttled,
            UpstreamError::Refused { status: 404, .. } => Code::NotFound,
            UpstreamError::Refused { status: 403 | 409, .. } | UpstreamError::NoServiceAccount => Code::Forbidden,
            UpstreamError::Refused { .. } => Code::BadRequest,
            UpstreamError::Unavailable(_) => Code::ItemServerUnavailable,
        };
        code.because(error.to_string())
    }
}

impl From<cpu::Stopped> for Error {
    fn from(stopped: cpu::Stopped) -> Self {
        StorageError::from(stopped).into()
    }
}

impl From<Shortage> for Error {
    fn from(shortage: Shortage) -> Self {
        match shortage {
            Shortage::TooLarge(why) => Code::TooLarge.because(why),
            Shortage::Busy(why) => Code::Busy.because(why),
        }
    }
}

impl From<WireError> for Error {
    fn from(error: WireError) -> Self {
        match error {
            WireError::Malformed(message) => Code::BadRequest.because(message),
            WireError::TooComplex(message) => Code::BodyTooLarge.because(message),
            WireError::Unsupported(message) => Code::NotImplemented.because(message),
        }
    }
}

/// A place where tests kill the process or make a step fail.
pub fn failpoint(name: &str) -> Result<()> {
    chunkvault_storage::failpoint(name).map_err(|error| Code::DiskFailed.because(error.to_string()))
}

/// The failure of work that a stop has cut short.
pub fn stopping() -> Error {
    Code::Busy.because("the server is stopping")
}

/// The one answer for a file that is absent and for one that is hidden, so that nobody can tell them apart.
pub fn file_not_found<T>(id: FileId) -> Result<T> {
    Code::FileNotFound.fail(format!("this vault has no file {id} that you may read"))
}

/// The refusal of a commit whose file id is in use.
pub fn id_taken<T>(id: FileId) -> Result<T> {
    Code::FileIdTaken.fail(format!("the file id {id} belongs to another upload; upload the file under a new id"))
}

/// The refusal of a file beyond `--max-file-size`.
pub fn file_too_large<T>(max_bytes: u64) -> Result<T> {
    Code::FileTooLarge.fail(format!("the file is larger than --max-file-size ({max_bytes} bytes)"))
}

/// Keeps the first of several failures, for a job that goes on with the rest of its work after one.
#[derive(Default)]
pub struct FirstError(Option<Error>);

impl FirstError {
    /// Takes the outcome of one piece of the work.
    pub fn note(&mut self, outcome: Result<()>) {
        if self.0.is_none() {
            self.0 = outcome.err();
        }
    }

    /// The outcome of the whole.
    pub fn into_result(self) -> Result<()> {
        match self.0 {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }
}
