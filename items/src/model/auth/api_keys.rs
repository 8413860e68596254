//! API keys for scripts. A key is random, so a plain SHA-256 of it is safe to store.

use chunkvault_base::credentials::sha256;
use chunkvault_base::environment::timestamp;
use rusqlite::{OptionalExtension, params};

use crate::Items;
use crate::error::{ItemError, Result, bad_request, conflict, forbidden, unauthorized};
use crate::model::Seq;
use crate::model::access::{Actor, OWN_AUTHORITY};
use crate::model::audit::AuditLine;
use crate::model::session::Session;

pub const PREFIX: &str = "cvk_";
const MAX_KEYS_A_USER: usize = 100;
const MAX_NAME_BYTES: usize = 200;

/// What is known of an API key, apart from its secret.
pub struct ApiKey {
    pub id: String,
    pub name: String,
    pub created_unix: u64,
    pub expires_unix: Option<u64>,
}

/// An API key that has just been made. Its secret is shown this once.
pub struct IssuedApiKey {
    pub key: ApiKey,
    pub secret: String,
}

impl Actor {
    /// Fails for a caller who has signed in with an API key. Otherwise a key could outlive its own expiry.
    pub fn require_may_make_keys(&self) -> Result<()> {
        if self.uses_api_key {
            return forbidden("an API key cannot make another; sign in with the password");
        }
        Ok(())
    }
}

/// Fails if a new key's name is too long to store.
pub fn check_key_name(name: &str) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return bad_request(format!("a key's name has at most {MAX_NAME_BYTES} bytes"));
    }
    Ok(())
}

impl Session<'_> {
    pub fn list_keys(&self) -> Result<Vec<ApiKey>> {
        let query = "SELECT id, name, created_on, expires_on FROM api_keys WHERE user = ?1 ORDER BY created_on";
        let key = |row: &rusqlite::Row<'_>| {
            let (id, name, created_unix, expires_unix) = row.try_into()?;
            Ok(ApiKey { id, name, created_unix, expires_unix })
        };
        Ok(self.db.sql.prepare_cached(query)?.query_map([self.who.actor.seq], key)?.collect::<Result<_, _>>()?)
    }

    pub fn add_key(&self, name: &str, lifetime_seconds: Option<u32>) -> Result<IssuedApiKey> {
        if self.list_keys()?.len() >= MAX_KEYS_A_USER {
            return conflict(format!("a user has at most {MAX_KEYS_A_USER} API keys; revoke one first"));
        }
        let environment = &self.context.environment;
        let (id, now) = (format!("{:012x}", environment.random() >> 80), environment.now_unix());
        let secret = format!("{PREFIX}{id}_{:032x}", environment.random());
        let expires = lifetime_seconds.map(|seconds| now + u64::from(seconds));
        self.execute(
            "INSERT INTO api_keys (id, user, name, secret_hash, created_on, expires_on) VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
            params![id, self.who.actor.seq, name, sha256(secret.as_bytes()), now, expires],
        )?;
        let details = format!("expires {}", expires.map_or("never".into(), timestamp));
        self.audit(AuditLine { event: "key_added".into(), id: id.clone(), name: name.into(), details });
        Ok(IssuedApiKey { key: ApiKey { id, name: name.into(), created_unix: now, expires_unix: expires }, secret })
    }

    pub fn revoke_key(&self, id: &str) -> Result<()> {
        let actor = &self.who.actor;
        let query = "SELECT name, user FROM api_keys WHERE id = ?1 AND (user = ?2 OR ?3)";
        let found: Vec<(String, Seq)> =
            self.list(query, params![id, actor.seq, actor.is_admin], |row| row.try_into())?;
        let Some((name, owner)) = found.into_iter().next() else {
            return Err(ItemError::NotFound("you have no API key with that id; the list of keys has their ids".into()));
        };
        self.execute("DELETE FROM api_keys WHERE id = ?1", [id])?;
        self.effects.borrow_mut().changed_accounts = true;
        let details = format!("of {}", self.describe(Some(owner))?);
        self.audit(AuditLine { event: "key_deleted".into(), id: id.into(), name, details });
        Ok(())
    }
}

impl Items {
    pub(super) async fn key_actor(&self, key: &str) -> Result<(Actor, Option<u64>)> {
        let hash = sha256(key.as_bytes());
        let found = self.read(&OWN_AUTHORITY, move |session| {
            let mut query =
                session.db.sql.prepare_cached("SELECT user, expires_on FROM api_keys WHERE secret_hash = ?1")?;
            let Some((user, expires)) = query.query_row([hash], |row| row.try_into()).optional()? else {
                return Ok(None);
            };
            Ok(session
                .actor_of(user)?
                .map(|actor| (Actor { uses_api_key: true, key_expires_unix: expires, ..actor }, expires)))
        });
        found.await?.map_or_else(|| unauthorized("the API key is unknown or revoked"), Ok)
    }
}
