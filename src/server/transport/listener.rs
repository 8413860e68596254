//! Accepts connections, within the limit, and serves HTTP/1.1 or HTTP/2 on each.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Version};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::connection::{Connection, ConnectionTable, Timeouts};
use super::descriptors::Budget;
use super::gather::{Gathering, MAX_GATHERED_BYTES};
use super::http2;
use super::repoll::repoll_when_self_woken;
use super::socket::Socket;
use crate::server::app::App;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::router;
use crate::vault::Code;

const READ_BUFFER_BYTES: usize = 256 << 10;
/// The window of one HTTP/2 stream. The default of 64 KiB would hold an upload to that much for each round trip.
const LARGE_STREAM_WINDOW_BYTES: u32 = 4 << 20;
const LARGE_CONNECTION_WINDOW_BYTES: u32 = 8 << 20;
/// How many connections get the large windows, which are memory that a client may fill. The window of any further
/// connection is as large as a read buffer of HTTP/1.1.
const MAX_LARGE_WINDOWS: usize = 16;
const MAX_STREAMS: u32 = 32;
/// How long a connection that is being refused may take to ask and to hear the answer.
const REFUSAL_TIME: Duration = Duration::from_secs(2);
/// The pause after a failed accept, which keeps a lasting failure from taking a whole core.
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);

/// A plain or an encrypted stream. Both are served as this one type, so that hyper's server is compiled only once.
trait ByteStream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<Stream: AsyncRead + AsyncWrite + Unpin + Send> ByteStream for Stream {}

/// The other end of one accepted connection, and what it has been granted.
struct Peer {
    address: IpAddr,
    connection: Arc<Connection>,
    /// False when the server is full, and every request is only told so.
    is_admitted: bool,
    /// The right to large HTTP/2 windows, and to a buffer that gathers frames. It is given back as soon as the
    /// connection turns out to speak HTTP/1.1.
    large_window: Mutex<Option<OwnedSemaphorePermit>>,
}

/// Decides for each new connection whether it is served, told that the server is full, or closed at once.
struct Admission {
    served: Arc<ConnectionTable>,
    refused: Arc<ConnectionTable>,
    large_windows: Arc<Semaphore>,
}

impl Admission {
    fn new(budget: Budget, served_count: Gauge) -> Self {
        Self {
            served: Arc::new(ConnectionTable::new(budget.connections, served_count)),
            refused: Arc::new(ConnectionTable::new(budget.refusals, Gauge::default())),
            large_windows: Arc::new(Semaphore::new(MAX_LARGE_WINDOWS)),
        }
    }

    /// Returns `None` when there is not even room to send a refusal.
    fn admit(&self, address: IpAddr) -> Option<Peer> {
        if let Some(connection) = self.served.admit() {
            let large_window = self.large_windows.clone().try_acquire_owned().ok();
            return Some(Peer { address, connection, is_admitted: true, large_window: Mutex::new(large_window) });
        }
        let connection = self.refused.admit()?;
        Some(Peer { address, connection, is_admitted: false, large_window: Mutex::new(None) })
    }
}

/// Accepts connections until the server stops, and runs each as one of `tasks`.
pub async fn accept(
    app: Arc<App>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    budget: Budget,
    tasks: TaskTracker,
) {
    let admission = Admission::new(budget, app.node.metrics.connections.clone());

    while let Some(accepted) = app.stopping.run_until_cancelled(listener.accept()).await {
        let (stream, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY_PAUSE).await;
                continue;
            }
        };
        _ = stream.set_nodelay(true);

        if let Some(peer) = admission.admit(address.ip().to_canonical()) {
            tasks.spawn(run_connection(app.clone(), stream, tls.clone(), Arc::new(peer)));
        }
    }
}

fn timeouts(app: &App) -> Timeouts {
    let limits = &app.settings.limits;
    Timeouts::new(limits.header_timeout, limits.body_timeout)
}

/// Serves one connection until it is closed, times out or is evicted.
async fn run_connection(app: Arc<App>, stream: TcpStream, tls: Option<TlsAcceptor>, peer: Arc<Peer>) {
    let socket = Socket::new(stream, peer.connection.clone(), app.stopping.clone());
    let served = async {
        if let Some(stream) = handshake(&app, socket, tls, &peer).await {
            serve_http(&app, stream, &peer).await;
        }
    };

    tokio::select! {
        () = served => {}
        () = peer.connection.expired(timeouts(&app)) => {}
        () = tokio::time::sleep(REFUSAL_TIME), if !peer.is_admitted => {}
    }
    peer.connection.leave_table();
}

