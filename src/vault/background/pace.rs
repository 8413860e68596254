//! Holding background reads and copies to a number of bytes a second.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// How far a pace may fall behind and still catch up. It makes up for the timer's coarse steps.
const CREDIT: Duration = Duration::from_millis(20);

/// A rate limit that all who share it keep to together.
pub struct Pace {
    bytes_per_second: u64,
    /// When the bytes that have been booked so far will have had their time.
    free_at: Mutex<Instant>,
}

impl Pace {
    /// Zero sets no limit.
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, free_at: Mutex::new(Instant::now()) }
    }

    /// Books the bytes, and returns when their turn ends. None if there is no limit.
    pub fn reserve(&self, bytes: usize) -> Option<Instant> {
        if self.bytes_per_second == 0 {
            return None;
        }
        let mut free_at = self.free_at.lock();
        let earliest = Instant::now().checked_sub(CREDIT).unwrap_or(*free_at);
        let length = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        *free_at = (*free_at).max(earliest) + length;
        Some(*free_at)
    }

    /// Books the bytes, and waits until their turn has ended.
    pub async fn take(&self, bytes: usize) {
        wait_until(self.reserve(bytes)).await;
    }
}

/// Waits for the end of a turn that [`Pace::reserve`] has given.
pub async fn wait_until(end_of_turn: Option<Instant>) {
    if let Some(end_of_turn) = end_of_turn {
        tokio::time::sleep_until(end_of_turn).await;
    }
}
