//! Who is calling. Only the item server can say.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chunkvault_base::credentials::{header_text, sha256};
use chunkvault_base::memory::Budget;
use chunkvault_base::{Credentials, Database, extension};
use chunkvault_wire::text::excerpt;
use http::Method;
use serde_json::Value;

use super::{As, Result, Upstream, UpstreamError, number, seconds};

const TRUSTED_FOR: std::time::Duration = seconds(60);
const MAX_LOGIN_BYTES: usize = 320;

#[derive(Clone)]
pub struct Caller {
    pub credentials: Credentials,
    /// The same for all of one user's tokens. Short, and safe to store and log.
    pub user: String,
    /// For the audit log. None where neither the item server nor the credentials tell it.
    pub login: Option<String>,
    pub database: Database,
    pub is_admin: bool,
    pub uses_api_key: bool,
    /// Whether their item server keeps the digest of each new File.
    pub keeps_digests: bool,
    /// For the links in the reply to their commit.
    pub proxied_url: Option<extension::ProxiedUrl>,
    /// The budget of their request, which the built-in item server's part of a commit is charged to.
    pub memory: Option<Budget>,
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
    /// With an item server in another process, the answer may be up to a minute old.
    pub async fn caller(&self, credentials: Credentials) -> Result<Caller> {
        match self.callers.get(&credentials.fingerprint()) {
            Some((known, changes)) if changes == self.server.account_changes() => Ok(Caller { credentials, ..known }),
            _ => self.caller_now(credentials).await,
        }
    }

    /// Asks the item server, whatever it has said before.
    pub async fn caller_now(&self, credentials: Credentials) -> Result<Caller> {
        let fingerprint = credentials.fingerprint();
        let changes = self.server.account_changes();
        let path = format!("/odata/Vault('{}')?$select=id", self.vault);
        let response = self.call(As::Caller(&credentials), Method::GET, &path, None).await?;
        match response.status().as_u16() {
            200 => {}
            404 => {
                let message = format!("it has no Vault {} that this user may see; check --vault-id", self.vault);
                return Err(UpstreamError::Refused { status: 403, message });
            }
            401 => {
                self.callers.remove(&fingerprint);
                return Err(UpstreamError::from_response(&response));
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
        let has_role = |role| told(extension::ROLE).is_some_and(|roles| roles.contains(role));
        let login = match (told(extension::LOGIN), &credentials) {
            (Some(told), _) => Some(percent_encoding::percent_decode_str(&told).decode_utf8_lossy().into_owned()),
            (None, Credentials::Password { user, .. }) => Some(user.clone()),
            (None, _) => claim("username"),
        };
        let keeps_digests = told(extension::FORMAT).is_some();
        let time_left = number(&claims["exp"]).map(|exp| seconds(exp).saturating_sub(self.environment.now()));
        let lifetime = time_left.unwrap_or(TRUSTED_FOR).min(TRUSTED_FOR);
        // The cache holds the answer, not the secret.
        let known = Caller {
            credentials: Credentials::Bearer(String::new()),
            user,
            login: login.filter(|login| login.len() <= MAX_LOGIN_BYTES),
            database,
            is_admin: has_role(extension::ROLE_ADMIN),
            uses_api_key: has_role(extension::ROLE_KEY),
            keeps_digests,
            proxied_url: None,
            memory: None,
        };
        self.callers.insert(fingerprint, (known.clone(), changes), lifetime);
        Ok(Caller { credentials, ..known })
    }
}
