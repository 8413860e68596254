//! The item server's routes. They reach the built-in one, or go on to the one that `--item-server` names,
//! so that the web page and the commands need only the vault's address.

use bytes::Bytes;
use chunkvault_base::extension::{DOWNLOAD_TOKEN_PATH, SIGNS_IN_HERE, VAULT_AUTHORIZATION, VIA};
use chunkvault_items::API_KEYS_PATH;
use chunkvault_wire::text::{excerpt, query_value, strip_prefix_any_case};
use http::{Method, Request};
use serde_json::json;

use super::body::Buffer;
use super::reply::{Response, WithHeader};
use super::request::Call;
use super::{App, audit, forward, reply};
use crate::upstream::http_client::full;
use crate::upstream::{Account, UpstreamError};
use crate::vault::{Code, Result};

/// All that is passed on to another server. The rest of its site is not exposed through the vault.
const PASSED_ON: [&str; 4] = ["/odata", "/InnovatorServer.aspx", DOWNLOAD_TOKEN_PATH, API_KEYS_PATH];

pub async fn handle(app: &App, path: &str, call: &mut Call) -> Result<Response> {
    let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).map(str::to_ascii_lowercase).collect();
    if call.header_list(VIA).is_some_and(|via| via.split(',').any(|id| id.trim() == app.node.via)) {
        return Code::ItemServerUnavailable.fail(
            "a call to the item server has come back to this vault; --item-server, or the sign-in address that it \
             advertises, leads here",
        );
    }
    let own_url = call.origin.base_url(app);
    let issuer = format!("{own_url}/OAuthServer/");
    match (&call.head.method, &segments.iter().map(String::as_str).collect::<Vec<_>>()[..]) {
        (_, ["server", "oauthserverdiscovery.aspx"]) => {
            Ok(reply::json(200, &json!({ "locations": [{ "uri": issuer }] })).with(SIGNS_IN_HERE, "1"))
        }
        (_, ["oauthserver", ".well-known", "openid-configuration"]) => {
            let (endpoint, keys) = (format!("{issuer}connect/token"), format!("{own_url}/Server/jwks"));
            let document = json!({ "issuer": issuer, "token_endpoint": endpoint, "jwks_uri": keys, "grant_types_supported": ["password"] });
            Ok(reply::json(200, &document).with(SIGNS_IN_HERE, "1"))
        }
        (&Method::POST, ["oauthserver", "connect", "token"]) => {
            let mut buffer = Buffer::new(Buffer::ALWAYS_BYTES, &call.memory);
            let form = call.body.read_into(&mut buffer).await;
            let form = form.map_err(|error| {
                if error.code == Code::BodyTooLarge {
                    error.code.because("the sign-in form is too long")
                } else {
                    error
                }
            })?;
            sign_in(app, call, form).await
        }
        (_, ["server", ..]) => send(app, strip_prefix_any_case(path, "/Server").unwrap_or(path), call).await,
        _ => Code::NotFound.fail(format!("there is no route {} {}", call.head.method, excerpt(path))),
    }
}

/// The web page has only the plain password, and asks for it to be sent in the form that the item server takes.
async fn sign_in(app: &App, call: &Call, form: Bytes) -> Result<Response> {
    let server = app.node.upstream.server();
    let client = call.origin.client;
    let content_type = call.header("content-type").unwrap_or_default();
    let request = request(app, call, "/", form.clone())?;
    let reply = match call.query("password").as_deref() {
        Some("plain") => {
            let field = |name| query_value(&String::from_utf8_lossy(request.body()), name).unwrap_or_default();
            let account = Account::new(&field("username"), &field("password"), &field("database"));
            account.post_forms(|form| server.sign_in(form)).await
        }
        _ => server.sign_in(request).await,
    };
    let reply = reply.map_err(UpstreamError::from)?;
    audit::note_refused_sign_in(client, &content_type, form, reply.status().as_u16()).await;
    Ok(relayed(reply.map(full)))
}

async fn send(app: &App, path: &str, call: &mut Call) -> Result<Response> {
    if app.node.items.is_none() {
        let is_under = |root: &&str| {
            strip_prefix_any_case(path, root).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        if !PASSED_ON.iter().any(is_under) {
            return Code::NotFound.fail(format!("the vault does not pass {} on to its item server", excerpt(path)));
        }
        // Refuses the dot segments that could lead out of those roots.
        chunkvault_wire::odata::path::parse(path)?;
    }
    // Only a known caller may fill memory.
    if call.body.length().is_none_or(|length| length > Buffer::ALWAYS_BYTES) {
        app.caller(call.credentials(), &call.memory).await?;
    }
    let mut buffer = app.buffer(call);
    let body = call.body.read_into(&mut buffer).await?;
    let url = call.head.uri.query().map_or_else(|| path.into(), |query| format!("{path}?{query}"));
    let reply = app.node.upstream.server().relay(request(app, call, &url, body)?, &call.memory).await;
    let mut response = relayed(reply.map_err(UpstreamError::from)?);
    response.extensions_mut().insert(audit::FromItemServer);
    Ok(response)
}

fn request(app: &App, call: &Call, url: &str, body: Bytes) -> Result<Request<Bytes>> {
    let request = Request::builder().method(&call.head.method).uri(url).body(body);
    let mut request = request.map_err(|error| Code::BadRequest.because(format!("the URL is unusable: {error}")))?;
    *request.headers_mut() = forward::end_to_end(call.head.headers.clone());
    request.extensions_mut().insert(call.memory.clone());
    if app.node.items.is_none() {
        request.headers_mut().remove(VAULT_AUTHORIZATION);
        call.origin.tell(app, request.headers_mut());
    } else if let Some(url) = call.origin.proxied_url(app) {
        request.extensions_mut().insert(url);
    }
    Ok(request)
}

fn relayed(response: Response) -> Response {
    let (mut head, body) = response.into_parts();
    head.headers = forward::end_to_end(head.headers);
    // A property's raw value is a user's text, and must not run on this origin.
    Response::from_parts(head, body).with("content-security-policy", "sandbox; default-src 'none'")
}
