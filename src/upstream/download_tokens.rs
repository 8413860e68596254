//! Download tokens. The built-in item server signs them, and any region can check them without a call.

use std::time::Duration;

use chunkvault_base::FileId;
use chunkvault_base::extension::DownloadClaims;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{As, Result, Upstream, UpstreamError};

/// The keys are fetched no more often than this, so that made-up key ids cannot turn into a stream of calls.
const FETCH_INTERVAL: Duration = Duration::from_secs(5);

/// The item server's public keys. The lock is held through a fetch, so that only one runs at a time.
pub(super) type TokenKeys = Mutex<FetchedKeys>;

#[derive(Default)]
pub(super) struct FetchedKeys {
    keys: Vec<NamedKey>,
    asked_at: Option<Instant>,
}

struct NamedKey {
    id: String,
    key: DecodingKey,
}

impl FetchedKeys {
    fn find(&self, key_id: &str) -> Option<DecodingKey> {
        let named = self.keys.iter().find(|named| named.id == key_id)?;
        Some(named.key.clone())
    }
}

impl Upstream {
    /// Gets a token for one file, so that another region never sees this vault's own credentials.
    pub async fn download_token(&self, id: FileId) -> Result<String> {
        self.call(As::Vault, &|proof| self.server.download_token(proof, id)).await
    }

    /// Returns the claims of a token, if the item server has signed it, it has not expired, and it is for this file.
    pub async fn verify_download_token(&self, token: &str, id: FileId) -> Result<DownloadClaims> {
        let refusal = |why: &str| UpstreamError::Unauthorized(format!("the download token {why}"));
        let foreign = || refusal("is not one of the built-in item server's; send credentials instead");

        let header = jsonwebtoken::decode_header(token).map_err(|_| foreign())?;
        let key_id = header.kid.ok_or_else(foreign)?;
        let key = self.token_key(&key_id).await?.ok_or_else(foreign)?;

        let mut validation = Validation::new(Algorithm::EdDSA);
        // The expiry is checked below, against our own clock.
        validation.validate_exp = false;
        let decoded = jsonwebtoken::decode::<DownloadClaims>(token, &key, &validation);
        let claims = decoded.map_err(|_| refusal("is not valid"))?.claims;
        if claims.exp <= self.environment.now_unix() {
            return Err(refusal("has expired; ask for a new one"));
        }
        if claims.file != id {
            return Err(refusal("is for another file"));
        }
        Ok(claims)
    }

    /// Fetches the keys ahead of need, so that tokens go on working through an outage.
    pub async fn load_token_keys(&self) -> Result<()> {
        let mut fetched = self.token_keys.lock().await;
        if fetched.keys.is_empty() {
            self.fetch_keys_if_due(&mut fetched, Instant::now()).await?;
        }
        Ok(())
    }

    async fn token_key(&self, key_id: &str) -> Result<Option<DecodingKey>> {
        let now = Instant::now();
        let mut fetched = self.token_keys.lock().await;
        if let Some(key) = fetched.find(key_id) {
            return Ok(Some(key));
        }
        self.fetch_keys_if_due(&mut fetched, now).await?;
        Ok(fetched.find(key_id))
    }

    async fn fetch_keys_if_due(&self, fetched: &mut FetchedKeys, now: Instant) -> Result<()> {
        if fetched.asked_at.is_some_and(|asked_at| now < asked_at + FETCH_INTERVAL) {
            return Ok(());
        }
        let published = self.timed(self.server.token_keys()).await?;
        *fetched = FetchedKeys { keys: usable_keys(&published), asked_at: Some(now) };
        Ok(())
    }
}

fn usable_keys(published: &JwkSet) -> Vec<NamedKey> {
    let mut usable = Vec::new();
    for jwk in &published.keys {
        if let Some(id) = &jwk.common.key_id
            && let Ok(key) = DecodingKey::from_jwk(jwk)
        {
            usable.push(NamedKey { id: id.clone(), key });
        }
    }
    usable
}
