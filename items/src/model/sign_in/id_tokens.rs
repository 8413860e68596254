//! OpenID Connect's ID tokens, which tell a client who has signed in. They open nothing here.
//!
//! They are signed with RSA, since that is the one algorithm that every client takes. Making such a key is slow and
//! most servers never need one, so it is made at its first use.

use std::sync::Arc;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeyPair as RsaKeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chunkvault_base::cpu;
use chunkvault_base::credentials::sha256;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use crate::error::{ItemError, Result};
use crate::model::authority::OWN_AUTHORITY;
use crate::model::runner::SessionRunner;

const KEY_SETTING: &str = "id_token_key";
const KEY_ID_BYTES: usize = 6;

/// The key for ID tokens, once there is one.
#[derive(Default)]
pub struct IdTokens {
    key: OnceCell<Arc<RsaKeyPair>>,
}

impl IdTokens {
    /// Returns the public key as a JSON Web Key, if there is one. Any node may have made it.
    pub async fn published_key(&self, sessions: &SessionRunner) -> Result<Option<Value>> {
        if !self.key.initialized()
            && let Some(stored) = sessions.read(&OWN_AUTHORITY, |session| session.db.setting(KEY_SETTING)).await?
        {
            _ = self.key.set(parse_key(&stored)?);
        }
        let Some(key) = self.key.get() else { return Ok(None) };
        let public = key.public_key();
        Ok(Some(json!({
            "kty": "RSA",
            "alg": "RS256",
            "use": "sig",
            "kid": key_id(key),
            "n": URL_SAFE_NO_PAD.encode(public.modulus().big_endian_without_leading_zero()),
            "e": URL_SAFE_NO_PAD.encode(public.exponent().big_endian_without_leading_zero()),
        })))
    }

    /// Makes the key, unless there is one.
    pub async fn prepare(&self, sessions: &SessionRunner) -> Result<&Arc<RsaKeyPair>> {
        self.key.get_or_try_init(|| load_or_make_key(sessions)).await
    }

    /// Returns a signed token with these claims.
    pub async fn sign(&self, sessions: &SessionRunner, claims: &Value) -> Result<String> {
        let key = self.prepare(sessions).await?.clone();
        let header = json!({ "alg": "RS256", "typ": "JWT", "kid": key_id(&key) });
        let signed = [&header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        cpu::off_thread(move || {
            let mut signature = vec![0; key.public_modulus_len()];
            key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature).map_err(key_failed)?;
            Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
        })
        .await?
    }
}

async fn load_or_make_key(sessions: &SessionRunner) -> Result<Arc<RsaKeyPair>> {
    if let Some(stored) = sessions.read(&OWN_AUTHORITY, |session| session.db.setting(KEY_SETTING)).await? {
        return parse_key(&stored);
    }
    let generate = || RsaKeyPair::generate(KeySize::Rsa2048)?.as_der().map(|der| der.as_ref().to_vec());
    let fresh = cpu::off_thread(generate).await?.map_err(key_failed)?;
    let stored = sessions.write(&OWN_AUTHORITY, move |session| session.db.setting_or_insert(KEY_SETTING, &fresh));
    parse_key(&stored.await?)
}

fn parse_key(pkcs8: &[u8]) -> Result<Arc<RsaKeyPair>> {
    RsaKeyPair::from_pkcs8(pkcs8).map(Arc::new).map_err(key_failed)
}

fn key_id(key: &RsaKeyPair) -> String {
    URL_SAFE_NO_PAD.encode(&sha256(key.public_key().as_ref())[..KEY_ID_BYTES])
}

fn key_failed(error: impl std::fmt::Display) -> ItemError {
    ItemError::Database(format!("the key for ID tokens is unusable: {error}"))
}
