//! The client of a vault and its item server, behind the commands, the load generator and copies between regions.
//!
//! This file has the [`Client`] and its general ways to make a request. The submodules build the larger jobs on them.

mod certificates;
pub mod clamd;
mod discovery;
pub mod download;
pub mod entities;
mod error;
mod exchange;
pub mod folders;
pub mod hook;
pub mod load;
mod pauses;
pub mod peers;
pub mod saved_logins;
mod sign_in;
mod soap;
pub mod transaction;
pub mod trash;
pub mod upload;

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::Credentials;
use chunkvault_wire::text::escape_for_request_line;
use http::{Method, Request, Response};
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Mutex;

pub use self::error::{ClientError, Result};
use self::exchange::{CALL_TIMEOUT, open};
pub use self::exchange::{parse_json, read};
pub use self::sign_in::Login;
use crate::upstream::http_client::HttpClient;

/// The multipart boundary between the frames of the activity feed, which `chunkvault status --watch` reads.
pub const ACTIVITY_BOUNDARY: &str = "status";

/// Calls one server as one user. It signs in when it has to, and can repeat calls that fail for a while.
pub struct Client {
    pub http: HttpClient,
    /// The server's address, without its last slash.
    pub url: String,
    login: Login,
    /// The token from the last sign-in.
    token: Mutex<Option<Credentials>>,
    /// How long [`Self::retrying`] goes on with a call that keeps failing.
    pub patience: Duration,
    /// How long any request is repeated while a proxy answers that there are too many. It has then had no effect.
    pub limit_patience: Duration,
    /// Is told of each failure that the client gets past by itself, so that the user can be warned.
    pub on_retry: fn(&ClientError),
    direct_links: download::DirectLinks,
}

impl Client {
    /// Makes a client that has not signed in yet, and that gives up at the first failure.
    pub fn new(http: HttpClient, url: String, login: Login) -> Self {
        Self {
            http,
            url,
            login,
            token: Mutex::default(),
            patience: Duration::ZERO,
            limit_patience: Duration::ZERO,
            on_retry: |_| {},
            direct_links: Default::default(),
        }
    }

    /// Sends a request with the user's credentials, and returns once the head of a reply under 400 has come.
    ///
    /// A 401 may only mean that the token has run out, so a client that can get another does so and repeats
    /// the request once.
    pub async fn open(&self, request: &Request<Bytes>, timeout: Duration) -> Result<Response<Incoming>> {
        let credentials = self.credentials().await?;
        let outcome = self.open_as(&credentials, request, timeout).await;

        let is_unauthorized = outcome.as_ref().is_err_and(|error| error.status() == Some(401));
        let can_sign_in_again = !matches!(self.login, Login::Token(_));
        if !(is_unauthorized && can_sign_in_again) {
            return outcome;
        }
        let renewed = self.renew_credentials(&credentials).await?;
        self.open_as(&renewed, request, timeout).await
    }

    async fn open_as(
        &self,
        credentials: &Credentials,
        request: &Request<Bytes>,
        timeout: Duration,
    ) -> Result<Response<Incoming>> {
        let mut request = request.clone();
        credentials.apply(request.headers_mut());
        let mut pauses = self.pauses(self.limit_patience);
        loop {
            match open(&self.http, request.clone(), timeout).await {
                Err(error) if matches!(error, ClientError::Limited { .. }) && pauses.wait_after(&error).await => {}
                outcome => return outcome,
            }
        }
    }

    /// Sends a request as [`Self::open`] does, and reads the whole reply.
    pub async fn send(&self, request: &Request<Bytes>) -> Result<Response<Bytes>> {
        self.send_with_timeout(request, CALL_TIMEOUT).await
    }

    /// Like [`Self::send`], for a call on which the server may work for up to `timeout` before it answers.
    pub async fn send_with_timeout(&self, request: &Request<Bytes>, timeout: Duration) -> Result<Response<Bytes>> {
        let response = self.open(request, timeout).await?;
        read(request.uri(), response).await
    }

    /// Sends a GET, and reads the whole reply. `url` may be a path under this client's own address.
    pub async fn get(&self, url: &str) -> Result<Response<Bytes>> {
        let request = self.json_request(Method::GET, url, None)?;
        self.send(&request).await
    }

    /// Makes a call with JSON both ways. `url` may be a path under this client's own address.
    pub async fn json<T: DeserializeOwned>(&self, method: Method, url: &str, body: Option<&Value>) -> Result<T> {
        let request = self.json_request(method, url, body)?;
        let response = self.send(&request).await?;
        parse_json(&response)
    }

    /// Builds the request that [`Self::json`] sends, for a caller who needs the reply's headers or its own timeout.
    pub fn json_request(&self, method: Method, url: &str, body: Option<&Value>) -> Result<Request<Bytes>> {
        let absolute_url = if url.starts_with('/') { format!("{}{url}", self.url) } else { url.into() };
        let body = body.map(Value::to_string).unwrap_or_default();
        let request = Request::builder()
            .method(method)
            .uri(escape_for_request_line(&absolute_url))
            .header("content-type", "application/json")
            .body(body.into())?;
        Ok(request)
    }

    /// Repeats `call` with back-off for as long as its failures are transient, up to [`Self::patience`].
    pub async fn retrying<T, Call: Future<Output = Result<T>>>(&self, mut call: impl FnMut() -> Call) -> Result<T> {
        let mut pauses = self.pauses(self.patience);
        loop {
            match call().await {
                Err(error) if error.is_transient() && pauses.wait_after(&error).await => {}
                outcome => return outcome,
            }
        }
    }
}
