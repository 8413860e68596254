//! The authorization endpoint. It shows the sign-in page, and then sends the browser back to the client with a code.

use chunkvault_base::extension::CODE_GRANT;
use chunkvault_wire::text::{excerpt, strip_prefix_any_case};
use http::Method;
use serde_json::Value;
use url::Url;

use super::pages::{self, SignInForm};
use super::{
    FOREIGN_ITEM_SERVER, Fields, STOCK_CALLBACK_PATH, has_built_in_item_server, issuer, post_to_item_server,
    read_fields,
};
use crate::server::app::App;
use crate::server::audit;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::upstream::{FORM_TYPE, form_request};
use crate::vault::{Code, Result};

/// The clients that Aras registers by itself.
const STOCK_CLIENTS: [&str; 2] = ["InnovatorClient", "IOMApp"];
/// The parameters that must get from the client's request to the one in which the user sends their password.
const CARRIED: [&str; 9] = [
    "database",
    "response_type",
    "client_id",
    "redirect_uri",
    "scope",
    "state",
    "nonce",
    "code_challenge",
    "code_challenge_method",
];
/// The length of a SHA-256 in base64 without padding.
const CHALLENGE_CHARACTERS: usize = 43;
/// The item server stores the parameters with the code.
const MAX_PARAMETER_BYTES: usize = 800;

/// What a client has asked for, in a request whose redirect address is registered.
struct AuthorizationRequest {
    parameters: Fields,
    redirect: Url,
}

/// Answers a client's request, or the form that its user has filled in.
pub async fn authorize(app: &App, call: &mut Call) -> Result<Response> {
    let mut parameters = match call.head.method {
        Method::GET | Method::HEAD => Fields::new(),
        Method::POST => read_fields(call).await?,
        _ => return Code::MethodNotAllowed.fail("this path takes GET, POST"),
    };
    // These two are never taken from the query, which ends up in logs.
    let user = parameters.remove("username");
    let password = parameters.remove("password");
    parameters.extend(form_urlencoded::parse(call.head.uri.query().unwrap_or_default().as_bytes()).into_owned());

    match has_built_in_item_server(app).await {
        Ok(true) => {}
        Ok(false) => return Ok(pages::notice(501, "Cannot sign in", FOREIGN_ITEM_SERVER)),
        Err(error) => return Ok(pages::notice(error.code.status(), "Cannot sign in", &error.message)),
    }

    // Until the address is known to be the client's, nothing may be sent there, not even an error.
    let request = match AuthorizationRequest::check(app, &call.origin.base_url(app), parameters) {
        Ok(request) => request,
        Err(why) => return Ok(pages::notice(400, "Cannot sign in", &why)),
    };
    if let Some((error, description)) = request.objection() {
        return Ok(request.send_back(&[("error", error), ("error_description", description)]));
    }
    match user {
        Some(user) => Ok(sign_in(app, call, &request, &user, &password.unwrap_or_default()).await),
        None => Ok(request.form(200, request.get("login_hint"), "")),
    }
}

/// Trades the password for a code. If that fails, it shows the form again with the reason.
async fn sign_in(app: &App, call: &Call, request: &AuthorizationRequest, user: &str, password: &str) -> Response {
    let issuer = issuer(&call.origin.base_url(app));
    let mut fields = vec![
        ("grant_type", CODE_GRANT),
        ("database", request.get("database")),
        ("username", user),
        ("password", password),
        ("issuer", &issuer),
    ];
    fields.extend(
        ["client_id", "redirect_uri", "scope", "nonce", "code_challenge"].map(|name| (name, request.get(name))),
    );
    let form = form_request(&fields);
    let answer = match post_to_item_server(app, call, form.clone()).await {
        Ok(answer) => answer,
        Err(error) => return request.form(error.code.status(), user, &error.message),
    };

    let status = answer.status().as_u16();
    let body: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
    if let Some(code) = body["code"].as_str().filter(|_| status == 200) {
        return request.send_back(&[("code", code)]);
    }
    if body["error"] == "unsupported_grant_type" {
        return pages::notice(501, "Cannot sign in", "this vault's item server is too old for the page; upgrade it");
    }
    audit::note_refused_sign_in(call.origin.client, FORM_TYPE, form.into_body(), status).await;
    request.form(status, user, body["error_description"].as_str().unwrap_or("the item server has refused the sign-in"))
}

