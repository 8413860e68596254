//! Time, randomness and the starting of tasks, passed in so that tests can replace them.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::future::BoxFuture;

#[derive(Clone)]
pub struct Environment {
    /// The time since 1970.
    pub clock: Arc<dyn Fn() -> Duration + Send + Sync>,
    /// Unpredictable: ids and secrets come from it.
    pub randomness: Arc<dyn Fn() -> u128 + Send + Sync>,
    /// Starts a task. A simulation ends all of a node's tasks through this, as a kill would.
    pub spawner: Arc<dyn Fn(BoxFuture<'static, ()>) + Send + Sync>,
}

impl Environment {
    #[allow(clippy::disallowed_methods)]
    pub fn system() -> Self {
        let clock = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            clock: Arc::new(move || shifted_by_test(clock())),
            randomness: Arc::new(rand::random),
            spawner: Arc::new(|task| drop(tokio::spawn(task))),
        }
    }

    pub fn now(&self) -> Duration {
        (self.clock)()
    }

    pub fn now_unix(&self) -> u64 {
        self.now().as_secs()
    }

    pub fn random(&self) -> u128 {
        (self.randomness)()
    }
}

/// In a debug build, a test sets the clock by writing a number of seconds to the file that `CLOCK_SHIFT_FILE` names.
fn shifted_by_test(time: Duration) -> Duration {
    if !cfg!(debug_assertions) {
        return time;
    }
    let text = std::env::var_os("CLOCK_SHIFT_FILE").and_then(|path| std::fs::read_to_string(path).ok());
    let seconds = text.and_then(|text| text.trim().parse().ok()).unwrap_or(0);
    Duration::new(time.as_secs().saturating_add_signed(seconds), time.subsec_nanos())
}

/// As the item server writes dates: UTC, with no zone.
pub fn timestamp(unix: u64) -> String {
    const LAST_OF_YEAR_9999: u64 = 253_402_300_799;
    let time = UNIX_EPOCH + Duration::from_secs(unix.min(LAST_OF_YEAR_9999));
    humantime::format_rfc3339_seconds(time).to_string().trim_end_matches('Z').into()
}
