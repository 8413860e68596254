//! An item server in another process, over HTTP or HTTPS.

use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use tokio::sync::OnceCell;

use super::http_client::HttpClient;
use super::{ItemServer, SendError, discover_token_endpoint};

pub struct RemoteItemServer {
    client: HttpClient,
    base: String,
    timeout: Duration,
    token_endpoint: OnceCell<String>,
}

impl RemoteItemServer {
    /// `base` has no last slash.
    pub fn new(client: HttpClient, base: String, timeout: Duration) -> Self {
        Self { client, base, timeout, token_endpoint: OnceCell::new() }
    }

    async fn send_to(&self, url: &str, mut request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        *request.uri_mut() = url.parse().map_err(|error| SendError::NotSent(format!("{error}")))?;
        self.client.fetch(request, self.timeout).await
    }
}

#[async_trait::async_trait]
impl ItemServer for RemoteItemServer {
    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
        self.send_to(&format!("{}{path}", self.base), request).await
    }

    async fn sign_in(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        let endpoint =
            self.token_endpoint.get_or_try_init(|| discover_token_endpoint(&self.client, &self.base)).await?;
        self.send_to(endpoint, request).await
    }
}
