//! What each connection is doing, so that idle and slow ones time out, and make way when the server is full.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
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
const READER_PATIENCE: u32 = 10;
/// Shared by all connections' read buffers. hyper grows a buffer only when a read fills it.
const READ_BUDGET_BYTES: usize = 16 << 20;
const MIN_READ_BYTES: usize = 15 << 10;
const LINGER: Duration = Duration::from_secs(30);
const LINGER_SILENCE: Duration = Duration::from_secs(2);

pub struct Connections {
    open: Mutex<(HashMap<u64, Arc<Activity>>, u64)>,
    count: Gauge,
}

struct State {
    progressed: Instant,
    bytes_since: usize,
    requests: usize,
    is_write_blocked: bool,
}

pub struct Activity {
    id: u64,
    all: Arc<Connections>,
    state: Mutex<State>,
    evicted: CancellationToken,
}

impl Connections {
    pub fn new(count: Gauge) -> Self {
        Self { open: Mutex::default(), count }
    }

    /// At the limit, the connection that has been useless for longest makes way. None if all are of use.
    pub fn admit(self: &Arc<Self>, limit: usize) -> Option<Arc<Activity>> {
        let (open, last_id) = &mut *self.open.lock();
        let now = Instant::now();
        if open.len() >= limit {
            let rank = |activity: &Arc<Activity>| {
                let state = activity.state.lock();
                let is_busy = state.requests > 0 || state.is_write_blocked;
                (now >= state.progressed + if is_busy { BUSY_GRACE } else { IDLE_GRACE }).then_some((
                    is_busy,
                    state.progressed,
                    activity.id,
                ))
            };
            let (.., id) = open.values().filter_map(rank).min()?;
            open.remove(&id)?.evicted.cancel();
        }
        *last_id += 1;
        let state = Mutex::new(State { progressed: now, bytes_since: 0, requests: 0, is_write_blocked: false });
        let activity = Arc::new(Activity { id: *last_id, all: self.clone(), state, evicted: CancellationToken::new() });
        open.insert(activity.id, activity.clone());
        self.count.set(open.len() as i64);
        Some(activity)
    }
}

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
        (state.requests, state.progressed) = (state.requests - 1, Instant::now());
    }
}

impl Activity {
    pub fn begin_request(self: &Arc<Self>) -> Busy {
        let mut state = self.state.lock();
        (state.requests, state.progressed) = (state.requests + 1, Instant::now());
        Busy(self.clone())
    }

    pub fn leave(&self) {
        let (open, _) = &mut *self.all.open.lock();
        open.remove(&self.id);
        self.all.count.set(open.len() as i64);
    }

    fn moved(&self, bytes: usize) {
        let mut state = self.state.lock();
        state.bytes_since += bytes;
        if state.bytes_since >= PROGRESS_BYTES {
            (state.bytes_since, state.progressed) = (0, Instant::now());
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
                    State { is_write_blocked: true, progressed, .. } => *progressed + READER_PATIENCE * body_timeout,
                    State { requests: 0, progressed, .. } => *progressed + header_timeout,
                    _ => Instant::now() + header_timeout,
                };
                if deadline <= Instant::now() {
                    return;
                }
                tokio::time::sleep_until(deadline.min(Instant::now() + header_timeout)).await;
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
