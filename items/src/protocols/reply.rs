//! A reply that can stand alone or inside a batch.

use bytes::Bytes;
use chunkvault_base::extension;
use chunkvault_wire::batch::{Headers, Message, header};
use chunkvault_wire::odata::error_body;
use http::{HeaderName, HeaderValue, Response, StatusCode};

use crate::error::ItemError;

const RETRY_WHEN_BUSY_SECONDS: u64 = 2;

/// The status, headers and body of an answer.
#[derive(Debug, Clone)]
pub struct Reply {
    pub status: u16,
    headers: Headers,
    pub body: Bytes,
}

impl Reply {
    /// Makes a reply with no body.
    pub fn empty(status: u16) -> Self {
        Self { status, headers: Vec::new(), body: Bytes::new() }
    }

    /// Makes a reply with a body of this type.
    pub fn new(status: u16, content_type: &str, body: impl Into<Bytes>) -> Self {
        Self { status, headers: vec![("Content-Type".into(), content_type.into())], body: body.into() }
    }

    /// Makes a reply whose body is a value as JSON.
    pub fn json(status: u16, body: &impl serde::Serialize) -> Self {
        Self::json_text(status, serde_json::to_string(body).unwrap_or_default())
    }

    /// Makes a reply of JSON that is written already.
    pub fn json_text(status: u16, mut body: String) -> Self {
        // A reply is charged by its length, so it must not keep more.
        body.shrink_to_fit();
        Self::new(status, "application/json; charset=utf-8", body)
    }

    /// Adds a header.
    pub fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Adds the headers that go with an error in every protocol, and logs the error if it is the server's own.
    pub fn explaining(self, error: &ItemError) -> Self {
        log_if_internal(error);
        if let Some(seconds) = retry_after_seconds(error) {
            return self.with("Retry-After", seconds.to_string());
        }
        match error {
            ItemError::Unauthorized(_) => self.with("WWW-Authenticate", "Bearer"),
            ItemError::VaultUnauthorized(_) => self.with(extension::VAULT_AUTHORIZATION, "refused"),
            _ => self,
        }
    }

    /// Returns the type of the body, if there is one.
    pub fn content_type(&self) -> Option<&str> {
        header(&self.headers, "Content-Type")
    }

    /// Turns it into a part of a batch's reply.
    pub fn into_message(self, content_id: Option<String>) -> Message {
        let first_line = format!("HTTP/1.1 {}", self.status_code());
        Message { content_id, first_line, headers: self.headers, body: self.body }
    }

    /// Turns it into a reply that stands alone. A header that HTTP cannot carry is left out.
    pub fn into_response(self) -> Response<Bytes> {
        let status = self.status_code();
        let mut response = Response::new(self.body);
        *response.status_mut() = status;
        for (name, value) in self.headers {
            if let Ok(name) = HeaderName::try_from(name)
                && let Ok(value) = HeaderValue::try_from(value)
            {
                response.headers_mut().insert(name, value);
            }
        }
        response
    }

    fn status_code(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

/// An error becomes a reply in OData's form, which all protocols but SOAP and OAuth use.
impl From<ItemError> for Reply {
    fn from(error: ItemError) -> Self {
        let (status, code) = error.status_and_code();
        let body = error_body(status, code, &error.to_string(), "items");
        Self::json(status, &body).explaining(&error)
    }
}

/// Logs an error that is no fault of the caller's, since it is the operator who must hear of it.
pub fn log_if_internal(error: &ItemError) {
    if matches!(error, ItemError::Database(_) | ItemError::KeyTaken(_) | ItemError::Uncertain(_)) {
        tracing::error!(%error);
    }
}

/// Returns how long a caller should wait before they try again, if that can help.
pub fn retry_after_seconds(error: &ItemError) -> Option<u64> {
    match error {
        ItemError::Throttled(seconds) => Some(*seconds),
        ItemError::Busy(_) | ItemError::WaitedTooLong | ItemError::Contended | ItemError::Unavailable(_) => {
            Some(RETRY_WHEN_BUSY_SECONDS)
        }
        _ => None,
    }
}
