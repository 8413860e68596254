//! From credentials to an [`Actor`].

mod grants;
mod id_tokens;
mod issuing;
mod sessions;
mod throttle;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::Credentials;
use chunkvault_base::credentials::{Fingerprint, sha256};
use chunkvault_base::expiring::Expiring;
use chunkvault_wire::text::excerpt;
use tokio::sync::Semaphore;

pub use self::grants::{Client, CodeExchange, CodeTerms};
pub use self::issuing::{Issued, Login};
use self::throttle::Throttle;
pub use self::tokens::Tokens;
use super::api_keys::SECRET_PREFIX;
use super::authority::{Actor, OWN_AUTHORITY};
use super::passwords::hasher::{busy, fingerprint_of};
use super::passwords::login_key;
use super::runner::SessionRunner;
use super::session::Session;
use crate::error::{Result, unauthorized};
use crate::turns::Turns;

/// How long an access token is good for.
pub const ACCESS_TOKEN_LIFETIME_SECONDS: u64 = 3600;
/// How long a credential is remembered. Any change to an account ends that at once, so this only bounds how often
/// Argon2 runs.
const REMEMBERED_FOR: Duration = Duration::from_secs(600);

/// Tells whose a password, an access token or an API key is, and remembers that for a while.
pub struct Authenticator {
    sessions: Arc<SessionRunner>,
    tokens: Arc<Tokens>,
    remembered: Expiring<Fingerprint, Remembered>,
    /// One attempt at a time for each login, so that those with the right password wait for the first to be proved.
    attempts: Turns<Fingerprint>,
    throttle: Throttle,
}

/// Whose a credential was when it was last looked up.
#[derive(Clone)]
struct Remembered {
    actor: Arc<Actor>,
    /// It holds only while [`SessionRunner::account_changes`] is still this.
    account_changes: u64,
}

/// A credential that is genuine, though it may have expired.
struct Verified {
    actor: Actor,
    expires_unix: Option<u64>,
}

/// What the database has for a login. An unknown login has neither.
#[derive(Default)]
struct StoredLogin {
    /// None also for a user who may not sign in.
    actor: Option<Actor>,
    password_hash: Option<String>,
}

impl Authenticator {
    /// Makes an authenticator that remembers no one yet.
    pub fn new(sessions: Arc<SessionRunner>, tokens: Arc<Tokens>) -> Self {
        Self {
            throttle: Throttle::new(sessions.clone()),
            attempts: Turns::new(Semaphore::MAX_PERMITS, 1),
            sessions,
            tokens,
            remembered: Expiring::default(),
        }
    }

    /// Returns whose the credentials are, or fails if they are wrong or have expired.
    pub async fn actor(&self, credentials: &Credentials) -> Result<Arc<Actor>> {
        let fingerprint = credentials.fingerprint();
        self.sessions.hear_of_other_nodes().await?;
        // This is read before the lookup, so that a change during the lookup makes its result stale.
        let account_changes = self.sessions.account_changes();
        if let Some(known) = self.remembered.get(&fingerprint)
            && known.account_changes == account_changes
        {
            return Ok(known.actor);
        }

        let verified = self.verify(credentials).await?;
        let expires = verified.expires_unix.map_or(Duration::MAX, Duration::from_secs);
        let time_left = expires.saturating_sub(self.sessions.context.environment.now());
        if time_left.is_zero() {
            return unauthorized("the token or key has expired");
        }

        let actor = Arc::new(verified.actor);
        let known = Remembered { actor: actor.clone(), account_changes };
        self.remembered.insert(fingerprint, known, time_left.min(REMEMBERED_FOR));
        Ok(actor)
    }

    async fn verify(&self, credentials: &Credentials) -> Result<Verified> {
        match credentials {
            Credentials::Bearer(token) if !token.starts_with(SECRET_PREFIX) => self.verify_token(token).await,
            Credentials::Bearer(secret) | Credentials::ApiKey(secret) => {
                let actor = self.check_key(secret).await?;
                Ok(Verified { expires_unix: actor.key_expires_unix, actor })
            }
            Credentials::Password { user, password, database } => {
                self.check_database(database.as_deref())?;
                let actor = self.check_password(user, password).await?;
                Ok(Verified { actor, expires_unix: None })
            }
        }
    }

