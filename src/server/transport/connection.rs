//! Keeps track of what each connection is doing, so that idle and slow ones time out, and make way when the server
//! is full.
//!
//! A full server does not simply refuse the next connection, because a few clients that hold connections open and do
//! nothing could then shut out everyone else. It evicts the connection that has been of no use for longest.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use http::Version;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::server::reply::Response;

/// A request has to move this many bytes to count as making progress, so that a trickle holds nothing open.
const PROGRESS_BYTES: usize = 16 << 10;
/// An idle connection may be evicted once it has been of no use for this long.
const IDLE_GRACE: Duration = Duration::from_secs(1);
/// The same for a connection that has a request or a reply under way.
const BUSY_GRACE: Duration = Duration::from_secs(5);
/// A client may stop reading a reply for this many body timeouts.
const BODY_TIMEOUTS_FOR_A_READER: u32 = 10;

/// How long a connection may go without progress before it is closed. A request's body has a timeout of its own.
#[derive(Clone, Copy)]
pub struct Timeouts {
    /// For the head of the next request, and for the TLS handshake before the first.
    pub header: Duration,
    /// For a client that has stopped reading a reply.
    pub reader: Duration,
}

impl Timeouts {
    /// Derives the timeouts from `--header-timeout` and `--body-timeout`.
    pub fn new(header_timeout: Duration, body_timeout: Duration) -> Self {
        Self { header: header_timeout, reader: BODY_TIMEOUTS_FOR_A_READER * body_timeout }
    }
}

/// The open connections, which share a fixed number of places.
///
/// A connection takes one place, and each further request that runs on it at the same time takes another.
pub struct ConnectionTable {
    open: Mutex<OpenConnections>,
    places: usize,
    /// The requests that run beside the first one of their connection.
    further_requests: AtomicUsize,
    /// The number of open connections, which can be read without the lock.
    count: Gauge,
}

#[derive(Default)]
struct OpenConnections {
    by_id: HashMap<u64, Arc<Connection>>,
    last_id: u64,
}

/// The order in which connections are evicted, least first: idle ones before busy ones, then by age of last use.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct EvictionRank {
    is_busy: bool,
    last_useful: Instant,
    id: u64,
}

impl ConnectionTable {
    /// Makes an empty table that keeps the gauge `count` up to date.
    pub fn new(places: usize, count: Gauge) -> Self {
        Self { open: Mutex::default(), places, further_requests: AtomicUsize::new(0), count }
    }

    /// Enters a new connection, or returns `None` when every place is in use.
    pub fn admit(self: &Arc<Self>) -> Option<Arc<Connection>> {
        let mut open = self.open.lock();
        if !self.make_room(&mut open, None) {
            return None;
        }

        open.last_id += 1;
        let connection = Arc::new(Connection {
            id: open.last_id,
            table: self.clone(),
            activity: Mutex::new(Activity::new()),
            evicted: CancellationToken::new(),
        });
        open.by_id.insert(connection.id, connection.clone());
        self.count.set(open.by_id.len() as i64);
        Some(connection)
    }

    /// Returns whether there is a free place, after evicting a connection other than `spared_id` if necessary.
    fn make_room(&self, open: &mut OpenConnections, spared_id: Option<u64>) -> bool {
        let used_places = open.by_id.len() + self.further_requests.load(Ordering::Relaxed);
        if used_places < self.places {
            return true;
        }

        let now = Instant::now();
        let candidates = open.by_id.values().filter(|connection| Some(connection.id) != spared_id);
        let Some(least_useful) = candidates.filter_map(|connection| connection.eviction_rank(now)).min() else {
            return false;
        };
        if let Some(connection) = open.by_id.remove(&least_useful.id) {
            connection.evicted.cancel();
        }
        true
    }
}

/// What a connection is doing, and when it last got anywhere.
struct Activity {
    /// When anything last happened on the connection. The timeouts count from here.
    last_progress: Instant,
    /// When the connection last earned all the places that it holds. Eviction counts from here. Requests that come and
    /// go beside stalled ones do not earn them.
    last_useful: Instant,
    /// The bytes that have moved and are too few to count as progress yet.
    uncounted_bytes: usize,
    requests: usize,
    is_write_blocked: bool,
    /// The pieces of HTTP/2 replies that wait for the reader's window.
    unsent_pieces: usize,
}

impl Activity {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            last_progress: now,
            last_useful: now,
            uncounted_bytes: 0,
            requests: 0,
            is_write_blocked: false,
            unsent_pieces: 0,
        }
    }

    fn waits_for_reader(&self) -> bool {
        self.is_write_blocked || self.unsent_pieces > 0
    }

    /// When the connection times out if nothing more happens.
    fn deadline(&self, timeouts: Timeouts) -> Instant {
        if self.waits_for_reader() {
            self.last_progress + timeouts.reader
        } else if self.requests == 0 {
            self.last_progress + timeouts.header
        } else {
            // A handler is at work, which is no fault of the client's.
            Instant::now() + timeouts.header
        }
    }
}

