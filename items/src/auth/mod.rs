//! From credentials to an [`Actor`].

pub mod accounts;
pub mod api_keys;
mod oauth;
pub mod passwords;
pub mod tokens;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::extension::{InProcessVault, ProxiedUrl};
use chunkvault_base::memory::Budget;
use chunkvault_base::{Credentials, extension};
use chunkvault_wire::text::excerpt;
use http::Request;

use super::Items;
use super::access::{Actor, Authority, OWN_AUTHORITY, Voucher};
use super::database::TimeBudget;
use super::error::{ItemError, Result};

/// Any change to an account empties the cache at once, so this only bounds how often Argon2 runs.
const REMEMBERED_FOR: Duration = Duration::from_secs(600);

fn unauthorized<T>(why: impl Into<String>) -> Result<T> {
    Err(ItemError::Unauthorized(why.into()))
}

impl Items {
    pub(super) async fn authority(&self, request: &Request<Bytes>) -> Result<Authority> {
        let (actor, voucher) = self.identify(request).await?;
        // A request from the network has been charged for its body already.
        let memory = request.extensions().get::<Budget>().cloned().unwrap_or_else(|| self.memory.budget());
        memory.assign(&actor.id);
        Ok(Authority {
            actor,
            voucher,
            proxied_url: request.extensions().get::<ProxiedUrl>().cloned(),
            memory,
            time: TimeBudget::new(self.request_time),
            body_bytes: request.body().len(),
        })
    }

    async fn identify(&self, request: &Request<Bytes>) -> Result<(Arc<Actor>, Option<Voucher>)> {
        let header = |name| header_text(request.headers(), name);
        let in_process = request.extensions().get::<InProcessVault>().map(|vault| vec![vault.0]);
        let Some(credentials) = Credentials::from_headers(request.headers()) else {
            return match in_process {
                Some(vaults) => Ok((Arc::new(Actor { vaults, id: "vault".into(), ..Actor::default() }), None)),
                None => unauthorized("sign in first: send Authorization: Bearer with a token or an API key"),
            };
        };
        let actor = self.actor(&credentials).await?;
        let service =
            Credentials::from_fields(|name| header(extension::VAULT_AUTHORIZATION).filter(|_| name == "authorization"));
        let vaults = match service {
            None => in_process,
            Some(service) => match self.actor(&service).await {
                Err(ItemError::Unauthorized(why)) => return Err(ItemError::VaultUnauthorized(why)),
                Ok(service) if service.vaults.is_empty() => {
                    return Err(ItemError::Forbidden(format!(
                        "no Vault names {} as its service_user",
                        excerpt(&service.login)
                    )));
                }
                service => Some(service?.vaults.clone()),
            },
        };
        let transaction = header(extension::VAULT_TRANSACTION).and_then(|id| id.parse().ok());
        Ok((actor, vaults.map(|vaults| Voucher { vaults, transaction, files: header(extension::VAULT_FILES) })))
    }

    async fn actor(&self, credentials: &Credentials) -> Result<Arc<Actor>> {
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

    pub(super) async fn check_password(&self, login: &str, password: &str) -> Result<Actor> {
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
