//! What HTTP/2 needs so that the limits of HTTP/1.1 hold for it too.
//!
//! A reader who stops there blocks no socket: it only stops granting window, and may go on using other streams of
//! the connection. So each reply is watched by itself.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::connection::{Activity, Unsent};
use super::reply::Response;
use crate::upstream::http_client::{Body, BoxError};

/// A reply goes out in pieces of at most this size, and each one that is taken counts as progress.
const PIECE_BYTES: usize = 256 << 10;

/// Since when a reply's last piece has waited for the reader, if it does.
type WaitingSince = Arc<Mutex<Option<Instant>>>;

tokio::task_local! {
    static WAITING_SINCE: WaitingSince;
}

/// Runs each stream as a task, and ends one whose reader has paused for too long. hyper then resets that stream.
#[derive(Clone)]
pub struct Executor {
    pub reader_patience: Duration,
}

impl<Stream: Future<Output = ()> + Send + 'static> hyper::rt::Executor<Stream> for Executor {
    fn execute(&self, stream: Stream) {
        let waiting_since = WaitingSince::default();
        let stream = WAITING_SINCE.scope(waiting_since.clone(), stream);
        let patience = self.reader_patience;
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = stream => {}
                () = stalled(&waiting_since, patience) => {}
            }
        });
    }
}

async fn stalled(waiting_since: &WaitingSince, patience: Duration) {
    loop {
        let now = Instant::now();
        let deadline = waiting_since.lock().unwrap_or(now) + patience;
        if deadline <= now {
            return;
        }
        tokio::time::sleep_until(deadline).await;
    }
}

/// Puts the reply under the eyes of its stream's task and of its connection.
pub fn watch(response: Response, activity: Arc<Activity>) -> Response {
    let waiting_since = WAITING_SINCE.try_with(Arc::clone).unwrap_or_default();
    response.map(|body| Watched { body, rest: Bytes::new(), waiting_since, activity }.boxed_unsync())
}

struct Watched {
    body: Body,
    /// What is left of a frame that was longer than a piece.
    rest: Bytes,
    waiting_since: WaitingSince,
    activity: Arc<Activity>,
}

/// Bytes that count as unsent for as long as the connection holds them, which may be after their task has ended.
struct Piece {
    bytes: Bytes,
    _unsent: Unsent,
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl hyper::body::Body for Watched {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        // hyper asks for more only once the reader has made room.
        *self.waiting_since.lock() = None;
        if self.rest.is_empty() {
            self.rest = match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) if frame.is_data() => frame.into_data().unwrap_or_default(),
                other => return Poll::Ready(other),
            };
        }
        let length = self.rest.len().min(PIECE_BYTES);
        let piece = Piece { bytes: self.rest.split_to(length), _unsent: self.activity.begin_sending() };
        *self.waiting_since.lock() = Some(Instant::now());
        Poll::Ready(Some(Ok(Frame::data(Bytes::from_owner(piece)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact();
        exact.map_or_else(SizeHint::new, |bytes| SizeHint::with_exact(bytes + self.rest.len() as u64))
    }
}
