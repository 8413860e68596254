//! Accepting connections, within the limit, and serving HTTP/1.1 or HTTP/2 on each.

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
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::connection::{Activity, Connections, READER_PATIENCE, Socket};
use super::descriptors::Budget;
use super::eager::eagerly;
use super::reply::{Response, WithHeader};
use super::{App, http2, reply, router};
use crate::vault::Code;

const READ_BUFFER_BYTES: usize = 256 << 10;
/// HTTP/2's default of 64 KiB would hold an upload to one window for each round trip.
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 8 << 20;
/// A window is memory that a client may fill. Past this many, one is as large as a read buffer of HTTP/1.1.
const LARGE_WINDOWS: usize = 16;
const MAX_STREAMS: u32 = 32;
/// How long a connection that is being refused may take to ask and to hear the answer.
const REFUSAL_TIME: Duration = Duration::from_secs(2);

/// One accepted connection.
struct Peer {
    address: IpAddr,
    activity: Arc<Activity>,
    /// False when the server is full, and every request is only told so.
    is_admitted: bool,
    /// Given back as soon as the connection turns out to speak HTTP/1.1.
    large_window: Mutex<Option<OwnedSemaphorePermit>>,
}

pub async fn accept(
    app: Arc<App>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    budget: Budget,
    tasks: TaskTracker,
) {
    let admitted = Arc::new(Connections::new(budget.connections, app.node.metrics.connections.clone()));
    let refused = Arc::new(Connections::new(budget.refusals, Default::default()));
    let large_windows = Arc::new(Semaphore::new(LARGE_WINDOWS));
    while let Some(accepted) = app.stopping.run_until_cancelled(listener.accept()).await {
        let (stream, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        _ = stream.set_nodelay(true);
        let place = admitted.admit();
        let is_admitted = place.is_some();
        let Some(activity) = place.or_else(|| refused.admit()) else { continue };
        let large_window = large_windows.clone().try_acquire_owned().ok().filter(|_| is_admitted);
        let peer =
            Peer { address: address.ip().to_canonical(), activity, is_admitted, large_window: large_window.into() };
        tasks.spawn(run(app.clone(), stream, tls.clone(), Arc::new(peer)));
    }
}

async fn run(app: Arc<App>, stream: TcpStream, tls: Option<TlsAcceptor>, peer: Arc<Peer>) {
    let socket = Socket::new(stream, peer.activity.clone(), app.stopping.clone());
    let served = async {
        match tls {
            None => serve(&app, socket, &peer).await,
            Some(tls) => match app.stopping.run_until_cancelled(tls.accept(socket)).await {
                Some(Ok(stream)) => serve(&app, stream, &peer).await,
                Some(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
                None => {}
            },
        }
    };
    let limits = &app.settings.limits;
    tokio::select! {
        () = served => {}
        () = peer.activity.overdue(limits.header_timeout, limits.body_timeout) => {}
        () = tokio::time::sleep(REFUSAL_TIME), if !peer.is_admitted => {}
    }
    peer.activity.leave();
}

fn refusal(is_http2: bool) -> Response {
    let error = Code::Busy.because("the server has --max-connections open; try again");
    let response = reply::odata_error(&error).with("retry-after", "1");
    if is_http2 { response } else { response.with("connection", "close") }
}

/// Boxed, or every connection would carry room for the largest handler.
fn answer(app: Arc<App>, peer: &Peer, request: Request<Incoming>) -> BoxFuture<'static, Result<Response, Infallible>> {
    let is_http2 = request.version() == Version::HTTP_2;
    if !is_http2 {
        peer.large_window.lock().take();
    }
    let busy = peer.activity.begin_request(is_http2).filter(|_| peer.is_admitted);
    let (address, activity) = (peer.address, peer.activity.clone());
    Box::pin(async move {
        let Some(busy) = busy else { return Ok(refusal(is_http2)) };
        let response = busy.until_sent(router::handle(&app, address, request).await);
        Ok(if is_http2 { http2::watch(response, activity) } else { response })
    })
}

/// Boxed, so that the future of a plain connection has no room for a TLS one.
fn serve(
    app: &Arc<App>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: &Arc<Peer>,
) -> BoxFuture<'static, ()> {
    let limits = &app.settings.limits;
    // More than the limit, so that the router can refuse most headers that are too long by its name.
    let header_bytes = usize::try_from(limits.max_header_size).unwrap_or(usize::MAX);
    let buffer_bytes = READ_BUFFER_BYTES.max(header_bytes.saturating_mul(2));
    let window_bytes =
        if peer.large_window.lock().is_some() { CONNECTION_WINDOW_BYTES } else { READ_BUFFER_BYTES as u32 };
    let mut builder = auto::Builder::new(http2::Executor { reader_patience: READER_PATIENCE * limits.body_timeout });
    // `Activity::overdue` times the headers, for both versions and the TLS handshake alike.
    builder.http1().header_read_timeout(None).max_buf_size(buffer_bytes);
    builder
        .http2()
        .initial_stream_window_size(STREAM_WINDOW_BYTES.min(window_bytes / 2))
        .initial_connection_window_size(window_bytes)
        .max_frame_size(READ_BUFFER_BYTES as u32)
        .max_header_list_size(buffer_bytes.try_into().unwrap_or(u32::MAX))
        .max_concurrent_streams(MAX_STREAMS);
    let (shared, peer) = (app.clone(), peer.clone());
    let service = service_fn(move |request| answer(shared.clone(), &peer, request));
    let mut connection = Box::pin(builder.serve_connection(TokioIo::new(stream), service).into_owned());
    let mut stopped = Box::pin(app.stopping.clone().cancelled_owned().fuse());
    Box::pin(eagerly(std::future::poll_fn(move |context| {
        if stopped.as_mut().poll(context).is_ready() {
            connection.as_mut().graceful_shutdown();
        }
        connection.as_mut().poll(context).map(drop)
    })))
}