impl AuthorizationRequest {
    /// Fails, with a text for the user, unless the request names a registered client and one of its addresses.
    fn check(app: &App, base_url: &str, parameters: Fields) -> Result<Self, String> {
        let client = parameters.get("client_id").map_or("", String::as_str);
        let address = parameters.get("redirect_uri").map_or("", String::as_str);
        let registered: Vec<_> =
            app.settings.oauth_clients.iter().flatten().filter(|known| known.id == client).collect();
        let is_stock = STOCK_CLIENTS.contains(&client);
        if registered.is_empty() && !is_stock {
            return Err(format!("The client_id {} is not registered in --oauth-clients.", excerpt(client)));
        }

        let is_its_own = |redirect: &Url| {
            registered.iter().any(|known| known.takes(redirect)) || is_stock && is_stock_callback(base_url, redirect)
        };
        match Url::parse(address).ok().filter(is_its_own) {
            Some(redirect) => Ok(Self { parameters, redirect }),
            None => {
                Err(format!("The redirect_uri {} is not registered in --oauth-clients for {client}.", excerpt(address)))
            }
        }
    }

    /// Returns a parameter, which is empty if it is missing.
    fn get(&self, name: &str) -> &str {
        self.parameters.get(name).map_or("", String::as_str)
    }

    /// Returns OAuth's code and a description for whatever keeps the request from being granted.
    fn objection(&self) -> Option<(&'static str, &'static str)> {
        let challenge = self.get("code_challenge");
        let is_base64 = challenge.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        if self.get("response_type") != "code" {
            Some(("unsupported_response_type", "response_type must be code"))
        } else if self.get("code_challenge_method") != "S256" {
            Some(("invalid_request", "PKCE is required, with code_challenge_method=S256"))
        } else if challenge.len() != CHALLENGE_CHARACTERS || !is_base64 {
            Some(("invalid_request", "code_challenge must be a SHA-256 in base64url, without padding"))
        } else if CARRIED.iter().any(|name| *name != "state" && self.get(name).len() > MAX_PARAMETER_BYTES) {
            Some(("invalid_request", "only state may have more than 800 bytes"))
        } else if !matches!(self.get("response_mode"), "" | "query") {
            Some(("invalid_request", "response_mode must be query"))
        } else if !self.get("request").is_empty() || !self.get("request_uri").is_empty() {
            Some(("request_not_supported", "send the parameters themselves"))
        } else if self.get("prompt") == "none" {
            Some(("login_required", "this server keeps no session in the browser; use a refresh token"))
        } else {
            None
        }
    }

    fn form(&self, status: u16, user: &str, error: &str) -> Response {
        let carried = CARRIED.map(|name| (name, self.get(name)));
        pages::sign_in(status, &SignInForm { client: self.get("client_id"), user, error, carried: &carried })
    }

    /// Redirects the browser to the client, with these values and the client's own `state`.
    fn send_back(&self, values: &[(&str, &str)]) -> Response {
        let mut address = self.redirect.clone();
        address.query_pairs_mut().extend_pairs(values);
        if !self.get("state").is_empty() {
            address.query_pairs_mut().append_pair("state", self.get("state"));
        }
        reply::empty(302).with("location", address).with("cache-control", "no-store")
    }
}

/// Whether an address is this server's own page for the stock clients, with or without an alias before its path.
fn is_stock_callback(base_url: &str, address: &Url) -> bool {
    let Ok(base) = Url::parse(base_url) else { return false };
    let Some(path) = address.as_str().strip_prefix(base.as_str().trim_end_matches('/')) else { return false };
    let is_alias_character = |character: char| character.is_ascii_alphanumeric() || "-_.".contains(character);
    let without_alias = path.strip_prefix('/').map(|rest| rest.trim_start_matches(is_alias_character));
    let is_callback = |path: &str| strip_prefix_any_case(path, STOCK_CALLBACK_PATH) == Some("");
    is_callback(path) || without_alias.is_some_and(is_callback)
}
