//! Serves everything under `/maximo`.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::Credentials;
use chunkvault_wire::adapters::{Adapter, Answer, Refusal, Request, SignedIn, query_without};
use chunkvault_wire::forwarded;
use chunkvault_wire::maximo::{
    self, CREDENTIAL_PARAMETERS, Form, Route, SESSION_COOKIE, Upload, Verb, find_inline_file, password_in, split_root,
};
use chunkvault_wire::text::{below, parse_flag, strip_prefix_any_case};
use http::{Method, Version};
use serde_json::json;
use url::Url;

use super::replies::error_reply;
use super::sessions::{self, Sessions};
use super::{Failure, Outcome, Visit, require_built_in_item_server};
use crate::server::app::App;
use crate::server::handlers::oauth::read_fields;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::Call;
use crate::vault::{Code, Result};

const ROOT: &str = "/maximo";
const OLDER_ROOT: &str = "/maxrest";
const FORM_PATH: &str = "/maximo/j_security_check";
const USUAL_ROOT: &str = "/maximo/oslc";

/// How the replies to a request are written, as far as that is known yet.
#[derive(Clone)]
struct Style {
    root: String,
    is_lean: bool,
}

/// Whether a path is this interface's.
pub fn has(path: &str) -> bool {
    below(ROOT, path).is_some() || below(OLDER_ROOT, path).is_some()
}

/// Answers a request. `path` has no alias in front.
pub async fn handle(app: &Arc<App>, path: &str, call: &mut Call) -> Result<Response> {
    match respond(app, path, call).await {
        Ok(response) => Ok(response),
        Err(Failure::ItemServer(refusal)) => Ok(refuse(app, call, &refusal)),
        Err(Failure::Vault(error)) => Err(error),
    }
}

