//! The built-in item server. It implements [`ItemServer`], and knows nothing of staging or the journal.

mod access;
mod aml;
mod answer;
mod auth;
mod change;
mod copies;
mod database;
mod delete;
mod deleted_files;
mod draft;
mod error;
mod files;
mod links;
mod model;
mod odata;
mod own_url;
mod query;
mod redirect;
mod removals;
mod routes;
mod session;
mod setup;
mod vault_calls;
mod visibility;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_storage::{VaultId, blocking};
use http::{Request, Response};
use tokio::sync::Notify;

pub use auth::api_keys::API_KEYS_PATH;
pub use copies::Descent;
pub use setup::admin_password_path;

use self::access::{Actor, Authority};
use self::database::{Database, Lane};
use self::error::{ItemError, Result};
use self::session::Session;
use crate::environment::Environment;
use crate::expiring::Expiring;
use crate::upstream::credentials::Fingerprint;
use crate::upstream::http_client::HttpClient;
use crate::upstream::{ItemServer, SendError};

/// Each costs an Argon2 run before the change can go on.
const MAX_PASSWORDS_IN_A_CHANGE: usize = 200;

#[derive(Clone)]
pub struct ItemsSettings {
    pub data: PathBuf,
    pub database: String,
    pub vault: VaultId,
    pub public_url: String,
    pub admin_password: Option<String>,
    pub resets_admin_password: bool,
    pub service_password: Option<String>,
    pub max_nesting: usize,
    pub query_timeout: Duration,
    pub unattached_files_are_private: bool,
    pub min_password_length: usize,
}

/// What every request needs besides the database.
pub struct Context {
    database: String,
    /// The stock vault.
    vault: VaultId,
    public_url: String,
    max_nesting: usize,
    unattached_files_are_private: bool,
    min_password_length: usize,
    environment: Environment,
}

pub struct Items {
    database: Database,
    context: Arc<Context>,
    tokens: auth::tokens::Tokens,
    passwords: auth::passwords::Passwords,
    /// Who each credential was, and at which `account_changes`.
    actors: Expiring<Fingerprint, (Arc<Actor>, u64)>,
    account_changes: AtomicU64,
    vault_health: Expiring<VaultId, bool>,
    client: HttpClient,
    /// Held while the database is being copied.
    copying: Arc<tokio::sync::Mutex<()>>,
    /// Signalled when a vault has bytes to put in its trash.
    pub files_removed: Arc<Notify>,
}

impl Items {
    /// Blocks.
    pub fn exist_in(data: &Path) -> bool {
        Self::path_in(data).exists()
    }

    pub async fn open(settings: &ItemsSettings, client: HttpClient, environment: Environment) -> anyhow::Result<Self> {
        let (dir, timeout) = (settings.data.join("items"), settings.query_timeout);
        let database = blocking(move || Ok(Database::open(&dir, timeout))).await??;
        let context = Context {
            database: settings.database.clone(),
            vault: settings.vault,
            public_url: settings.public_url.clone(),
            max_nesting: settings.max_nesting,
            unattached_files_are_private: settings.unattached_files_are_private,
            min_password_length: settings.min_password_length,
            environment: environment.clone(),
        };
        Ok(Self {
            tokens: auth::tokens::Tokens::load(&database, &environment).await?,
            passwords: auth::passwords::Passwords::start(environment)?,
            database,
            context: Arc::new(context),
            actors: Expiring::default(),
            account_changes: AtomicU64::new(0),
            vault_health: Expiring::default(),
            client,
            copying: Arc::default(),
            files_removed: Arc::default(),
        })
    }

    /// Whether the database has stopped taking writes.
    pub fn has_failed(&self) -> bool {
        self.database.has_failed()
    }

    async fn read<T: Send + 'static>(
        &self,
        who: &Authority,
        lane: Lane,
        work: impl FnOnce(&Session<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (who, context) = (who.clone(), self.context.clone());
        self.database.read(lane, move |db| work(&Session::new(db, &who, &context, &HashMap::new()))).await
    }

    /// Runs `work` as one atomic, durable change. It runs twice when it sets a password.
    async fn write<T: Send + 'static>(
        &self,
        who: &Authority,
        work: impl Fn(&Session<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let (work, mut hashes) = (Arc::new(work), HashMap::new());
        loop {
            let unhashed = Arc::new(parking_lot::Mutex::new(Vec::new()));
            let (who, context, work, known, wanted) =
                (who.clone(), self.context.clone(), work.clone(), hashes.clone(), unhashed.clone());
            let outcome = self.database.write(move |db| {
                let session = Session::new(db, &who, &context, &known);
                let outcome = work(&session)?;
                session.require_vouched_files()?;
                *wanted.lock() = session.unhashed_passwords.take();
                match wanted.lock().len() {
                    0 => Ok((outcome, session.changed_accounts.get(), session.removed_files.get())),
                    _ => Err(ItemError::TooLarge(format!(
                        "one change sets at most {MAX_PASSWORDS_IN_A_CHANGE} passwords"
                    ))),
                }
            });
            let outcome = outcome.await;
            let unhashed = std::mem::take(&mut *unhashed.lock());
            if (1..=MAX_PASSWORDS_IN_A_CHANGE).contains(&unhashed.len()) {
                for password in unhashed {
                    hashes.insert(password.clone(), self.passwords.hash(password).await?);
                }
                continue;
            }
            let (outcome, changed_accounts, removed_files) = outcome?;
            self.account_changes.fetch_add(changed_accounts.into(), Ordering::SeqCst);
            if removed_files {
                self.files_removed.notify_one();
            }
            return Ok(outcome);
        }
    }
}

#[async_trait::async_trait]
impl ItemServer for Items {
    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        Ok(self.route(request).await.into_response())
    }

    async fn sign_in(&self, request: Request<Bytes>) -> Result<Response<Bytes>, SendError> {
        Ok(self.grant_token(request).await.into_response())
    }

    fn account_changes(&self) -> u64 {
        self.account_changes.load(Ordering::SeqCst)
    }
}
