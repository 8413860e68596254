//! What each connection is doing, so that idle and slow ones time out, and make way when the server is full.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http_body_util::BodyExt;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};
use tokio_util::sync::CancellationToken;

use super::reply::Response;

/// Less than this is no progress, so a trickle of bytes holds nothing open.
const PROGRESS_BYTES: usize = 16 << 10;
/// Without progress for this long, a connection may lose its place to a new one.
const IDLE_GRACE: Duration = Duration::from_secs(1);
const BUSY_GRACE: Duration = Duration::from_secs(5);
/// A reader may pause for this many body timeouts.
pub const READER_PATIENCE: u32 = 10;
/// Shared by all connections' read buffers. hyper grows a buffer only when a read fills it.
const READ_BUDGET_BYTES: usize = 16 << 20;
const MIN_READ_BYTES: usize = 15 << 10;
const LINGER: Duration = Duration::from_secs(30);
const LINGER_SILENCE: Duration = Duration::from_secs(2);

pub struct Connections {
    open: Mutex<Open>,
    /// A connection takes one place, and each further request that runs on it at the same time takes another.
    places: usize,
    further_requests: AtomicUsize,
    count: Gauge,
}

#[derive(Default)]
struct Open {
    by_id: HashMap<u64, Arc<Activity>>,
    last_id: u64,
}

struct State {
    progressed: Instant,
    /// When it last earned all the places that it holds. Requests that come and go beside stalled ones do not.
    useful: Instant,
    bytes_since: usize,
    requests: usize,
    is_write_blocked: bool,
    /// The pieces of HTTP/2 replies that wait for the reader's window.
    unsent_pieces: usize,
}

impl State {
    fn waits_for_reader(&self) -> bool {
        self.is_write_blocked || self.unsent_pieces > 0
    }
}

pub struct Activity {
    id: u64,
    all: Arc<Connections>,
    state: Mutex<State>,
    evicted: CancellationToken,
}

impl Connections {
    pub fn new(places: usize, count: Gauge) -> Self {
        Self { open: Mutex::default(), places, further_requests: AtomicUsize::new(0), count }
    }

    /// At the limit, the connection that has been useless for longest makes way. False if all are of use.
    fn find_place(&self, open: &mut Open, for_id: Option<u64>) -> bool {
        if open.by_id.len() + self.further_requests.load(Ordering::Relaxed) < self.places {
            return true;
        }
        let now = Instant::now();
        let rank = |activity: &Arc<Activity>| {
            let state = activity.state.lock();
            let is_busy = state.requests > 0 || state.waits_for_reader();
            let grace = if is_busy { BUSY_GRACE } else { IDLE_GRACE };
            let is_useless = now >= state.useful + grace && Some(activity.id) != for_id;
            is_useless.then_some((is_busy, state.useful, activity.id))
        };
        let useless = open.by_id.values().filter_map(rank).min();
        let Some(activity) = useless.and_then(|(.., id)| open.by_id.remove(&id)) else { return false };
        activity.evicted.cancel();
        true
    }

    /// None when there is no place for another connection.
    pub fn admit(self: &Arc<Self>) -> Option<Arc<Activity>> {
        let mut open = self.open.lock();
        if !self.find_place(&mut open, None) {
            return None;
        }
        open.last_id += 1;
        let now = Instant::now();
        let state = State {
            progressed: now,
            useful: now,
            bytes_since: 0,
            requests: 0,
            is_write_blocked: false,
            unsent_pieces: 0,
        };
        let evicted = CancellationToken::new();
        let activity = Arc::new(Activity { id: open.last_id, all: self.clone(), state: Mutex::new(state), evicted });
        open.by_id.insert(activity.id, activity.clone());
        self.count.set(open.by_id.len() as i64);
        Some(activity)
    }
}

/// A piece of a reply that has not gone out yet.
pub struct Unsent(Arc<Activity>);

impl Drop for Unsent {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.unsent_pieces -= 1;
        state.progressed = Instant::now();
    }
}

/// A request that is under way.
pub struct Busy(Arc<Activity>);

impl Busy {
    /// A request counts as under way until its reply's body has gone.
    pub fn until_sent(self, response: Response) -> Response {
        let hold = move |error| {
            let _busy = &self;
            error
        };
        response.map(|body| body.map_err(hold).boxed_unsync())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.requests -= 1;
        state.progressed = Instant::now();
        if state.requests > 0 {
            self.0.all.further_requests.fetch_sub(1, Ordering::Relaxed);
        } else {
            state.useful = state.progressed;
        }
    }
}

