//! Running jobs: one writer in each process, whose jobs share a sync, and readers that never wait for it.
//!
//! Nothing tells beforehand what a request will cost. So each job is first tried among the quick ones, and one that
//! turns out to be long is undone and run again among the long ones. Sign-ins, downloads and ordinary commits therefore
//! never queue behind long jobs.

mod job;
mod readers;
mod writer;
mod writer_thread;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use chunkvault_storage::durable;

pub use self::job::TimeLimits;
use self::job::{Job, Lane};
use self::readers::Readers;
use self::writer::{Attempt, Writer};
use super::connection::{Connection, Engine};
use super::location::Location;
use super::postgres::format::IfEmpty;
use super::postgres::{self, PostgresConnection, Purpose, Server, Stamps};
use super::sqlite::backup::{self, DatabaseCopy};
use super::sqlite::{self, SqliteConnection};
use super::transaction::{Requester, Transaction};
use crate::error::{ItemError, Result};

const READER_CACHE_KIB: u32 = 512;

/// What the connections of a database are made from.
#[derive(Clone)]
enum Backend {
    Sqlite(PathBuf),
    Postgres(Arc<Server>),
}

impl Backend {
    /// Makes a connection that reads. Blocks.
    fn reader(&self) -> Result<Engine> {
        Ok(match self {
            Self::Sqlite(path) => Engine::Sqlite(SqliteConnection::open(path, READER_CACHE_KIB)?),
            Self::Postgres(server) => Engine::Postgres(PostgresConnection::new(server.clone())),
        })
    }
}

/// The open item database. It locks its folder against other processes.
pub struct Database {
    backend: Backend,
    /// Has SQLite's file, and the draft of a copy.
    folder: PathBuf,
    readers: Readers,
    writer: Writer,
    _lock: File,
}

impl Database {
    /// Opens the database, and creates or upgrades it as needed. `data` is this process's data folder. Blocks.
    pub fn open(data: &Path, location: &Location, limits: TimeLimits) -> anyhow::Result<Self> {
        let folder = Location::folder_in(data);
        let lock = durable::lock_dir(&folder)?;
        backup::remove_draft(&folder)?;

        let (backend, engine) = match location {
            Location::Folder(data) => {
                durable::remove(&Location::copy_note_in(data))?;
                let path = Location::file_in(data);
                let engine = Engine::Sqlite(sqlite::format::open_for_writing(&folder, &path)?);
                (Backend::Sqlite(path), engine)
            }
            Location::Postgres { url, password } => {
                let server = postgres::format::open(url, password.as_deref(), Purpose::Node, IfEmpty::Create)?;
                let engine = Engine::Postgres(PostgresConnection::new(server.clone()));
                (Backend::Postgres(server), engine)
            }
        };
        let writer = Writer::start(Connection::new(engine, limits.query), limits)?;
        let readers = Readers::new(backend.clone(), limits);
        Ok(Self { backend, folder, readers, writer, _lock: lock })
    }

    /// Whether other nodes may be using it too.
    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::Postgres(_))
    }

    /// Returns what tells whether any node has changed something, or none if the database is not shared.
    pub async fn stamps(&self) -> Result<Option<Stamps>> {
        match &self.backend {
            Backend::Sqlite(_) => Ok(None),
            Backend::Postgres(server) => server.stamps().await.map(Some),
        }
    }

    /// Returns the work of copying the database into a file of SQLite while writes go on, which blocks. It fails if it
    /// would leave less than `min_free_bytes` of the disk.
    pub fn copying(&self, min_free_bytes: u64) -> impl FnOnce() -> chunkvault_storage::Result<DatabaseCopy> + use<> {
        let backend = self.backend.clone();
        let folder = self.folder.clone();
        move || match backend {
            Backend::Sqlite(path) => backup::copy_of_file(&path, &folder, min_free_bytes),
            Backend::Postgres(server) => {
                let source = Connection::new(Engine::Postgres(PostgresConnection::new(server)), Duration::MAX);
                backup::copy_of_rows(source, &folder, min_free_bytes)
            }
        }
    }

    /// Whether a sync has failed. No write is taken after that.
    pub fn has_failed(&self) -> bool {
        self.writer.has_failed()
    }

    /// Runs `work` on one snapshot. It may run more than once.
    pub async fn read<T: Send + 'static>(
        &self,
        requester: Requester,
        work: impl Fn(&Transaction<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let job = Arc::new(Job::new(requester, Box::new(work)));
        if job.first_lane() == Lane::Quick {
            match self.readers.run(job.clone(), Lane::Quick).await {
                Err(ItemError::NotQuick) => {}
                outcome => return outcome,
            }
        }
        self.readers.run(job, Lane::Long).await
    }

    /// Runs `work` as one change, and returns once that is durable. An error from `work` undoes the change. It may run
    /// more than once, and only its last run counts.
    ///
    /// `once_durable` is shown what `work` has returned, even if the caller no longer waits.
    pub async fn write<T: Send + 'static>(
        &self,
        requester: Requester,
        work: impl Fn(&Transaction<'_>) -> Result<T> + Send + Sync + 'static,
        once_durable: impl Fn(&T) + Send + Sync + 'static,
    ) -> Result<T> {
        let job = Arc::new(Job::new(requester, Box::new(work)));
        let once_durable = Arc::new(once_durable);
        let mut lane = job.first_lane();
        loop {
            match self.writer.run(job.clone(), lane, once_durable.clone()).await {
                Ok(Attempt::Durable(outcome)) => return Ok(outcome),
                Ok(Attempt::PutOff) => {}
                Err(ItemError::NotQuick) => lane = Lane::Long,
                Err(error) => return Err(error),
            }
        }
    }
}
