//! From a request to its handler, and what every reply gets.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use chunkvault_base::VAULT_SERVER_PATH;
use chunkvault_base::extension::VAULT_ID;
use chunkvault_wire::text::{excerpt, strip_prefix_any_case};
use http::{Method, Request};
use hyper::body::Incoming;
use tracing::Instrument;

use super::body::RequestBody;
use super::origin::Origin;
use super::reply::{Response, WithHeader};
use super::request::Call;
use super::{App, admin, audit, backup, cors, download, encoding, item_routes, odata, page, reply, soap, trash};
use crate::vault::{Code, Requester, Result, Task};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Begin,
    Upload,
    Commit,
    Rollback,
    Progress,
    Download,
    Soap,
    Replica,
    Trash,
    Restore,
    Health,
    Ready,
    Metrics,
    OpenApi,
    Admin(admin::Route),
    Items,
    Page,
}

/// The vault's routes: each one's method, path, and name in logs and metrics.
const ROUTES: [(Method, &str, &str, Route); 26] = [
    (Method::POST, "/vault/odata/vault.BeginTransaction", "begin", Route::Begin),
    (Method::POST, "/vault/odata/vault.UploadFile", "upload", Route::Upload),
    (Method::POST, "/vault/odata/vault.CommitTransaction", "commit", Route::Commit),
    (Method::POST, "/vault/odata/vault.RollbackTransaction", "rollback", Route::Rollback),
    (Method::GET, "/vault/odata/vault.GetTransaction", "progress", Route::Progress),
    (Method::GET, VAULT_SERVER_PATH, "download", Route::Download),
    (Method::HEAD, VAULT_SERVER_PATH, "download", Route::Download),
    (Method::POST, VAULT_SERVER_PATH, "soap", Route::Soap),
    (Method::POST, "/vault/replica", "replica", Route::Replica),
    (Method::GET, "/vault/trash", "trash", Route::Trash),
    (Method::POST, "/vault/restore", "trash", Route::Restore),
    (Method::GET, "/healthz", "operations", Route::Health),
    (Method::GET, "/readyz", "operations", Route::Ready),
    (Method::GET, "/metrics", "operations", Route::Metrics),
    (Method::GET, "/openapi.json", "operations", Route::OpenApi),
    (Method::GET, "/admin/status", "admin", Route::Admin(admin::Route::Status)),
    (Method::GET, "/admin/activity", "admin", Route::Admin(admin::Route::Activity)),
    (Method::POST, "/admin/check", "admin", Route::Admin(admin::Route::Check)),
    (Method::GET, "/admin/trash", "admin", Route::Admin(admin::Route::Trash)),
    (Method::POST, "/admin/restore", "admin", Route::Admin(admin::Route::Restore)),
    (Method::POST, "/admin/replicate", "admin", Route::Admin(admin::Route::Replicate)),
    (Method::GET, "/admin/backup", "admin", Route::Admin(admin::Route::Backup(backup::Route::Source))),
    (Method::GET, "/admin/backup/items", "admin", Route::Admin(admin::Route::Backup(backup::Route::Items))),
    (Method::GET, "/admin/backup/records", "admin", Route::Admin(admin::Route::Backup(backup::Route::Records))),
    (Method::GET, "/admin/backup/file", "admin", Route::Admin(admin::Route::Backup(backup::Route::File))),
    (Method::GET, "/admin/backup/blob", "admin", Route::Admin(admin::Route::Backup(backup::Route::Blob))),
];
const OPENAPI: &str = include_str!("openapi.json");

enum Match<'a> {
    /// With the path that is left once any alias is gone.
    Found(Route, &'static str, &'a str),
    OtherMethods(String),
    None,
}

