//! Accepting connections, within the limit, and serving HTTP/1.1 or HTTP/2 on each.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Request;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::connection::{Activity, Busy, Connections, Socket};
use super::eager::eagerly;
use super::reply::Response;
use super::{App, router};
use crate::vault::Code;
use crate::wire::odata::error_body;

const READ_BUFFER_BYTES: usize = 256 << 10;
/// HTTP/2's default of 64 KiB would hold an upload to one window for each round trip.
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 8 << 20;
const MAX_STREAMS: u32 = 32;
const REFUSALS_AT_ONCE: usize = 256;

pub async fn accept(app: Arc<App>, listener: TcpListener, tls: Option<TlsAcceptor>, tasks: TaskTracker) {
    let (connections, refusals) =
        (Arc::new(Connections::new(app.node.metrics.connections.clone())), Arc::new(Semaphore::new(REFUSALS_AT_ONCE)));
    while let Some(accepted) = app.stopping.run_until_cancelled(listener.accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        _ = stream.set_nodelay(true);
        let (app, tls) = (app.clone(), tls.clone());
        match connections.admit(app.settings.limits.max_connections) {
            Some(activity) => drop(tasks.spawn(run(app, stream, tls, activity))),
            None => {
                let Ok(turn) = refusals.clone().try_acquire_owned() else { continue };
                tasks.spawn(async move {
                    _ = tokio::time::timeout(Duration::from_secs(2), refuse(stream, tls)).await;
                    drop(turn);
                });
            }
        }
    }
}

async fn refuse(stream: TcpStream, tls: Option<TlsAcceptor>) -> std::io::Result<()> {
    async fn say_busy(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<()> {
        let body =
            error_body(503, Code::Busy.name(), "the server has --max-connections open; try again", "vault").to_string();
        let head =
            "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nRetry-After: 1\r\nConnection: close";
        stream.write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes()).await?;
        stream.shutdown().await?;
        // Closing with the request unread would reset the connection, and lose the answer.
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await.map(drop)
    }
    match tls {
        Some(tls) => say_busy(super::tls::http1_only(&tls).accept(stream).await?).await,
        None => say_busy(stream).await,
    }
}

async fn run(app: Arc<App>, stream: TcpStream, tls: Option<TlsAcceptor>, activity: Arc<Activity>) {
    let socket = Socket::new(stream, activity.clone(), app.stopping.clone());
    let served = async {
        match tls {
            None => serve(&app, socket, &activity).await,
            Some(tls) => match app.stopping.run_until_cancelled(tls.accept(socket)).await {
                Some(Ok(stream)) => serve(&app, stream, &activity).await,
                Some(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
                None => {}
            },
        }
    };
    let limits = &app.settings.limits;
    tokio::select! {
        () = served => {}
        () = activity.overdue(limits.header_timeout, limits.body_timeout) => {}
    }
    activity.leave();
}

/// Boxed, or every connection would carry room for the largest handler.
fn answer(app: Arc<App>, busy: Busy, request: Request<Incoming>) -> BoxFuture<'static, Result<Response, Infallible>> {
    Box::pin(async move { Ok(busy.until_sent(router::handle(&app, request).await)) })
}

/// Boxed, so that the future of a plain connection has no room for a TLS one.
fn serve(
    app: &Arc<App>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    activity: &Arc<Activity>,
) -> BoxFuture<'static, ()> {
    let (shared, activity) = (app.clone(), activity.clone());
    let service = service_fn(move |request| answer(shared.clone(), activity.begin_request(), request));
    let header_bytes = usize::try_from(app.settings.limits.max_header_size).unwrap_or(usize::MAX);
    let mut builder = auto::Builder::new(TokioExecutor::new());
    // `Activity::overdue` times the headers, for both versions and the TLS handshake alike.
    builder.http1().header_read_timeout(None).max_buf_size(READ_BUFFER_BYTES.max(header_bytes.saturating_mul(2)));
    builder
        .http2()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(READ_BUFFER_BYTES as u32)
        .max_header_list_size(header_bytes.saturating_mul(2).try_into().unwrap_or(u32::MAX))
        .max_concurrent_streams(MAX_STREAMS);
    let mut connection = Box::pin(builder.serve_connection(TokioIo::new(stream), service).into_owned());
    let mut stopped = Box::pin(app.stopping.clone().cancelled_owned().fuse());
    Box::pin(eagerly(std::future::poll_fn(move |context| {
        if stopped.as_mut().poll(context).is_ready() {
            connection.as_mut().graceful_shutdown();
        }
        connection.as_mut().poll(context).map(drop)
    })))
}
