//! Takes a request to its handler, and does what is the same for all: limits, logs, metrics and common headers.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use chunkvault_wire::text::excerpt;
use http::{Method, Request, Version};
use hyper::body::Incoming;
use tracing::Instrument;

use super::app::App;
use super::body::RequestBody;
use super::handlers::adapters::{aris, maximo, refusal_of};
use super::handlers::odata::Action;
use super::handlers::{
    admin, download, items, odata, operations, page, replica, share, soap, staged, trash, tus, usage,
};
use super::origin::Origin;
use super::reply::{self, Response, WithHeader};
use super::request::Call;
use super::route::{self, Lookup, Route};
use super::{audit, cors, encoding};
use crate::vault::{Code, Error, Result};

/// Answers one request. `peer` is the other end of its connection.
pub async fn handle(app: &Arc<App>, peer: IpAddr, request: Request<Incoming>) -> Response {
    let started = Instant::now();
    let id = new_request_id(app);
    let uri = request.uri().clone();
    let mut call = new_call(app, peer, request);
    let span = tracing::info_span!("request", id, client = %call.origin.client, transaction = tracing::field::Empty);

    let path = route::with_single_slashes(uri.path());
    let lookup = route::find(&call.head.method, &path, &app.settings.integrations);
    let route = lookup.route();
    let outcome = respond(app, lookup, &mut call).instrument(span.clone()).await;

    let response = span.in_scope(|| {
        let takes_token = route.is_some_and(Route::takes_download_token);
        audit::note_refused_credentials(&call, takes_token, &outcome);

        let response = outcome.unwrap_or_else(|error| refuse(app, route, &call, &error));
        record(app, route, &call.head.method, &response, started);
        response
    });

    let mut response = match route {
        Some(Route::Tus) => cors::allow(app, &call, tus::with_version(response), Some(tus::EXPOSED_HEADERS)),
        Some(Route::Maximo) => cors::allow(app, &call, maximo::finish(&call, response), Some("Link")),
        Some(Route::Aris) => cors::allow(app, &call, aris::finish(&call, response), None),
        _ => cors::allow(app, &call, response, None),
    };
    response = response.with("x-request-id", id).with("x-content-type-options", "nosniff");
    if call.head.method == Method::HEAD {
        response = reply::without_body(response);
    }

    // On HTTP/1.1, the unread rest of a body stands in the way of the next request.
    let is_body_read = call.body.drain().await;
    if !is_body_read && call.head.version != Version::HTTP_2 {
        response = response.with("connection", "close");
    }
    response
}

/// Makes the 12 hex digits by which a reply can be matched to its log lines.
fn new_request_id(app: &App) -> String {
    let random_48_bits = app.node.environment.random() >> 80;
    format!("{random_48_bits:012x}")
}

fn new_call(app: &App, peer: IpAddr, request: Request<Incoming>) -> Call {
    let (head, body) = request.into_parts();
    let awaits_continue = head.headers.contains_key("expect");
    Call {
        origin: Origin::of(app, peer, &head),
        body: RequestBody::new(body, app.settings.limits.body_timeout, awaits_continue),
        head,
        memory: app.node.memory.budget(),
        form_credentials: None,
    }
}

/// Answers the requests that need no handler, and passes the others to theirs.
async fn respond(app: &Arc<App>, lookup: Lookup<'_>, call: &mut Call) -> Result<Response> {
    check_header_size(app, call)?;
    if call.head.method == Method::OPTIONS {
        return Ok(if lookup.route() == Some(Route::Tus) { tus::describe(app, call) } else { cors::preflight(call) });
    }

    match lookup {
        Lookup::Found { route, path } => {
            if needs_plain_body(app, route) && !call.body.is_empty() {
                encoding::require_plain(&call.head.headers)?;
            }
            dispatch(app, route, path, call).await
        }
        Lookup::WrongMethod { allowed } => {
            let error = Code::MethodNotAllowed.because(format!("this path takes {allowed}"));
            Ok(reply::odata_error(&error).with("allow", allowed))
        }
        Lookup::NotFound => Code::NotFound.fail(why_not_found(call.head.uri.path())),
    }
}

/// The message goes into the log. So it leaves out the places in a path where the clients of an adapter put a session.
fn why_not_found(path: &str) -> String {
    let lower_case = path.to_ascii_lowercase();
    let session_start = ["/tokens/", ";"].iter().filter_map(|mark| lower_case.find(mark)).min();
    let shown = excerpt(&path[..session_start.unwrap_or(path.len())]);
    if maximo::has(path) || aris::has(path) {
        return format!(
            "there is no route {shown}; Maximo's and ARIS's interfaces are off unless --protocols names them"
        );
    }
    format!("there is no route {shown}; /openapi.json lists them")
}

