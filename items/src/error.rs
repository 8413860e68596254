//! Why the item server refuses a request.

use chunkvault_base::cpu;
use chunkvault_base::memory::Shortage;
use chunkvault_wire::WireError;
use chunkvault_wire::adapters::DUPLICATE_REQUEST;

/// The result of anything that the item server does.
pub type Result<T, E = ItemError> = std::result::Result<T, E>;

/// Every way in which a request can fail. Its text is what the caller is told.
#[derive(Debug, Clone, thiserror::Error)]
pub enum ItemError {
    /// The request is malformed, or breaks a rule of the model.
    #[error("{0}")]
    BadRequest(String),
    /// The credentials are missing, wrong or expired.
    #[error("{0}")]
    Unauthorized(String),
    /// The caller is fine, but the token of the vault that forwards for them is not.
    #[error("the vault's service token was refused: {0}")]
    VaultUnauthorized(String),
    /// The caller is known, and may not do this.
    #[error("{0}")]
    Forbidden(String),
    /// The item does not exist, or the caller may not read it.
    #[error("{0}")]
    NotFound(String),
    /// The path exists, and does not take this method.
    #[error("{0}")]
    MethodNotAllowed(String),
    /// The request is sound, and the state of the items forbids it.
    #[error("{0}")]
    Conflict(String),
    /// The caller has made a change with the same id before.
    #[error("{0}")]
    Repeated(String),
    /// An If-Match or an If-None-Match does not hold.
    #[error("{0}")]
    PreconditionFailed(String),
    /// The request passes a limit, and would do so again.
    #[error("{0}")]
    TooLarge(String),
    /// A statement has met a value that is longer than it was allowed.
    #[error("a value is too large for the item database")]
    ValueTooLarge,
    /// The login may be tried again after this many seconds.
    #[error("too many failed sign-ins; try again in {0} s")]
    Throttled(u64),
    /// The protocol has this feature, and the server does not.
    #[error("{0}")]
    NotImplemented(String),
    /// The operator's service has refused a method, or has not answered it properly.
    #[error("{message}")]
    MethodFailed { status: u16, message: String },
    /// The queries of one job have used up their time.
    #[error("the query ran past --query-timeout; narrow its filter")]
    TooSlow,
    /// The request has used up its time.
    #[error("the request needs more work than --max-request-time allows; split it into smaller ones")]
    OutOfTime,
    /// It has used up its time in waiting for a turn.
    #[error("the request waited behind others until --max-request-time was up; try again")]
    WaitedTooLong,
    /// The request may succeed once others have ended.
    #[error("{0}")]
    Busy(String),
    /// The job has to run again as a long one. No caller sees this.
    #[error("the job is not a quick one")]
    NotQuick,
    /// Another node has made a change at the same time, and both cannot stand. This one runs again.
    #[error("the change keeps meeting those of other nodes; try again")]
    Contended,
    /// A key is taken that was thought to be free. The change runs again, and then finds that out in time.
    #[error("the item database failed: {0}")]
    KeyTaken(String),
    /// The item database cannot be reached. Nothing was changed. The cause is for the log alone, since the caller may be
    /// a stranger and it may tell where the database is.
    #[error("the item database does not answer")]
    Unavailable(String),
    /// The change has to run again once these passwords are hashed. No caller sees this.
    #[error("the change lacks the hashes of its passwords")]
    Unhashed(Vec<String>),
    /// The change would take its caller past their quota.
    #[error("{0}")]
    QuotaExceeded(String),
    /// The change was undone for lack of space.
    #[error("the item database's disk is full")]
    DiskFull,
    /// Something failed that no caller is to blame for. Nothing was changed.
    #[error("the item database failed: {0}")]
    Database(String),
    /// The write may or may not be there after a restart.
    #[error("the item database could not confirm the write: {0}")]
    Uncertain(String),
}

impl ItemError {
    /// Returns the error for a statement that passes a limit of the database.
    pub fn too_complex() -> Self {
        Self::TooLarge("the query is too complex".into())
    }

    /// Returns what an operator should be told of it.
    pub fn cause(&self) -> String {
        match self {
            Self::Unavailable(cause) => cause.clone(),
            other => other.to_string(),
        }
    }

