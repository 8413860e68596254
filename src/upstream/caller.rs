//! Who is calling. Only the item server can say.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chunkvault_storage::Database;
use http::Method;
use serde_json::Value;

use super::credentials::{header_text, sha256};
use super::{As, Credentials, Result, Upstream, UpstreamError, extension, number, seconds};
use crate::wire::text::excerpt;

const TRUSTED_FOR: std::time::Duration = seconds(60);

#[derive(Clone)]
pub struct Caller {
    pub credentials: Credentials,
    /// The same for all of one user's tokens. Short, and safe to store and log.
    pub user: String,
    pub database: Database,
    pub is_admin: bool,
    /// Whether their item server keeps the digest of each new File.
    pub keeps_digests: bool,
    /// For the links in the reply to their commit.
    pub proxied_url: Option<extension::ProxiedUrl>,
}

/// Unverified: believe them only once the item server has accepted the token.
pub fn jwt_claims(token: &str) -> Option<Value> {
    let [_, payload, _] = token.split('.').collect::<Vec<_>>()[..] else { return None };
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).ok()?).ok()
}

fn digest_name(bytes: &[u8]) -> String {
    format!("#{}", URL_SAFE_NO_PAD.encode(&sha256(bytes)[..18]))
}

impl Upstream {
    pub async fn caller(&self, credentials: Credentials) -> Result<Caller> {
        let fingerprint = credentials.fingerprint();
        if let Some(known) = self.callers.get(&fingerprint) {
            return Ok(Caller { credentials, ..known });
        }
        let path = format!("/odata/Vault('{}')?$select=id", self.vault);
        let response = self.call(As::Caller(&credentials), Method::GET, &path, None).await?;
        match response.status().as_u16() {
            200 => {}
            404 => {
                let message = format!("it has no Vault {} that this user may see; check --vault-id", self.vault);
                return Err(UpstreamError::Refused { status: 403, message });
            }
            _ => return Err(UpstreamError::from_response(&response)),
        }
        let claims = match &credentials {
            Credentials::Bearer(token) => jwt_claims(token).unwrap_or_default(),
            _ => Value::Null,
        };
        let claim = |name: &str| claims[name].as_str().map(str::to_string);
        let (user, database) = match &credentials {
            Credentials::Password { user, database, .. } => {
                (Some(format!("login:{}", user.to_lowercase())), database.clone())
            }
            _ => (claim("sub"), claim("database")),
        };
        let told = |name| header_text(response.headers(), name);
        let user = match told(extension::USER).or(user) {
            Some(user) if user.len() <= 128 => user,
            Some(long) => digest_name(long.as_bytes()),
            None => digest_name(&fingerprint),
        };
        let database = match told(extension::DATABASE).or(database) {
            // Escaped, it must still fit a folder name.
            Some(name) if name.len() > 80 => {
                return Err(UpstreamError::Refused {
                    status: 400,
                    message: format!("the database name {} is too long", excerpt(&name)),
                });
            }
            Some(name) => Database::named(&name),
            None => self.database.clone(),
        };
        let is_admin = told(extension::ROLE).is_some_and(|role| role.contains(extension::ROLE_ADMIN));
        let keeps_digests = told(extension::FORMAT).is_some();
        let time_left = number(&claims["exp"]).map(|exp| seconds(exp).saturating_sub(self.environment.now()));
        let lifetime = time_left.unwrap_or(TRUSTED_FOR).min(TRUSTED_FOR);
        // The cache holds the answer, not the secret.
        let known = Caller {
            credentials: Credentials::Bearer(String::new()),
            user,
            database,
            is_admin,
            keeps_digests,
            proxied_url: None,
        };
        self.callers.insert(fingerprint, known.clone(), lifetime);
        Ok(Caller { credentials, ..known })
    }
}
