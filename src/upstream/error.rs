//! Why a call to the item server has failed.

use std::error::Error;

use bytes::Bytes;
use chunkvault_wire::odata::read_error;
use http::Response;

pub(super) type Result<T, E = UpstreamError> = std::result::Result<T, E>;

/// Any error of a connection or a body.
pub type BoxError = Box<dyn Error + Send + Sync>;

/// Returns an error's text followed by its causes, which hyper keeps out of its own.
pub fn with_causes(error: &(dyn Error + 'static)) -> String {
    let mut text = error.to_string();
    let mut next = error.source();
    while let Some(cause) = next {
        text = format!("{text}: {cause}");
        next = cause.source();
    }
    text
}

/// Why a request got no answer. Only after [`Self::NotSent`] is it certain that the request has had no effect.
#[derive(Debug, Clone, thiserror::Error)]
pub enum SendError {
    /// No byte of the request left.
    #[error("cannot connect: {0}")]
    NotSent(String),
    #[error("no answer in time")]
    TimedOut,
    #[error("the answer was lost: {0}")]
    Lost(String),
}

/// Why a call has not given what was asked for, sorted by what the caller can do about it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum UpstreamError {
    #[error("the item server refused the credentials: {0}")]
    Unauthorized(String),
    /// There have been too many failed sign-ins.
    #[error("{0}")]
    Throttled(String),
    /// There was no usable answer. The same call may work later.
    #[error("the item server is unavailable: {0}")]
    Unavailable(String),
    /// The item server said no, with a status from 400 to 499.
    #[error("the item server answered {status}: {message}")]
    Refused { status: u16, message: String },
    #[error("this needs a service account: set --service-user and CHUNKVAULT_SERVICE_PASSWORD")]
    NoServiceAccount,
}

impl From<SendError> for UpstreamError {
    fn from(error: SendError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl UpstreamError {
    /// Sorts an item server's error by its HTTP status.
    pub(super) fn from_status(status: u16, message: String) -> Self {
        match status {
            401 => Self::Unauthorized(message),
            429 => Self::Throttled(message),
            400..500 => Self::Refused { status, message },
            _ => Self::Unavailable(message),
        }
    }

    /// Reads a reply that is not the one which was hoped for.
    pub(super) fn from_response(response: &Response<Bytes>) -> Self {
        Self::from_status(response.status().as_u16(), message_of(response))
    }
}

/// Returns the message of an OData error, or else the text of the reply's status.
pub(super) fn message_of(response: &Response<Bytes>) -> String {
    match read_error(response.body()) {
        Some((_, message)) => message,
        None => response.status().to_string(),
    }
}
