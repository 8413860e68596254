//! The built-in item server. It holds users, permissions and items, and decides whether a file exists and who may
//! read it. It knows nothing of staging or the journal.
//!
//! [`Items`] is its front. Behind that, imports point down this table.
//!
//! | Module | Job |
//! |---|---|
//! | `direct` | The calls of a vault in this process, with no HTTP between |
//! | `folder_trash` | The job that empties the folders' trash |
//! | `protocols` | OData, AML, OAuth, Maximo, ARIS and a remote vault's calls, each a thin translation to the model |
//! | `model` | The rules: who is calling, what they may change, and what follows from a change |
//! | `database` | Typed methods over SQLite or PostgreSQL, and the running of jobs. No SQL stands outside it |
//! | `item`, `error`, `method_service`, `turns`, `vault_health` | What all of them share |

mod database;
mod direct;
mod error;
mod folder_trash;
mod item;
mod method_service;
mod model;
mod protocols;
mod settings;
mod turns;
mod vault_health;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::environment::Environment;
use chunkvault_base::memory::MemoryPool;
use chunkvault_base::{Credentials, FileId};
use chunkvault_storage::blocking;
use http::{Request, Response};
use tokio::sync::Notify;

pub use self::database::{Copied, Location as ItemsLocation, PostgresUrl, TimeLimits};
use self::database::{Database, DatabaseCopy};
use self::direct::KnownFiles;
pub use self::direct::{DirectCall, Refusal};
use self::error::Result;
pub use self::method_service::{MethodAnswer, MethodService};
pub use self::model::backup::Descent;
use self::model::backup::{self, Copier};
pub use self::model::setup::admin_password_path;
use self::model::{Actor, Authenticator, Authority, Context, Methods, Session, SessionRunner, Tokens, setup};
pub use self::protocols::API_KEYS_PATH;
pub use self::settings::ItemsSettings;
use self::vault_health::VaultHealth;
pub use self::vault_health::VaultProbe;

/// A running item server.
pub struct Items {
    sessions: Arc<SessionRunner>,
    authenticator: Authenticator,
    known_files: KnownFiles,
    copier: Copier,
    methods: Methods,
    context: Arc<Context>,
    tokens: Arc<Tokens>,
    /// The memory for the requests that bring no budget of their own.
    memory: MemoryPool,
    /// The time that each request may spend.
    request_time: Duration,
    vault_health: VaultHealth,
    /// Is signalled when a vault has bytes to put in its trash.
    pub files_removed: Arc<Notify>,
}

/// Starting.
impl Items {
    /// Returns where a data folder has its item database.
    pub fn path_in(data: &Path) -> PathBuf {
        ItemsLocation::file_in(data)
    }

    /// Whether a data folder has an item database. Blocks.
    pub fn exist_in(data: &Path) -> bool {
        Self::path_in(data).exists()
    }

    /// Opens the item database, and creates or upgrades it as needed. A new one has no users until [`Self::set_up`].
    pub async fn open(
        settings: &ItemsSettings,
        probe: Arc<dyn VaultProbe>,
        environment: Environment,
    ) -> anyhow::Result<Self> {
        let data = settings.data.clone();
        let location = settings.location.clone();
        let limits = settings.time_limits;
        let database = blocking(move || Ok(Database::open(&data, &location, limits))).await??;

        let context = Arc::new(Context::new(settings, environment));
        let sessions = Arc::new(SessionRunner::start(database, context.clone(), limits.request)?);
        let tokens = Arc::new(Tokens::load(&sessions).await?);
        Ok(Self {
            authenticator: Authenticator::new(sessions.clone(), tokens.clone()),
            files_removed: sessions.files_removed(),
            sessions,
            known_files: KnownFiles::default(),
            copier: Copier::default(),
            methods: Methods::new(settings.methods.clone(), settings.max_nesting, context.environment.clone()),
            context,
            tokens,
            memory: settings.memory.clone(),
            request_time: limits.request,
            vault_health: VaultHealth::new(probe),
        })
    }

