//! Serves the item server's routes, under `/Server/` and `/OAuthServer/`.
//!
//! They reach the built-in item server, or go on to the one that `--item-server` names, so that the web page and the
//! commands need only the vault's address.

use bytes::Bytes;
use chunkvault_base::extension::{DOWNLOAD_TOKEN_PATH, KEYS_PATH, REGION_FILES_PATH, VAULT_AUTHORIZATION, VIA};
use chunkvault_items::API_KEYS_PATH;
use chunkvault_wire::folders::FOLDERS_PATH;
use chunkvault_wire::text::{below, excerpt, query_value, strip_prefix_any_case};
use chunkvault_wire::{soap, xml};
use http::{Method, Request};

use super::oauth;
use crate::server::app::App;
use crate::server::body::Buffer;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::server::{audit, forward};
use crate::upstream::http_client::full;
use crate::upstream::{Account, UpstreamError};
use crate::vault::{Code, Result};

/// The paths under `/Server` that are passed on to another server. The rest of its site is not exposed through the vault.
const RELAYED_ROOTS: [&str; 7] =
    ["/odata", "/InnovatorServer.aspx", DOWNLOAD_TOKEN_PATH, API_KEYS_PATH, KEYS_PATH, FOLDERS_PATH, REGION_FILES_PATH];

/// Answers a call to one of the item server's routes. `path` has no alias in front.
pub async fn handle(app: &App, path: &str, call: &mut Call) -> Result<Response> {
    refuse_loop(app, call)?;

    let lower_case_path = path.to_ascii_lowercase();
    let segments: Vec<&str> = lower_case_path.split('/').filter(|segment| !segment.is_empty()).collect();
    match segments[..] {
        ["server", "oauthserverdiscovery.aspx"] => Ok(oauth::discovery(app, call)),
        ["server", "dblist.aspx"] => Ok(database_list(app)),
        ["oauthserver", ".well-known", "openid-configuration"] => Ok(oauth::configuration(app, call).await),
        ["oauthserver", "connect", "token"] if call.head.method == Method::POST => sign_in(app, call).await,
        ["oauthserver", "connect", "revocation"] if call.head.method == Method::POST => oauth::revoke(app, call).await,
        ["oauthserver", "connect", "authorize"] => oauth::authorize(app, call).await,
        ["client", "oauth", "popupcallback"] => Ok(oauth::stock_callback(call)),
        ["server", ..] => {
            let path_in_server = strip_prefix_any_case(path, "/Server").unwrap_or(path);
            relay(app, path_in_server, call).await
        }
        _ => Code::NotFound.fail(format!("there is no route {} {}", call.head.method, excerpt(path))),
    }
}

/// Fails for a call that this process has sent itself, which would otherwise be passed on for ever.
fn refuse_loop(app: &App, call: &Call) -> Result<()> {
    let Some(via) = call.header_list(VIA) else { return Ok(()) };
    if via.split(',').any(|id| id.trim() == app.node.via) {
        return Code::ItemServerUnavailable.fail(
            "a call to the item server has come back to this vault; --item-server, or the sign-in address that it \
             advertises, leads here",
        );
    }
    Ok(())
}

/// Names the database, for a sign-in form that lets its user choose one. It needs no credentials.
fn database_list(app: &App) -> Response {
    let name = xml::escape(&app.settings.database);
    reply::typed(200, soap::CONTENT_TYPE, format!(r#"<DBList><DB id="{name}"/></DBList>"#))
}

/// Passes a sign-in form to the item server's token endpoint.
async fn sign_in(app: &App, call: &mut Call) -> Result<Response> {
    let form = oauth::read_body(call).await?;
    let request = item_server_request(app, call, "/", form.clone())?;
    let server = app.node.upstream.server();

    // The web page has only the plain password, and asks for it to be sent in the form that the item server takes.
    let has_plain_password = call.query("password").as_deref() == Some("plain");
    let outcome = if has_plain_password {
        account_in(&form).post_forms(|form| server.sign_in(form)).await
    } else {
        server.sign_in(request).await
    };
    let response = outcome.map_err(UpstreamError::from)?;

    let content_type = call.header("content-type").unwrap_or_default();
    audit::note_refused_sign_in(call.origin.client, &content_type, form, response.status().as_u16()).await;
    Ok(for_client(response.map(full)))
}

fn account_in(form: &[u8]) -> Account {
    let form = String::from_utf8_lossy(form);
    let field = |name| query_value(&form, name).unwrap_or_default();
    let account = Account::new(&field("username"), &field("password"), &field("database"));
    if field("scope").split(' ').any(|scope| scope == "offline_access") { account.staying_signed_in() } else { account }
}

/// Passes a call under `/Server` to the item server, which judges the caller's credentials for itself.
async fn relay(app: &App, path: &str, call: &mut Call) -> Result<Response> {
    if app.node.items.is_none() {
        require_relayed_path(path)?;
    }

    // Only a known caller may fill memory.
    let is_small = call.body.length().is_some_and(|length| length <= Buffer::UNCHARGED_BYTES);
    if !is_small {
        app.caller(call.credentials(), &call.memory).await?;
    }
    let mut buffer = app.buffer(&call.memory);
    let body = call.body.read_into(&mut buffer).await?;

    let url = match call.head.uri.query() {
        Some(query) => format!("{path}?{query}"),
        None => path.to_string(),
    };
    let request = item_server_request(app, call, &url, body)?;
    let outcome = app.node.upstream.server().relay(request, &call.memory).await;

    let mut response = for_client(outcome.map_err(UpstreamError::from)?);
    response.extensions_mut().insert(audit::FromItemServer);
    Ok(response)
}

/// Fails unless the path lies under one of [`RELAYED_ROOTS`].
fn require_relayed_path(path: &str) -> Result<()> {
    if RELAYED_ROOTS.iter().all(|root| below(root, path).is_none()) {
        return Code::NotFound.fail(format!("the vault does not pass {} on to its item server", excerpt(path)));
    }
    // The parser refuses the dot segments that could lead out of those roots.
    chunkvault_wire::odata::path::parse(path)?;
    Ok(())
}

/// Makes the request that the item server gets in place of the client's.
fn item_server_request(app: &App, call: &Call, url: &str, body: Bytes) -> Result<Request<Bytes>> {
    let request = Request::builder().method(&call.head.method).uri(url).body(body);
    let mut request = request.map_err(|error| Code::BadRequest.because(format!("the URL is unusable: {error}")))?;
    *request.headers_mut() = forward::end_to_end(call.head.headers.clone());
    request.extensions_mut().insert(call.memory.clone());

    if app.node.items.is_none() {
        request.headers_mut().remove(VAULT_AUTHORIZATION);
        call.origin.tell_next_server(app, request.headers_mut());
    } else if let Some(proxied_url) = call.origin.proxied_url(app) {
        request.extensions_mut().insert(proxied_url);
    }
    Ok(request)
}

/// Prepares the item server's reply for the client.
fn for_client(response: Response) -> Response {
    let (mut head, body) = response.into_parts();
    head.headers = forward::end_to_end(head.headers);
    // A property's raw value is a user's text, and must not run on this origin.
    Response::from_parts(head, body).with("content-security-policy", reply::SANDBOX_POLICY)
}
