//! Access tokens, which only this server reads, and download tokens, which any region can check.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chunkvault_base::environment::Environment;
use chunkvault_base::extension::DownloadClaims;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use rusqlite::params;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::database::{Database, Db};
use crate::error::{ItemError, Result};
use crate::model::access::OWN_AUTHORITY;

#[derive(Serialize, Deserialize)]
pub struct AccessClaims {
    pub sub: String,
    pub username: String,
    pub database: String,
    pub password_version: i64,
    pub exp: u64,
    /// Makes each token differ from the one that it renews.
    pub jti: String,
}

pub struct Tokens {
    access_secret: Vec<u8>,
    download_key: EncodingKey,
    public_key: String,
}

/// The stored secret, or `new` if there is none yet.
fn secret(db: &Db, name: &str, new: &[u8]) -> Result<Vec<u8>> {
    db.execute("INSERT OR IGNORE INTO settings (name, value) VALUES (?1, ?2)", params![name, new])?;
    Ok(db.sql.query_row("SELECT value FROM settings WHERE name = ?1", [name], |row| row.get(0))?)
}

fn sign(header: &Header, claims: &impl Serialize, key: &EncodingKey) -> Result<String> {
    jsonwebtoken::encode(header, claims, key)
        .map_err(|error| ItemError::Database(format!("cannot sign a token: {error}")))
}

impl Tokens {
    pub async fn load(database: &Database, environment: &Environment) -> anyhow::Result<Self> {
        let random = || [environment.random().to_le_bytes(), environment.random().to_le_bytes()].concat();
        let (access, seed) = (random(), random());
        let store = move |db: &Db| Ok((secret(db, "access_secret", &access)?, secret(db, "download_seed", &seed)?));
        let stored = database.write(&OWN_AUTHORITY, store, |secrets| secrets);
        let (access_secret, seed) = stored.await?;
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed)?;
        let download_key = EncodingKey::from_ed_der(pair.to_pkcs8()?.as_ref());
        Ok(Self { access_secret, download_key, public_key: URL_SAFE_NO_PAD.encode(pair.public_key()) })
    }

    pub fn key_id(&self) -> String {
        self.public_key.chars().take(8).collect()
    }

    pub fn published_keys(&self) -> Value {
        json!({ "keys": [{ "kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "use": "sig", "kid": self.key_id(), "x": self.public_key }] })
    }

    pub fn download_token(&self, claims: &DownloadClaims) -> Result<String> {
        sign(&Header { kid: Some(self.key_id()), ..Header::new(Algorithm::EdDSA) }, claims, &self.download_key)
    }

    pub fn access_token(&self, claims: &AccessClaims) -> Result<String> {
        sign(&Header::new(Algorithm::HS256), claims, &EncodingKey::from_secret(&self.access_secret))
    }

    /// The caller checks the expiry, against its own clock.
    pub fn read_access_token(&self, token: &str) -> Result<AccessClaims> {
        let mut rules = Validation::new(Algorithm::HS256);
        rules.validate_exp = false;
        let token = jsonwebtoken::decode(token, &DecodingKey::from_secret(&self.access_secret), &rules);
        token
            .map(|token| token.claims)
            .map_err(|_| ItemError::Unauthorized("the token is not valid; sign in again".into()))
    }
}
