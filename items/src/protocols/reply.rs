//! A reply that can stand alone or inside a batch.

use bytes::Bytes;
use chunkvault_base::extension;
use chunkvault_wire::batch::{Headers, Message};
use chunkvault_wire::odata::error_body;
use http::{HeaderName, HeaderValue, Response, StatusCode};

use crate::error::ItemError;

#[derive(Debug, Clone)]
pub struct Reply {
    pub status: u16,
    headers: Headers,
    body: Bytes,
}

impl Reply {
    pub fn empty(status: u16) -> Self {
        Self { status, headers: Vec::new(), body: Bytes::new() }
    }

    pub fn new(status: u16, content_type: &str, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..Self::empty(status) }.with("Content-Type", content_type)
    }

    pub fn json(status: u16, body: &impl serde::Serialize) -> Self {
        Self::json_text(status, serde_json::to_string(body).unwrap_or_default())
    }

    pub fn json_text(status: u16, mut body: String) -> Self {
        body.shrink_to_fit();
        Self::new(status, "application/json; charset=utf-8", body)
    }

    pub fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Adds the headers that go with the error, in either protocol.
    pub fn explaining(self, error: &ItemError) -> Self {
        match error {
            ItemError::Throttled(seconds) => self.with("Retry-After", seconds.to_string()),
            ItemError::Busy(_) => self.with("Retry-After", "2"),
            ItemError::Unauthorized(_) => self.with("WWW-Authenticate", "Bearer"),
            ItemError::VaultUnauthorized(_) => self.with(extension::VAULT_AUTHORIZATION, "refused"),
            ItemError::Database(_) | ItemError::Uncertain(_) => {
                tracing::error!(%error);
                self
            }
            _ => self,
        }
    }

    fn status_code(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    pub fn into_message(self, content_id: Option<String>) -> Message {
        Message {
            content_id,
            first_line: format!("HTTP/1.1 {}", self.status_code()),
            headers: self.headers,
            body: self.body,
        }
    }

    pub fn into_response(self) -> Response<Bytes> {
        let mut response = Response::new(self.body.clone());
        *response.status_mut() = self.status_code();
        for (name, value) in self.headers {
            if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
                response.headers_mut().insert(name, value);
            }
        }
        response
    }
}

impl From<ItemError> for Reply {
    fn from(error: ItemError) -> Self {
        let (status, code) = error.status_and_code();
        Self::json(status, &error_body(status, code, &error.to_string(), "items")).explaining(&error)
    }
}
