//! Running jobs: one writer whose jobs share a sync, and readers that never wait for it.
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

use chunkvault_storage::durable;

pub use self::job::TimeLimits;
use self::job::{Job, Lane};
use self::readers::Readers;
use self::writer::{Attempt, Writer};
use super::transaction::{Requester, Transaction};
use super::{backup, format};
use crate::error::{ItemError, Result};

/// The open item database. It locks its folder against other processes.
pub struct Database {
    path: PathBuf,
    readers: Readers,
    writer: Writer,
    _lock: File,
}

impl Database {
    /// Returns the path of the database's file in its folder.
    pub fn path_in(dir: &Path) -> PathBuf {
        dir.join("items.sqlite")
    }

    /// Opens the database in `dir`, and creates or upgrades it as needed. Blocks.
    pub fn open(dir: &Path, limits: TimeLimits) -> anyhow::Result<Self> {
        let lock = durable::lock_dir(dir)?;
        let path = Self::path_in(dir);
        durable::remove(&backup::draft_path(&path))?;

        let connection = format::open_for_writing(dir, &path, limits.query)?;
        let writer = Writer::start(connection, limits)?;
        let readers = Readers::new(path.clone(), limits);
        Ok(Self { path, readers, writer, _lock: lock })
    }

    /// Returns the path of the database's file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether a sync has failed. No write is taken after that.
    pub fn has_failed(&self) -> bool {
        self.writer.has_failed()
    }

    /// Runs `work` on one snapshot. It may run twice.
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
    /// twice, and only its last run counts.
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
