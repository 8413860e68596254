//! Calls from pages on other origins. The API uses no cookies, so a page can act only with a token that it holds.

use super::reply::{Response, WithHeader};
use super::request::Call;
use super::{App, reply};

const EXPOSED: &str =
    "Accept-Ranges, Content-Disposition, Content-Length, Content-Range, ETag, Location, Retry-After, X-Request-Id";

pub fn preflight(call: &Call) -> Response {
    reply::empty(204)
        .with("access-control-allow-methods", "GET, HEAD, POST, PUT, PATCH, DELETE")
        .with("access-control-allow-headers", call.header("access-control-request-headers").unwrap_or_default())
        .with("access-control-max-age", "7200")
}

pub fn allow(app: &App, call: &Call, response: Response) -> Response {
    let allowed = &app.settings.cors_origins;
    let allows_any = allowed.iter().any(|origin| origin == "*");
    let response = if allows_any { response } else { response.with("vary", "Origin") };
    match call.header("origin").filter(|origin| allows_any || origin != "none" && allowed.contains(origin)) {
        Some(origin) => {
            let named = if allows_any { "*" } else { &origin };
            response.with("access-control-allow-origin", named).with("access-control-expose-headers", EXPOSED)
        }
        None => response,
    }
}