    /// Whether a change that has failed so is worth running again at once.
    pub fn is_conflict_of_nodes(&self) -> bool {
        matches!(self, Self::Contended | Self::KeyTaken(_))
    }

    /// Says in which part of a request the error is, if the caller can mend it there.
    pub fn within(mut self, part: &str) -> Self {
        if let Self::BadRequest(message)
        | Self::Forbidden(message)
        | Self::NotFound(message)
        | Self::MethodNotAllowed(message)
        | Self::Conflict(message)
        | Self::PreconditionFailed(message)
        | Self::NotImplemented(message) = &mut self
        {
            *message = format!("{part}: {message}");
        }
        self
    }

    /// Returns the HTTP status of the error, and the code by which clients tell it from others.
    pub fn status_and_code(&self) -> (u16, &'static str) {
        match self {
            Self::BadRequest(_) => (400, "bad_request"),
            Self::Unauthorized(_) => (401, "unauthorized"),
            Self::VaultUnauthorized(_) => (401, "vault_unauthorized"),
            Self::Forbidden(_) => (403, "forbidden"),
            Self::NotFound(_) => (404, "not_found"),
            Self::MethodNotAllowed(_) => (405, "method_not_allowed"),
            Self::Conflict(_) => (409, "conflict"),
            Self::Repeated(_) => (409, DUPLICATE_REQUEST),
            Self::PreconditionFailed(_) => (412, "precondition_failed"),
            Self::TooLarge(_) | Self::ValueTooLarge | Self::OutOfTime => (413, "too_large"),
            Self::Throttled(_) => (429, "sign_in_throttled"),
            Self::Database(_) | Self::KeyTaken(_) => (500, "item_database_failed"),
            Self::NotImplemented(_) => (501, "not_implemented"),
            Self::Uncertain(_) => (502, "write_uncertain"),
            Self::MethodFailed { status, .. } => (*status, "method_failed"),
            Self::TooSlow => (503, "query_timeout"),
            Self::Busy(_) | Self::WaitedTooLong | Self::NotQuick | Self::Unhashed(_) | Self::Contended => (503, "busy"),
            Self::Unavailable(_) => (503, "item_database_unavailable"),
            Self::QuotaExceeded(_) => (507, "quota_exceeded"),
            Self::DiskFull => (507, "disk_full"),
        }
    }
}

impl From<WireError> for ItemError {
    fn from(error: WireError) -> Self {
        match error {
            WireError::Malformed(message) => Self::BadRequest(message),
            WireError::TooComplex(message) => Self::TooLarge(message),
            WireError::Unsupported(message) => Self::NotImplemented(message),
        }
    }
}

impl From<cpu::Stopped> for ItemError {
    fn from(stopped: cpu::Stopped) -> Self {
        chunkvault_storage::Error::from(stopped).into()
    }
}

impl From<Shortage> for ItemError {
    fn from(shortage: Shortage) -> Self {
        match shortage {
            Shortage::TooLarge(why) => Self::TooLarge(why),
            Shortage::Busy(why) => Self::Busy(why),
        }
    }
}

impl From<chunkvault_storage::Error> for ItemError {
    fn from(error: chunkvault_storage::Error) -> Self {
        Self::Uncertain(error.to_string())
    }
}

/// Fails with [`ItemError::BadRequest`].
pub fn bad_request<T>(message: impl Into<String>) -> Result<T> {
    Err(ItemError::BadRequest(message.into()))
}

/// Fails with [`ItemError::Unauthorized`].
pub fn unauthorized<T>(why: impl Into<String>) -> Result<T> {
    Err(ItemError::Unauthorized(why.into()))
}

/// Fails with [`ItemError::Forbidden`].
pub fn forbidden<T>(message: impl Into<String>) -> Result<T> {
    Err(ItemError::Forbidden(message.into()))
}

/// Fails with [`ItemError::Conflict`].
pub fn conflict<T>(message: impl Into<String>) -> Result<T> {
    Err(ItemError::Conflict(message.into()))
}

/// Fails with [`ItemError::NotImplemented`], saying that `what` is not supported.
pub fn not_implemented<T>(what: &str) -> Result<T> {
    Err(ItemError::NotImplemented(format!("{what} is not supported")))
}
