//! One HTTP request and its reply, with no sign-in and no second try.

use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::error::{ClientError, Result};
use crate::upstream::SendError;
use crate::upstream::http_client::{HttpClient, collect, full};

/// How long an ordinary call may wait for the head of its reply, and then again for the body.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(300);

/// Sends a request as it is, and returns once the head of the reply has come. A status of 400 or more is an error.
pub async fn open(http: &HttpClient, request: Request<Bytes>, head_timeout: Duration) -> Result<Response<Incoming>> {
    let url = request.uri().clone();
    let sent = timeout(head_timeout, http.stream(request.map(full))).await.unwrap_or(Err(SendError::TimedOut));
    let response = sent.map_err(|cause| ClientError::unreachable(&url, cause))?;
    if response.status().as_u16() < 400 {
        return Ok(response);
    }
    let refusal = read(&url, response).await?;
    Err(ClientError::from_response(&refusal))
}

/// Reads the body of a reply into memory. `url` is the request's, and names the server in an error.
pub async fn read(url: &http::Uri, response: Response<Incoming>) -> Result<Response<Bytes>> {
    let collected = timeout(CALL_TIMEOUT, collect(response)).await.unwrap_or(Err(SendError::TimedOut));
    collected.map_err(|cause| ClientError::unreachable(url, cause))
}

/// Parses the body of a reply as JSON. An empty body counts as `null`.
pub fn parse_json<T: DeserializeOwned>(response: &Response<Bytes>) -> Result<T> {
    let body = if response.body().is_empty() { b"null" } else { &response.body()[..] };
    serde_json::from_slice(body)
        .map_err(|error| ClientError::Other(format!("the server's answer is not what was expected: {error}")))
}
