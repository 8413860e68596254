//! The ways in which a client's call fails, and which of them are worth another try.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_wire::odata::read_error;
use chunkvault_wire::text::parse_unsigned;
use http::Response;

use super::certificates;
use super::soap::{self, Answer};
use crate::upstream::SendError;

/// The vault's error codes for a chunk that may well be accepted if it is sent again.
const TRANSIENT_CODES: [&str; 3] = ["body_interrupted", "chunk_superseded", "checksum_mismatch"];
/// The server's own codes under the status 429.
const OWN_LIMIT_CODES: [&str; 2] = ["too_many_transactions", "sign_in_throttled"];
/// The server's own codes under the status 413.
const OWN_SIZE_CODES: [&str; 6] =
    ["file_too_large", "too_many_files", "too_many_ranges", "body_too_large", "too_large", "too_large_to_scan"];

/// The outcome of a client's call.
pub type Result<T, E = ClientError> = std::result::Result<T, E>;

/// Why a client's call failed, in words for the user.
#[derive(Debug, Clone, thiserror::Error)]
pub enum ClientError {
    /// No whole reply came.
    #[error("{url}: {cause}")]
    Unreachable { url: String, cause: SendError },
    /// The server's certificate is not trusted.
    #[error("{url}: {explanation}")]
    Untrusted { url: String, explanation: String },
    /// Something between the client and the server has answered 429.
    #[error("a proxy or a gateway has had too many requests (429)")]
    Limited { retry_after: Duration },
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
        if let Some(limit) = Self::limit_in(response) {
            return limit;
        }
        if let Some((code, message)) = read_error(response.body()) {
            return Self::Refused { status: status.as_u16(), code, message };
        }
        if let Some(Answer::Fault { code, message }) = soap::read_answer(response.body()) {
            return Self::Refused { status: status.as_u16(), code, message };
        }
        let reason = status.canonical_reason().unwrap_or("the server refused");
        Self::Refused { status: status.as_u16(), code: "error".into(), message: reason.into() }
    }

    /// Returns [`Self::Limited`] if a reply is a 429 that is not the server's own. Waiting would not help with those.
    pub(super) fn limit_in(response: &Response<Bytes>) -> Option<Self> {
        if response.status() != 429 {
            return None;
        }
        let is_from_vault =
            read_error(response.body()).is_some_and(|(code, _)| OWN_LIMIT_CODES.contains(&code.as_str()));
        let is_from_sign_in = memchr::memmem::find(response.body(), b"error_description").is_some();
        let seconds = header_text(response.headers(), "retry-after").and_then(|seconds| parse_unsigned(&seconds));
        let retry_after = Duration::from_secs(seconds.unwrap_or(0));
        (!is_from_vault && !is_from_sign_in).then_some(Self::Limited { retry_after })
    }

    /// Tells whether something before the server has refused a request for its size.
    pub fn is_too_large_for_proxy(&self) -> bool {
        self.status() == Some(413) && !self.code().is_some_and(|code| OWN_SIZE_CODES.contains(&code))
    }

    /// Describes a request to `url` that got no reply. Only the origin is kept, because the query may hold a token.
    pub(super) fn unreachable(url: &http::Uri, cause: SendError) -> Self {
        let scheme = url.scheme_str().unwrap_or_default();
        let authority = url.authority().map_or("", |authority| authority.as_str());
        let url = format!("{scheme}://{authority}");
        match certificates::explain(&cause.to_string()) {
            Some(explanation) => Self::Untrusted { url, explanation },
            None => Self::Unreachable { url, cause },
        }
    }

    /// Tells whether the same call may succeed a little later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Limited { .. } => true,
            Self::Unreachable { cause, .. } => !cause.to_string().contains("certificate"),
            Self::Refused { .. } if self.is_over_quota() => false,
            Self::Refused { status: 408 | 502..=504 | 507, .. } => true,
            Self::Refused { code, .. } => TRANSIENT_CODES.contains(&code.as_str()),
            Self::Untrusted { .. } | Self::Damaged | Self::Other(_) => false,
        }
    }

    /// Tells whether the user's quota is full. A SOAP fault has a prefix before the code.
    pub fn is_over_quota(&self) -> bool {
        self.code().is_some_and(|code| code.ends_with("quota_exceeded"))
    }

    /// Tells whether the vault's hook or virus scanner has refused a file, where it may well take others.
    pub fn is_refusal_of_content(&self) -> bool {
        matches!(self.code(), Some("refused_by_hook" | "file_infected" | "too_large_to_scan"))
    }

    /// Returns the HTTP status, if the server refused the call.
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Refused { status, .. } => Some(*status),
            Self::Limited { .. } => Some(429),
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
