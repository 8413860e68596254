//! Who is waiting for the writer. A long change looks here to learn whether it has to give way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::item::Seq;

/// A long change waits this many times `--max-write-wait` for another. With less, two of them would undo each other.
const PATIENCE_OF_A_LONG_CHANGE: u32 = 5;

/// The changes that wait for the writer, and how long they may have to.
pub struct WriterQueue {
    pub quick: Arc<WaitingChanges>,
    pub long: Arc<WaitingChanges>,
    max_wait: Duration,
}

impl WriterQueue {
    /// Makes an empty queue. `max_wait` is `--max-write-wait`.
    pub fn new(max_wait: Duration) -> Self {
        Self { quick: Arc::default(), long: Arc::default(), max_wait }
    }

    /// Whether this user's long change, which has been `running` for so long, has kept another user waiting too long.
    pub fn is_held_up_by(&self, user: Seq, running: Duration) -> bool {
        // Another long change may have waited for others before this one began.
        let long_wait = self.long.longest_wait_of_others(user).min(running);
        let quick_wait = self.quick.longest_wait_of_others(user);
        quick_wait > self.max_wait || long_wait / PATIENCE_OF_A_LONG_CHANGE > self.max_wait
    }
}

/// The waiting changes of one kind, numbered from the oldest.
#[derive(Default)]
pub struct WaitingChanges(Mutex<BTreeMap<u64, Waiter>>);

struct Waiter {
    user: Seq,
    since: Instant,
}

/// A place among the [`WaitingChanges`], which is left on drop.
pub struct Waiting {
    all: Arc<WaitingChanges>,
    number: u64,
}

impl WaitingChanges {
    /// Notes that a change of this user starts to wait.
    pub fn join(self: &Arc<Self>, user: Seq) -> Waiting {
        let mut waiters = self.0.lock();
        let number = waiters.last_key_value().map_or(0, |(last, _)| last + 1);
        waiters.insert(number, Waiter { user, since: Instant::now() });
        Waiting { all: self.clone(), number }
    }

    fn longest_wait_of_others(&self, user: Seq) -> Duration {
        let waiters = self.0.lock();
        let oldest = waiters.values().find(|waiter| waiter.user != user);
        oldest.map_or(Duration::ZERO, |waiter| waiter.since.elapsed())
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.number);
    }
}
