//! From credentials to an [`Actor`].

pub mod accounts;
pub mod api_keys;
pub mod passwords;
pub mod tokens;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use chunkvault_base::Credentials;
use chunkvault_wire::text::excerpt;

use self::tokens::AccessClaims;
use super::access::{Actor, OWN_AUTHORITY};
use crate::Items;
use crate::error::{Result, unauthorized};

/// How long an access token is good for.
pub const ACCESS_TOKEN_LIFETIME_SECONDS: u64 = 3600;
/// Any change to an account empties the cache at once, so this only bounds how often Argon2 runs.
const REMEMBERED_FOR: Duration = Duration::from_secs(600);

impl Items {
    /// Signs a user in with their password, and returns a token that stands for them from then on.
    pub(crate) async fn issue_access_token(
        &self,
        database: Option<&str>,
        user: &str,
        password: &str,
    ) -> Result<String> {
        self.check_database(database)?;
        let actor = self.check_password(user, password).await?;
        self.tokens.access_token(&AccessClaims {
            sub: actor.id,
            username: actor.login,
            database: self.context.database.clone(),
            password_version: actor.password_version,
            exp: self.context.environment.now_unix() + ACCESS_TOKEN_LIFETIME_SECONDS,
            jti: format!("{:016x}", self.context.environment.random() as u64),
        })
    }

    pub(crate) async fn actor(&self, credentials: &Credentials) -> Result<Arc<Actor>> {
        let fingerprint = credentials.fingerprint();
        let changes = self.account_changes.load(Ordering::SeqCst);
        if let Some((actor, _)) = self.actors.get(&fingerprint).filter(|(_, known_at)| *known_at == changes) {
            return Ok(actor);
        }
        let (actor, expires_unix) = match credentials {
            Credentials::Bearer(token) if !token.starts_with(api_keys::PREFIX) => self.token_actor(token).await?,
            Credentials::Bearer(key) | Credentials::ApiKey(key) => self.key_actor(key).await?,
            Credentials::Password { user, password, database } => {
                self.check_database(database.as_deref())?;
                (self.check_password(user, password).await?, None)
            }
        };
        let expires = expires_unix.map_or(Duration::MAX, Duration::from_secs);
        let time_left = expires.saturating_sub(self.context.environment.now());
        if time_left.is_zero() {
            return unauthorized("the token or key has expired");
        }
        let actor = Arc::new(actor);
        self.actors.insert(fingerprint, (actor.clone(), changes), time_left.min(REMEMBERED_FOR));
        Ok(actor)
    }

    async fn token_actor(&self, token: &str) -> Result<(Actor, Option<u64>)> {
        let claims = self.tokens.read_access_token(token)?;
        self.check_database(Some(&claims.database))?;
        let found = self.read(&OWN_AUTHORITY, move |session| {
            session.load_by_id(&claims.sub)?.map_or(Ok(None), |user| session.actor_of(user.seq))
        });
        match found.await?.filter(|actor| actor.password_version == claims.password_version) {
            Some(actor) => Ok((actor, Some(claims.exp))),
            None => unauthorized("the token's user or password has changed; sign in again"),
        }
    }

    fn check_database(&self, named: Option<&str>) -> Result<()> {
        match named.filter(|named| named.to_lowercase() != self.context.database.to_lowercase()) {
            Some(named) => unauthorized(format!(
                "there is no database {}; this server's is {}",
                excerpt(named),
                self.context.database
            )),
            None => Ok(()),
        }
    }

    pub(crate) async fn check_password(&self, login: &str, password: &str) -> Result<Actor> {
        let name = login.to_string();
        let found = self.read(&OWN_AUTHORITY, move |session| {
            let Some(account) = session.account(&name)? else { return Ok((None, None)) };
            Ok((session.actor_of(account.user)?, account.password_hash))
        });
        let (actor, hash) = found.await?;
        match (self.passwords.verify(login, password, hash).await?, actor) {
            (true, Some(actor)) => Ok(actor),
            _ => unauthorized("the user name or password is wrong"),
        }
    }
}
