//! The one HTTP client: pooled connections, TLS with the system's roots, and no redirects.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::SendError;
use super::proxy::{Connector, Proxy};

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub type Body = UnsyncBoxBody<Bytes, BoxError>;

/// Room for the reply to the largest commit.
const MAX_REPLY_BYTES: usize = 64 << 20;
const SHORT_REPLY_BYTES: usize = 32 << 10;

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(BoxError::from).boxed_unsync()
}

/// An error with its causes, which hyper keeps out of its own text.
pub fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let causes: Vec<_> = std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect();
    causes.join(": ")
}

#[derive(Clone)]
pub struct HttpClient {
    direct: Pool,
    proxied: Option<(Proxy, Pool)>,
}

type Pool = Client<HttpsConnector<Connector>, Body>;

impl HttpClient {
    /// Reads the root certificates, which `SSL_CERT_FILE` can replace. Blocks.
    pub fn new(proxy: Option<Proxy>) -> Result<Self, rustls::Error> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        let tls = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(Duration::from_secs(5)));
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        let pool = |proxy| {
            let connector = hyper_rustls::HttpsConnectorBuilder::new().with_tls_config(tls.clone());
            let connector =
                connector.https_or_http().enable_http1().wrap_connector(Connector { tcp: tcp.clone(), proxy });
            let mut builder = Client::builder(TokioExecutor::new());
            // Under the time after which servers close idle connections: losing that race makes a commit a doubt.
            builder.pool_timer(TokioTimer::new()).pool_idle_timeout(Duration::from_secs(4)).build(connector)
        };
        Ok(Self { direct: pool(None), proxied: proxy.map(|proxy| (proxy.clone(), pool(Some(proxy)))) })
    }

    /// For the vault's own nodes, which share a network.
    pub fn without_proxy(&self) -> Self {
        Self { direct: self.direct.clone(), proxied: None }
    }

    /// Returns as soon as the reply's head has come.
    pub async fn stream(&self, mut request: Request<Body>) -> Result<Response<Incoming>, SendError> {
        let pool = self.proxied.as_ref().map_or(&self.direct, |(_, pool)| pool);
        let proxy = self.proxied.as_ref().map(|(proxy, _)| proxy).filter(|proxy| proxy.takes_whole(request.uri()));
        if let Some(authorization) = proxy.and_then(|proxy| proxy.authorization(request.uri())) {
            request.headers_mut().insert(http::header::PROXY_AUTHORIZATION, authorization);
        }
        let response = pool.request(request).await.map_err(|error| {
            let cause = std::error::Error::source(&error).map_or_else(|| error.to_string(), with_causes);
            if error.is_connect() { SendError::NotSent(cause) } else { SendError::Lost(cause) }
        })?;
        if proxy.is_some() && response.status() == 407 {
            return Err(SendError::NotSent("the proxy wants a user and a password that it knows, in its URL".into()));
        }
        Ok(response)
    }

    pub async fn fetch(&self, request: Request<Bytes>, timeout: Duration) -> Result<Response<Bytes>, SendError> {
        let exchange = async { collect(self.stream(request.map(full)).await?).await };
        tokio::time::timeout(timeout, exchange).await.map_err(|_| SendError::TimedOut)?
    }

    /// As [`Self::fetch`] for a short reply. The rest of a long one is read only as fast as it is passed on, and each
    /// piece of it has `timeout` to come.
    pub async fn fetch_start(&self, request: Request<Bytes>, timeout: Duration) -> Result<Response<Body>, SendError> {
        let exchange = async {
            let (head, body) = self.stream(request.map(full)).await?.into_parts();
            let mut rest = body.into_data_stream();
            let mut start = Vec::new();
            while start.len() <= SHORT_REPLY_BYTES {
                match rest.try_next().await.map_err(|error| SendError::Lost(with_causes(&error)))? {
                    Some(piece) => start.extend_from_slice(&piece),
                    None => return Ok(Response::from_parts(head, full(start))),
                }
            }
            let rest = stream::try_unfold(rest, move |mut rest| async move {
                let piece = tokio::time::timeout(timeout, rest.try_next()).await??;
                Ok::<_, BoxError>(piece.map(|piece| (piece, rest)))
            });
            let pieces = stream::iter([Ok(start.into())]).chain(rest);
            Ok(Response::from_parts(head, StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync()))
        };
        tokio::time::timeout(timeout, exchange).await.map_err(|_| SendError::TimedOut)?
    }
}

pub async fn collect(response: Response<Incoming>) -> Result<Response<Bytes>, SendError> {
    let (head, body) = response.into_parts();
    let body =
        Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(|error| SendError::Lost(with_causes(&*error)))?;
    Ok(Response::from_parts(head, body.to_bytes()))
}