/// Sets up TLS if the server uses it. Returns `None` if that fails, or if the server stops meanwhile.
async fn handshake(app: &App, socket: Socket, tls: Option<TlsAcceptor>, peer: &Peer) -> Option<Box<dyn ByteStream>> {
    let Some(tls) = tls else {
        return Some(Box::new(socket));
    };
    let may_gather = peer.large_window.lock().is_some();
    match app.stopping.run_until_cancelled(tls.accept(socket.reading_ahead())).await? {
        Ok(mut encrypted) if may_gather && encrypted.get_ref().1.alpn_protocol() == Some(b"h2") => {
            // rustls would otherwise cut what has been gathered into several system calls.
            encrypted.get_mut().1.set_buffer_limit(Some(MAX_GATHERED_BYTES));
            Some(Box::new(Gathering::new(encrypted)))
        }
        Ok(encrypted) => Some(Box::new(encrypted)),
        Err(error) => {
            tracing::debug!(%error, "a TLS handshake failed");
            None
        }
    }
}

/// Lets hyper serve the stream's requests. When the server stops, those under way may still finish.
fn serve_http(app: &Arc<App>, stream: Box<dyn ByteStream>, peer: &Arc<Peer>) -> impl Future<Output = ()> + use<> {
    let service = {
        let app = app.clone();
        let peer = peer.clone();
        service_fn(move |request| serve_request(app.clone(), &peer, request))
    };
    let mut streams = http2::Streams::new(timeouts(app).reader);
    let builder = http_builder(app, peer, streams.executor());
    let mut http = Box::pin(builder.serve_connection(TokioIo::new(stream), service).into_owned());
    let mut stopped = Box::pin(app.stopping.clone().cancelled_owned().fuse());

    repoll_when_self_woken(std::future::poll_fn(move |context| {
        if stopped.as_mut().poll(context).is_ready() {
            http.as_mut().graceful_shutdown();
        }
        let polled = http.as_mut().poll(context).map(drop);
        streams.poll(context);
        polled
    }))
}

/// Sets hyper's buffers, windows and limits for one connection.
fn http_builder(app: &App, peer: &Peer, executor: http2::Executor) -> auto::Builder<http2::Executor> {
    // The buffer is larger than the limit on headers, so that most headers that are too long reach the router, whose
    // refusal names the limit.
    let max_header_bytes = usize::try_from(app.settings.limits.max_header_size).unwrap_or(usize::MAX);
    let buffer_bytes = READ_BUFFER_BYTES.max(max_header_bytes.saturating_mul(2));

    let has_large_window = peer.large_window.lock().is_some();
    let window_bytes = if has_large_window { LARGE_CONNECTION_WINDOW_BYTES } else { READ_BUFFER_BYTES as u32 };

    let mut builder = auto::Builder::new(executor);
    // `Connection::expired` times the headers, for both versions and the TLS handshake alike.
    builder.http1().header_read_timeout(None).max_buf_size(buffer_bytes);
    builder
        .http2()
        .initial_stream_window_size(LARGE_STREAM_WINDOW_BYTES.min(window_bytes / 2))
        .initial_connection_window_size(window_bytes)
        .max_frame_size(READ_BUFFER_BYTES as u32)
        .max_header_list_size(buffer_bytes.try_into().unwrap_or(u32::MAX))
        .max_concurrent_streams(MAX_STREAMS);
    builder
}

/// Passes a request to the router if there is a place for it, and refuses it if not.
///
/// The future is boxed, or every connection would carry room for the largest handler.
fn serve_request(
    app: Arc<App>,
    peer: &Peer,
    request: Request<Incoming>,
) -> BoxFuture<'static, Result<Response, Infallible>> {
    let version = request.version();
    if version != Version::HTTP_2 {
        *peer.large_window.lock() = None;
    }

    let under_way = match peer.connection.begin_request(version) {
        Some(guard) if peer.is_admitted => Some(guard),
        _ => None,
    };
    let address = peer.address;
    let connection = peer.connection.clone();

    Box::pin(async move {
        let Some(under_way) = under_way else {
            return Ok(server_is_full(version));
        };
        let response = router::handle(&app, address, request).await;
        let response = under_way.hold_until_sent(response);
        if version == Version::HTTP_2 {
            return Ok(http2::watch_reader(response, connection));
        }
        Ok(response)
    })
}

fn server_is_full(version: Version) -> Response {
    let error = Code::Busy.because("the server has --max-connections open; try again");
    let response = reply::odata_error(&error).with("retry-after", "1");
    if version == Version::HTTP_2 { response } else { response.with("connection", "close") }
}
