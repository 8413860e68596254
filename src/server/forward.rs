//! Streaming a call on to the node that owns its transaction.

use std::sync::Arc;

use futures_util::TryStreamExt;
use http::{HeaderMap, Request};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::body::pieces;
use super::reply::Response;
use super::request::Call;
use super::{App, reply};
use crate::upstream::http_client::{BoxError, full};
use crate::vault::{Code, Result};

const FORWARDED: &str = "x-chunkvault-forwarded";

/// Drops cookies, and the headers that belong to one hop.
pub fn end_to_end(mut headers: HeaderMap) -> HeaderMap {
    let of_one_hop = [
        "connection",
        "keep-alive",
        "transfer-encoding",
        "te",
        "trailer",
        "upgrade",
        "expect",
        "host",
        "proxy-authorization",
    ];
    for name in of_one_hop.into_iter().chain(["cookie", "set-cookie"]) {
        headers.remove(name);
    }
    headers
}

pub async fn to_owner(app: &App, owner: &str, call: &mut Call) -> Result<Response> {
    let path = call.head.uri.path_and_query().map_or("/", |path| path.as_str());
    to_server(app, &format!("{owner}{path}"), call).await
}

/// Streams the call to `url`, and its reply back.
pub async fn to_server(app: &App, url: &str, call: &mut Call) -> Result<Response> {
    // The query may hold a token.
    let owner = url.split('?').next().unwrap_or_default();
    let unavailable = |cause: &dyn std::fmt::Display| {
        tracing::warn!(owner, %cause, "a transaction's node does not answer");
        Code::NodeUnavailable.because("the node that owns this transaction is down; nothing is lost, try again")
    };
    if call.header(FORWARDED).is_some() {
        return Err(unavailable(&"its --node-url leads to another node"));
    }
    let (moved, is_empty) = (Arc::new(Mutex::new(Instant::now())), call.body.length() == Some(0));
    // The client's own trouble must not be blamed on the owner.
    let (broken, watched) = (Arc::new(Mutex::new(None)), moved.clone());
    let noted = broken.clone();
    let pieces = pieces(call.body.hand_over()).inspect_err(move |error| *noted.lock() = Some(error.clone()));
    let body =
        if is_empty { full("") } else { reply::streamed(pieces.inspect_ok(move |_| *watched.lock() = Instant::now())) };
    let mut request =
        Request::builder().method(&call.head.method).uri(url).body(body).map_err(|error| unavailable(&error))?;
    *request.headers_mut() = end_to_end(call.head.headers.clone());
    call.origin.tell(app, request.headers_mut());
    request.headers_mut().insert(FORWARDED, http::HeaderValue::from_static("1"));
    // An owner that hangs neither takes bytes nor answers.
    let patience = app.settings.limits.body_timeout + app.settings.limits.item_server_timeout;
    let stalled = async {
        loop {
            let deadline = *moved.lock() + patience;
            if deadline <= Instant::now() {
                return;
            }
            tokio::time::sleep_until(deadline).await;
        }
    };
    let client = app.node.client.without_proxy();
    let response = tokio::select! {
        response = client.stream(request) => response.map_err(|error| broken.lock().take().unwrap_or_else(|| unavailable(&error)))?,
        () = stalled => return Err(unavailable(&"it is silent")),
    };
    if response.status().is_success() {
        call.body.mark_read();
    }
    let (mut head, body) = response.into_parts();
    head.headers = end_to_end(head.headers);
    Ok(Response::from_parts(head, body.map_err(BoxError::from).boxed_unsync()))
}
