//! The PostgreSQL server as this process reaches it: a pool of connections, and the questions that need no job.

use std::error::Error;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use deadpool::managed::QueueMode;
use deadpool_postgres::{Hook, HookError, Manager, Object, Pool, PoolError};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_postgres::error::SqlState;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::address::PostgresUrl;
use super::tls;
use crate::error::{ItemError, Result};

/// The lanes of the jobs never take more than eight. The others are for the questions here, and for a backup.
const MAX_CONNECTIONS: usize = 12;
/// A server that takes longer to answer a question that costs nothing is taken to be down.
pub const PATIENCE: Duration = Duration::from_secs(8);

/// What each connection starts with.
///
/// The statements were written for SQLite, which follows indexes in nested loops, in the order in which the tables are
/// named. The first settings make PostgreSQL do much the same, so that a plan depends little on how full the tables were
/// when it was made. A node that has hung gives its locks up after the timeout.
const SESSION_SETTINGS: &str = "
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off;
    SET join_collapse_limit = 1; SET plan_cache_mode = force_generic_plan; SET jit = off;
    SET max_parallel_workers_per_gather = 0; SET random_page_cost = 1.1;
    SET search_path = chunkvault; SET standard_conforming_strings = on; SET extra_float_digits = 1;
    SET default_transaction_isolation = 'read committed'; SET client_min_messages = warning;
    SET idle_in_transaction_session_timeout = '20s';
    SELECT set_config('synchronous_commit', 'on', FALSE) WHERE current_setting('synchronous_commit') = 'off'";

/// Drives all connections. Jobs wait for it on their own threads, so it has to go on whatever the server's runtime does.
static RUNTIME: LazyLock<std::io::Result<Runtime>> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).thread_name("postgres").enable_all().build());

/// The advisory lock that every connection of a node shares. It is "cv nodes" in ASCII.
pub const NODES_LOCK: i64 = 0x6376_206E_6F64_6573;

/// Who is connecting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// An item server, whose connections make its presence known.
    Node,
    Command,
}

/// Two numbers that are different after each change, on any node, that makes a node forget something.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stamps {
    /// For changes to a user, a key or a Vault.
    pub accounts: i64,
    /// For changes that do more than add Files.
    pub alterations: i64,
}

/// One database of a PostgreSQL server.
pub struct Server {
    pub(super) runtime: Handle,
    pub(super) tls: MakeRustlsConnect,
    pool: Pool,
    /// How many connections have been made. A new one may lead to a replica that has taken over, and has lost changes.
    connections_made: Arc<AtomicI64>,
    /// How often the stamps have been asked for.
    rounds: AtomicU64,
    /// The number of the last round that has ended, and its answer.
    last_round: tokio::sync::Mutex<(u64, Result<Stamps>)>,
    is_down: AtomicBool,
}

impl Server {
    /// Makes the pool, which connects when it is first used. Blocks.
    pub fn new(url: &PostgresUrl, password: Option<&str>, purpose: Purpose) -> anyhow::Result<Arc<Self>> {
        let runtime = RUNTIME.as_ref().map_err(|error| anyhow::anyhow!("cannot start a thread: {error}"))?;
        let tls = tls::connector(url.verification, url.root_certificates.as_deref())?;
        let mut settings = SESSION_SETTINGS.to_string();
        if purpose == Purpose::Node {
            settings += &format!("; SELECT pg_advisory_lock_shared({NODES_LOCK})");
        }
        let connections_made = Arc::new(AtomicI64::new(0));
        let counted = connections_made.clone();
        let start_session = Hook::async_fn(move |client, _| {
            counted.fetch_add(1, Ordering::SeqCst);
            let settings = settings.clone();
            Box::pin(async move { client.batch_execute(&settings).await.map_err(HookError::Backend) })
        });
        let pool = Pool::builder(Manager::new(url.config(password), tls.clone()))
            .max_size(MAX_CONNECTIONS)
            // The connection that was used last has its statements prepared.
            .queue_mode(QueueMode::Lifo)
            .post_create(start_session)
            .build()?;
        Ok(Arc::new(Self {
            runtime: runtime.handle().clone(),
            tls,
            pool,
            connections_made,
            rounds: AtomicU64::new(0),
            last_round: (0, Ok(Stamps::default())).into(),
            is_down: AtomicBool::new(false),
        }))
    }

    /// Runs work that uses the connections, and blocks until it ends.
    pub(super) fn wait_for<T>(&self, work: impl Future<Output = T>) -> T {
        // The runtime's own `block_on` refuses the thread of a simulation, which is inside another runtime.
        let _entered = self.runtime.enter();
        futures_executor::block_on(tokio::task::unconstrained(work))
    }

    /// Takes a connection from the pool, or makes one. It has to run on [`Self::runtime`].
    pub(super) async fn connect(&self) -> Result<Object, ConnectError> {
        match tokio::time::timeout(PATIENCE, self.pool.get()).await {
            Ok(Ok(client)) => Ok(client),
            Ok(Err(PoolError::Backend(error) | PoolError::PostCreateHook(HookError::Backend(error)))) => {
                Err(ConnectError::of(&error))
            }
            Ok(Err(other)) => Err(ConnectError { cause: other.to_string(), may_pass: false }),
            Err(_) => Err(ConnectError { cause: no_answer(), may_pass: true }),
        }
    }

    /// Returns the stamps as they are at some moment after this call has begun. Calls that overlap share one question.
    pub async fn stamps(self: &Arc<Self>) -> Result<Stamps> {
        let rounds_before = self.rounds.load(Ordering::SeqCst);
        let mut last_round = self.last_round.lock().await;
        if last_round.0 <= rounds_before {
            self.rounds.fetch_add(1, Ordering::SeqCst);
            let answer = self.ask_for_stamps_from_any_thread().await;
            // Those who have waited for a failure need not wait for another.
            let round = self.rounds.fetch_add(answer.is_err().into(), Ordering::SeqCst) + u64::from(answer.is_err());
            self.log_change_of_state(answer.as_ref().err());
            *last_round = (round, answer);
        }
        last_round.1.clone()
    }

