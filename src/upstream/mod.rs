//! The item server, as the vault sees it.
//!
//! The rest of the vault calls [`Upstream`]. That keeps what is the same for every item server: the cache of callers,
//! the service account's token, the keys of download tokens, and the metric. It makes its calls through the
//! [`ItemServer`] trait, which has two implementations:
//!
//! - [`RemoteItemServer`] speaks HTTP, to an Aras Innovator or to a chunkvault in another process.
//! - `direct` calls the built-in item server of this process.
//!
//! The tests in `conformance` run the same cases on both.

mod adapters;
mod caller;
mod commit;
#[cfg(test)]
mod conformance;
mod deletions;
mod direct;
mod download_tokens;
mod entities;
mod error;
mod files;
mod folders;
pub mod http_client;
mod item_server;
pub mod proxy;
mod regions;
mod remote;
pub mod rules;
mod service;
mod sign_in;

use std::sync::{Arc, OnceLock};
use std::time::Instant;

pub use chunkvault_base::calls::{As, Lookup, Reply, Verdict};
use chunkvault_base::environment::Environment;
use chunkvault_base::{Credentials, Database, VaultId};
use futures_util::future::BoxFuture;

use self::caller::KnownCallers;
pub use self::caller::{Caller, jwt_claims};
use self::download_tokens::TokenKeys;
pub use self::entities::{linked_id, region_of, rows};
use self::error::Result;
pub use self::error::{SendError, UpstreamError};
pub use self::files::FileCursor;
#[cfg(test)]
pub use self::item_server::{CommitAnswer, Transport};
pub use self::item_server::{ItemServer, Proof};
pub use self::remote::{RemoteItemServer, file_path};
pub use self::rules::Rule;
use self::service::Service;
pub use self::service::ServiceAccount;
pub use self::sign_in::{Account, FORM_TYPE, IssuedTokens, SIGN_IN_IS_DOWN, form_request, refresh_form};
use crate::metrics::Metrics;

/// One vault's connection to its item server.
pub struct Upstream {
    server: Arc<dyn ItemServer>,
    vault: VaultId,
    /// The database of the service account, and of credentials that name none.
    pub database: Database,
    service: Service,
    /// The answer of [`Self::is_built_in`], which never changes.
    is_built_in: OnceLock<bool>,
    callers: KnownCallers,
    token_keys: TokenKeys,
    environment: Environment,
    metrics: Arc<Metrics>,
}

/// One call of the [`ItemServer`] trait that lacks only its proof, and so can be made again with a fresh one.
type Call<'a, T> = dyn Fn(Proof<'a>) -> BoxFuture<'a, Result<T>> + Sync + 'a;

impl Upstream {
    /// Makes no call yet, so that a vault can start while its item server is down.
    pub fn new(
        server: Arc<dyn ItemServer>,
        vault: VaultId,
        database: &str,
        account: ServiceAccount,
        environment: Environment,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            server,
            vault,
            database: Database::named(database),
            service: Service::new(account),
            is_built_in: OnceLock::new(),
            callers: KnownCallers::default(),
            token_keys: TokenKeys::default(),
            environment,
            metrics,
        }
    }

    /// Returns the item server itself, for passing a client's own requests on to it.
    pub fn server(&self) -> &dyn ItemServer {
        &*self.server
    }

    /// Tells whether the vault can make calls in its own name.
    pub fn has_service_account(&self) -> bool {
        self.service.has_account()
    }

    /// Tells whether the vault can ask about this database's Files by itself. Its account belongs to one database.
    pub fn can_ask_about(&self, database: &Database) -> bool {
        self.has_service_account() && *database == self.database
    }

    /// Returns the service account's token, and signs in if it must. It is none for an account that needs no token.
    pub async fn service_credentials(&self) -> Result<Option<Credentials>> {
        let token = self.service.token(self.server()).await?;
        Ok(token.map(Credentials::Bearer))
    }

    /// Tells whether the item server is the built-in one, here or in another process.
    pub async fn is_built_in(&self) -> Result<bool> {
        if let Some(known) = self.is_built_in.get() {
            return Ok(*known);
        }
        let answer = self.call(As::Vault, &|proof| self.server.is_built_in(proof)).await?;
        Ok(*self.is_built_in.get_or_init(|| answer))
    }

    /// Makes a call. If it is refused for a service token that may have gone stale, it is made once more with a new one.
    async fn call<'a, T>(&'a self, who: As<'a>, call: &Call<'a, T>) -> Result<T> {
        let answer = self.timed(call(self.proof(who).await?)).await;
        let is_by_vault = !matches!(who, As::Caller(_));
        if is_by_vault && matches!(answer, Err(UpstreamError::Unauthorized(_))) {
            self.service.forget_token().await;
            return self.timed(call(self.proof(who).await?)).await;
        }
        answer
    }

    async fn proof<'a>(&self, who: As<'a>) -> Result<Proof<'a>> {
        let service_token = match who {
            As::Caller(_) => None,
            As::Vault if !self.has_service_account() => return Err(UpstreamError::NoServiceAccount),
            As::Vault | As::VaultFor(_) => self.service.token(self.server()).await?,
        };
        Ok(Proof { who, vault: self.vault, service_token })
    }

    /// Waits for one call, and adds its time to the item server's metric.
    async fn timed<T>(&self, call: BoxFuture<'_, T>) -> T {
        let started = Instant::now();
        let answer = call.await;
        self.metrics.item_server_seconds.observe(started.elapsed().as_secs_f64());
        answer
    }
}