/// One connection's entry in a [`ConnectionTable`]. Its socket and its requests report their progress here.
pub struct Connection {
    id: u64,
    table: Arc<ConnectionTable>,
    activity: Mutex<Activity>,
    evicted: CancellationToken,
}

impl Connection {
    /// Counts a request as under way, or returns `None` when it would need a place of its own and there is none.
    pub fn begin_request(self: &Arc<Self>, version: Version) -> Option<RequestGuard> {
        let needs_place = version == Version::HTTP_2 && self.activity.lock().requests > 0;
        if needs_place {
            let mut open = self.table.open.lock();
            if !self.table.make_room(&mut open, Some(self.id)) {
                // Otherwise the bytes of a stream of refusals would add up to progress.
                self.activity.lock().uncounted_bytes = 0;
                return None;
            }
        }

        let mut activity = self.activity.lock();
        activity.last_progress = Instant::now();
        if activity.requests > 0 {
            self.table.further_requests.fetch_add(1, Ordering::Relaxed);
        } else {
            activity.last_useful = activity.last_progress;
        }
        activity.requests += 1;
        Some(RequestGuard(self.clone()))
    }

    /// Counts a piece of an HTTP/2 reply as waiting for the reader.
    pub fn begin_sending(self: &Arc<Self>) -> UnsentGuard {
        let mut activity = self.activity.lock();
        activity.unsent_pieces += 1;
        activity.last_progress = Instant::now();
        UnsentGuard(self.clone())
    }

    /// Notes that bytes were read from the socket or written to it.
    pub fn record_bytes(&self, bytes: usize) {
        let mut activity = self.activity.lock();
        activity.uncounted_bytes += bytes;
        if activity.uncounted_bytes >= PROGRESS_BYTES * activity.requests.max(1) {
            activity.uncounted_bytes = 0;
            activity.last_progress = Instant::now();
            activity.last_useful = activity.last_progress;
        }
    }

    /// Notes whether the socket has refused the last write because the client is not reading.
    pub fn set_write_blocked(&self, is_blocked: bool) {
        self.activity.lock().is_write_blocked = is_blocked;
    }

    /// Returns the number of connections in this one's table, and at least 1.
    pub fn connections_in_table(&self) -> usize {
        self.table.count.get().max(1) as usize
    }

    /// Returns when the connection should be closed, because it has timed out or has been evicted.
    pub async fn expired(&self, timeouts: Timeouts) {
        // The deadline can move closer during a sleep, but never to less than the shorter timeout from now.
        let longest_sleep = timeouts.header.min(timeouts.reader);
        let timed_out = async {
            loop {
                let deadline = self.activity.lock().deadline(timeouts);
                let now = Instant::now();
                if deadline <= now {
                    return;
                }
                tokio::time::sleep_until(deadline.min(now + longest_sleep)).await;
            }
        };
        self.evicted.run_until_cancelled(timed_out).await;
    }

    /// Gives the connection's place back.
    pub fn leave_table(&self) {
        let mut open = self.table.open.lock();
        open.by_id.remove(&self.id);
        self.table.count.set(open.by_id.len() as i64);
    }

    /// Returns `None` while the connection is still within its grace period.
    fn eviction_rank(&self, now: Instant) -> Option<EvictionRank> {
        let activity = self.activity.lock();
        let is_busy = activity.requests > 0 || activity.waits_for_reader();
        let grace = if is_busy { BUSY_GRACE } else { IDLE_GRACE };
        if now < activity.last_useful + grace {
            return None;
        }
        Some(EvictionRank { is_busy, last_useful: activity.last_useful, id: self.id })
    }
}

/// Counts a request as under way until it is dropped.
pub struct RequestGuard(Arc<Connection>);

impl RequestGuard {
    /// Ties the guard to the reply's body, because a request is under way until that has been sent.
    pub fn hold_until_sent(self, response: Response) -> Response {
        // The closure changes no error. It is only a place in the body where the guard can live.
        let hold = move |error| {
            let _guard = &self;
            error
        };
        response.map(|body| body.map_err(hold).boxed_unsync())
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        let connection = &self.0;
        let mut activity = connection.activity.lock();
        activity.requests -= 1;
        activity.last_progress = Instant::now();
        if activity.requests > 0 {
            connection.table.further_requests.fetch_sub(1, Ordering::Relaxed);
        } else {
            activity.last_useful = activity.last_progress;
        }
    }
}

/// Counts a piece of an HTTP/2 reply as unsent until it is dropped.
pub struct UnsentGuard(Arc<Connection>);

impl Drop for UnsentGuard {
    fn drop(&mut self) {
        let mut activity = self.0.activity.lock();
        activity.unsent_pieces -= 1;
        activity.last_progress = Instant::now();
    }
}
