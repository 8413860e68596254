//! Building replies, and the one mapping of errors to each protocol.

use bytes::Bytes;
use chunkvault_base::memory::Budget;
use chunkvault_wire::odata::error_body;
use chunkvault_wire::soap;
use futures_util::{Stream, TryStreamExt};
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;

use crate::upstream::Reply;
use crate::upstream::http_client::{Body, BoxError, full};
use crate::vault::Error;

pub type Response = http::Response<Body>;

pub trait WithHeader {
    /// A value that cannot be a header is left out.
    fn with(self, name: &'static str, value: impl AsRef<str>) -> Self;
}

impl WithHeader for Response {
    fn with(mut self, name: &'static str, value: impl AsRef<str>) -> Self {
        if let Ok(value) = HeaderValue::from_str(value.as_ref()) {
            self.headers_mut().insert(name, value);
        }
        self
    }
}

pub fn of(status: u16, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response
}

pub fn empty(status: u16) -> Response {
    of(status, full(Bytes::new()))
}

/// For HEAD. hyper leaves the body out by itself on HTTP/1.1, but not on HTTP/2.
pub fn without_body(response: Response) -> Response {
    let length = hyper::body::Body::size_hint(response.body()).exact().filter(|length| *length > 0);
    let response = response.map(|_| full(Bytes::new()));
    match length {
        Some(length) => response.with("content-length", length.to_string()),
        None => response,
    }
}

pub fn typed(status: u16, content_type: &str, body: impl Into<Bytes>) -> Response {
    of(status, full(body)).with("content-type", content_type)
}

pub fn json(status: u16, body: &impl serde::Serialize) -> Response {
    typed(status, "application/json; charset=utf-8", serde_json::to_vec(body).unwrap_or_default())
}

/// For a reply that changes nothing and may be large. It counts against the budget until it has been read.
pub fn charged_json(memory: &Budget, body: &impl serde::Serialize) -> Result<Response, Error> {
    let mut body = serde_json::to_vec(body).unwrap_or_default();
    body.shrink_to_fit();
    let mut charge = memory.in_transit();
    charge.grow(body.len())?;
    let body = charge.attach_to(body.into());
    Ok(typed(200, "application/json; charset=utf-8", body))
}

pub fn streamed<Failure: Into<BoxError> + 'static>(
    pieces: impl Stream<Item = Result<Bytes, Failure>> + Send + 'static,
) -> Body {
    StreamBody::new(pieces.map_ok(Frame::data).map_err(Into::into)).boxed_unsync()
}

pub fn passed_on(memory: &Budget, Reply { status, content_type, location, body }: Reply) -> Response {
    let body = memory.cover(body);
    let headers = [("content-type", content_type), ("location", location)];
    headers.into_iter().fold(of(status, full(body)), |response, (name, value)| match value {
        Some(value) => response.with(name, value),
        None => response,
    })
}

pub fn odata_error(error: &Error) -> Response {
    let status = error.code.status();
    advised(json(status, &error_body(status, error.code.name(), &error.message, "vault")))
}

/// Never under 200, where clients would overlook it.
pub fn soap_error(error: &Error) -> Response {
    let status = error.code.status();
    let code = format!("SOAP-ENV:{}.{}", if status < 500 { "Client" } else { "Server" }, error.code.name());
    advised(typed(status, soap::CONTENT_TYPE, soap::fault(&code, &error.message)))
}

fn advised(response: Response) -> Response {
    match response.status().as_u16() {
        401 => response.with("www-authenticate", "Bearer"),
        415 => response.with("accept-encoding", "identity"),
        429 | 502..=504 => response.with("retry-after", "2"),
        507 => response.with("retry-after", "30"),
        _ => response,
    }
}