fn find_exact<'a>(method: &Method, path: &'a str) -> Match<'a> {
    let is_path = |full: &str| {
        let short = full.strip_prefix("/vault").filter(|short| short.starts_with("/odata/"));
        [Some(full), short].into_iter().flatten().any(|known| known.eq_ignore_ascii_case(path.trim_end_matches('/')))
    };
    let answers = |known: &Method| known == method || known == Method::GET && method == Method::HEAD;
    let candidates = || ROUTES.iter().filter(|(_, full, ..)| is_path(full));
    if let Some((_, _, name, route)) = candidates().find(|(known, ..)| answers(known)) {
        return Match::Found(*route, name, path);
    }
    match candidates().map(|(known, ..)| known.as_str()).collect::<Vec<_>>().join(", ") {
        allowed if !allowed.is_empty() => Match::OtherMethods(allowed),
        _ if ["/Server/", "/OAuthServer/"].iter().any(|root| strip_prefix_any_case(path, root).is_some()) => {
            Match::Found(Route::Items, "items", path)
        }
        _ if answers(&Method::GET) && page::has(path) => Match::Found(Route::Page, "page", path),
        _ => Match::None,
    }
}

/// A path may start with one alias segment, as under IIS.
fn find<'a>(method: &Method, path: &'a str) -> Match<'a> {
    let without_alias = path.get(1..).and_then(|rest| rest.find('/')).map(|slash| &path[slash + 1..]);
    match (find_exact(method, path), without_alias) {
        (Match::None, Some(rest)) => find_exact(method, rest),
        (found, _) => found,
    }
}

/// `peer` is the other end of the connection.
pub async fn handle(app: &Arc<App>, peer: IpAddr, request: Request<Incoming>) -> Response {
    let (started, id) = (Instant::now(), format!("{:012x}", app.node.environment.random() >> 80));
    let (head, body) = request.into_parts();
    let origin = Origin::of(app, peer, &head);
    let span = tracing::info_span!("request", id, client = %origin.client, transaction = tracing::field::Empty);
    let body = RequestBody::new(body, app.settings.limits.body_timeout, head.headers.contains_key("expect"));
    let mut call = Call { body, head: head.clone(), origin, memory: app.node.memory.budget(), form_credentials: None };
    let uri = head.uri;
    let found = find(&head.method, uri.path());
    let (route, name) = if let Match::Found(route, name, _) = found { (Some(route), name) } else { (None, "other") };
    let outcome = match (check_header_size(app, &call), found) {
        (Err(error), _) => Err(error),
        _ if head.method == Method::OPTIONS => Ok(cors::preflight(&call)),
        (_, Match::Found(route, _, path)) => dispatch(app, route, path, &mut call).instrument(span.clone()).await,
        (_, Match::OtherMethods(allowed)) => {
            Ok(reply::odata_error(&Code::MethodNotAllowed.because(format!("this path takes {allowed}")))
                .with("allow", allowed))
        }
        (_, Match::None) => {
            Code::NotFound.fail(format!("there is no route {}; /openapi.json lists them", excerpt(uri.path())))
        }
    };
    let takes_token = matches!(route, Some(Route::Download | Route::Replica));
    span.in_scope(|| audit::note_refused_credentials(&call, takes_token, &outcome));
    let response = outcome.unwrap_or_else(|error| {
        // Never the query: it may hold a token.
        span.in_scope(|| tracing::info!(route = name, code = error.code.name(), reason = error.message, "refused"));
        if route == Some(Route::Soap) { reply::soap_error(&error) } else { reply::odata_error(&error) }
    });
    let (status, seconds) = (response.status().as_u16(), started.elapsed().as_secs_f64());
    span.in_scope(|| tracing::debug!(route = name, method = %head.method, status, seconds, "answered"));
    let class = ["1xx", "2xx", "3xx", "4xx"].get(usize::from(status / 100 - 1)).copied().unwrap_or("5xx");
    app.node.metrics.requests.get_or_create(&[("route", name), ("status", class)]).inc();
    app.node.metrics.request_seconds.get_or_create(&[("route", name)]).observe(seconds);
    let response = cors::allow(app, &call, response).with("x-request-id", id).with("x-content-type-options", "nosniff");
    let response = if head.method == Method::HEAD { reply::without_body(response) } else { response };
    match call.body.finish().await || head.version == http::Version::HTTP_2 {
        true => response,
        false => response.with("connection", "close"),
    }
}

