//! The one HTTP client: pooled connections, TLS with the system's roots, and no redirects.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::PROXY_AUTHORIZATION;
use http::{Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyDataStream, BodyExt, Full, Limited, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::ClientConfig;

use super::error::SendError;
pub use super::error::{BoxError, with_causes};
use super::proxy::{Connector, Proxy};

/// The body of a request or a reply, which may still be on its way.
pub type Body = UnsyncBoxBody<Bytes, BoxError>;

type Pool = Client<HttpsConnector<Connector>, Body>;

/// Room for the reply to the largest commit.
const MAX_REPLY_BYTES: usize = 64 << 20;
const SHORT_REPLY_BYTES: usize = 32 << 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TCP_KEEPALIVE: Duration = Duration::from_secs(30);
/// It is under the time after which servers close idle connections, since losing that race makes a commit a doubt.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// Makes a body of bytes that are all there.
pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(BoxError::from).boxed_unsync()
}

/// Sends requests to any URL. Its clones share their connections.
#[derive(Clone)]
pub struct HttpClient {
    direct: Pool,
    proxied: Option<Proxied>,
}

/// The `--proxy`, and the connections that are made by its rules.
#[derive(Clone)]
struct Proxied {
    proxy: Proxy,
    pool: Pool,
}

impl HttpClient {
    /// Makes a client. It blocks while it reads the root certificates, which `SSL_CERT_FILE` can replace.
    pub fn new(proxy: Option<Proxy>) -> Result<Self, rustls::Error> {
        let tls = tls_config()?;
        let direct = new_pool(&tls, None);
        let proxied = proxy.map(|proxy| Proxied { pool: new_pool(&tls, Some(proxy.clone())), proxy });
        Ok(Self { direct, proxied })
    }

    /// Returns a client for the vault's own nodes, which share a network and need no proxy.
    pub fn without_proxy(&self) -> Self {
        Self { direct: self.direct.clone(), proxied: None }
    }

    /// Sends a request, and returns as soon as the head of the reply has come.
    pub async fn stream(&self, mut request: Request<Body>) -> Result<Response<Incoming>, SendError> {
        let Some(Proxied { proxy, pool }) = &self.proxied else { return send(&self.direct, request).await };
        if !proxy.takes_whole(request.uri()) {
            return send(pool, request).await;
        }

        if let Some(authorization) = proxy.authorization(request.uri()) {
            request.headers_mut().insert(PROXY_AUTHORIZATION, authorization);
        }
        let response = send(pool, request).await?;
        if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            return Err(SendError::NotSent("the proxy wants a user and a password that it knows, in its URL".into()));
        }
        Ok(response)
    }

    /// Sends a request and reads its whole reply, all within `timeout`.
    pub async fn fetch(&self, request: Request<Bytes>, timeout: Duration) -> Result<Response<Bytes>, SendError> {
        let exchange = async { collect(self.stream(request.map(full)).await?).await };
        tokio::time::timeout(timeout, exchange).await.map_err(|_| SendError::TimedOut)?
    }

    /// Does as [`Self::fetch`] for a short reply. The rest of a long one is read only as fast as it is passed on, and
    /// each piece of it has `timeout` to come.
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
            Ok(Response::from_parts(head, continued(start.into(), rest, timeout)))
        };
        tokio::time::timeout(timeout, exchange).await.map_err(|_| SendError::TimedOut)?
    }
}

/// Reads the whole body of a reply, up to a bound.
pub async fn collect(response: Response<Incoming>) -> Result<Response<Bytes>, SendError> {
    let (head, body) = response.into_parts();
    match Limited::new(body, MAX_REPLY_BYTES).collect().await {
        Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
        Err(error) => Err(SendError::Lost(with_causes(&*error))),
    }
}

/// Makes a body of the bytes that have been read, and then of the rest as it comes.
fn continued(start: Bytes, rest: BodyDataStream<Incoming>, piece_timeout: Duration) -> Body {
    let rest = stream::try_unfold(rest, move |mut rest| async move {
        let piece = tokio::time::timeout(piece_timeout, rest.try_next()).await??;
        Ok::<_, BoxError>(piece.map(|piece| (piece, rest)))
    });
    let pieces = stream::iter([Ok(start)]).chain(rest);
    StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync()
}

async fn send(pool: &Pool, request: Request<Body>) -> Result<Response<Incoming>, SendError> {
    pool.request(request).await.map_err(|error| {
        let cause = error.source().map_or_else(|| error.to_string(), with_causes);
        if error.is_connect() { SendError::NotSent(cause) } else { SendError::Lost(cause) }
    })
}

fn tls_config() -> Result<ClientConfig, rustls::Error> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

fn new_pool(tls: &ClientConfig, proxy: Option<Proxy>) -> Pool {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp.set_keepalive(Some(TCP_KEEPALIVE));

    let https = HttpsConnectorBuilder::new().with_tls_config(tls.clone()).https_or_http().enable_http1();
    let connector = https.wrap_connector(Connector { tcp, proxy });
    Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT).build(connector)
}