fn check_header_size(app: &App, call: &Call) -> Result<()> {
    let mut bytes = call.head.uri.path_and_query().map_or(0, |url| url.as_str().len());
    for (name, value) in &call.head.headers {
        bytes += name.as_str().len() + value.len();
    }

    let max_bytes = app.settings.limits.max_header_size;
    if bytes as u64 > max_bytes {
        let message = format!("the URL and headers are larger than --max-header-size ({max_bytes} bytes)");
        return Code::HeadersTooLarge.fail(message);
    }
    Ok(())
}

/// Returns whether this process reads the route's body, which must then be neither compressed nor encoded.
fn needs_plain_body(app: &App, route: Route) -> bool {
    match route {
        Route::Transaction(Action::Upload | Action::Commit) | Route::Soap | Route::Tus | Route::Admin(_) => true,
        Route::Maximo | Route::Aris => true,
        // A foreign item server may well understand a compressed body.
        Route::Items => app.node.items.is_some(),
        _ => false,
    }
}

/// Calls the route's handler. The large ones are boxed, so that an upload's future does not carry room for them.
async fn dispatch(app: &Arc<App>, route: Route, path: &str, call: &mut Call) -> Result<Response> {
    match route {
        Route::Begin => odata::begin(app, call).await,
        Route::Transaction(action) => odata::handle(app, action, call).await,
        Route::Download => Box::pin(download::handle(app, call)).await,
        Route::Share => Box::pin(share::handle(app, call)).await,
        Route::Soap => Box::pin(soap::handle(app, call)).await,
        Route::Tus => Box::pin(tus::handle(app, path, call)).await,
        Route::Maximo => Box::pin(maximo::handle(app, path, call)).await,
        Route::Aris => Box::pin(aris::handle(app, path, call)).await,
        Route::Replica => Box::pin(replica::handle(app, call)).await,
        Route::Trash => Box::pin(trash::list_for_user(app, call)).await,
        Route::Restore => Box::pin(trash::restore_for_user(app, call)).await,
        Route::Usage => Box::pin(usage::own(app, call)).await,
        Route::Staged => Box::pin(staged::handle(app, call)).await,
        Route::Health => Ok(operations::health(app)),
        Route::Ready => operations::readiness(app).await,
        Route::Metrics => Ok(Box::pin(operations::metrics(app)).await),
        Route::OpenApi => Ok(operations::openapi()),
        Route::Admin(route) => Box::pin(admin::handle(app, route, call)).await,
        Route::Items => Box::pin(items::handle(app, path, call)).await,
        Route::Page => Ok(page::serve(app, path)),
    }
}

/// Logs name a request by its route, and never by its URL, whose query may hold a token.
fn name_of(route: Option<Route>) -> &'static str {
    route.map_or("other", Route::name)
}

/// Logs an error, and writes it in the protocol of its route.
fn refuse(app: &App, route: Option<Route>, call: &Call, error: &Error) -> Response {
    // Its status is a server's failure, which an alert has to tell it from.
    if error.code == Code::QuotaExceeded {
        app.node.metrics.quota_refusals.inc();
    }
    tracing::info!(route = name_of(route), code = error.code.name(), reason = error.message, "refused");
    match route {
        Some(Route::Soap) => reply::soap_error(error),
        Some(Route::Maximo) => maximo::refuse(app, call, &refusal_of(error)),
        Some(Route::Aris) => aris::refuse(call, &refusal_of(error)),
        _ => reply::odata_error(error),
    }
}

/// Puts an answered request into the log and the metrics.
fn record(app: &App, route: Option<Route>, method: &Method, response: &Response, started: Instant) {
    let name = name_of(route);
    let status = response.status().as_u16();
    let seconds = started.elapsed().as_secs_f64();
    tracing::debug!(route = name, %method, status, seconds, "answered");

    let status_class = match status {
        100..200 => "1xx",
        200..300 => "2xx",
        300..400 => "3xx",
        400..500 => "4xx",
        _ => "5xx",
    };
    let metrics = &app.node.metrics;
    metrics.requests.get_or_create(&[("route", name), ("status", status_class)]).inc();
    metrics.request_seconds.get_or_create(&[("route", name)]).observe(seconds);
}