    /// Returns the `--database` of the last start, if that was recorded.
    pub async fn recorded_database(&self) -> anyhow::Result<Option<String>> {
        Ok(setup::recorded_database(&self.sessions).await?)
    }

    /// Whether any start has given the database its admin.
    pub async fn is_set_up(&self) -> anyhow::Result<bool> {
        Ok(setup::is_set_up(&self.sessions).await?)
    }

    /// Whether there is any File.
    pub async fn has_files(&self) -> anyhow::Result<bool> {
        Ok(setup::has_files(&self.sessions).await?)
    }

    /// Gives a new database its admin and its stock vault, or brings an old one up to date with the settings. Returns
    /// the admin's password if this call has generated it.
    pub async fn set_up(&self, settings: &ItemsSettings) -> anyhow::Result<Option<String>> {
        setup::set_up(&self.sessions, &self.authenticator, settings).await
    }
}

/// Serving.
impl Items {
    /// Answers an HTTP request whose path is relative to `/Server`, as in `/odata/$batch`.
    pub async fn serve(&self, request: Request<Bytes>) -> Response<Bytes> {
        self.route(request).await.into_response()
    }

    /// Answers a form that is posted to the OAuth token endpoint.
    pub async fn sign_in(&self, request: Request<Bytes>) -> Response<Bytes> {
        self.grant_token(request).await.into_response()
    }

    /// Whether the database has stopped taking writes.
    pub fn has_failed(&self) -> bool {
        self.sessions.database.has_failed()
    }

    /// Whether the database is one that other nodes may be using too.
    pub fn is_shared(&self) -> bool {
        self.sessions.database.is_shared()
    }

    /// Returns a number that grows with each change to a user or a key, on any node, so that a vault can tell when to
    /// forget who a caller was. It fails while the database cannot be reached.
    pub async fn account_changes(&self) -> Result<u64, Refusal> {
        self.sessions.hear_of_other_nodes().await?;
        Ok(self.sessions.account_changes())
    }

    /// Returns whose the credentials are.
    async fn actor(&self, credentials: &Credentials) -> Result<Arc<Actor>> {
        self.authenticator.actor(credentials).await
    }

    /// Runs `work` on one snapshot. It may run more than once.
    async fn read<T: Send + 'static>(
        &self,
        who: &Authority,
        work: impl Fn(&Session<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        self.sessions.read(who, work).await
    }

    /// Runs `work` as one atomic, durable change. It may run more than once, and only its last run counts.
    async fn write<T: Send + 'static>(
        &self,
        who: &Authority,
        work: impl Fn(&Session<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        self.sessions.write(who, work).await
    }
}

/// Backing up.
impl Items {
    /// Returns a text that tells this item database, and its copies, from any other.
    pub fn fingerprint(&self) -> String {
        self.tokens.key_id()
    }

    /// Copies the database while writes go on, unless that would leave less than `min_free_bytes` of the disk.
    pub async fn copy_database(&self, min_free_bytes: u64) -> chunkvault_storage::Result<DatabaseCopy> {
        self.copier.copy(&self.sessions, min_free_bytes).await
    }

    /// Notes where this copy ends, so that it can be a backup, and tells how it stands to the database at `earlier`.
    pub async fn begin_as_backup(&self, earlier: PathBuf) -> anyhow::Result<Descent> {
        backup::begin_as_backup(&self.sessions, earlier).await
    }

    /// Deletes a File from this copy, because the original has deleted it since the copy was made.
    pub async fn delete_file(&self, id: FileId) -> anyhow::Result<()> {
        backup::delete_file(&self.sessions, id).await
    }

    /// Puts all of a closed database into its one file, so that the file can be moved or replaced. Blocks.
    pub fn close_log(database: &Path) -> anyhow::Result<()> {
        database::close_log(database)
    }
}
