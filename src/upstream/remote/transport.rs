//! Carrying requests to an item server over HTTP or HTTPS, and finding out where it takes sign-ins.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::extension::{SIGNS_IN_HERE, VIA};
use chunkvault_base::memory::Budget;
use http::{HeaderValue, Request, Response};
use parking_lot::Mutex;
use serde_json::Value;

use crate::upstream::entities::read_json;
use crate::upstream::error::{SendError, message_of};
use crate::upstream::http_client::{Body, HttpClient};
use crate::upstream::item_server::Transport;

const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(30);
const CONFIGURATION_PATH: &str = "/.well-known/openid-configuration";

/// The way to the item server at one URL.
pub struct HttpTransport {
    client: HttpClient,
    base_url: String,
    timeout: Duration,
    /// This process's name in the [`VIA`] header.
    via: String,
    /// Found at the first sign-in, and again after one that got no answer.
    token_endpoint: Mutex<Option<String>>,
}

impl HttpTransport {
    pub fn new(client: HttpClient, base_url: String, timeout: Duration, via: String) -> Self {
        Self { client, base_url, timeout, via, token_endpoint: Mutex::default() }
    }

    fn url_of(&self, request: &Request<Bytes>) -> String {
        let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
        format!("{}{path}", self.base_url)
    }

    fn addressed(&self, url: &str, mut request: Request<Bytes>) -> Result<Request<Bytes>, SendError> {
        *request.uri_mut() = url.parse().map_err(|error| SendError::NotSent(format!("{error}")))?;
        if let Ok(via) = HeaderValue::try_from(&self.via) {
            request.headers_mut().append(VIA, via);
        }
        Ok(request)
    }

    async fn send_to(
        &self,
        url: &str,
        request: Request<Bytes>,
        timeout: Duration,
    ) -> Result<Response<Bytes>, SendError> {
        self.client.fetch(self.addressed(url, request)?, timeout).await
    }

    async fn get_document(&self, url: &str) -> Result<Response<Bytes>, SendError> {
        let response = self.send_to(url, Request::default(), DISCOVERY_TIMEOUT).await;
        response.map_err(|error| SendError::NotSent(format!("{url}: {error}")))
    }

    /// Follows the two documents that lead from the base URL to the token endpoint.
    async fn discover_token_endpoint(&self) -> Result<String, SendError> {
        let discovery_url = format!("{}/OAuthServerDiscovery.aspx", self.base_url);
        let discovery = self.get_document(&discovery_url).await?;

        // A chunkvault advertises the address that its clients use. From here, that may lead nowhere, or back to us.
        if discovery.headers().contains_key(SIGNS_IN_HERE)
            && let Some((root, _)) = self.base_url.rsplit_once('/')
        {
            let beside = self.get_document(&format!("{root}/OAuthServer{CONFIGURATION_PATH}")).await?;
            if beside.headers().contains_key(SIGNS_IN_HERE) {
                return Ok(format!("{root}/OAuthServer/connect/token"));
            }
        }

        let issuer = address_in(&discovery_url, &discovery, "/locations/0/uri")?;
        let configuration_url = format!("{}{CONFIGURATION_PATH}", issuer.trim_end_matches('/'));
        let configuration = self.get_document(&configuration_url).await?;
        address_in(&configuration_url, &configuration, "/token_endpoint")
    }
}

/// Returns the address at a JSON pointer of the document that `url` has answered with.
fn address_in(url: &str, response: &Response<Bytes>, pointer: &str) -> Result<String, SendError> {
    let document = read_json(response).unwrap_or_default();
    match document.pointer(pointer).and_then(Value::as_str) {
        Some(address) => Ok(address.into()),
        None => Err(SendError::NotSent(format!("{url} does not say where to sign in ({})", message_of(response)))),
    }
}

#[async_trait::async_trait]
impl Transport for HttpTransport {
    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        self.send_to(&self.url_of(&request), request, self.timeout).await
    }

    /// Charges nothing, since a long reply is read only as fast as the client takes it.
    async fn relay(&self, request: Request<Bytes>, _: &Budget) -> Result<Response<Body>, SendError> {
        let request = self.addressed(&self.url_of(&request), request)?;
        self.client.fetch_start(request, self.timeout).await
    }

    async fn sign_in(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        let known = self.token_endpoint.lock().clone();
        let endpoint = match known {
            Some(endpoint) => endpoint,
            None => self.discover_token_endpoint().await?,
        };
        let reply = self.send_to(&endpoint, request, self.timeout).await;
        let is_right = reply.as_ref().is_ok_and(|reply| reply.status() != 404 && !reply.status().is_server_error());
        *self.token_endpoint.lock() = is_right.then_some(endpoint);
        reply
    }
}
