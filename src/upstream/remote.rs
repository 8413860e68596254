//! An item server in another process, over HTTP or HTTPS.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::extension::{SIGNS_IN_HERE, VIA};
use chunkvault_base::memory::Budget;
use chunkvault_wire::odata::read_error;
use http::{HeaderValue, Request, Response};
use parking_lot::Mutex;

use super::http_client::{Body, HttpClient};
use super::{ItemServer, SendError, read_json};

const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(30);
const CONFIGURATION_PATH: &str = "/.well-known/openid-configuration";

pub struct RemoteItemServer {
    client: HttpClient,
    base: String,
    timeout: Duration,
    /// This process's name in the [`VIA`] header.
    via: String,
    /// Found at the first sign-in, and again after one that got no answer.
    token_endpoint: Mutex<Option<String>>,
}

impl RemoteItemServer {
    /// `base` has no last slash.
    pub fn new(client: HttpClient, base: String, timeout: Duration, via: String) -> Self {
        Self { client, base, timeout, via, token_endpoint: Mutex::default() }
    }

    fn addressed(&self, url: &str, mut request: Request<Bytes>) -> Result<Request<Bytes>, SendError> {
        *request.uri_mut() = url.parse().map_err(|error| SendError::NotSent(format!("{error}")))?;
        if let Ok(via) = HeaderValue::try_from(&self.via) {
            request.headers_mut().append(VIA, via);
        }
        Ok(request)
    }

    fn url_of(&self, request: &Request<Bytes>) -> String {
        format!("{}{}", self.base, request.uri().path_and_query().map_or("/", |path| path.as_str()))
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
        let url = format!("{}/OAuthServerDiscovery.aspx", self.base);
        let discovery = self.get_document(&url).await?;
        // A chunkvault advertises the address that its clients use. From here, that may lead nowhere, or back to us.
        if discovery.headers().contains_key(SIGNS_IN_HERE)
            && let Some((root, _)) = self.base.rsplit_once('/')
        {
            let beside = self.get_document(&format!("{root}/OAuthServer{CONFIGURATION_PATH}")).await?;
            if beside.headers().contains_key(SIGNS_IN_HERE) {
                return Ok(format!("{root}/OAuthServer/connect/token"));
            }
        }
        let issuer = address_in(&url, &discovery, "/locations/0/uri")?;
        let url = format!("{}{CONFIGURATION_PATH}", issuer.trim_end_matches('/'));
        address_in(&url, &self.get_document(&url).await?, "/token_endpoint")
    }
}

fn address_in(url: &str, response: &Response<Bytes>, pointer: &str) -> Result<String, SendError> {
    let document = read_json(response).unwrap_or_default();
    let address = document.pointer(pointer).and_then(|value| value.as_str()).map(str::to_string);
    address.ok_or_else(|| {
        let answer = read_error(response.body()).map_or_else(|| response.status().to_string(), |(_, message)| message);
        SendError::NotSent(format!("{url} does not say where to sign in ({answer})"))
    })
}

#[async_trait::async_trait]
impl ItemServer for RemoteItemServer {
    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        self.send_to(&self.url_of(&request), request, self.timeout).await
    }

    async fn relay(&self, request: Request<Bytes>, _: &Budget) -> Result<Response<Body>, SendError> {
        self.client.fetch_start(self.addressed(&self.url_of(&request), request)?, self.timeout).await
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
