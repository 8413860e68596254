//! The upload and download client, behind the commands, the load generator and copies between regions.

pub mod calls;
pub mod download;
pub mod load;
pub mod peers;
pub mod trash;
pub mod upload;

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::{Credentials, VaultId, extension};
use chunkvault_wire::odata::read_error;
use http::{Method, Request, Response};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Mutex;

use crate::upstream::http_client::{HttpClient, collect, full};
use crate::upstream::{Account, SendError, UpstreamError};

pub const ACTIVITY_BOUNDARY: &str = "status";
const CALL_TIMEOUT: Duration = Duration::from_secs(300);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

pub type Result<T, E = ClientError> = std::result::Result<T, E>;

#[derive(Debug, Clone, thiserror::Error)]
pub enum ClientError {
    #[error("{url}: {cause}")]
    Unreachable { url: String, cause: SendError },
    #[error("{message} ({status} {code})")]
    Refused { status: u16, code: String, message: String },
    #[error("the file is damaged: its bytes differ from its digest. Tell the vault's operator")]
    Damaged,
    /// Trying again would not help.
    #[error("{0}")]
    Other(String),
}

impl ClientError {
    pub fn from_response(response: &Response<Bytes>) -> Self {
        let reason = || ("error".into(), response.status().canonical_reason().unwrap_or("the server refused").into());
        let (code, message) = read_error(response.body()).unwrap_or_else(reason);
        Self::Refused { status: response.status().as_u16(), code, message }
    }

    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable { cause, .. } => !cause.to_string().contains("certificate"),
            Self::Refused { status: 408 | 502..=504 | 507, .. } => true,
            Self::Refused { code, .. } => {
                ["body_interrupted", "chunk_superseded", "checksum_mismatch"].contains(&code.as_str())
            }
            Self::Damaged | Self::Other(_) => false,
        }
    }

    pub fn status(&self) -> Option<u16> {
        if let Self::Refused { status, .. } = self { Some(*status) } else { None }
    }

    pub fn code(&self) -> Option<&str> {
        if let Self::Refused { code, .. } = self { Some(code) } else { None }
    }

    /// An item server that runs alone is listed as a region too, and this is its answer to a vault's routes.
    pub fn means_no_vault(&self) -> bool {
        self.code() == Some("not_found")
    }

    fn unreachable(url: &http::Uri, cause: SendError) -> Self {
        // Only the origin: the query may hold a token.
        let url = format!(
            "{}://{}",
            url.scheme_str().unwrap_or_default(),
            url.authority().map_or("", |authority| authority.as_str())
        );
        Self::Unreachable { url, cause }
    }
}

impl From<http::Error> for ClientError {
    fn from(error: http::Error) -> Self {
        Self::Other(format!("cannot build the request: {error}"))
    }
}

impl From<chunkvault_storage::Error> for ClientError {
    fn from(error: chunkvault_storage::Error) -> Self {
        Self::Other(error.to_string())
    }
}

pub enum Login {
    Token(String),
    Password(Account),
}

pub struct Client {
    pub http: HttpClient,
    /// Without its last slash.
    pub url: String,
    login: Login,
    token: Mutex<Option<Credentials>>,
    /// How long a call that keeps failing is tried.
    pub patience: Duration,
    pub on_retry: fn(&ClientError),
}

impl Client {
    pub fn new(http: HttpClient, url: String, login: Login) -> Self {
        Self { http, url, login, token: Mutex::default(), patience: Duration::ZERO, on_retry: |_| {} }
    }

    /// `stale` is a token that the server has just refused.
    pub async fn credentials(&self, stale: Option<&Credentials>) -> Result<Credentials> {
        let account = match &self.login {
            Login::Token(token) => return Ok(Credentials::Bearer(token.clone())),
            Login::Password(account) => account,
        };
        let mut token = self.token.lock().await;
        if let Some(known) = token.as_ref().filter(|known| Some(*known) != stale) {
            return Ok(known.clone());
        }
        // Straight to this address, so that the password goes nowhere else.
        let endpoint =
            http::Uri::try_from(format!("{}/OAuthServer/connect/token", self.url)).map_err(http::Error::from)?;
        let post = |mut form: Request<Bytes>| {
            *form.uri_mut() = endpoint.clone();
            self.http.fetch(form, CALL_TIMEOUT)
        };
        match account.request_token(post).await {
            Ok((new, _)) => Ok(token.insert(Credentials::Bearer(new)).clone()),
            Err(UpstreamError::Unavailable(cause)) => Err(ClientError::unreachable(
                &endpoint,
                SendError::NotSent(cause.trim_start_matches("cannot connect: ").into()),
            )),
            Err(UpstreamError::Unauthorized(cause) | UpstreamError::Throttled(cause)) => {
                Err(ClientError::Other(format!("cannot sign in as {}: {cause}", account.user)))
            }
            Err(error) => Err(ClientError::Other(format!("cannot sign in at {endpoint}: {error}"))),
        }
    }

