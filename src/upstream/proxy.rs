//! Reaching servers through a company's HTTP proxy: a tunnel for HTTPS, and whole URLs for plain HTTP.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::uri::Authority;
use http::{HeaderValue, Uri};
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tower_service::Service;
use url::Url;

use super::error::{BoxError, with_causes};

const TUNNEL_TIMEOUT: Duration = Duration::from_secs(15);

/// The `--proxy` setting, with the hosts that `NO_PROXY` exempts. Its debug form has no password.
#[derive(Debug, Clone)]
pub struct Proxy {
    matcher: Arc<Matcher>,
    port_exemptions: Arc<Vec<PortExemption>>,
    /// Whether `NO_PROXY` holds `*`. The matcher holds that against names alone, and not against addresses.
    exempts_all: bool,
    /// Whether this machine is called directly, whatever `NO_PROXY` says.
    exempts_loopback: bool,
    /// The proxy's URL, if it has no password and so may be written down.
    pub plain_url: Option<String>,
}

/// An entry of `NO_PROXY` such as `host:8080`. A matcher knows no ports, so each of these has one of its own.
#[derive(Debug)]
struct PortExemption {
    port: u16,
    matcher: Matcher,
}

impl Proxy {
    /// Takes the proxy's URL, and reads `NO_PROXY`, or else `no_proxy`, from the environment.
    pub fn new(url: &Url) -> Self {
        let plain_url = url.password().is_none().then(|| url.to_string());
        Self { plain_url, exempts_loopback: false, ..Self::by_scheme(Some(url), Some(url)) }
    }

    /// Takes a proxy for plain HTTP and one for HTTPS, as the usual variables give them. Those are set for all programs,
    /// so they never apply to this machine.
    pub fn by_scheme(for_http: Option<&Url>, for_https: Option<&Url>) -> Self {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let no_proxy = variable("NO_PROXY").or_else(|| variable("no_proxy")).unwrap_or_default();
        let hosts: Vec<_> =
            no_proxy.split([',', ';', ' ']).map(|host| host.strip_prefix("*.").unwrap_or(host)).collect();
        let matcher_exempting = |hosts: &str| {
            Matcher::builder()
                .http(for_http.map_or("", Url::as_str))
                .https(for_https.map_or("", Url::as_str))
                .no(hosts)
                .build()
        };

        let mut port_exemptions = Vec::new();
        for entry in &hosts {
            if let Ok(authority) = entry.parse::<Authority>()
                && let Some(port) = authority.port_u16()
            {
                let host = authority.host().trim_matches(['[', ']']);
                port_exemptions.push(PortExemption { port, matcher: matcher_exempting(host) });
            }
        }
        Self {
            matcher: Arc::new(matcher_exempting(&hosts.join(","))),
            port_exemptions: Arc::new(port_exemptions),
            exempts_all: hosts.contains(&"*"),
            exempts_loopback: true,
            plain_url: None,
        }
    }

    /// Tells whether a request to `url` is handed to the proxy whole, and not sent through a tunnel.
    pub(super) fn takes_whole(&self, url: &Uri) -> bool {
        url.scheme_str() == Some("http") && self.for_url(url).is_some()
    }

    /// Returns the Proxy-Authorization for a request to `url`, if the proxy's URL has a user.
    pub(super) fn authorization(&self, url: &Uri) -> Option<HeaderValue> {
        self.for_url(url)?.basic_auth().cloned()
    }

    /// Returns the proxy to use for a URL, or none if that is called directly.
    fn for_url(&self, url: &Uri) -> Option<Intercept> {
        let default_port = if url.scheme_str() == Some("https") { 443 } else { 80 };
        let port = url.port_u16().unwrap_or(default_port);
        let exempts = |exemption: &PortExemption| exemption.port == port && exemption.matcher.intercept(url).is_none();
        let is_exempt_loopback = self.exempts_loopback && url.host().is_some_and(names_this_machine);
        if self.exempts_all || is_exempt_loopback || self.port_exemptions.iter().any(exempts) {
            return None;
        }
        self.matcher.intercept(url)
    }
}

fn names_this_machine(host: &str) -> bool {
    let host = host.trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase();
    match host.parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback() || address.is_unspecified(),
        Err(_) => host == "localhost" || host.ends_with(".localhost"),
    }
}

/// Makes the TCP connection for a URL, directly or to the proxy.
#[derive(Clone)]
pub(super) struct Connector {
    pub tcp: HttpConnector,
    pub proxy: Option<Proxy>,
}

impl Service<Uri> for Connector {
    type Response = Stream;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Stream, BoxError>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.tcp.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        let mut tcp = self.tcp.clone();
        let proxy = self.proxy.as_ref().and_then(|proxy| proxy.for_url(&url));
        Box::pin(async move {
            let Some(proxy) = proxy else {
                return Ok(Stream { socket: tcp.call(url).await?, takes_whole_urls: false });
            };
            let stream = connect_through(&proxy, tcp, url).await;
            stream.map_err(|error| format!("through the proxy {}: {}", proxy.uri(), with_causes(&*error)).into())
        })
    }
}

async fn connect_through(proxy: &Intercept, mut tcp: HttpConnector, url: Uri) -> Result<Stream, BoxError> {
    if url.scheme_str() == Some("http") {
        let socket = tcp.call(proxy.uri().clone()).await?;
        return Ok(Stream { socket, takes_whole_urls: true });
    }
    let mut tunnel = Tunnel::new(proxy.uri().clone(), tcp);
    if let Some(authorization) = proxy.basic_auth() {
        tunnel = tunnel.with_auth(authorization.clone());
    }
    let socket = tokio::time::timeout(TUNNEL_TIMEOUT, tunnel.call(url)).await??;
    Ok(Stream { socket, takes_whole_urls: false })
}

/// A socket that can tell hyper that a proxy is at its other end.
pub(super) struct Stream {
    socket: TokioIo<TcpStream>,
    takes_whole_urls: bool,
}

impl Connection for Stream {
    fn connected(&self) -> Connected {
        self.socket.connected().proxy(self.takes_whole_urls)
    }
}

impl Read for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl Write for Stream {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
