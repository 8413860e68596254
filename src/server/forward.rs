//! Streams a call on to another server, and its reply back.
//!
//! A transaction's bytes are staged on the node that began it. A load balancer may send its later calls to any node,
//! and that node passes them on to the owner.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, Request};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::app::App;
use super::body::{RequestBody, pieces};
use super::reply::{self, Response};
use super::request::Call;
use crate::upstream::http_client::{Body, BoxError, full};
use crate::vault::{Code, Error, Result};

/// Marks a call that has been forwarded once. It is not forwarded again, so it cannot go round in a circle.
pub const FORWARDED_HEADER: &str = "x-chunkvault-forwarded";
const HOP_BY_HOP_HEADERS: [&str; 9] = [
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
const COOKIE_HEADERS: [&str; 2] = ["cookie", "set-cookie"];

/// Returns the headers that may be passed on: all but cookies and those that belong to one hop.
pub fn end_to_end(mut headers: HeaderMap) -> HeaderMap {
    for name in HOP_BY_HOP_HEADERS.into_iter().chain(COOKIE_HEADERS) {
        headers.remove(name);
    }
    headers
}

/// Streams the call to the same path on the node at `owner_url`, and its reply back.
pub async fn to_owner(app: &App, owner_url: &str, call: &mut Call) -> Result<Response> {
    let path = call.head.uri.path_and_query().map_or("/", |path| path.as_str());
    to_server(app, &format!("{owner_url}{path}"), call).await
}

/// Streams the call to `url`, and its reply back.
pub async fn to_server(app: &App, url: &str, call: &mut Call) -> Result<Response> {
    if call.header(FORWARDED_HEADER).is_some() {
        return Err(node_unavailable(url, &"its --node-url leads to another node"));
    }

    let transfer = Arc::new(Transfer::new());
    let request = Request::builder().method(&call.head.method).uri(url).body(transfer.watch(call.body.hand_over()));
    let mut request = request.map_err(|error| node_unavailable(url, &error))?;
    let headers = request.headers_mut();
    *headers = end_to_end(call.head.headers.clone());
    call.origin.tell_next_server(app, headers);
    headers.insert(FORWARDED_HEADER, HeaderValue::from_static("1"));

    // A node that hangs neither takes bytes nor answers.
    let max_silence = app.settings.limits.body_timeout + app.settings.limits.item_server_timeout;
    let client = app.node.client.without_proxy();
    let outcome = tokio::select! {
        outcome = client.stream(request) => outcome,
        () = transfer.stalled(max_silence) => return Err(node_unavailable(url, &"it is silent")),
    };
    let response = match outcome {
        Ok(response) => response,
        Err(error) => {
            let client_error = transfer.client_error.lock().take();
            return Err(client_error.unwrap_or_else(|| node_unavailable(url, &error)));
        }
    };

    if response.status().is_success() {
        call.body.mark_read();
    }
    let (mut head, body) = response.into_parts();
    head.headers = end_to_end(head.headers);
    Ok(Response::from_parts(head, body.map_err(BoxError::from).boxed_unsync()))
}

/// Logs the cause, and returns the error that the client is told.
pub fn node_unavailable(url: &str, cause: &dyn Display) -> Error {
    // The query may hold a token, so it is not logged.
    let owner = url.split('?').next().unwrap_or_default();
    tracing::warn!(owner, %cause, "a transaction's node does not answer");
    Code::NodeUnavailable.because("the node that owns this transaction is down; nothing is lost, try again")
}

/// What has become of a body that is being passed on.
struct Transfer {
    /// When the other server last took a piece.
    last_progress: Mutex<Instant>,
    /// Why the body could not be read. It is kept so that the client's own trouble is not blamed on the other server.
    client_error: Mutex<Option<Error>>,
}

impl Transfer {
    fn new() -> Self {
        Self { last_progress: Mutex::new(Instant::now()), client_error: Mutex::new(None) }
    }

    /// Turns the client's body into one for the other server, which reports here as it is read.
    fn watch(self: &Arc<Self>, body: RequestBody) -> Body {
        if body.is_empty() {
            return full("");
        }

        let for_errors = self.clone();
        let for_progress = self.clone();
        let watched = pieces(body)
            .inspect_err(move |error| *for_errors.client_error.lock() = Some(error.clone()))
            .inspect_ok(move |_| *for_progress.last_progress.lock() = Instant::now());
        reply::streamed(watched)
    }

    /// Returns once no piece has moved for `max_silence`.
    async fn stalled(&self, max_silence: Duration) {
        loop {
            let deadline = *self.last_progress.lock() + max_silence;
            if deadline <= Instant::now() {
                return;
            }
            tokio::time::sleep_until(deadline).await;
        }
    }
}
