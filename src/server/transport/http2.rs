//! Runs the streams of an HTTP/2 connection, and applies the timeout for slow readers to them.
//!
//! On HTTP/1.1, a client that stops reading blocks the socket, which is easy to see. On HTTP/2 it only stops granting
//! window, and may go on using other streams of the connection. So each reply is watched by itself.

use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::connection::{Connection, UnsentGuard};
use crate::server::reply::Response;
use crate::upstream::http_client::{Body, BoxError};

/// A reply goes out in pieces of at most this size, and each one that is taken counts as progress.
const PIECE_BYTES: usize = 256 << 10;

/// Since when a reply's last piece has waited for the reader, or `None` while it is not waiting.
type WaitingSince = Arc<Mutex<Option<Instant>>>;

tokio::task_local! {
    /// Connects a stream with the reply that is made inside it, because hyper passes nothing between the two.
    static WAITING_SINCE: WaitingSince;
}

/// The streams of one connection, which run in the connection's own task. As tasks of their own, they would be woken
/// on another thread for each frame.
pub struct Streams {
    executor: Executor,
    running: FuturesUnordered<BoxFuture<'static, ()>>,
}

impl Streams {
    /// Prepares for streams that are ended once their reader has paused for this long. hyper then resets them.
    pub fn new(reader_timeout: Duration) -> Self {
        Self { executor: Executor { reader_timeout, started: Arc::default() }, running: FuturesUnordered::new() }
    }

    /// Returns what hyper hands its new streams to.
    pub fn executor(&self) -> Executor {
        self.executor.clone()
    }

    /// Lets the streams work. It must follow each poll of the connection, in which new ones may have started.
    pub fn poll(&mut self, context: &mut Context<'_>) {
        self.running.extend(std::mem::take(&mut *self.executor.started.lock()));
        while !self.running.is_empty() && self.running.poll_next_unpin(context).is_ready() {}
    }
}

/// Adds streams to a connection's [`Streams`].
#[derive(Clone)]
pub struct Executor {
    reader_timeout: Duration,
    started: Arc<Mutex<Vec<BoxFuture<'static, ()>>>>,
}

impl<Stream: Future<Output = ()> + Send + 'static> hyper::rt::Executor<Stream> for Executor {
    fn execute(&self, stream: Stream) {
        let waiting_since = WaitingSince::default();
        // A panic ends only its own stream, as it would in a task.
        let stream = AssertUnwindSafe(WAITING_SINCE.scope(waiting_since.clone(), stream)).catch_unwind();
        let reader_timeout = self.reader_timeout;
        self.started.lock().push(Box::pin(async move {
            tokio::select! {
                biased;
                _ = stream => {}
                () = reader_stalled(&waiting_since, reader_timeout) => {}
            }
        }));
    }
}

/// Returns once a piece has waited for the reader for all of `timeout`.
async fn reader_stalled(waiting_since: &WaitingSince, timeout: Duration) {
    loop {
        let now = Instant::now();
        let deadline = waiting_since.lock().unwrap_or(now) + timeout;
        if deadline <= now {
            return;
        }
        tokio::time::sleep_until(deadline).await;
    }
}

/// Makes a reply tell its stream and its connection whenever it waits for the reader.
///
/// It must be called inside the stream's future, as the [`Executor`] has wrapped it.
pub fn watch_reader(response: Response, connection: Arc<Connection>) -> Response {
    let waiting_since = WAITING_SINCE.try_with(Arc::clone).unwrap_or_default();
    response.map(|body| WatchedBody { body, rest: Bytes::new(), waiting_since, connection }.boxed_unsync())
}

/// A reply's body, cut into pieces that each report how long they wait.
struct WatchedBody {
    body: Body,
    /// What is left of a frame that was longer than a piece.
    rest: Bytes,
    waiting_since: WaitingSince,
    connection: Arc<Connection>,
}

/// Bytes that count as unsent for as long as the connection holds them, which may be after their stream has ended.
struct Piece {
    bytes: Bytes,
    _unsent: UnsentGuard,
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl hyper::body::Body for WatchedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        // hyper asks for more only once the reader has made room.
        *self.waiting_since.lock() = None;

        if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) if frame.is_data() => self.rest = frame.into_data().unwrap_or_default(),
                other => return Poll::Ready(other),
            }
        }

        let piece_bytes = self.rest.len().min(PIECE_BYTES);
        let piece = Piece { bytes: self.rest.split_to(piece_bytes), _unsent: self.connection.begin_sending() };
        *self.waiting_since.lock() = Some(Instant::now());

        let frame = Frame::data(Bytes::from_owner(piece));
        Poll::Ready(Some(Ok(frame)))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.size_hint().exact() {
            Some(bytes) => SizeHint::with_exact(bytes + self.rest.len() as u64),
            None => SizeHint::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use hyper::rt::Executor;

    use super::*;

    #[tokio::test]
    async fn a_panic_in_one_stream_leaves_the_others_running() {
        let mut streams = Streams::new(Duration::from_secs(60));
        let (sender, mut receiver) = tokio::sync::oneshot::channel();
        streams.executor().execute(async { panic!("a fault in a handler") });
        streams.executor().execute(async { _ = sender.send(()) });

        streams.poll(&mut Context::from_waker(std::task::Waker::noop()));
        assert_eq!(receiver.try_recv(), Ok(()));
    }
}