    async fn verify_token(&self, token: &str) -> Result<Verified> {
        let claims = self.tokens.read_access_token(token)?;
        self.check_database(Some(&claims.database))?;

        let user_id = claims.sub;
        let series = claims.sid;
        let look_up = move |session: &Session<'_>| {
            if let Some(series) = &series
                && session.db.grant(series)?.is_none()
            {
                return unauthorized("this sign-in has been ended; sign in again");
            }
            let Some(user) = session.db.item_by_id(&user_id)? else { return Ok(None) };
            session.actor_of(user.seq)
        };
        match self.sessions.read(&OWN_AUTHORITY, look_up).await? {
            Some(actor) if actor.password_version == claims.password_version => {
                Ok(Verified { actor, expires_unix: Some(claims.exp) })
            }
            _ => unauthorized("the token's user or password has changed; sign in again"),
        }
    }

    /// Returns the owner of an API key, whether or not the key has expired.
    async fn check_key(&self, secret: &str) -> Result<Actor> {
        let secret_hash = sha256(secret.as_bytes());
        let look_up = move |session: &Session<'_>| {
            let Some(key) = session.db.api_key_by_secret(&secret_hash)? else { return Ok(None) };
            let Some(owner) = session.actor_of(key.user)? else { return Ok(None) };
            Ok(Some(Actor { uses_api_key: true, key_expires_unix: key.expires_unix, ..owner }))
        };
        match self.sessions.read(&OWN_AUTHORITY, look_up).await? {
            Some(actor) => Ok(actor),
            None => unauthorized("the API key is unknown or revoked"),
        }
    }

    /// Returns the user with this login, if the password is theirs and they may sign in.
    pub(super) async fn check_password(&self, login: &str, password: &str) -> Result<Actor> {
        let key = login_key(login);
        let look_up = move |session: &Session<'_>| {
            let Some(account) = session.db.account(&key)? else { return Ok(StoredLogin::default()) };
            Ok(StoredLogin { actor: session.actor_of(account.user)?, password_hash: account.password_hash })
        };
        let stored = self.sessions.read(&OWN_AUTHORITY, look_up).await?;

        // This runs for an unknown login too, so that neither the time nor the throttle tells which logins exist.
        let is_right = self.try_password(login, password, stored.password_hash).await?;
        match stored.actor {
            Some(actor) if is_right => Ok(actor),
            _ => unauthorized("the user name or password is wrong"),
        }
    }

    /// Whether the password fits the login's stored hash. Fails without looking if the login has to wait.
    async fn try_password(&self, login: &str, password: &str, stored: Option<String>) -> Result<bool> {
        let hasher = &self.sessions.hasher;
        let login = fingerprint_of(login);
        let _attempt = self.attempts.take(login, hasher.patience).await.ok_or_else(busy)?;
        let earlier_failures = self.throttle.require_open(login).await?;

        if hasher.is_proved(password, stored.as_deref()) {
            if earlier_failures > 0 {
                self.throttle.forgive(login).await?;
            }
            return Ok(true);
        }

        let guess = self.throttle.count_guess(login).await?;
        let is_right = hasher.verify(login, password, stored).await?;
        if is_right {
            self.throttle.forgive(login).await?;
        } else {
            // The hashing may have taken much of the wait.
            self.throttle.start_wait(login, guess).await?;
        }
        Ok(is_right)
    }

    /// Fails if credentials name a database, and it is not this one.
    fn check_database(&self, named: Option<&str>) -> Result<()> {
        let own = &self.sessions.context.database;
        if let Some(named) = named
            && named.to_lowercase() != own.to_lowercase()
        {
            return unauthorized(format!("there is no database {}; this server's is {own}", excerpt(named)));
        }
        Ok(())
    }
}
