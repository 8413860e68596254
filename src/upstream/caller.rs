//! Who is calling. Only the item server can say, and its answer is kept for a short while.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chunkvault_base::calls::Profile;
use chunkvault_base::credentials::{Fingerprint, sha256};
use chunkvault_base::expiring::Expiring;
use chunkvault_base::extension::ProxiedUrl;
use chunkvault_base::memory::Budget;
use chunkvault_base::{Credentials, Database};
use chunkvault_wire::text::excerpt;
use serde_json::Value;

use super::entities::number;
use super::{As, Result, Upstream, UpstreamError};

const TRUSTED_FOR: Duration = Duration::from_secs(60);
const MAX_LOGIN_BYTES: usize = 320;
/// A longer name is replaced by its digest.
const MAX_USER_BYTES: usize = 128;
/// Once it is escaped, a database's name must still fit the name of a folder.
const MAX_DATABASE_BYTES: usize = 80;
const NAME_DIGEST_BYTES: usize = 18;

/// Someone whose credentials the item server has accepted.
#[derive(Clone)]
pub struct Caller {
    pub credentials: Credentials,
    /// The same for all of one user's tokens. It is short, and safe to store and log.
    pub user: String,
    /// For the audit log. None where neither the item server nor the credentials tell it.
    pub login: Option<String>,
    pub database: Database,
    pub is_admin: bool,
    pub uses_api_key: bool,
    /// Whether their item server keeps the digest of each new File.
    pub keeps_digests: bool,
    /// The most bytes that they may hold, if their item server has set a limit.
    pub quota_bytes: Option<u64>,
    /// For the links in the reply to their commit.
    pub proxied_url: Option<ProxiedUrl>,
    /// The budget of their request, which the built-in item server's part of a commit is charged to.
    pub memory: Option<Budget>,
}

/// Who each credential has lately turned out to be.
pub(super) type KnownCallers = Expiring<Fingerprint, KnownCaller>;

#[derive(Clone)]
pub(super) struct KnownCaller {
    /// Its credentials are blank, since the cache holds the answer and not the secret.
    caller: Caller,
    /// The item server's count of account changes when it was asked. The answer is void once that has grown.
    account_changes: u64,
}

/// Reads the claims of a JSON Web Token without verifying it. Believe them only once the item server has accepted it.
pub fn jwt_claims(token: &str) -> Option<Value> {
    let parts: Vec<_> = token.split('.').collect();
    let [_header, payload, _signature] = parts[..] else { return None };
    let json = URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).ok()?;
    serde_json::from_slice(&json).ok()
}

/// What credentials say about their own bearer. It fills in what a foreign item server does not tell.
#[derive(Default)]
struct Claimed {
    user: Option<String>,
    login: Option<String>,
    database: Option<String>,
    expires_unix: Option<u64>,
}

impl Claimed {
    fn by(credentials: &Credentials) -> Self {
        match credentials {
            Credentials::Bearer(token) => {
                let claims = jwt_claims(token).unwrap_or_default();
                let text = |name: &str| claims[name].as_str().map(str::to_string);
                Self {
                    user: text("sub"),
                    login: text("username"),
                    database: text("database"),
                    expires_unix: number(&claims["exp"]),
                }
            }
            Credentials::Password { user, database, .. } => Self {
                user: Some(format!("login:{}", user.to_lowercase())),
                login: Some(user.clone()),
                database: database.clone(),
                expires_unix: None,
            },
            Credentials::ApiKey(_) => Self::default(),
        }
    }
}

impl Upstream {
    /// Returns who these credentials belong to. With an item server in another process, the answer may be up to a
    /// minute old.
    pub async fn caller(&self, credentials: Credentials) -> Result<Caller> {
        if let Some(known) = self.callers.get(&credentials.fingerprint())
            && known.account_changes == self.server.account_changes().await?
        {
            return Ok(Caller { credentials, ..known.caller });
        }
        self.caller_now(credentials).await
    }

    /// Asks the item server who these credentials belong to, whatever it has said before.
    pub async fn caller_now(&self, credentials: Credentials) -> Result<Caller> {
        let fingerprint = credentials.fingerprint();
        let account_changes = self.server.account_changes().await?;
        let profile = self.identify(&credentials).await?;
        let claimed = Claimed::by(&credentials);

        let caller = Caller {
            credentials: Credentials::Bearer(String::new()),
            user: user_name(profile.user.or(claimed.user), &fingerprint),
            login: profile.login.or(claimed.login).filter(|login| login.len() <= MAX_LOGIN_BYTES),
            database: self.database_named(profile.database.or(claimed.database))?,
            is_admin: profile.is_admin,
            uses_api_key: profile.uses_api_key,
            keeps_digests: profile.keeps_digests,
            quota_bytes: profile.quota_bytes,
            proxied_url: None,
            memory: None,
        };
        let lifetime = match claimed.expires_unix {
            Some(end) => Duration::from_secs(end).saturating_sub(self.environment.now()).min(TRUSTED_FOR),
            None => TRUSTED_FOR,
        };
        self.callers.insert(fingerprint, KnownCaller { caller: caller.clone(), account_changes }, lifetime);
        Ok(Caller { credentials, ..caller })
    }

    async fn identify(&self, credentials: &Credentials) -> Result<Profile> {
        match self.call(As::Caller(credentials), &|proof| self.server.identify(proof)).await {
            Err(UpstreamError::Refused { status: 404, .. }) => {
                let message = format!("it has no Vault {} that this user may see; check --vault-id", self.vault);
                Err(UpstreamError::Refused { status: 403, message })
            }
            Err(error @ UpstreamError::Unauthorized(_)) => {
                self.callers.remove(&credentials.fingerprint());
                Err(error)
            }
            other => other,
        }
    }

    fn database_named(&self, name: Option<String>) -> Result<Database> {
        let Some(name) = name else { return Ok(self.database.clone()) };
        if name.len() > MAX_DATABASE_BYTES {
            let message = format!("the database name {} is too long", excerpt(&name));
            return Err(UpstreamError::Refused { status: 400, message });
        }
        Ok(Database::named(&name))
    }
}

/// Returns the name by which the vault knows a user. One whom nobody has named is known by their credentials.
fn user_name(given: Option<String>, fingerprint: &Fingerprint) -> String {
    match given {
        Some(name) if name.len() <= MAX_USER_BYTES => name,
        Some(long) => digest_name(long.as_bytes()),
        None => digest_name(fingerprint),
    }
}

fn digest_name(bytes: &[u8]) -> String {
    format!("#{}", URL_SAFE_NO_PAD.encode(&sha256(bytes)[..NAME_DIGEST_BYTES]))
}
