//! The one thread that changes the database. Quick changes share a transaction and its sync, and a long one has its own.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use chunkvault_storage::failpoint;

use super::connection::Db;
use super::meter::cpu_time;
use crate::error::{ItemError, Result};
use crate::model::Seq;

/// A change, as the writer sees it.
pub trait Change: Send {
    fn user(&self) -> Seq;
    fn is_long(&self) -> bool;
    /// Returns whether what it has written should stay.
    fn run(&mut self, db: &Db) -> bool;
    /// `committed` is how its transaction has ended. A change that has not been run must be sent again.
    fn finish(self: Box<Self>, committed: Result<()>);
}

/// Runs changes in the open transaction, and returns whether there is anything to keep.
type Apply = fn(&Writer, &mut [Box<dyn Change>]) -> Result<bool>;

pub struct Writer {
    pub db: Db,
    /// The CPU time that one user's changes get in one group. The rest of them wait for the next.
    pub share_of_a_group: Duration,
    /// After a failed sync, nothing that a later one reports can be believed.
    pub failure: Arc<OnceLock<String>>,
}

impl Writer {
    /// The quick changes go first, so that a long one delays only those that come while it runs.
    pub fn write(&self, changes: Vec<Box<dyn Change>>) {
        let (long, quick): (Vec<_>, Vec<_>) = changes.into_iter().partition(|change| change.is_long());
        if !quick.is_empty() {
            self.commit(quick, Self::apply_together);
        }
        for change in long {
            self.commit(vec![change], Self::apply_alone);
        }
    }

    fn commit(&self, mut changes: Vec<Box<dyn Change>>, apply: Apply) {
        let outcome = self.begin().and_then(|()| match apply(self, &mut changes)? {
            true => self.sync(),
            false => Ok(()),
        });
        if !self.db.sql.is_autocommit() {
            _ = self.db.run("ROLLBACK");
        }
        for change in changes {
            change.finish(outcome.clone());
        }
    }

    fn begin(&self) -> Result<()> {
        match self.failure.get() {
            Some(failure) => Err(ItemError::Database(format!("{failure}; it takes no more writes until a restart"))),
            None => self.db.run("BEGIN IMMEDIATE"),
        }
    }

    fn sync(&self) -> Result<()> {
        let injected = failpoint("sync.items").map_err(|error| ItemError::Database(error.to_string()));
        match injected.and_then(|()| self.db.run("COMMIT")) {
            Err(ItemError::Database(cause)) => Err(ItemError::Uncertain(self.failure.get_or_init(|| cause).clone())),
            other => other,
        }
    }

    fn apply_together(&self, changes: &mut [Box<dyn Change>]) -> Result<bool> {
        let mut spent_by_user: HashMap<Seq, Duration> = HashMap::new();
        let mut keeps_any = false;
        for change in changes {
            let spent = spent_by_user.entry(change.user()).or_default();
            if *spent > self.share_of_a_group {
                continue;
            }
            let cpu_before = cpu_time();
            self.db.run("SAVEPOINT change")?;
            if change.run(&self.db) {
                keeps_any = true;
            } else if self.db.sql.is_autocommit() {
                // SQLite ends the whole transaction itself when the disk fills.
                return Err(ItemError::DiskFull);
            } else {
                self.db.run("ROLLBACK TO change")?;
            }
            self.db.run("RELEASE change")?;
            *spent += cpu_time().saturating_sub(cpu_before);
        }
        Ok(keeps_any)
    }

    /// With no savepoint, for which SQLite would keep a copy of every page that the change touches.
    fn apply_alone(&self, changes: &mut [Box<dyn Change>]) -> Result<bool> {
        Ok(changes.iter_mut().all(|change| change.run(&self.db)))
    }
}
