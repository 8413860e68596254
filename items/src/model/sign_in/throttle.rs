//! The throttle on guessing passwords. A lone node counts the failures in its memory, and nodes that share a database
//! count them there.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::credentials::Fingerprint;
use chunkvault_base::expiring::Expiring;
use tokio::time::Instant;

use crate::error::{ItemError, Result};
use crate::model::authority::OWN_AUTHORITY;
use crate::model::runner::SessionRunner;
use crate::model::session::Session;

/// From this many failures in a row on, a login has to wait: one second at first, and twice as long each time.
const FREE_GUESSES: u32 = 5;
const MAX_WAIT_SECONDS: u64 = 60;
const GUESSES_REMEMBERED_FOR: Duration = Duration::from_secs(900);

/// How often in a row a login has failed, and how long ago it last did.
type Failures = Option<(u32, Duration)>;

/// Counts the failed sign-ins of each login since its last good one.
pub struct Throttle {
    sessions: Arc<SessionRunner>,
    in_memory: Expiring<Fingerprint, (u32, Instant)>,
}

impl Throttle {
    /// Makes a throttle for the users of a database.
    pub fn new(sessions: Arc<SessionRunner>) -> Self {
        Self { sessions, in_memory: Expiring::default() }
    }

    /// Fails if the login may not be tried yet. Returns how often in a row it has failed.
    pub async fn require_open(&self, login: Fingerprint) -> Result<u32> {
        if self.sessions.database.is_shared() {
            return require_waited(
                self.sessions.read(&OWN_AUTHORITY, move |session| session.db.failed_sign_ins(&login)).await?,
            );
        }
        require_waited(self.in_memory.get(&login).map(|(count, failed_at)| (count, failed_at.elapsed())))
    }

    /// Does the same, and counts a guess as failed before it is tried. So neither a client that hangs up nor one that
    /// asks several nodes at once gets a guess for free. Returns the guess's number.
    pub async fn count_guess(&self, login: Fingerprint) -> Result<u32> {
        if !self.sessions.database.is_shared() {
            let count = self.require_open(login).await? + 1;
            self.start_wait(login, count).await?;
            return Ok(count);
        }
        let count_in_one_change = move |session: &Session<'_>| {
            let count = require_waited(session.db.failed_sign_ins(&login)?)? + 1;
            session.db.note_failed_sign_in(&login, count, GUESSES_REMEMBERED_FOR)?;
            Ok(count)
        };
        self.sessions.write(&OWN_AUTHORITY, count_in_one_change).await
    }

    /// Starts the wait that follows the failure with this number.
    pub async fn start_wait(&self, login: Fingerprint, count: u32) -> Result<()> {
        if !self.sessions.database.is_shared() {
            self.in_memory.insert(login, (count, Instant::now()), GUESSES_REMEMBERED_FOR);
            return Ok(());
        }
        let note = move |session: &Session<'_>| {
            // Another node may have counted more meanwhile.
            let counted = session.db.failed_sign_ins(&login)?.map_or(0, |(counted, _)| counted);
            session.db.note_failed_sign_in(&login, count.max(counted), GUESSES_REMEMBERED_FOR)
        };
        self.sessions.write(&OWN_AUTHORITY, note).await
    }

    /// Forgets the failures of a login that has signed in.
    pub async fn forgive(&self, login: Fingerprint) -> Result<()> {
        if self.sessions.database.is_shared() {
            return self.sessions.write(&OWN_AUTHORITY, move |session| session.db.forget_failed_sign_ins(&login)).await;
        }
        self.in_memory.remove(&login);
        Ok(())
    }
}

/// Fails unless the wait after the last failure is over. Returns the number of failures that still count.
fn require_waited(failures: Failures) -> Result<u32> {
    let Some((count, waited)) = failures.filter(|(_, waited)| *waited < GUESSES_REMEMBERED_FOR) else { return Ok(0) };
    let wait_seconds = match count.checked_sub(FREE_GUESSES) {
        Some(doublings) => 2_u64.saturating_pow(doublings).min(MAX_WAIT_SECONDS),
        None => 0,
    };
    let time_left = Duration::from_secs(wait_seconds).saturating_sub(waited);
    if time_left.is_zero() { Ok(count) } else { Err(ItemError::Throttled(time_left.as_secs() + 1)) }
}
