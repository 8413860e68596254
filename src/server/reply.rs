//! Builds replies, and is the one place where an error is written as OData or as SOAP.

use bytes::Bytes;
use chunkvault_base::memory::Budget;
use chunkvault_wire::odata::error_body;
use chunkvault_wire::soap;
use futures_util::{Stream, TryStreamExt};
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame};
use serde::Serialize;

use crate::upstream::Reply;
use crate::upstream::http_client::{Body, BoxError, full};
use crate::vault::{Code, Error};

/// The type of every JSON reply.
pub const JSON: &str = "application/json; charset=utf-8";

/// The content security policy for a reply that holds a user's content, which must not run on this origin.
pub const SANDBOX_POLICY: &str = "sandbox; default-src 'none'";

/// What every handler returns.
pub type Response = http::Response<Body>;

/// Lets the headers of a reply be set in a chain.
pub trait WithHeader {
    /// Sets a header. A value that cannot be a header is left out.
    fn with(self, name: &'static str, value: impl AsRef<str>) -> Self;
}

impl WithHeader for Response {
    fn with(mut self, name: &'static str, value: impl AsRef<str>) -> Self {
        set_header(&mut self, name, value.as_ref());
        self
    }
}

fn set_header(response: &mut Response, name: &'static str, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
}

/// Makes a reply with this body and no headers.
pub fn of(status: u16, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response
}

/// Makes a reply with no body.
pub fn empty(status: u16) -> Response {
    of(status, full(Bytes::new()))
}

/// Makes a reply from bytes of the given content type.
pub fn typed(status: u16, content_type: &str, body: impl Into<Bytes>) -> Response {
    of(status, full(body)).with("content-type", content_type)
}

/// Makes a JSON reply.
pub fn json(status: u16, body: &impl Serialize) -> Response {
    typed(status, JSON, serde_json::to_vec(body).unwrap_or_default())
}

/// Makes a JSON reply that counts against the memory budget until it has been read.
///
/// It is for a reply that may be large. It fails when the budget is used up, so the request must have changed nothing.
pub fn charged_json(memory: &Budget, body: &impl Serialize) -> Result<Response, Error> {
    let mut body = serde_json::to_vec(body).unwrap_or_default();
    body.shrink_to_fit();

    let mut charge = memory.in_transit();
    charge.grow(body.len())?;
    Ok(typed(200, JSON, charge.attach_to(body.into())))
}

/// Makes a body that is sent as its pieces arrive.
pub fn streamed<Failure: Into<BoxError> + 'static>(
    pieces: impl Stream<Item = Result<Bytes, Failure>> + Send + 'static,
) -> Body {
    let frames = pieces.map_ok(Frame::data).map_err(Into::into);
    StreamBody::new(frames).boxed_unsync()
}

/// Passes the item server's reply on to the client. It counts against the memory budget until it has been read.
pub fn passed_on(memory: &Budget, reply: Reply) -> Response {
    let body = memory.cover(reply.body);
    let mut response = of(reply.status, full(body));
    if let Some(content_type) = reply.content_type {
        response = response.with("content-type", content_type);
    }
    if let Some(location) = reply.location {
        response = response.with("location", location);
    }
    response
}

/// Drops the body of a reply to HEAD, and keeps its length. hyper does that by itself on HTTP/1.1, but not on HTTP/2.
pub fn without_body(response: Response) -> Response {
    let length = response.body().size_hint().exact();
    let response = response.map(|_| full(Bytes::new()));
    match length {
        Some(length) if length > 0 => response.with("content-length", length.to_string()),
        _ => response,
    }
}

/// Writes an error as OData JSON, which is the form of every route but SOAP's.
pub fn odata_error(error: &Error) -> Response {
    let status = error.code.status();
    let body = error_body(status, error.code.name(), &error.message, "vault");
    with_advice_on(error, json(status, &body))
}

/// Writes an error as a SOAP fault. It keeps the error's status, because clients would overlook a fault under 200.
pub fn soap_error(error: &Error) -> Response {
    let status = error.code.status();
    let side_at_fault = if status < 500 { "Client" } else { "Server" };
    let code = format!("SOAP-ENV:{side_at_fault}.{}", error.code.name());
    with_advice_on(error, typed(status, soap::CONTENT_TYPE, soap::fault(&code, &error.message)))
}

/// A full quota has the status of a full disk, but waiting does not help with it.
fn with_advice_on(error: &Error, response: Response) -> Response {
    if error.code == Code::QuotaExceeded { response } else { with_advice(response) }
}

/// Adds the header that tells a client what to do about an error.
pub fn with_advice(response: Response) -> Response {
    match response.status().as_u16() {
        401 => response.with("www-authenticate", "Bearer"),
        415 => response.with("accept-encoding", "identity"),
        429 | 502..=504 => response.with("retry-after", "2"),
        507 => response.with("retry-after", "30"),
        _ => response,
    }
}
