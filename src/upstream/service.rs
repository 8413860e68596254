//! The vault's own account.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::extension::InProcessVault;
use chunkvault_base::{Credentials, Database, extension};
use http::{HeaderValue, Method, Request};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{Account, As, Result, Upstream, UpstreamError, read_json, seconds};

/// From 2 seconds to about a minute.
const MAX_DOUBLINGS: u32 = 5;

pub enum ServiceAccount {
    None,
    InProcess,
    Password(Account),
}

pub(super) struct Service {
    account: ServiceAccount,
    /// The last sign-in, and until when it stands. A refusal stands briefly too, so that it is not hammered.
    token: Mutex<Option<(Result<String>, Instant)>>,
    /// Refusals in a row. Each doubles the pause, since an item server may lock an account that keeps failing.
    refusals: AtomicU32,
    is_built_in: OnceLock<bool>,
}

impl Service {
    pub fn new(account: ServiceAccount) -> Self {
        Self { account, token: Mutex::default(), refusals: AtomicU32::new(0), is_built_in: OnceLock::new() }
    }

    pub async fn forget_token(&self) {
        *self.token.lock().await = None;
    }
}

impl Upstream {
    pub fn has_service_account(&self) -> bool {
        !matches!(self.service.account, ServiceAccount::None)
    }

    /// Whether the vault can ask about this database's Files by itself. Its account belongs to one database.
    pub fn can_ask_about(&self, database: &Database) -> bool {
        self.has_service_account() && *database == self.database
    }

    /// Whether the item server is the built-in one, here or in another process.
    pub async fn is_built_in(&self) -> Result<bool> {
        if let Some(known) = self.service.is_built_in.get() {
            return Ok(*known);
        }
        let response =
            self.call(As::Vault, Method::GET, &format!("/odata/Vault('{}')?$select=id", self.vault), None).await?;
        // A foreign item server may hide the Vault from this account, and that is an answer too.
        if !matches!(response.status().as_u16(), 403 | 404) {
            read_json(&response)?;
        }
        Ok(*self.service.is_built_in.get_or_init(|| response.headers().contains_key(extension::USER)))
    }

    /// None for an account that needs no token.
    pub async fn service_credentials(&self) -> Result<Option<Credentials>> {
        let ServiceAccount::Password(account) = &self.service.account else { return Ok(None) };
        let mut token = self.service.token.lock().await;
        let now = Instant::now();
        let known = match token.take().filter(|(_, until)| now < *until) {
            Some(known) => known,
            None => match account.request_token(|form| self.server.sign_in(form)).await {
                Ok((token, lifetime)) => {
                    self.service.refusals.store(0, Ordering::Relaxed);
                    (Ok(token), now + lifetime / 2)
                }
                Err(error @ UpstreamError::Unavailable(_)) => (Err(error), now + Duration::from_millis(250)),
                Err(error) => {
                    let user = &account.user;
                    let cause =
                        format!("service user {user:?} cannot sign in ({error}); check CHUNKVAULT_SERVICE_PASSWORD");
                    let doublings = self.service.refusals.fetch_add(1, Ordering::Relaxed).min(MAX_DOUBLINGS);
                    (Err(UpstreamError::Unavailable(cause)), now + seconds(2 << doublings))
                }
            },
        };
        token.insert(known).0.clone().map(|token| Some(Credentials::Bearer(token)))
    }

    /// Adds the vault's word to a request that carries a caller's credentials.
    pub(super) async fn vouch(&self, request: &mut Request<Bytes>) -> Result<()> {
        if let Some(Credentials::Bearer(token)) = self.identify(request).await? {
            let mut value = HeaderValue::try_from(format!("Bearer {token}"))
                .map_err(|_| UpstreamError::Unavailable("its token cannot go in a header".into()))?;
            value.set_sensitive(true);
            request.headers_mut().insert(extension::VAULT_AUTHORIZATION, value);
        }
        Ok(())
    }

    pub(super) async fn act_as_vault(&self, request: &mut Request<Bytes>) -> Result<()> {
        if !self.has_service_account() {
            return Err(UpstreamError::NoServiceAccount);
        }
        self.identify(request).await?.inspect(|credentials| credentials.apply(request.headers_mut()));
        Ok(())
    }

    async fn identify(&self, request: &mut Request<Bytes>) -> Result<Option<Credentials>> {
        if matches!(self.service.account, ServiceAccount::InProcess) {
            request.extensions_mut().insert(InProcessVault(self.vault));
        } else if let Ok(id) = HeaderValue::try_from(self.vault.to_string()) {
            request.headers_mut().insert(extension::VAULT_ID, id);
        }
        self.service_credentials().await
    }
}
