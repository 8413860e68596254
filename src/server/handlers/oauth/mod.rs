//! The parts of OAuth that any node serves by itself: the two documents of discovery, and the sign-in page.
//!
//! Passwords and tokens are judged by the item server alone, which is asked through its token endpoint.

mod authorize;
mod pages;

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::extension::{KEYS_PATH, REVOKE_GRANT, SIGNS_IN_HERE};
use chunkvault_wire::form::read_form;
use http::Request;
use serde_json::json;

pub use self::authorize::authorize;
use crate::server::app::App;
use crate::server::body::Buffer;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::upstream::{UpstreamError, form_request};
use crate::vault::{Code, Result};

/// Where Aras's own clients have their users sent after signing in.
pub const STOCK_CALLBACK_PATH: &str = "/Client/OAuth/PopupCallback";
/// How each JSON Web Token starts, and so each access token.
const ACCESS_TOKEN_START: &str = "eyJ";
/// Discovery must work while the item server is down, so it waits only this long to learn what kind that is.
const PROBE_PATIENCE: Duration = Duration::from_secs(3);
const FOREIGN_ITEM_SERVER: &str = "this needs the built-in item server, and a service user if that runs elsewhere; any other \
                                   item server signs users in and out at addresses of its own";

type Fields = HashMap<String, String>;

fn issuer(base_url: &str) -> String {
    format!("{base_url}/OAuthServer/")
}

/// Whether the item server gives codes for this server's sign-in page. A foreign one has a page of its own, and must not be
/// sent passwords that were typed here.
async fn has_built_in_item_server(app: &App) -> Result<bool> {
    let upstream = &app.node.upstream;
    if app.node.items.is_some() || !upstream.has_service_account() {
        return Ok(app.node.items.is_some());
    }
    match tokio::time::timeout(PROBE_PATIENCE, upstream.is_built_in()).await {
        Ok(answer) => Ok(answer?),
        Err(_) => Code::ItemServerUnavailable.fail("the item server does not answer"),
    }
}

/// Tells a client where the OAuth server is, which is the first step of signing in.
pub fn discovery(app: &App, call: &Call) -> Response {
    let base_url = call.origin.base_url(app);
    let document = json!({ "locations": [{ "uri": issuer(&base_url) }] });
    reply::json(200, &document).with(SIGNS_IN_HERE, "1")
}

/// Tells a client where the endpoints are, which is the second step.
pub async fn configuration(app: &App, call: &Call) -> Response {
    let base_url = call.origin.base_url(app);
    let issuer = issuer(&base_url);
    let mut document = json!({
        "issuer": issuer,
        // Without this, Aras's .NET library takes the server for one that has no OAuth.
        "protocol_version": "1.0",
        "token_endpoint": format!("{issuer}connect/token"),
        "jwks_uri": format!("{base_url}/Server{KEYS_PATH}"),
        "grant_types_supported": ["password"],
    });
    if has_built_in_item_server(app).await.unwrap_or(false) {
        document["grant_types_supported"] = json!(["password", "authorization_code", "refresh_token"]);
        document["authorization_endpoint"] = json!(format!("{issuer}connect/authorize"));
        document["revocation_endpoint"] = json!(format!("{issuer}connect/revocation"));
        document["response_types_supported"] = json!(["code"]);
        document["response_modes_supported"] = json!(["query"]);
        document["code_challenge_methods_supported"] = json!(["S256"]);
        document["scopes_supported"] = json!(["openid", "Innovator", "offline_access"]);
        document["subject_types_supported"] = json!(["public"]);
        document["id_token_signing_alg_values_supported"] = json!(["RS256"]);
        document["token_endpoint_auth_methods_supported"] = json!(["none", "client_secret_basic"]);
    }
    reply::json(200, &document).with(SIGNS_IN_HERE, "1")
}

/// Ends a refresh token, as RFC 7009 has it.
pub async fn revoke(app: &App, call: &mut Call) -> Result<Response> {
    let token = read_fields(call).await?.remove("token").unwrap_or_default();
    // Without a service user the item server's kind is unknown, and it can answer for itself.
    if app.node.upstream.has_service_account() && !has_built_in_item_server(app).await? {
        return Code::NotImplemented.fail(FOREIGN_ITEM_SERVER);
    }
    if token.starts_with(ACCESS_TOKEN_START) {
        let why =
            "an access token cannot be revoked; it ends within an hour, with its refresh token, or with a new password";
        return Ok(reply::json(400, &json!({ "error": "unsupported_token_type", "error_description": why })));
    }
    let answer =
        post_to_item_server(app, call, form_request(&[("grant_type", REVOKE_GRANT), ("token", &token)])).await?;
    Ok(reply::typed(answer.status().as_u16(), "application/json", answer.into_body()))
}

/// Serves the page at [`STOCK_CALLBACK_PATH`]. The program that has opened it reads the code from its address.
pub fn stock_callback(call: &Call) -> Response {
    match call.query("code") {
        Some(_) => pages::notice(200, "Signed in", "You can close this window, and go back to your program."),
        None => pages::notice(200, "Not signed in", "Go back to your program, which can tell you why."),
    }
}

/// Reads a form that needs no credentials, and so must be short.
pub async fn read_body(call: &mut Call) -> Result<Bytes> {
    let mut buffer = Buffer::new(Buffer::UNCHARGED_BYTES, &call.memory);
    match call.body.read_into(&mut buffer).await {
        Err(error) if error.code == Code::BodyTooLarge => Code::BodyTooLarge.fail("the sign-in form is too long"),
        other => other,
    }
}

/// Reads the fields of a sign-in form.
pub async fn read_fields(call: &mut Call) -> Result<Fields> {
    let content_type = call.header("content-type").unwrap_or_default();
    let fields = read_form(&content_type, read_body(call).await?).await;
    fields.map_err(|error| Code::BadRequest.because(format!("the form is unreadable: {error}")))
}

async fn post_to_item_server(app: &App, call: &Call, mut request: Request<Bytes>) -> Result<http::Response<Bytes>> {
    call.origin.tell_next_server(app, request.headers_mut());
    Ok(app.node.upstream.server().sign_in(request).await.map_err(UpstreamError::from)?)
}
