//! The OAuth password grant, for the service account, the commands and the web page.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::credentials::md5_hex;
use chunkvault_base::extension::TAKES_EITHER_FORM;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request, Response};
use serde_json::Value;

use super::entities::number;
use super::error::{Result, SendError, UpstreamError};

/// How the cause of a failure begins if the server is running, and has said why it cannot serve.
pub const SIGN_IN_IS_DOWN: &str = "nobody can sign in: ";

const CLIENT_ID: &str = "IOMApp";
const MD5_DIGITS: usize = 32;
const SHA256_DIGITS: usize = 64;
/// The lifetime of a token whose item server does not state one.
const DEFAULT_LIFETIME_SECONDS: u64 = 600;
const MAX_LIFETIME_SECONDS: u64 = 86_400;

/// A user, with the forms of their password that an item server may want.
pub struct Account {
    pub user: String,
    database: String,
    scope: &'static str,
    /// The password and its MD5, the likelier one first.
    passwords: [String; 2],
    /// Which of them to begin with. It follows what has worked, since wrong tries may lock the user out.
    preferred: AtomicUsize,
}

impl Account {
    /// Prepares a sign-in. An Innovator wants the password's MD5, unless it is set up for plain ones. A value that
    /// looks like an MD5, or like the SHA-256 of its FIPS mode, is first sent as it is.
    pub fn new(user: &str, password: &str, database: &str) -> Self {
        let mut passwords = [md5_hex(password), password.to_string()];
        let is_hex = password.bytes().all(|byte| byte.is_ascii_hexdigit());
        let is_hash = is_hex && matches!(password.len(), MD5_DIGITS | SHA256_DIGITS);
        if is_hash || password.is_empty() {
            passwords.reverse();
        }
        Self {
            user: user.into(),
            database: database.into(),
            scope: "Innovator",
            passwords,
            preferred: AtomicUsize::new(0),
        }
    }

    /// Makes a sign-in ask for a refresh token too.
    pub fn staying_signed_in(self) -> Self {
        Self { scope: "Innovator offline_access", ..self }
    }

    /// Tries one form of the password, and after a refusal the other. `post` delivers a form to the token endpoint.
    pub async fn post_forms<Sent: Future<Output = Result<Response<Bytes>, SendError>>>(
        &self,
        post: impl Fn(Request<Bytes>) -> Sent,
    ) -> Result<Response<Bytes>, SendError> {
        let first = self.preferred.load(Ordering::Relaxed);
        let reply = post(self.form(&self.passwords[first])).await?;
        let is_refused = matches!(reply.status().as_u16(), 400 | 401 | 403 | 500);
        if !is_refused || reply.headers().contains_key(TAKES_EITHER_FORM) {
            return Ok(reply);
        }

        let second = 1 - first;
        let reply = post(self.form(&self.passwords[second])).await?;
        if reply.status().is_success() {
            self.preferred.store(second, Ordering::Relaxed);
        }
        Ok(reply)
    }

    /// Signs in, and returns the tokens.
    pub async fn request_tokens<Sent: Future<Output = Result<Response<Bytes>, SendError>>>(
        &self,
        post: impl Fn(Request<Bytes>) -> Sent,
    ) -> Result<IssuedTokens> {
        IssuedTokens::read(&self.post_forms(post).await?)
    }

    fn form(&self, password: &str) -> Request<Bytes> {
        form_request(&[
            ("grant_type", "password"),
            ("client_id", CLIENT_ID),
            ("scope", self.scope),
            ("username", &self.user),
            ("password", password),
            ("database", &self.database),
        ])
    }
}

/// The media type of a [`form_request`].
pub const FORM_TYPE: &str = "application/x-www-form-urlencoded";

/// Makes a request that posts these fields to a token endpoint.
pub fn form_request(fields: &[(&str, &str)]) -> Request<Bytes> {
    let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    let mut request = Request::new(Bytes::from(form));
    *request.method_mut() = Method::POST;
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(FORM_TYPE));
    request
}

/// Makes the request that trades a refresh token for new tokens.
pub fn refresh_form(refresh_token: &str) -> Request<Bytes> {
    form_request(&[("grant_type", "refresh_token"), ("client_id", CLIENT_ID), ("refresh_token", refresh_token)])
}

/// What a sign-in gives.
pub struct IssuedTokens {
    pub access_token: String,
    /// That of the access token.
    pub lifetime: Duration,
    pub refresh_token: Option<String>,
}

impl IssuedTokens {
    /// Reads the reply of a token endpoint.
    pub fn read(response: &Response<Bytes>) -> Result<Self> {
        let status = response.status().as_u16();
        let reply: Value = serde_json::from_slice(response.body()).unwrap_or_default();
        if status == 200
            && let Some(token) = reply["access_token"].as_str()
        {
            let seconds = number(&reply["expires_in"]).unwrap_or(DEFAULT_LIFETIME_SECONDS);
            let lifetime = Duration::from_secs(seconds.min(MAX_LIFETIME_SECONDS));
            let refresh_token = reply["refresh_token"].as_str().map(String::from);
            return Ok(Self { access_token: token.into(), lifetime, refresh_token });
        }

        let reason = reply["error_description"].as_str().or(reply["error"].as_str());
        Err(match (status, reason) {
            (400 | 401, Some(reason)) => UpstreamError::Unauthorized(reason.into()),
            (429, Some(reason)) => UpstreamError::Throttled(reason.into()),
            (503, Some(reason)) => UpstreamError::Unavailable(format!("{SIGN_IN_IS_DOWN}{reason}")),
            _ => UpstreamError::from_response(response),
        })
    }
}
