//! The job that empties the folders' trash.
//!
//! It counts the time for which the server has run, so that no jump of the machine's clock can end a stay in the trash.

use std::time::Duration;

use crate::Items;
use crate::error::Result;
use crate::model::OWN_AUTHORITY;

/// The job looks for work at least this often.
const LONGEST_TICK_SECONDS: u64 = 10;
/// The trash is made older in steps, since each is a write. A step is this part of the time that it keeps things.
const STEPS_IN_A_STAY: u64 = 100;
const LONGEST_STEP_SECONDS: u64 = 600;

impl Items {
    /// Removes the files and folders that have been in the trash for `keep`, or were purged by a user. It never ends.
    pub async fn empty_folder_trash(&self, keep: Duration) {
        let step_seconds = (keep.as_secs() / STEPS_IN_A_STAY).clamp(1, LONGEST_STEP_SECONDS);
        let tick_seconds = step_seconds.min(LONGEST_TICK_SECONDS);
        let mut uncounted_seconds = 0;
        let mut clock = self.trash_clock().await;
        loop {
            tokio::time::sleep(Duration::from_secs(tick_seconds)).await;
            uncounted_seconds += tick_seconds;
            let mut outcome = Ok(());
            if uncounted_seconds >= step_seconds {
                outcome = self.age_trash(clock, std::mem::take(&mut uncounted_seconds), keep.as_secs()).await;
                clock = self.trash_clock().await;
            }
            if let Err(error) = outcome.and(self.remove_purged().await) {
                tracing::warn!(%error, "the folders' trash was not emptied; it will be tried again");
            }
        }
    }

    /// Returns the trash's clock, or zero while that cannot be read. A step that starts from zero does not move it.
    async fn trash_clock(&self) -> u64 {
        self.read(&OWN_AUTHORITY, |session| session.trash_clock()).await.unwrap_or_default()
    }

    async fn age_trash(&self, since: u64, seconds: u64, keep_seconds: u64) -> Result<()> {
        if self.read(&OWN_AUTHORITY, |session| session.has_deleted_entries()).await? {
            self.write(&OWN_AUTHORITY, move |session| session.age_deleted_entries(since, seconds, keep_seconds))
                .await?;
        }
        Ok(())
    }

    /// Removes all that has been purged, and deletes its Files.
    pub(crate) async fn remove_purged(&self) -> Result<()> {
        while self.read(&OWN_AUTHORITY, |session| session.has_purged_entries()).await? {
            self.write(&OWN_AUTHORITY, |session| session.remove_purged_entries()).await?;
        }
        Ok(())
    }
}
