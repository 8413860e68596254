//! The item server, as the vault sees it: one transport trait, and the few calls made over it.

mod caller;
mod commit;
mod deletions;
mod direct;
mod files;
pub mod http_client;
pub mod proxy;
mod regions;
mod remote;
pub mod rules;
mod service;
mod sign_in;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
pub use caller::{Caller, jwt_claims};
use chunkvault_base::environment::Environment;
use chunkvault_base::expiring::Expiring;
use chunkvault_base::memory::Budget;
use chunkvault_base::{Credentials, Database, VaultId, credentials};
use chunkvault_wire::odata::read_error;
pub use commit::{Reply, Verdict};
pub use files::{FileCursor, Lookup, file_path};
use http::{Method, Request, Response};
pub use regions::region_of;
pub use remote::RemoteItemServer;
pub use rules::Rule;
use serde_json::Value;
pub use service::ServiceAccount;
pub use sign_in::Account;

use self::http_client::{Body, full};
use crate::metrics::Metrics;

/// Carries a request to an item server. Its path is relative to the base, as in `/odata/$batch`.
#[async_trait::async_trait]
pub trait ItemServer: Send + Sync {
    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError>;

    /// As [`Self::send`], for a reply that goes on to a client, who may be slow to read it.
    async fn relay(&self, request: Request<Bytes>, memory: &Budget) -> Result<Response<Body>, SendError> {
        Ok(self.send(request).await?.map(|body| full(memory.cover(body))))
    }

    /// Posts a form to the OAuth token endpoint that the item server names.
    async fn sign_in(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError>;

    /// Grows with each change to a user or a key. Only an item server in this process can tell.
    fn account_changes(&self) -> u64 {
        0
    }
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum SendError {
    /// No byte of the request left, so it cannot have had an effect.
    #[error("cannot connect: {0}")]
    NotSent(String),
    #[error("no answer in time")]
    TimedOut,
    #[error("the answer was lost: {0}")]
    Lost(String),
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum UpstreamError {
    #[error("the item server refused the credentials: {0}")]
    Unauthorized(String),
    #[error("{0}")]
    Throttled(String),
    #[error("the item server is unavailable: {0}")]
    Unavailable(String),
    #[error("the item server answered {status}: {message}")]
    Refused { status: u16, message: String },
    #[error("this needs a service account: set --service-user and CHUNKVAULT_SERVICE_PASSWORD")]
    NoServiceAccount,
}

impl From<SendError> for UpstreamError {
    fn from(error: SendError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl UpstreamError {
    fn from_response(response: &Response<Bytes>) -> Self {
        let status = response.status();
        let message = read_error(response.body()).map_or_else(|| status.to_string(), |(_, message)| message);
        match status.as_u16() {
            401 => Self::Unauthorized(message),
            429 => Self::Throttled(message),
            status @ 400..500 => Self::Refused { status, message },
            _ => Self::Unavailable(message),
        }
    }
}

type Result<T, E = UpstreamError> = std::result::Result<T, E>;

/// Whose credentials a call carries.
#[derive(Clone, Copy)]
pub enum As<'a> {
    Caller(&'a Credentials),
    /// The vault's service account.
    Vault,
    /// A caller's, with the vault's word beside them.
    VaultFor(&'a Credentials),
}

pub struct Upstream {
    server: Arc<dyn ItemServer>,
    vault: VaultId,
    /// For credentials that name none, and for the service account.
    pub database: Database,
    service: service::Service,
    /// Who each credential was, and at which count of account changes.
    callers: Expiring<credentials::Fingerprint, (Caller, u64)>,
    token_keys: files::TokenKeys,
    environment: Environment,
    metrics: Arc<Metrics>,
}

impl Upstream {
    pub fn new(
        server: Arc<dyn ItemServer>,
        vault: VaultId,
        database: &str,
        account: ServiceAccount,
        environment: Environment,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            server,
            vault,
            database: Database::named(database),
            service: service::Service::new(account),
            callers: Expiring::default(),
            token_keys: files::TokenKeys::default(),
            environment,
            metrics,
        }
    }

    pub fn server(&self) -> &dyn ItemServer {
        &*self.server
    }

    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        let started = Instant::now();
        let response = self.server.send(request).await;
        self.metrics.item_server_seconds.observe(started.elapsed().as_secs_f64());
        response
    }

    async fn call(&self, who: As<'_>, method: Method, path: &str, body: Option<&Value>) -> Result<Response<Bytes>> {
        let mut renewed = false;
        loop {
            let text = body.map(Value::to_string).unwrap_or_default();
            let mut request = request(method.clone(), path, body.map(|_| "application/json"), text.into())?;
            match who {
                As::Caller(credentials) => credentials.apply(request.headers_mut()),
                As::Vault => self.act_as_vault(&mut request).await?,
                As::VaultFor(credentials) => {
                    credentials.apply(request.headers_mut());
                    self.vouch(&mut request).await?;
                }
            }
            let response = self.send(request).await?;
            if renewed || response.status() != 401 || matches!(who, As::Caller(_)) {
                return Ok(response);
            }
            self.service.forget_token().await;
            renewed = true;
        }
    }

    /// The JSON of a successful call. Null when the reply has no body.
    async fn json(&self, who: As<'_>, method: Method, path: &str, body: Option<&Value>) -> Result<Value> {
        read_json(&self.call(who, method, path, body).await?)
    }

    /// Every entity of a small set.
    async fn list(&self, who: As<'_>, path: &str) -> Result<Vec<Value>> {
        match self.json(who, Method::GET, path, None).await?.get_mut("value").map(Value::take) {
            Some(Value::Array(entities)) => Ok(entities),
            _ => Err(UpstreamError::Unavailable(format!("its answer to {path} has no list"))),
        }
    }
}

fn request(method: Method, path: &str, content_type: Option<&str>, body: Bytes) -> Result<Request<Bytes>, SendError> {
    let request = Request::builder().method(method).uri(path);
    let request = content_type.into_iter().fold(request, |request, kind| request.header("content-type", kind));
    request.body(body).map_err(|error| SendError::NotSent(error.to_string()))
}

fn read_json(response: &Response<Bytes>) -> Result<Value> {
    let body = response.body();
    match response.status().is_success() {
        false => Err(UpstreamError::from_response(response)),
        true if body.is_empty() => Ok(Value::Null),
        true => serde_json::from_slice(body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(body))
            .map_err(|error| UpstreamError::Unavailable(format!("its answer is not JSON: {error}"))),
    }
}

/// A number, which item servers write with or without quotes.
fn number(value: &Value) -> Option<u64> {
    value.as_u64().or_else(|| value.as_str()?.trim().parse().ok())
}

/// The id that an item property points to, in whichever form the reply gives it.
pub fn linked_id<Id: std::str::FromStr>(entity: &Value, name: &str) -> Option<Id> {
    let direct = entity[format!("{name}@aras.id")].as_str().or(entity[name].as_str()).or(entity[name]["id"].as_str());
    let by_link = || chunkvault_wire::odata::path::last_key(entity[format!("{name}@odata.navigationLink")].as_str()?);
    direct.map(str::to_string).or_else(by_link)?.parse().ok()
}

fn rows<'a>(entity: &'a Value, relationship: &str) -> &'a [Value] {
    entity[relationship].as_array().map_or(&[], Vec::as_slice)
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}