/// Writes an error in Maximo's shape.
pub fn refuse(app: &App, call: &Call, refusal: &Refusal) -> Response {
    let Style { root, is_lean } =
        call.head.extensions.get().cloned().unwrap_or_else(|| style_of(app, call, USUAL_ROOT));
    let (status, body) = maximo::error_body(Form::lean_if(is_lean), &root, refusal);
    let response = error_reply(call, refusal, status, &body);
    // Some clients send their password only once they have been asked for it.
    if status == 401 { response.with("www-authenticate", r#"Basic realm="chunkvault""#) } else { response }
}

/// Adds the headers that every reply has.
pub fn finish(call: &Call, response: Response) -> Response {
    let response = sessions::finish(call, response);
    // One client sends `{}` after such a DELETE, which would spoil the next request on the connection.
    let is_unframed =
        call.header("transfer-encoding").is_none() && call.header("content-length").is_none_or(|length| length == "0");
    if call.head.method == Method::DELETE && is_unframed && call.head.version != Version::HTTP_2 {
        return response.with("connection", "close");
    }
    response
}

async fn respond(app: &Arc<App>, path: &str, call: &mut Call) -> Outcome<Response> {
    if below(OLDER_ROOT, path).is_some() {
        return Err(Code::NotImplemented
            .because("chunkvault does not support the older /maxrest/rest interface")
            .into());
    }
    let (root, rest) = split_root(path).unwrap_or((USUAL_ROOT, ""));
    let mut style = style_of(app, call, root);
    call.head.extensions.insert(style.clone());
    require_built_in_item_server(app).await?;

    // A client's cookie jar minds the case of a path.
    let cookie_path = path.get(..ROOT.len()).unwrap_or(ROOT);
    let has_alias = !has(call.head.uri.path());
    let sessions = Sessions { app, adapter: Adapter::Maximo, cookie_name: SESSION_COOKIE, cookie_path, has_alias };
    if strip_prefix_any_case(path, FORM_PATH).is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', ';'])) {
        return sign_in_by_form(&sessions, call, &style).await;
    }
    if split_root(path).is_none() {
        return Err(Code::NotFound.because("Maximo's interface is under /maximo/oslc and /maximo/api").into());
    }
    let route = Route::parse(rest);
    if route == Ok(Some(Route::Logout)) {
        return sign_out(&sessions, call).await;
    }

    let is_login = matches!(route, Ok(Some(Route::Home | Route::Login)));
    let (credentials, is_lean) = sign_in(&sessions, call, is_login).await?;
    style.is_lean = is_lean;
    call.head.extensions.insert(style.clone());
    let caller = app.caller(Some(credentials), &call.memory).await?;

    let request = request_of(call, rest, style);
    maximo::require_in_scope(&request, call.head.headers.keys().map(|name| name.as_str()))?;
    let visit = Visit { app, adapter: Adapter::Maximo, caller, memory: call.memory.clone(), request };
    let answer = pass_on(&visit, route?, call).await?;
    visit.reply(call, answer).await
}

async fn pass_on(visit: &Visit<'_>, route: Option<Route>, call: &mut Call) -> Outcome<Answer> {
    let request = &visit.request;
    let verb = Verb::of(request)?;
    match route.as_ref().and_then(|route| Upload::of(request, route, verb)) {
        Some(upload) if upload.url()?.is_none() => {
            return visit.send_file(&mut call.body, upload.name()?, upload.is_encoded()?).await;
        }
        Some(_) if call.body.next().await?.is_some() => {
            return Err(Code::BadRequest.because("an attachment has either a content-location or a body").into());
        }
        _ => {}
    }
    let has_json = !matches!(verb, Verb::Get | Verb::Other);
    match route {
        Some(Route::Set(_)) if verb == Verb::Bulk => visit.bulk(&mut call.body).await,
        Some(Route::Set(_) | Route::Record(..) | Route::CreateKey | Route::RevokeKey) if has_json => {
            visit.send_json(&mut call.body, find_inline_file).await
        }
        _ => visit.ask(request.clone(), Bytes::new()).await,
    }
}

fn request_of(call: &Call, path: &str, Style { root, is_lean }: Style) -> Request {
    Request {
        method: call.head.method.to_string(),
        path: path.into(),
        query: query_without(call.head.uri.query().unwrap_or_default(), &CREDENTIAL_PARAMETERS),
        headers: maximo::HEADERS.iter().filter_map(|name| Some((name.to_string(), call.header(name)?))).collect(),
        root,
        is_lean,
        ..Request::default()
    }
}

fn style_of(app: &App, call: &Call, root_path: &str) -> Style {
    let root = public_root(call).unwrap_or_else(|| format!("{}{root_path}", call.origin.base_url(app)));
    Style { root, is_lean: stated_form(call) == Some(true) }
}

/// Returns the root that a client wants in its links. Whatever could hold a credential is left out of it.
fn public_root(call: &Call) -> Option<String> {
    let url = Url::parse(&call.header("x-public-uri")?).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    let root = format!("{}{}", url.origin().ascii_serialization(), url.path().trim_end_matches('/'));
    url.host_str().is_some_and(forwarded::is_host).then_some(root)
}

/// Returns whether the request itself asks for the lean form, if it says.
fn stated_form(call: &Call) -> Option<bool> {
    parse_flag("lean", &call.query("lean")?).ok()
}

/// Returns the credentials to act with, and whether replies are lean. A key wins over a password, and that over a cookie.
async fn sign_in(sessions: &Sessions<'_>, call: &mut Call, is_login: bool) -> Outcome<(Credentials, bool)> {
    let stated_form = stated_form(call);
    if let Some(credentials) = call.credentials().or_else(|| call.query("apikey").map(Credentials::ApiKey)) {
        call.form_credentials = Some(credentials.clone());
        return Ok((credentials, stated_form == Some(true)));
    }

    // A browser that has been asked for a password sends it again by itself, as it does a cookie.
    if call.header("authorization").is_some() {
        sessions.refuse_other_sites(call)?;
    }
    let signed_in = match password_in(call.header("maxauth").as_deref(), call.header("authorization").as_deref()) {
        Some((user, password)) => sign_in_by_password(sessions, call, user, password, is_login).await?,
        None => match sessions.in_cookie(call)? {
            Some(session) => sessions.resume(call, session).await?,
            None => {
                return Err(Code::Unauthorized
                    .because("sign in first: send maxauth, apikey or a session's cookie")
                    .into());
            }
        },
    };
    Ok((Credentials::Bearer(signed_in.access_token), stated_form.unwrap_or(signed_in.is_lean)))
}

/// Some clients send their password with every request, beside the cookie. They keep their session, and so its form.
async fn sign_in_by_password(
    sessions: &Sessions<'_>,
    call: &mut Call,
    user: String,
    password: String,
    is_login: bool,
) -> Outcome<SignedIn> {
    let stated_form = stated_form(call);
    let mut signed_in = sessions.begin(call, user, password, stated_form == Some(true)).await?;
    if !(is_login && stated_form.is_some())
        && let Ok(Some(session)) = sessions.in_cookie(call)
        && let Ok(earlier) = sessions.resume(call, session).await
        && earlier.user == signed_in.user
    {
        signed_in = earlier;
    }
    sessions.set_cookie(call, &signed_in);
    Ok(signed_in)
}

async fn sign_in_by_form(sessions: &Sessions<'_>, call: &mut Call, style: &Style) -> Outcome<Response> {
    let fields = read_fields(call).await?;
    let field = |name: &str| fields.get(name).cloned().or_else(|| call.query(name));
    let (Some(user), Some(password)) = (field("j_username"), field("j_password")) else {
        return Err(Code::BadRequest.because("the form needs j_username and j_password").into());
    };
    let is_lean = field("lean").is_some_and(|flag| parse_flag("lean", &flag) == Ok(true));
    let signed_in = sessions.begin(call, user, password, is_lean).await?;
    sessions.set_cookie(call, &signed_in);
    Ok(reply::json(200, &Form::lean_if(is_lean).link(&style.root)))
}

/// A client that has no session, or one that has ended, is signed out already.
async fn sign_out(sessions: &Sessions<'_>, call: &mut Call) -> Outcome<Response> {
    if let Some(session) = sessions.in_cookie(call)? {
        match sessions.end(call, session).await {
            Err(Failure::ItemServer(refusal)) if refusal.status == 401 => {}
            outcome => outcome?,
        }
    }
    Ok(reply::json(200, &json!({})))
}
