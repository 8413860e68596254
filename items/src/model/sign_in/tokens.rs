//! Access tokens, which only this server reads, and download tokens, which any region can check.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chunkvault_base::credentials::{Fingerprint, sha256};
use chunkvault_base::environment::Environment;
use chunkvault_base::extension::DownloadClaims;
use chunkvault_wire::adapters::Adapter;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::id_tokens::IdTokens;
use super::sessions::SessionClaims;
use crate::error::{ItemError, Result, unauthorized};
use crate::model::authority::{Actor, OWN_AUTHORITY};
use crate::model::folders::Pass;
use crate::model::runner::SessionRunner;
use crate::model::session::Session;

/// How much of the public key's text makes its id.
const KEY_ID_CHARACTERS: usize = 8;

/// What an access token says.
#[derive(Serialize, Deserialize)]
pub struct AccessClaims {
    /// The id of the User.
    pub sub: String,
    pub username: String,
    pub database: String,
    /// The token holds only while this is the user's password version.
    pub password_version: i64,
    /// When it ends, in Unix seconds.
    pub exp: u64,
    /// Makes each token differ from the one that it renews.
    pub jti: String,
    /// The id of the refresh tokens that it came with. It ends when they are revoked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sid: Option<String>,
}

impl AccessClaims {
    /// Makes those of a token that no refresh token comes with.
    pub(super) fn new(actor: &Actor, database: &str, exp: u64, jti: String) -> Self {
        Self {
            sub: actor.id.clone(),
            username: actor.login.clone(),
            database: database.into(),
            password_version: actor.password_version,
            exp,
            jti,
            sid: None,
        }
    }
}

/// The keys with which this server signs tokens.
pub struct Tokens {
    access_secret: Vec<u8>,
    download_key: EncodingKey,
    /// The public half of the download key, in base64.
    public_key: String,
    pub(super) id_tokens: IdTokens,
}

/// The random bytes that the keys are made from.
struct Secrets {
    access: Vec<u8>,
    download_seed: Vec<u8>,
}

impl Tokens {
    /// Loads the keys from the database, and makes them if it has none yet.
    pub async fn load(sessions: &SessionRunner) -> anyhow::Result<Self> {
        let environment = &sessions.context.environment;
        let fresh = Secrets { access: random_secret(environment), download_seed: random_secret(environment) };
        let store_unless_present = move |session: &Session<'_>| {
            let access = session.db.setting_or_insert("access_secret", &fresh.access)?;
            let download_seed = session.db.setting_or_insert("download_seed", &fresh.download_seed)?;
            Ok(Secrets { access, download_seed })
        };
        let secrets = sessions.write(&OWN_AUTHORITY, store_unless_present).await?;

        let pair = Ed25519KeyPair::from_seed_unchecked(&secrets.download_seed)?;
        Ok(Self {
            access_secret: secrets.access,
            download_key: EncodingKey::from_ed_der(pair.to_pkcs8()?.as_ref()),
            public_key: URL_SAFE_NO_PAD.encode(pair.public_key()),
            id_tokens: IdTokens::default(),
        })
    }

    /// Returns the id by which a download token names the key that has signed it.
    pub fn key_id(&self) -> String {
        self.public_key.chars().take(KEY_ID_CHARACTERS).collect()
    }

    /// Returns the JSON Web Key with which a vault checks download tokens.
    pub fn download_key(&self) -> Value {
        json!({
            "kty": "OKP",
            "crv": "Ed25519",
            "alg": "EdDSA",
            "use": "sig",
            "kid": self.key_id(),
            "x": self.public_key,
        })
    }

    /// Returns the JSON Web Key Set with that key, and with the one by which a client checks ID tokens.
    pub async fn published_keys(&self, sessions: &SessionRunner) -> Result<Value> {
        let mut keys = vec![self.download_key()];
        keys.extend(self.id_tokens.published_key(sessions).await?);
        Ok(json!({ "keys": keys }))
    }

    /// Signs a token that lets its holder download one file.
    pub fn download_token(&self, claims: &DownloadClaims) -> Result<String> {
        let header = Header { kid: Some(self.key_id()), ..Header::new(Algorithm::EdDSA) };
        sign(&header, claims, &self.download_key)
    }

    /// Signs a token that stands for a user.
    pub(super) fn access_token(&self, claims: &AccessClaims) -> Result<String> {
        let key = EncodingKey::from_secret(&self.access_secret);
        sign(&Header::new(Algorithm::HS256), claims, &key)
    }

    /// Signs a token that lets its holder download a file or a folder.
    pub fn sign_pass(&self, pass: &Pass) -> Result<String> {
        sign(&Header::new(Algorithm::HS256), pass, &EncodingKey::from_secret(&self.secret_for("pass")))
    }

    /// Returns what a token of [`Self::sign_pass`] says, if it is one. The caller checks the expiry.
    pub fn read_pass(&self, token: &str) -> Option<Pass> {
        read(token, &self.secret_for("pass"))
    }

    /// Signs a token that stands for a user, but only on the routes of one adapter.
    pub(super) fn sign_session(&self, adapter: Adapter, claims: &SessionClaims) -> Result<String> {
        sign(&Header::new(Algorithm::HS256), claims, &EncodingKey::from_secret(&self.session_secret(adapter)))
    }

    /// Returns what a token of [`Self::sign_session`] says, if it is one. The caller checks the expiry.
    pub(super) fn read_session(&self, adapter: Adapter, token: &str) -> Option<SessionClaims> {
        read(token, &self.session_secret(adapter))
    }

    fn session_secret(&self, adapter: Adapter) -> Fingerprint {
        self.secret_for(match adapter {
            Adapter::Maximo => "maximo",
            Adapter::Aris => "aris",
        })
    }

    /// With a key of its own, one kind of token can never be taken for another.
    fn secret_for(&self, kind: &str) -> Fingerprint {
        sha256(&[kind.as_bytes(), self.access_secret.as_slice()].concat())
    }

    /// Checks an access token's signature, and returns what it says.
    /// The caller checks the expiry, against its own clock.
    pub(super) fn read_access_token(&self, token: &str) -> Result<AccessClaims> {
        read(token, &self.access_secret).map_or_else(|| unauthorized("the token is not valid; sign in again"), Ok)
    }
}

/// Returns what a token says, if it was signed with this secret.
fn read<Claims: DeserializeOwned>(token: &str, secret: &[u8]) -> Option<Claims> {
    let mut rules = Validation::new(Algorithm::HS256);
    rules.validate_exp = false;
    let token = jsonwebtoken::decode(token, &DecodingKey::from_secret(secret), &rules).ok()?;
    Some(token.claims)
}

/// Returns 32 random bytes.
fn random_secret(environment: &Environment) -> Vec<u8> {
    [environment.random().to_le_bytes(), environment.random().to_le_bytes()].concat()
}

fn sign(header: &Header, claims: &impl Serialize, key: &EncodingKey) -> Result<String> {
    let signed = jsonwebtoken::encode(header, claims, key);
    signed.map_err(|error| ItemError::Database(format!("cannot sign a token: {error}")))
}
