//! The built-in item server. It knows nothing of staging or the journal.

mod database;
mod error;
mod model;
mod protocols;
mod turns;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::VaultId;
use chunkvault_base::credentials::Fingerprint;
use chunkvault_base::environment::Environment;
use chunkvault_base::expiring::Expiring;
use chunkvault_base::memory::MemoryPool;
use chunkvault_storage::blocking;
use http::{Request, Response};
use tokio::sync::Notify;

pub use self::database::TimeLimits;
use self::database::{Database, Db};
use self::error::{ItemError, Result};
use self::model::{Actor, Authority, Effects, Passwords, Session, SortedLists, Tokens};
pub use self::model::{Descent, admin_password_path};
pub use self::protocols::{API_KEYS_PATH, VaultProbe};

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
    pub time_limits: TimeLimits,
    /// For the requests that bring no budget of their own.
    pub memory: MemoryPool,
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
    sorted_lists: SortedLists,
    environment: Environment,
}

pub struct Items {
    database: Database,
    context: Arc<Context>,
    tokens: Tokens,
    passwords: Passwords,
    /// Who each credential was, and at which `account_changes`.
    actors: Expiring<Fingerprint, (Arc<Actor>, u64)>,
    account_changes: Arc<AtomicU64>,
    memory: MemoryPool,
    request_time: Duration,
    vault_health: Expiring<VaultId, bool>,
    probe: Arc<dyn VaultProbe>,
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

    pub async fn open(
        settings: &ItemsSettings,
        probe: Arc<dyn VaultProbe>,
        environment: Environment,
    ) -> anyhow::Result<Self> {
        let dir = settings.data.join("items");
        let limits = settings.time_limits;
        let database = blocking(move || Ok(Database::open(&dir, limits))).await??;
        let context = Context {
            database: settings.database.clone(),
            vault: settings.vault,
            public_url: settings.public_url.clone(),
            max_nesting: settings.max_nesting,
            unattached_files_are_private: settings.unattached_files_are_private,
            min_password_length: settings.min_password_length,
            sorted_lists: SortedLists::default(),
            environment: environment.clone(),
        };
        Ok(Self {
            tokens: Tokens::load(&database, &environment).await?,
            passwords: Passwords::start(environment, limits.request)?,
            database,
            context: Arc::new(context),
            actors: Expiring::default(),
            account_changes: Arc::default(),
            memory: settings.memory.clone(),
            request_time: limits.request,
            vault_health: Expiring::default(),
            probe,
            copying: Arc::default(),
            files_removed: Arc::default(),
        })
    }

    /// Whether the database has stopped taking writes.
    pub fn has_failed(&self) -> bool {
        self.database.has_failed()
    }

    /// Answers an HTTP request whose path is relative to `/Server`, as in `/odata/$batch`.
    pub async fn serve(&self, request: Request<Bytes>) -> Response<Bytes> {
        self.route(request).await.into_response()
    }

    /// Answers a form that is posted to the OAuth token endpoint.
    pub async fn sign_in(&self, request: Request<Bytes>) -> Response<Bytes> {
        self.grant_token(request).await.into_response()
    }

    /// Grows with each change to a user or a key, so that a vault can tell when to forget who a caller was.
    pub fn account_changes(&self) -> u64 {
        self.account_changes.load(Ordering::SeqCst)
    }

    /// Runs `work` on one snapshot. It may run more than once.
    async fn read<T: Send + 'static>(
        &self,
        who: &Authority,
        work: impl Fn(&Session<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let caller = who.clone();
        let context = self.context.clone();
        self.database.read(who, move |db| work(&Session::new(db, &caller, &context, &HashMap::new()))).await
    }

    /// Runs `work` as one atomic, durable change. It may run more than once, and only its last run counts.
    async fn write<T: Send + 'static>(
        &self,
        who: &Authority,
        work: impl Fn(&Session<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let work = Arc::new(work);
        let mut hashes = HashMap::new();
        loop {
            match self.write_with(who, hashes.clone(), work.clone()).await {
                Err(ItemError::Unhashed(passwords)) => {
                    for password in passwords {
                        hashes.insert(password.clone(), self.passwords.hash(&who.actor.login, password).await?);
                    }
                }
                other => return other,
            }
        }
    }

    async fn write_with<T: Send + 'static>(
        &self,
        who: &Authority,
        password_hashes: HashMap<String, String>,
        work: Arc<impl Fn(&Session<'_>) -> Result<T> + Send + Sync + 'static>,
    ) -> Result<T> {
        let caller = who.clone();
        let context = self.context.clone();
        let change = move |db: &Db| {
            let session = Session::new(db, &caller, &context, &password_hashes);
            let outcome = work(&session)?;
            session.require_endorsed_files()?;
            session.require_hashed_passwords()?;
            Ok((outcome, session.effects.into_inner()))
        };
        let actor = who.actor.clone();
        let account_changes = self.account_changes.clone();
        let files_removed = self.files_removed.clone();
        let span = tracing::Span::current();
        let once_durable = move |(outcome, effects): (T, Effects)| {
            if effects.changed_accounts {
                account_changes.fetch_add(1, Ordering::SeqCst);
            }
            if effects.removed_files {
                files_removed.notify_one();
            }
            span.in_scope(|| effects.audit.iter().for_each(|line| line.log(&actor)));
            outcome
        };
        self.database.write(who, change, once_durable).await
    }
}
