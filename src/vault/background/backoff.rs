//! Spacing out background work that fails again and again, and reads whole files each time.

use std::hash::Hash;
use std::time::Duration;

use chunkvault_base::expiring::Expiring;
use tokio::time::Instant;

use crate::vault::error::{Error, Result};

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(300);
/// A slow attempt waits this many times its own length, however long that is.
const WAIT_PER_WORK: u32 = 20;
/// How long after its wait a failure still lengthens the next one.
const MEMORY: Duration = Duration::from_secs(3600);

#[derive(Clone)]
struct Failure {
    error: Error,
    wait: Duration,
    until: Instant,
}

/// Remembers the last failure for each key, and doubles the wait after each.
pub struct Backoff<Key>(Expiring<Key, Failure>);

impl<Key> Default for Backoff<Key> {
    fn default() -> Self {
        Self(Expiring::default())
    }
}

impl<Key: Hash + Eq + Clone> Backoff<Key> {
    /// Runs `work`, unless it has failed for this key too recently. Then it gives that failure again.
    pub async fn attempt(&self, key: &Key, work: impl Future<Output = Result<()>>) -> Result<()> {
        let started = Instant::now();
        let wait = match self.0.get(key) {
            Some(last) if started < last.until => return Err(last.error),
            Some(last) => (2 * last.wait).min(LONGEST_WAIT),
            None => FIRST_WAIT,
        };
        let outcome = work.await;
        match &outcome {
            Ok(()) => self.forget(key),
            Err(error) => {
                let pause = wait.max(WAIT_PER_WORK * started.elapsed());
                let failure = Failure { error: error.clone(), wait, until: Instant::now() + pause };
                self.0.insert(key.clone(), failure, pause + MEMORY);
            }
        }
        outcome
    }

    /// Has the next attempt made at once, because something has changed.
    pub fn forget(&self, key: &Key) {
        self.0.remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vault::Code;

    #[tokio::test(start_paused = true)]
    async fn work_that_keeps_failing_is_tried_ever_less_often_and_still_reported() {
        let backoff = Backoff::default();
        let mut tried_at = Vec::new();
        for second in 0..40 {
            let work = async {
                tried_at.push(second);
                Code::Busy.fail("no")
            };
            assert!(backoff.attempt(&"key", work).await.is_err());
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        assert_eq!(tried_at, [0, 1, 3, 7, 15, 31]);
        backoff.forget(&"key");
        assert!(backoff.attempt(&"key", async { Ok(()) }).await.is_ok());
    }
}
