//! The ways in which a client's call fails, and which of them are worth another try.

use bytes::Bytes;
use chunkvault_wire::odata::read_error;
use http::Response;

use super::soap::{self, Answer};
use crate::upstream::SendError;

/// The vault's error codes for a chunk that may well be accepted if it is sent again.
const TRANSIENT_CODES: [&str; 3] = ["body_interrupted", "chunk_superseded", "checksum_mismatch"];

/// The outcome of a client's call.
pub type Result<T, E = ClientError> = std::result::Result<T, E>;

/// Why a client's call failed, in words for the user.
#[derive(Debug, Clone, thiserror::Error)]
pub enum ClientError {
    /// No whole reply came.
    #[error("{url}: {cause}")]
    Unreachable { url: String, cause: SendError },
    /// The server answered with a status of 400 or more, or with a SOAP fault.
    #[error("{message} ({status} {code})")]
    Refused { status: u16, code: String, message: String },
    /// A download has ended, and is not the file that the vault described.
    #[error("the file is damaged: its bytes differ from its digest. Tell the vault's operator")]
    Damaged,
    /// Any other failure. Trying again would not help.
    #[error("{0}")]
    Other(String),
}

impl ClientError {
    /// Reads a refusal from its OData error or SOAP fault, or from its status if it has no such body.
    pub fn from_response(response: &Response<Bytes>) -> Self {
        let status = response.status();
        if let Some((code, message)) = read_error(response.body()) {
            return Self::Refused { status: status.as_u16(), code, message };
        }
        if let Some(Answer::Fault { code, message }) = soap::read_answer(response.body()) {
            return Self::Refused { status: status.as_u16(), code, message };
        }
        let reason = status.canonical_reason().unwrap_or("the server refused");
        Self::Refused { status: status.as_u16(), code: "error".into(), message: reason.into() }
    }

    /// Describes a request to `url` that got no reply. Only the origin is kept, because the query may hold a token.
    pub(super) fn unreachable(url: &http::Uri, cause: SendError) -> Self {
        let scheme = url.scheme_str().unwrap_or_default();
        let authority = url.authority().map_or("", |authority| authority.as_str());
        Self::Unreachable { url: format!("{scheme}://{authority}"), cause }
    }

    /// Tells whether the same call may succeed a little later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable { cause, .. } => !cause.to_string().contains("certificate"),
            Self::Refused { status: 408 | 502..=504 | 507, .. } => true,
            Self::Refused { code, .. } => TRANSIENT_CODES.contains(&code.as_str()),
            Self::Damaged | Self::Other(_) => false,
        }
    }

    /// Returns the HTTP status, if the server refused the call.
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Refused { status, .. } => Some(*status),
            _ => None,
        }
    }

    /// Returns the server's error code, such as `file_incomplete`, if it refused the call.
    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Refused { code, .. } => Some(code),
            _ => None,
        }
    }

    /// Tells whether a call to a vault's route has reached a server that has no vault.
    ///
    /// An item server that runs alone is listed as a region too, and this is how it answers.
    pub fn means_no_vault(&self) -> bool {
        self.code() == Some("not_found")
    }
}

impl From<http::Error> for ClientError {
    fn from(error: http::Error) -> Self {
        Self::Other(format!("cannot build the request: {error}"))
    }
}

impl From<chunkvault_storage::Error> for ClientError {
    fn from(error: chunkvault_storage::Error) -> Self {
        Self::Other(error.to_string())
    }
}