fn check_header_size(app: &App, call: &Call) -> Result<()> {
    let url_bytes = call.head.uri.path_and_query().map_or(0, |url| url.as_str().len());
    let bytes = call.head.headers.iter().fold(url_bytes, |sum, (name, value)| sum + name.as_str().len() + value.len());
    match app.settings.limits.max_header_size {
        most if bytes as u64 > most => {
            Code::HeadersTooLarge.fail(format!("the URL and headers are larger than --max-header-size ({most} bytes)"))
        }
        _ => Ok(()),
    }
}

/// The large handlers are boxed, so that an upload does not carry room for them.
async fn dispatch(app: &Arc<App>, route: Route, path: &str, call: &mut Call) -> Result<Response> {
    let plain = |text| reply::typed(200, "text/plain; charset=utf-8", text);
    // A foreign item server may well understand a compressed body.
    let reads_body = matches!(route, Route::Upload | Route::Commit | Route::Soap | Route::Admin(_))
        || route == Route::Items && app.node.items.is_some();
    if reads_body && call.body.length() != Some(0) {
        encoding::require_plain(&call.head.headers)?;
    }
    match route {
        Route::Begin | Route::Upload | Route::Commit | Route::Rollback | Route::Progress => {
            odata::handle(app, route, call).await
        }
        Route::Download => Box::pin(download::handle(app, call)).await,
        Route::Soap => Box::pin(soap::handle(app, call)).await,
        Route::Replica => {
            app.check_vault_id(call.header("vaultid"))?;
            let task = match (call.query("task").as_deref(), call.query("verify")) {
                (Some("prove"), _) => Task::Prove,
                (Some("rescue"), _) => Task::Rescue,
                (_, Some(_)) => Task::CopyAndVerify,
                (_, None) => Task::Copy,
            };
            let state = Box::pin(app.vault()?.peer_tasks.serve(call.access()?, call.file_id()?, task));
            Ok(reply::json(200, &state.await?))
        }
        Route::Trash | Route::Restore => {
            let caller = app.caller_now(call.credentials()).await?;
            call.memory.assign(&caller.user);
            let who = if caller.is_admin { Requester::Operator } else { Requester::User(caller.clone()) };
            match route {
                Route::Trash => Box::pin(trash::list(app.vault()?, &who, call)).await,
                _ => Box::pin(trash::restore(app.vault()?, &who, Some(&caller), call)).await,
            }
        }
        // The id tells a client whether this address is the vault that the item server names.
        Route::Health => {
            Ok(app.node.vault.iter().fold(plain("ok\n"), |ok, vault| ok.with(VAULT_ID, vault.id.to_string())))
        }
        Route::Ready => app.readiness().map(|()| plain("ready\n")),
        Route::Metrics => Box::pin(admin::metrics(app)).await,
        Route::OpenApi => Ok(reply::typed(200, "application/json", OPENAPI)),
        Route::Admin(route) => Box::pin(admin::handle(app, route, call)).await,
        Route::Items => Box::pin(item_routes::handle(app, path, call)).await,
        Route::Page => Ok(page::serve(app, path)),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_openapi_description_has_exactly_the_routes_of_the_router() {
        let description: serde_json::Value = serde_json::from_str(OPENAPI).unwrap();
        let described: BTreeSet<_> = (description["paths"].as_object().unwrap().iter())
            .flat_map(|(path, methods)| {
                methods.as_object().unwrap().keys().map(move |method| format!("{} {path}", method.to_uppercase()))
            })
            .collect();
        assert_eq!(described, ROUTES.iter().map(|(method, path, ..)| format!("{method} {path}")).collect());
    }
}
