//! Running a request's work in a [`Session`], and carrying out what follows from a change.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::authority::{Actor, Authority};
use super::context::Context;
use super::effects::Effects;
use super::passwords::hasher::Hasher;
use super::session::{PasswordHashes, Session};
use crate::database::{Database, News, Reader, Requester, Role, Stamps, Transaction};
use crate::error::{ItemError, Result};

/// What some work has returned. Its type is hidden, so that all the code below [`SessionRunner::read`] and
/// [`SessionRunner::write`] is compiled once, and not once for each caller.
type Outcome = Box<dyn Any + Send>;
type Work = Arc<dyn Fn(&Session<'_>) -> Result<Outcome> + Send + Sync>;

/// The only way to a [`Session`]. It owns the database.
pub struct SessionRunner {
    pub database: Database,
    pub context: Arc<Context>,
    pub(super) hasher: Hasher,
    signals: Arc<Signals>,
}

/// How the rest of the process learns of durable changes.
#[derive(Default)]
struct Signals {
    account_changes: AtomicU64,
    alterations: AtomicU64,
    files_removed: Arc<Notify>,
    /// What a shared database had when it was last asked.
    stamps: Mutex<Stamps>,
}

/// A change that has run to its end.
struct Changed {
    outcome: Outcome,
    effects: Effects,
}

impl SessionRunner {
    /// Starts the thread that hashes passwords. A request waits for that for at most `request_time`.
    pub fn start(database: Database, context: Arc<Context>, request_time: Duration) -> anyhow::Result<Self> {
        let hasher = Hasher::start(context.environment.clone(), request_time)?;
        Ok(Self { database, context, hasher, signals: Arc::default() })
    }

    /// Makes the next two numbers count every change that another node had acknowledged when this call began.
    pub async fn hear_of_other_nodes(&self) -> Result<()> {
        let Some(stamps) = self.database.stamps().await? else { return Ok(()) };
        // The lock keeps a second caller from going on before the numbers have grown.
        let mut known = self.signals.stamps.lock();
        self.signals.count(News {
            accounts: stamps.accounts != known.accounts,
            alterations: stamps.alterations != known.alterations,
        });
        *known = stamps;
        Ok(())
    }

    /// Waits until the synchronous replicas have all that the database shows. Returns false if it can have none.
    ///
    /// PostgreSQL shows a commit whose wait for them was cut off. They get commits in order, so an empty one will do.
    pub async fn await_replicas(&self, who: &Authority) -> Result<bool> {
        if !self.database.is_shared() {
            return Ok(false);
        }
        self.write(who, |_| Ok(true)).await
    }

    /// Returns a number that grows with each change to a user, a key or a Vault.
    pub fn account_changes(&self) -> u64 {
        self.signals.account_changes.load(Ordering::SeqCst)
    }

    /// Returns a number that grows with each change that does more than add Files.
    pub fn alterations(&self) -> u64 {
        self.signals.alterations.load(Ordering::SeqCst)
    }

    /// Returns what is signalled when a vault has a new entry in its queue of removals.
    pub fn files_removed(&self) -> Arc<Notify> {
        self.signals.files_removed.clone()
    }

    /// Runs `work` on one snapshot. It may run more than once.
    pub async fn read<T: Send + 'static>(
        &self,
        who: &Authority,
        work: impl Fn(&Session<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        restore_type(self.run_read(who, hide_type(work)).await?)
    }

    /// Runs `work` as one atomic, durable change. It may run more than once, and only its last run counts.
    pub async fn write<T: Send + 'static>(
        &self,
        who: &Authority,
        work: impl Fn(&Session<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        restore_type(self.run_write(who, hide_type(work)).await?)
    }

    async fn run_read(&self, who: &Authority, work: Work) -> Result<Outcome> {
        let caller = who.clone();
        let context = self.context.clone();
        let read = move |db: &Transaction<'_>| work(&Session::new(db, &caller, &context, &PasswordHashes::new()));
        self.database.read(self.requester(who), read).await
    }

    /// Runs a change, and if it sets passwords, hashes those and runs it again.
    async fn run_write(&self, who: &Authority, work: Work) -> Result<Outcome> {
        let mut hashes = PasswordHashes::new();
        loop {
            let passwords = match self.write_with_hashes(who, hashes.clone(), work.clone()).await {
                Err(ItemError::Unhashed(passwords)) => passwords,
                outcome => return outcome,
            };
            for password in passwords {
                let hash = self.hasher.hash(&who.actor.login, password.clone()).await?;
                hashes.insert(password, hash);
            }
        }
    }

    async fn write_with_hashes(&self, who: &Authority, hashes: PasswordHashes, work: Work) -> Result<Outcome> {
        let caller = who.clone();
        let context = self.context.clone();
        let change = move |db: &Transaction<'_>| {
            let session = Session::new(db, &caller, &context, &hashes);
            let outcome = work(&session)?;
            session.settle_memberships()?;
            session.require_endorsed_files()?;
            session.require_hashed_passwords()?;
            let is_alteration = db.written_rows() > session.rows_of_new_files.get();
            let effects = Effects { is_alteration, ..session.effects.into_inner() };
            db.tell_other_nodes(effects.news());
            Ok(Changed { outcome, effects })
        };

        let actor = who.actor.clone();
        let signals = self.signals.clone();
        let span = tracing::Span::current();
        let once_durable = move |changed: &Changed| span.in_scope(|| signals.carry_out(&changed.effects, &actor));

        let changed = self.database.write(self.requester(who), change, once_durable).await?;
        Ok(changed.outcome)
    }

    /// Returns what the database has to know of a caller.
    fn requester(&self, who: &Authority) -> Requester {
        let actor = &who.actor;
        let role = if actor.is_admin {
            Role::Admin
        } else if actor.is_vault() {
            Role::Vault
        } else {
            Role::User
        };
        let unattached_files_are_private = self.context.unattached_files_are_private;
        Requester {
            reader: Reader { user: actor.seq, role, unattached_files_are_private },
            language: who.language.clone(),
            memory: who.memory.clone(),
            time: who.time.clone(),
            body_bytes: who.body_bytes,
            is_upkeep: actor.is_this_process() || actor.is_vault(),
        }
    }
}

impl Signals {
    fn count(&self, news: News) {
        if news.accounts {
            self.account_changes.fetch_add(1, Ordering::SeqCst);
        }
        // This is second, so that whoever sees it no longer gets a caller's old rights.
        if news.alterations {
            self.alterations.fetch_add(1, Ordering::SeqCst);
        }
    }

    fn carry_out(&self, effects: &Effects, actor: &Actor) {
        self.count(effects.news());
        if effects.removed_files {
            self.files_removed.notify_one();
        }
        for line in &effects.audit {
            line.log(actor);
        }
    }
}

fn hide_type<T: Send + 'static>(work: impl Fn(&Session<'_>) -> Result<T> + Send + Sync + 'static) -> Work {
    Arc::new(move |session| Ok(Box::new(work(session)?)))
}

/// Undoes [`hide_type`]. With the same `T`, it cannot fail.
fn restore_type<T: 'static>(outcome: Outcome) -> Result<T> {
    match outcome.downcast() {
        Ok(outcome) => Ok(*outcome),
        Err(_) => Err(ItemError::Database("a job has returned a value of the wrong type".into())),
    }
}
