//! Signing in to an adapter, and the cookie that a session travels in.
//!
//! A browser sends a cookie whichever page makes the request. So a cookie counts only in a request that no other site has
//! made, and none is set in reply to one.

use chunkvault_base::Credentials;
use chunkvault_wire::adapters::{self, Adapter, SessionTask, SignedIn, Task};
use url::Url;

use super::{Failure, Outcome};
use crate::server::app::App;
use crate::server::reply::{Response, WithHeader};
use crate::server::request::Call;
use crate::upstream::As;
use crate::vault::Code;

/// The `Set-Cookie` of a request's reply, whether that is a success or not.
#[derive(Clone)]
struct SetCookie(String);

/// The sessions of one adapter.
pub struct Sessions<'a> {
    pub app: &'a App,
    pub adapter: Adapter,
    pub cookie_name: &'static str,
    /// The path under which a browser is to send the cookie.
    pub cookie_path: &'a str,
    /// Whether the request's path has an alias in front.
    pub has_alias: bool,
}

impl Sessions<'_> {
    /// Returns the session in a request's cookie. It fails if another site has made the request.
    pub fn in_cookie(&self, call: &Call) -> Outcome<Option<String>> {
        let header = call.header_list("cookie").unwrap_or_default();
        let Some(session) = adapters::cookie(&header, self.cookie_name) else { return Ok(None) };
        self.refuse_other_sites(call)?;
        Ok(Some(session.into()))
    }

    /// Fails if another site has made the request.
    pub fn refuse_other_sites(&self, call: &Call) -> Outcome<()> {
        if is_from_another_site(self.app, call) {
            let message = "a page of another origin cannot use a cookie or Basic; send a key or a token instead";
            return Err(Code::Forbidden.because(message).into());
        }
        Ok(())
    }

    /// Begins a session.
    pub async fn begin(&self, call: &mut Call, user: String, password: String, is_lean: bool) -> Outcome<SignedIn> {
        // The audit log needs only the login.
        call.form_credentials =
            Some(Credentials::Password { user: user.clone(), password: String::new(), database: None });
        self.signed_in(call, SessionTask::Begin { user, password, is_lean }).await
    }

    /// Checks a session.
    pub async fn resume(&self, call: &mut Call, session: String) -> Outcome<SignedIn> {
        call.form_credentials.get_or_insert(Credentials::Bearer(String::new()));
        self.signed_in(call, SessionTask::Resume(session)).await
    }

    /// Ends a session, and has the client forget its cookie.
    pub async fn end(&self, call: &mut Call, session: String) -> Outcome<()> {
        call.form_credentials.get_or_insert(Credentials::Bearer(String::new()));
        self.ask(call, SessionTask::End(session)).await?;
        self.set_cookie_to(call, "", "; Max-Age=0");
        Ok(())
    }

    /// Makes the reply set the cookie.
    pub fn set_cookie(&self, call: &mut Call, signed_in: &SignedIn) {
        self.set_cookie_to(call, &signed_in.session, "");
    }

    fn set_cookie_to(&self, call: &mut Call, value: &str, lifetime: &str) {
        let Ok(base) = Url::parse(&call.origin.base_url(self.app)) else { return };
        let mut path = format!("{}{}", base.path().trim_end_matches('/'), self.cookie_path).replace(';', "%3B");
        // Such a client uses paths that do not start with that one. Only the adapter's routes take the cookie even so.
        if self.has_alias || call.header("x-public-uri").is_some() {
            path = "/".into();
        }
        let secure = if base.scheme() == "https" { "; Secure" } else { "" };
        let cookie = format!("{}={value}; Path={path}; HttpOnly; SameSite=Strict{secure}{lifetime}", self.cookie_name);
        if !is_from_another_site(self.app, call) {
            call.head.extensions.insert(SetCookie(cookie));
        }
    }

    async fn signed_in(&self, call: &Call, task: SessionTask) -> Outcome<SignedIn> {
        let body = self.ask(call, task).await?.body;
        let unreadable =
            |_| Code::ItemServerUnavailable.because("the item server's word about the session is unreadable");
        Ok(serde_json::from_slice(&body).map_err(unreadable)?)
    }

    async fn ask(&self, call: &Call, task: SessionTask) -> Outcome<adapters::Answer> {
        let question = adapters::Call { task: Task::Session(self.adapter, task), body: Default::default() };
        self.app.node.upstream.adapt(As::Vault, &question, &call.memory).await?.map_err(Failure::ItemServer)
    }
}

/// Adds the cookie that a request has earned, and keeps caches from holding what its credentials have opened.
pub fn finish(call: &Call, mut response: Response) -> Response {
    if let Some(SetCookie(cookie)) = call.head.extensions.get() {
        response = response.with("set-cookie", cookie);
    }
    if !response.headers().contains_key("cache-control") {
        response = response.with("cache-control", "no-store");
    }
    response.with("referrer-policy", "no-referrer")
}

/// Whether a browser says that a page of another origin has made the request. Other clients say nothing.
fn is_from_another_site(app: &App, call: &Call) -> bool {
    if let Some(site) = call.header("sec-fetch-site") {
        // The second stands for an address that the user has typed.
        return !matches!(site.as_str(), "same-origin" | "none");
    }
    let Some(page) = call.header("origin").or_else(|| call.header("referer")) else { return false };
    let origin_of = |url: &str| Url::parse(url).ok().map(|url| url.origin());
    origin_of(&page).is_none_or(|page| Some(page) != origin_of(&call.origin.base_url(app)))
}
