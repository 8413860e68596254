//! The waits between the tries of a call that fails.

use std::time::Duration;

use tokio::time::Instant;

use super::{Client, ClientError};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Pauses that grow, until the patience for one call is used up.
pub struct Pauses {
    started: Instant,
    patience: Duration,
    next: Duration,
    on_retry: fn(&ClientError),
}

impl Client {
    /// Returns the pauses for a call that begins now.
    pub(super) fn pauses(&self, patience: Duration) -> Pauses {
        Pauses { started: Instant::now(), patience, next: FIRST_PAUSE, on_retry: self.on_retry }
    }
}

impl Pauses {
    /// Waits after a failure, and returns whether there is patience left for another try.
    pub async fn wait_after(&mut self, error: &ClientError) -> bool {
        let patience_left = self.patience.saturating_sub(self.started.elapsed());
        if patience_left.is_zero() {
            return false;
        }
        (self.on_retry)(error);

        let mut pause = self.next.mul_f64(rand::random_range(0.5..1.0));
        if let ClientError::Limited { retry_after } = error {
            pause = pause.max(patience_left.min(*retry_after));
        }
        tokio::time::sleep(pause).await;
        self.next = (self.next * 2).min(LONGEST_PAUSE);
        true
    }
}
