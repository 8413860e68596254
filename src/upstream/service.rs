//! The vault's own account at the item server, and the token that stands for it.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::error::{Result, UpstreamError};
use super::item_server::Transport;
use super::sign_in::Account;

const PAUSE_AFTER_OUTAGE: Duration = Duration::from_millis(250);
const FIRST_PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(2);
/// This takes the pause after a refusal to about a minute.
const MAX_DOUBLINGS: u32 = 5;

/// How the vault proves to the item server that it is the vault.
pub enum ServiceAccount {
    /// It cannot, and so makes calls only for its callers.
    None,
    /// The item server is in this process, and needs no proof.
    InProcess,
    /// It signs in as a user.
    Password(Account),
}

/// Keeps the service account signed in.
pub(super) struct Service {
    account: ServiceAccount,
    /// The lock is held through a sign-in, so that only one runs at a time.
    last_sign_in: Mutex<Option<SignIn>>,
    /// Refusals in a row. Each doubles the pause, since an item server may lock an account that keeps failing.
    refusals: AtomicU32,
}

/// The outcome of a sign-in. A failure stands for a while too, so that the item server is not hammered.
struct SignIn {
    token: Result<String>,
    stands_until: Instant,
}

impl Service {
    pub fn new(account: ServiceAccount) -> Self {
        Self { account, last_sign_in: Mutex::default(), refusals: AtomicU32::new(0) }
    }

    pub fn has_account(&self) -> bool {
        !matches!(self.account, ServiceAccount::None)
    }

    /// Returns the account's token, and signs in if it must. It is none for an account that needs no token.
    pub async fn token(&self, server: &dyn Transport) -> Result<Option<String>> {
        let ServiceAccount::Password(account) = &self.account else { return Ok(None) };
        let mut last = self.last_sign_in.lock().await;
        let sign_in = match last.take() {
            Some(sign_in) if Instant::now() < sign_in.stands_until => sign_in,
            _ => self.sign_in(account, server).await,
        };
        last.insert(sign_in).token.clone().map(Some)
    }

    /// Makes the next call sign in again.
    pub async fn forget_token(&self) {
        *self.last_sign_in.lock().await = None;
    }

    async fn sign_in(&self, account: &Account, server: &dyn Transport) -> SignIn {
        let started = Instant::now();
        match account.request_tokens(|form| server.sign_in(form)).await {
            Ok(issued) => {
                self.refusals.store(0, Ordering::Relaxed);
                SignIn { token: Ok(issued.access_token), stands_until: started + issued.lifetime / 2 }
            }
            Err(error @ UpstreamError::Unavailable(_)) => {
                SignIn { token: Err(error), stands_until: started + PAUSE_AFTER_OUTAGE }
            }
            Err(error) => {
                let user = &account.user;
                let cause =
                    format!("service user {user:?} cannot sign in ({error}); check CHUNKVAULT_SERVICE_PASSWORD");
                let doublings = self.refusals.fetch_add(1, Ordering::Relaxed).min(MAX_DOUBLINGS);
                let pause = FIRST_PAUSE_AFTER_REFUSAL * (1 << doublings);
                SignIn { token: Err(UpstreamError::Unavailable(cause)), stands_until: started + pause }
            }
        }
    }
}