    async fn ask_for_stamps_from_any_thread(self: &Arc<Self>) -> Result<Stamps> {
        if chunkvault_storage::runs_inline() {
            return self.wait_for(self.ask_for_stamps());
        }
        let server = self.clone();
        let asked = self.runtime.spawn(async move { server.ask_for_stamps().await }).await;
        asked.unwrap_or_else(|error| Err(ItemError::Database(error.to_string())))
    }

    async fn ask_for_stamps(&self) -> Result<Stamps> {
        let query = "SELECT COALESCE(bit_xor(accounts), 0), COALESCE(bit_xor(alterations), 0) FROM news";
        let row = self.ask(query, &[]).await?.ok_or_else(|| ItemError::Database("a sum has no row".into()))?;
        let connections = self.connections_made.load(Ordering::SeqCst);
        let stamp = |column| row.try_get::<_, i64>(column).map(|stored| stored.wrapping_add(connections));
        Ok(Stamps { accounts: stamp(0)?, alterations: stamp(1)? })
    }

    /// Runs one statement by itself, and returns its row if it has one. It has to run on [`Self::runtime`].
    pub(super) async fn ask(&self, statement: &str, numbers: &[i64]) -> Result<Option<tokio_postgres::Row>> {
        let client = self.connect().await?;
        let ask = async {
            let values: Vec<_> = numbers.iter().map(|number| number as _).collect();
            client.query_opt(&client.prepare_cached(statement).await?, &values).await
        };
        let answer = match tokio::time::timeout(PATIENCE, ask).await {
            Ok(answer) => answer.map_err(ItemError::from),
            Err(_) => Err(ItemError::Unavailable(no_answer())),
        };
        if matches!(answer, Err(ItemError::Unavailable(_))) {
            // The idle connections lead to the same server, and another may have taken over.
            drop(Object::take(client));
            self.pool.retain(|_, _| false);
        }
        answer
    }

    /// An outage is two lines in the log, and not one for each request.
    fn log_change_of_state(&self, failure: Option<&ItemError>) {
        let was_down = self.is_down.swap(failure.is_some(), Ordering::Relaxed);
        match failure {
            Some(error) if !was_down => {
                tracing::error!(cause = error.cause(), "calls get 503 until the item database is back")
            }
            None if was_down => tracing::info!("the item database is back"),
            _ => {}
        }
    }
}

/// Why no connection was made.
pub struct ConnectError {
    pub cause: String,
    /// Whether the server may only be down or starting. Otherwise it has turned this node away.
    pub may_pass: bool,
}

impl ConnectError {
    fn of(error: &tokio_postgres::Error) -> Self {
        let cause = with_cause(error);
        let advice = if cause.contains("password missing") || error.code() == Some(&SqlState::INVALID_PASSWORD) {
            "; check CHUNKVAULT_ITEM_DATABASE_PASSWORD"
        } else if cause.contains("does not support TLS") {
            "; to do without TLS, add ?sslmode=disable to the URL"
        } else if cause.contains("invalid peer certificate") {
            "; name the file of its authority with ?sslrootcert=FILE, and use a host name that the certificate has"
        } else {
            ""
        };
        let may_pass = advice.is_empty() && is_outage(error);
        Self { cause: cause + advice, may_pass }
    }
}

impl From<ConnectError> for ItemError {
    fn from(error: ConnectError) -> Self {
        Self::Unavailable(error.cause)
    }
}

impl From<tokio_postgres::Error> for ItemError {
    fn from(error: tokio_postgres::Error) -> Self {
        if is_outage(&error) {
            return Self::Unavailable(with_cause(&error));
        }
        let Some(code) = error.code() else { return Self::Database(with_cause(&error)) };
        match *code {
            SqlState::T_R_SERIALIZATION_FAILURE | SqlState::T_R_DEADLOCK_DETECTED => Self::Contended,
            // Each rule looks before it writes. So another node has written the key since, or it is an id that was held back.
            SqlState::UNIQUE_VIOLATION | SqlState::EXCLUSION_VIOLATION => Self::KeyTaken(with_cause(&error)),
            SqlState::QUERY_CANCELED => Self::TooSlow,
            SqlState::DISK_FULL => Self::DiskFull,
            SqlState::OUT_OF_MEMORY | SqlState::LOCK_NOT_AVAILABLE => Self::Busy(with_cause(&error)),
            SqlState::INVALID_REGULAR_EXPRESSION => Self::too_complex(),
            _ if code.code().starts_with("54") => Self::too_complex(),
            _ => Self::Database(with_cause(&error)),
        }
    }
}

/// Whether the connection has broken, or the server is stopping, starting, full of clients, or no longer the primary.
fn is_outage(error: &tokio_postgres::Error) -> bool {
    let Some(code) = error.code() else {
        return error.is_closed() || error.source().is_some_and(|cause| cause.is::<std::io::Error>());
    };
    let codes = [
        SqlState::TOO_MANY_CONNECTIONS,
        SqlState::READ_ONLY_SQL_TRANSACTION,
        SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT,
    ];
    codes.contains(code) || ["08", "57P"].iter().any(|class| code.code().starts_with(class))
}

/// Returns what has gone wrong, which the driver keeps out of its error's own text. The server's details are left out,
/// since they may quote a row.
pub fn with_cause(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

fn no_answer() -> String {
    format!("it has not answered for {} s", PATIENCE.as_secs())
}