    /// One signed-in request, and another if the token has run out. Returns at the head of a reply under 400.
    pub async fn open(&self, request: &Request<Bytes>, timeout: Duration) -> Result<Response<hyper::body::Incoming>> {
        let mut stale = None;
        loop {
            let (credentials, mut request) = (self.credentials(stale.as_ref()).await?, request.clone());
            credentials.apply(request.headers_mut());
            match open(&self.http, request, timeout).await {
                Err(error)
                    if error.status() == Some(401) && stale.is_none() && matches!(self.login, Login::Password(_)) =>
                {
                    stale = Some(credentials);
                }
                other => return other,
            }
        }
    }

    pub async fn send(&self, request: &Request<Bytes>) -> Result<Response<Bytes>> {
        read(request.uri(), self.open(request, CALL_TIMEOUT).await?).await
    }

    /// Repeats `call` with back-off for as long as its failures may pass, up to [`Self::patience`].
    pub async fn retrying<T, Call: Future<Output = Result<T>>>(&self, mut call: impl FnMut() -> Call) -> Result<T> {
        let (started, mut backoff) = (tokio::time::Instant::now(), Duration::from_millis(200));
        loop {
            match call().await {
                Err(error) if error.is_transient() && started.elapsed() < self.patience => (self.on_retry)(&error),
                other => return other,
            }
            tokio::time::sleep(backoff.mul_f64(rand::random_range(0.5..1.0))).await;
            backoff = (backoff * 2).min(MAX_BACKOFF);
        }
    }

    /// A call with JSON both ways. `url` may be a path under this client's own address.
    pub async fn json<T: DeserializeOwned>(&self, method: Method, url: &str, body: Option<&Value>) -> Result<T> {
        let request = self.json_request(method, url, body)?;
        parse_json(&self.send(&request).await?)
    }

    pub fn json_request(&self, method: Method, url: &str, body: Option<&Value>) -> Result<Request<Bytes>> {
        let url = if url.starts_with('/') { format!("{}{url}", self.url) } else { url.into() };
        let request = Request::builder()
            .method(method)
            .uri(chunkvault_wire::text::url_mend(&url))
            .header("content-type", "application/json");
        Ok(request.body(body.map(Value::to_string).unwrap_or_default().into())?)
    }

    /// The vault that answers at this client's own address, if it says.
    pub async fn own_vault(&self) -> Option<VaultId> {
        let health =
            self.http.fetch(self.json_request(Method::GET, "/healthz", None).ok()?, CALL_TIMEOUT).await.ok()?;
        header_text(health.headers(), extension::VAULT_ID)?.parse().ok()
    }

    /// The signed-in user's id, where the item server or the token tells it.
    pub async fn user_id(&self) -> Result<Option<String>> {
        let reply = self.send(&self.json_request(Method::GET, "/Server/odata/Vault?$top=0", None)?).await?;
        let Credentials::Bearer(token) = self.credentials(None).await? else { return Ok(None) };
        let from_token = || Some(crate::upstream::jwt_claims(&token)?["sub"].as_str()?.to_string());
        Ok(header_text(reply.headers(), extension::USER).or_else(from_token).filter(|id| id.parse::<VaultId>().is_ok()))
    }

    /// Any other item server would overlook the wish for a private File, and publish it.
    async fn has_private_files(&self) -> Result<bool> {
        let reply = self.send(&self.json_request(Method::GET, "/Server/odata/Vault?$top=0", None)?).await?;
        Ok(reply.headers().contains_key(extension::FORMAT))
    }

    /// Where uploads go: the user's default vault, which is often the address given.
    pub async fn default_vault_url(&self) -> Result<String> {
        let vault = async {
            let Some(user) = self.user_id().await? else { return Ok(None) };
            let user: Value =
                self.json(Method::GET, &format!("/Server/odata/User('{user}')?$expand=default_vault"), None).await?;
            Ok::<_, ClientError>(crate::upstream::region_of(&user["default_vault"]))
        };
        match vault.await {
            Ok(Some(vault)) if Some(vault.id) != self.own_vault().await => Ok(vault.base_url().into()),
            // A vault that stands alone has no item routes to ask.
            Ok(_) | Err(ClientError::Refused { status: 400 | 403..=405 | 501, .. }) => Ok(self.url.clone()),
            Err(error) => Err(error),
        }
    }
}

/// One request as it is. A status of 400 or more is an error.
async fn open(
    http: &HttpClient,
    request: Request<Bytes>,
    timeout: Duration,
) -> Result<Response<hyper::body::Incoming>> {
    let url = request.uri().clone();
    let sent = tokio::time::timeout(timeout, http.stream(request.map(full))).await.unwrap_or(Err(SendError::TimedOut));
    match sent.map_err(|cause| ClientError::unreachable(&url, cause))? {
        response if response.status().as_u16() < 400 => Ok(response),
        response => Err(ClientError::from_response(&read(&url, response).await?)),
    }
}

pub async fn read(url: &http::Uri, response: Response<hyper::body::Incoming>) -> Result<Response<Bytes>> {
    let body = tokio::time::timeout(CALL_TIMEOUT, collect(response)).await.unwrap_or(Err(SendError::TimedOut));
    body.map_err(|cause| ClientError::unreachable(url, cause))
}

pub fn parse_json<T: DeserializeOwned>(response: &Response<Bytes>) -> Result<T> {
    let body = if response.body().is_empty() { b"null" } else { &response.body()[..] };
    serde_json::from_slice(body)
        .map_err(|error| ClientError::Other(format!("the server's answer is not what was expected: {error}")))
}