impl Activity {
    /// None when the request would need a place of its own, and there is none.
    pub fn begin_request(self: &Arc<Self>, shares_connection: bool) -> Option<Busy> {
        let needs_place = shares_connection && self.state.lock().requests > 0;
        if needs_place && !self.all.find_place(&mut self.all.open.lock(), Some(self.id)) {
            return None;
        }
        let mut state = self.state.lock();
        state.progressed = Instant::now();
        if state.requests > 0 {
            self.all.further_requests.fetch_add(1, Ordering::Relaxed);
        } else {
            state.useful = state.progressed;
        }
        state.requests += 1;
        Some(Busy(self.clone()))
    }

    pub fn begin_sending(self: &Arc<Self>) -> Unsent {
        let mut state = self.state.lock();
        state.unsent_pieces += 1;
        state.progressed = Instant::now();
        Unsent(self.clone())
    }

    pub fn leave(&self) {
        let mut open = self.all.open.lock();
        open.by_id.remove(&self.id);
        self.all.count.set(open.by_id.len() as i64);
    }

    fn moved(&self, bytes: usize) {
        let mut state = self.state.lock();
        state.bytes_since += bytes;
        if state.bytes_since >= PROGRESS_BYTES * state.requests.max(1) {
            state.bytes_since = 0;
            state.progressed = Instant::now();
            state.useful = state.progressed;
        }
    }

    fn wrote(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.state.lock().is_write_blocked = written.is_pending();
        written.map_ok(|bytes| {
            self.moved(bytes);
            bytes
        })
    }

    /// Returns when the connection should be closed. A request's body has its own timeout.
    pub async fn overdue(&self, header_timeout: Duration, body_timeout: Duration) {
        let watch = async {
            loop {
                let deadline = match &*self.state.lock() {
                    state if state.waits_for_reader() => state.progressed + READER_PATIENCE * body_timeout,
                    State { requests: 0, progressed, .. } => *progressed + header_timeout,
                    _ => Instant::now() + header_timeout,
                };
                if deadline <= Instant::now() {
                    return;
                }
                tokio::time::sleep_until(
                    deadline.min(Instant::now() + header_timeout.min(READER_PATIENCE * body_timeout)),
                )
                .await;
            }
        };
        self.evicted.run_until_cancelled(watch).await;
    }
}

pub struct Socket {
    stream: TcpStream,
    activity: Arc<Activity>,
    stopping: CancellationToken,
    /// While closing: the wait for more bytes, and when waiting ends for good.
    lingering: Option<(Pin<Box<Sleep>>, Instant)>,
}

impl Socket {
    pub fn new(stream: TcpStream, activity: Arc<Activity>, stopping: CancellationToken) -> Self {
        Self { stream, activity, stopping, lingering: None }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let share = (READ_BUDGET_BYTES / self.activity.all.count.get().max(1) as usize).max(MIN_READ_BYTES);
        let before = buffer.filled().len();
        if share >= buffer.remaining() {
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        } else {
            let mut part = ReadBuf::new(buffer.initialize_unfilled_to(share));
            ready!(Pin::new(&mut self.stream).poll_read(context, &mut part))?;
            let read = part.filled().len();
            buffer.advance(read);
        }
        self.activity.moved(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.activity.wrote(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.activity.wrote(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// Closing with bytes unread resets the connection, and a client that is still sending would never see
    /// its refusal. So this reads on, and discards, until the client closes or falls silent.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.lingering.is_none() {
            ready!(Pin::new(&mut this.stream).poll_shutdown(context))?;
        }
        let (silence, end) = this
            .lingering
            .get_or_insert_with(|| (Box::pin(tokio::time::sleep(LINGER_SILENCE)), Instant::now() + LINGER));
        let mut discarded = [const { std::mem::MaybeUninit::uninit() }; 32 << 10];
        while !this.stopping.is_cancelled() && Instant::now() < *end {
            let mut buffer = ReadBuf::uninit(&mut discarded);
            match Pin::new(&mut this.stream).poll_read(context, &mut buffer) {
                Poll::Ready(Ok(())) if !buffer.filled().is_empty() => {
                    silence.as_mut().reset(Instant::now() + LINGER_SILENCE)
                }
                Poll::Ready(_) => break,
                Poll::Pending => return silence.as_mut().poll(context).map(Ok),
            }
        }
        Poll::Ready(Ok(()))
    }
}
