//! The OAuth password grant, for the service account, the commands and the web page.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::credentials::md5_hex;
use chunkvault_base::extension::TAKES_EITHER_FORM;
use http::{Method, Request, Response};

use super::{Result, SendError, UpstreamError, number, request, seconds};

/// A user, with the forms of their password that an item server may want.
pub struct Account {
    pub user: String,
    database: String,
    /// The likelier one first.
    passwords: [String; 2],
    /// Which of them to begin with. It follows what has worked, since wrong tries may lock the user out.
    preferred: AtomicUsize,
}

impl Account {
    /// An Innovator wants the password's MD5, unless it is set up for plain ones. A value that looks like an MD5,
    /// or like the SHA-256 of its FIPS mode, is first sent as it is.
    pub fn new(user: &str, password: &str, database: &str) -> Self {
        let mut passwords = [md5_hex(password), password.to_string()];
        let is_hash = [32, 64].contains(&password.len()) && password.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_hash || password.is_empty() {
            passwords.reverse();
        }
        Self { user: user.into(), database: database.into(), passwords, preferred: AtomicUsize::new(0) }
    }

    fn form(&self, password: &str) -> Result<Request<Bytes>, SendError> {
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("grant_type", "password"), ("client_id", "IOMApp"), ("scope", "Innovator")])
            .extend_pairs([("username", &*self.user), ("password", password), ("database", &self.database)])
            .finish();
        request(Method::POST, "/", Some("application/x-www-form-urlencoded"), form.into())
    }

    /// Tries one form of the password, and after a refusal the other. `post` delivers a form to the token endpoint.
    pub async fn post_forms<Sent: Future<Output = Result<Response<Bytes>, SendError>>>(
        &self,
        post: impl Fn(Request<Bytes>) -> Sent,
    ) -> Result<Response<Bytes>, SendError> {
        let first = self.preferred.load(Ordering::Relaxed);
        let reply = post(self.form(&self.passwords[first])?).await?;
        let is_refused = matches!(reply.status().as_u16(), 400 | 401 | 403 | 500);
        if !is_refused || reply.headers().contains_key(TAKES_EITHER_FORM) {
            return Ok(reply);
        }
        let second = 1 - first;
        let reply = post(self.form(&self.passwords[second])?).await?;
        if reply.status().is_success() {
            self.preferred.store(second, Ordering::Relaxed);
        }
        Ok(reply)
    }

    /// Returns the access token and its lifetime.
    pub async fn request_token<Sent: Future<Output = Result<Response<Bytes>, SendError>>>(
        &self,
        post: impl Fn(Request<Bytes>) -> Sent,
    ) -> Result<(String, Duration)> {
        let response = self.post_forms(post).await?;
        let reply: serde_json::Value = serde_json::from_slice(response.body()).unwrap_or_default();
        let reason = reply["error_description"].as_str().or(reply["error"].as_str()).map(str::to_string);
        match (reply["access_token"].as_str(), response.status().as_u16(), reason) {
            (Some(token), 200, _) => {
                Ok((token.into(), seconds(number(&reply["expires_in"]).unwrap_or(600).min(86_400))))
            }
            (_, 400 | 401, Some(reason)) => Err(UpstreamError::Unauthorized(reason)),
            (_, 429, Some(reason)) => Err(UpstreamError::Throttled(reason)),
            _ => Err(UpstreamError::from_response(&response)),
        }
    }
}
