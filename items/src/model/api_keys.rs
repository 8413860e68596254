//! API keys for scripts. A key is random, so a plain SHA-256 of it is safe to store.

use chunkvault_base::credentials::sha256;
use chunkvault_base::environment::timestamp;

use super::authority::Actor;
use super::effects::AuditLine;
use super::session::Session;
use crate::database::ApiKey;
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};

/// What every key's secret starts with. By this it is told from an access token.
pub const SECRET_PREFIX: &str = "cvk_";
const MAX_KEYS_A_USER: usize = 100;
const MAX_NAME_BYTES: usize = 200;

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
    /// Returns the caller's keys, oldest first.
    pub fn list_keys(&self) -> Result<Vec<ApiKey>> {
        self.db.api_keys_of(self.who.actor.seq)
    }

    /// Makes a key for the caller. Without a lifetime, it lasts until it is revoked.
    pub fn add_key(&self, name: &str, lifetime_seconds: Option<u32>) -> Result<IssuedApiKey> {
        if self.list_keys()?.len() >= MAX_KEYS_A_USER {
            return conflict(format!("a user has at most {MAX_KEYS_A_USER} API keys; revoke one first"));
        }

        // The id has 48 random bits, and the secret has the id and 128 more.
        let environment = &self.context.environment;
        let id = format!("{:012x}", environment.random() >> 80);
        let secret = format!("{SECRET_PREFIX}{id}_{:032x}", environment.random());
        let created_unix = environment.now_unix();
        let expires_unix = lifetime_seconds.map(|seconds| created_unix + u64::from(seconds));
        let key = ApiKey { id: id.clone(), name: name.into(), created_unix, expires_unix };
        self.db.insert_api_key(self.who.actor.seq, &key, &sha256(secret.as_bytes()))?;

        let details = format!("expires {}", expires_unix.map_or("never".into(), timestamp));
        self.audit(AuditLine { event: "key_added".into(), id, name: name.into(), details });
        Ok(IssuedApiKey { key, secret })
    }

    /// Ends all of the caller's keys that have this name.
    pub fn revoke_keys_named(&self, name: &str) -> Result<()> {
        let keys = self.list_keys()?;
        keys.iter().filter(|key| key.name == name).try_for_each(|key| self.revoke_key(&key.id))
    }

    /// Ends one of the caller's keys. An admin may end anyone's.
    pub fn revoke_key(&self, id: &str) -> Result<()> {
        let Some(key) = self.db.readable_api_key(id)? else {
            return Err(ItemError::NotFound("you have no API key with that id; the list of keys has their ids".into()));
        };
        self.db.delete_api_key(id)?;
        self.effects.borrow_mut().changed_accounts = true;

        let details = format!("of {}", self.describe(Some(key.owner))?);
        self.audit(AuditLine { event: "key_deleted".into(), id: id.into(), name: key.name, details });
        Ok(())
    }
}
