//! Serves everything under `/abs` and `/umc`.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::Credentials;
use chunkvault_wire::adapters::{Adapter, Refusal, Request, query_without};
use chunkvault_wire::aris::{
    self, API_ROOT, CREDENTIAL_PARAMETERS, Route, TOKEN_COOKIE, TOKEN_PARAMETER, TOKENS_ROOT, TokenRoute,
    find_inline_file,
};
use chunkvault_wire::text::below;
use http::Method;
use serde_json::json;

use super::replies::error_reply;
use super::sessions::Sessions;
pub use super::sessions::finish;
use super::{Failure, Outcome, Visit, require_built_in_item_server};
use crate::server::app::App;
use crate::server::handlers::oauth::read_fields;
use crate::server::reply::{self, Response};
use crate::server::request::Call;
use crate::vault::{Code, Result};

const API_PREFIX: &str = "/abs";
const TOKENS_PREFIX: &str = "/umc";
const TOKENS_CALL: &str = "umc#tokens";
const UNKNOWN_CALL: &str = "abs#unknown";

/// The name of a request's call, once that is known.
#[derive(Clone)]
struct CallName(&'static str);

/// Whether a path is this interface's.
pub fn has(path: &str) -> bool {
    below(API_PREFIX, path).is_some() || below(TOKENS_PREFIX, path).is_some()
}

/// Answers a request. `path` has no alias in front.
pub async fn handle(app: &Arc<App>, path: &str, call: &mut Call) -> Result<Response> {
    match respond(app, path, call).await {
        Ok(response) => Ok(response),
        Err(Failure::ItemServer(refusal)) => Ok(refuse(call, &refusal)),
        Err(Failure::Vault(error)) => Err(error),
    }
}

/// Writes an error in the wrapper that all replies have.
pub fn refuse(call: &Call, refusal: &Refusal) -> Response {
    let name = call.head.extensions.get().map_or(UNKNOWN_CALL, |CallName(name)| name);
    error_reply(call, refusal, refusal.status, &aris::error_body(name, &refusal.code, &refusal.message))
}

async fn respond(app: &Arc<App>, path: &str, call: &mut Call) -> Outcome<Response> {
    require_built_in_item_server(app).await?;
    let has_alias = !has(call.head.uri.path());
    let sessions =
        Sessions { app, adapter: Adapter::Aris, cookie_name: TOKEN_COOKIE, cookie_path: API_PREFIX, has_alias };
    if let Some(route) = below(TOKENS_ROOT, path).and_then(TokenRoute::parse) {
        call.head.extensions.insert(CallName(TOKENS_CALL));
        return tokens(&sessions, route, call).await;
    }
    // The path is not repeated, since it may hold a token.
    let Some(path) = below(API_ROOT, path) else {
        let message =
            format!("chunkvault has only {API_ROOT} and {TOKENS_ROOT}/tokens of ARIS, and no user management");
        return Err(Code::NotFound.because(message).into());
    };

    let known_call = Route::parse(call.head.method.as_str(), path).ok().flatten().and_then(|route| route.call);
    call.head.extensions.insert(CallName(known_call.map_or(UNKNOWN_CALL, aris::Call::name)));
    let credentials = sign_in(&sessions, call).await?;
    let caller = app.caller(Some(credentials), &call.memory).await?;
    let request = Request {
        method: call.head.method.to_string(),
        path: path.into(),
        query: query_without(call.head.uri.query().unwrap_or_default(), &CREDENTIAL_PARAMETERS),
        ..Request::default()
    };

    let visit = Visit { app, adapter: Adapter::Aris, caller, memory: call.memory.clone(), request };
    let answer = match known_call {
        Some(known) if known.takes_attributes() => visit.send_json(&mut call.body, find_inline_file).await?,
        Some(aris::Call::Query(_)) => visit.send_json(&mut call.body, |_, _| Ok(None)).await?,
        _ => visit.ask(visit.request.clone(), Bytes::new()).await?,
    };
    visit.reply(call, answer).await
}

/// A token in the query wins over the vault's own kinds of credentials, and those over a cookie.
async fn sign_in(sessions: &Sessions<'_>, call: &mut Call) -> Outcome<Credentials> {
    let token = match (call.query(TOKEN_PARAMETER), call.credentials()) {
        (None, Some(credentials)) => return Ok(credentials),
        (None, None) => sessions.in_cookie(call)?,
        (token, _) => token,
    };
    match token {
        Some(token) => Ok(Credentials::Bearer(sessions.resume(call, token).await?.access_token)),
        None => {
            Err(Code::Unauthorized.because(format!("sign in first, and send the token as {TOKEN_PARAMETER}")).into())
        }
    }
}

async fn tokens(sessions: &Sessions<'_>, route: TokenRoute, call: &mut Call) -> Outcome<Response> {
    match route {
        TokenRoute::Tokens if call.head.method == Method::POST => {
            let fields = read_fields(call).await?;
            let field = |name: &str| fields.get(name).cloned().or_else(|| call.query(name));
            let (Some(user), Some(password)) = (field("name"), field("password")) else {
                return Err(Code::BadRequest.because("give name and password, in the query or as a form").into());
            };
            let signed_in = sessions.begin(call, user, password, false).await?;
            sessions.set_cookie(call, &signed_in);
            Ok(reply::json(200, &json!({ "token": signed_in.session })))
        }
        TokenRoute::Token(token) if call.head.method == Method::DELETE => {
            sessions.end(call, token).await?;
            Ok(reply::json(200, &aris::result(TOKENS_CALL, Vec::new(), None)))
        }
        _ => Err(Code::MethodNotAllowed.because("a token is made with POST, and ended with DELETE").into()),
    }
}
