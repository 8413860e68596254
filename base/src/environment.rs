//! Time, randomness and the starting of tasks, passed in so that tests can replace them.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::future::BoxFuture;

/// Everything that a node takes from the machine and that a simulation has to control.
#[derive(Clone)]
pub struct Environment {
    /// Returns the time since 1970.
    pub clock: Arc<dyn Fn() -> Duration + Send + Sync>,
    /// Returns random bits. They must be unpredictable, because ids and secrets come from them.
    pub randomness: Arc<dyn Fn() -> u128 + Send + Sync>,
    /// Starts a task. A simulation ends all of a node's tasks through this, as a kill would.
    pub spawner: Arc<dyn Fn(BoxFuture<'static, ()>) + Send + Sync>,
}

impl Environment {
    /// Returns the real thing: the machine's clock, a secure generator and tokio's tasks.
    pub fn system() -> Self {
        Self {
            clock: Arc::new(system_time),
            randomness: Arc::new(rand::random),
            spawner: Arc::new(|task| drop(tokio::spawn(task))),
        }
    }

    /// Returns the time since 1970.
    pub fn now(&self) -> Duration {
        (self.clock)()
    }

    /// Returns the whole seconds since 1970.
    pub fn now_unix(&self) -> u64 {
        self.now().as_secs()
    }

    /// Returns 128 random bits, which are fit for a secret.
    pub fn random(&self) -> u128 {
        (self.randomness)()
    }
}

/// Reads the machine's clock. In a debug build, a test can shift it.
#[allow(clippy::disallowed_methods)]
fn system_time() -> Duration {
    let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    if cfg!(debug_assertions)
        && let Some(shift_seconds) = clock_shift_seconds()
    {
        return Duration::new(time.as_secs().saturating_add_signed(shift_seconds), time.subsec_nanos());
    }
    time
}

/// Reads the number of seconds that a test has written to the file that `CLOCK_SHIFT_FILE` names.
fn clock_shift_seconds() -> Option<i64> {
    let path = std::env::var_os("CLOCK_SHIFT_FILE")?;
    let text = std::fs::read_to_string(path).ok()?;
    text.trim().parse().ok()
}

/// Formats seconds since 1970 as the item server writes dates: in UTC, with no zone, such as `2024-02-29T13:45:00`.
pub fn timestamp(unix: u64) -> String {
    const LAST_SECOND_OF_YEAR_9999: u64 = 253_402_300_799;

    let time = UNIX_EPOCH + Duration::from_secs(unix.min(LAST_SECOND_OF_YEAR_9999));
    let with_zone = humantime::format_rfc3339_seconds(time).to_string();
    with_zone.trim_end_matches('Z').into()
}
