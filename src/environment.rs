//! Time and randomness, passed in so that tests can replace them.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

#[derive(Clone)]
pub struct Environment {
    /// The time since 1970.
    pub clock: Arc<dyn Fn() -> Duration + Send + Sync>,
    /// Unpredictable: ids and secrets come from it.
    pub randomness: Arc<dyn Fn() -> u128 + Send + Sync>,
}

impl Environment {
    #[allow(clippy::disallowed_methods)]
    pub fn system() -> Self {
        let clock = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { clock: Arc::new(clock), randomness: Arc::new(rand::random) }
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

/// As the item server writes dates: UTC, with no zone.
pub fn timestamp(unix: u64) -> String {
    const LAST_OF_YEAR_9999: u64 = 253_402_300_799;
    let time = UNIX_EPOCH + Duration::from_secs(unix.min(LAST_OF_YEAR_9999));
    humantime::format_rfc3339_seconds(time).to_string().trim_end_matches('Z').into()
}
