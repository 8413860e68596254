//! Lets pages on other origins call the API, as far as `--cors-origins` allows.
//!
//! This is safe because no page of another origin can use a cookie here, so it acts only with a token that it holds.

use http::HeaderValue;
use http::header::VARY;

use super::app::App;
use super::reply::{self, Response, WithHeader};
use super::request::Call;

/// The headers of a reply that a page may read.
const EXPOSED_HEADERS: &str =
    "Accept-Ranges, Content-Disposition, Content-Length, Content-Range, ETag, Location, Retry-After, X-Request-Id";
/// How long a browser may remember the reply to a preflight.
const PREFLIGHT_MAX_AGE_SECONDS: &str = "7200";

// The two special values of `--cors-origins`.
const ANY_ORIGIN: &str = "*";
const NO_ORIGIN: &str = "none";

/// Answers a browser's OPTIONS request. Whether the origin is allowed is left to [`allow`].
pub fn preflight(call: &Call) -> Response {
    let requested_headers = call.header("access-control-request-headers").unwrap_or_default();
    reply::empty(204)
        .with("access-control-allow-methods", "GET, HEAD, POST, PUT, PATCH, DELETE")
        .with("access-control-allow-headers", requested_headers)
        .with("access-control-max-age", PREFLIGHT_MAX_AGE_SECONDS)
}

/// Adds the headers that let the calling page read the reply, if its origin is allowed. `own_headers` are those
/// that the route's protocol has besides the usual ones.
pub fn allow(app: &App, call: &Call, mut response: Response, own_headers: Option<&str>) -> Response {
    let allowed = &app.settings.cors_origins;
    let allows_any = allowed.iter().any(|origin| origin == ANY_ORIGIN);
    if !allows_any {
        response.headers_mut().append(VARY, HeaderValue::from_static("Origin"));
    }

    let granted = match call.header("origin") {
        Some(_) if allows_any => ANY_ORIGIN.to_string(),
        Some(origin) if origin != NO_ORIGIN && allowed.contains(&origin) => origin,
        _ => return response,
    };
    let exposed = own_headers.map_or(EXPOSED_HEADERS.into(), |own| format!("{EXPOSED_HEADERS}, {own}"));
    response.with("access-control-allow-origin", granted).with("access-control-expose-headers", exposed)
}
