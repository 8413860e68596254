//! The one thread that changes the database.
//! Quick changes share a transaction and its sync, and a long one has its own.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use chunkvault_storage::failpoint;

use crate::database::connection::Connection;
use crate::database::meter::cpu_time;
use crate::error::{ItemError, Result};
use crate::item::Seq;

/// A change, as the writer's thread sees it.
pub trait Change: Send {
    /// Returns the user who makes it.
    fn user(&self) -> Seq;

    /// Whether it is being tried among the quick ones.
    fn is_quick(&self) -> bool;

    /// Makes the change in the open transaction. Returns whether what it has written should stay.
    fn run(&mut self, connection: &Connection) -> bool;

    /// Tells the change how its transaction has ended. A change that has not been run must be sent again.
    fn report(self: Box<Self>, committed: Result<()>);
}

/// What the writer's thread owns.
pub struct WriterThread {
    pub connection: Connection,
    /// The CPU time that one user's changes get in one group. The rest of them wait for the next.
    pub share_of_a_group: Duration,
    /// Why a sync has failed. After that, nothing that a later one reports can be believed.
    pub sync_failure: Arc<OnceLock<String>>,
}

impl WriterThread {
    /// Makes all the changes that have been waiting. The quick ones go first, so that a long one delays only those that
    /// come while it runs.
    pub fn write(&self, changes: Vec<Box<dyn Change>>) {
        let (mut quick, long): (Vec<_>, Vec<_>) = changes.into_iter().partition(|change| change.is_quick());

        if !quick.is_empty() {
            let committed = self.commit_together(&mut quick);
            self.roll_back_if_open();
            for change in quick {
                change.report(committed.clone());
            }
        }

        for mut change in long {
            let committed = self.commit_alone(change.as_mut());
            self.roll_back_if_open();
            change.report(committed);
        }
    }

    /// Runs changes in one transaction, and commits it if any of them has succeeded.
    fn commit_together(&self, changes: &mut [Box<dyn Change>]) -> Result<()> {
        self.begin()?;

        let mut spent_by_user: HashMap<Seq, Duration> = HashMap::new();
        let mut keeps_any = false;
        for change in changes {
            let spent = spent_by_user.entry(change.user()).or_default();
            if *spent > self.share_of_a_group {
                continue;
            }
            let cpu_before = cpu_time();
            keeps_any |= self.run_in_savepoint(change.as_mut())?;
            *spent += cpu_time().saturating_sub(cpu_before);
        }

        if keeps_any {
            self.commit()?;
        }
        Ok(())
    }

    /// Runs a change so that its failure undoes only its own writes. Returns whether it has succeeded.
    fn run_in_savepoint(&self, change: &mut dyn Change) -> Result<bool> {
        self.connection.run("SAVEPOINT change")?;
        let has_succeeded = change.run(&self.connection);
        if !has_succeeded {
            // SQLite ends the whole transaction itself when the disk fills.
            if !self.connection.is_in_transaction() {
                return Err(ItemError::DiskFull);
            }
            self.connection.run("ROLLBACK TO change")?;
        }
        self.connection.run("RELEASE change")?;
        Ok(has_succeeded)
    }

    /// Runs a change in a transaction of its own. It gets no savepoint, for which SQLite would keep a copy of every
    /// page that the change touches.
    fn commit_alone(&self, change: &mut dyn Change) -> Result<()> {
        self.begin()?;
        if change.run(&self.connection) {
            self.commit()?;
        }
        Ok(())
    }

    fn begin(&self) -> Result<()> {
        if let Some(failure) = self.sync_failure.get() {
            return Err(ItemError::Database(format!("{failure}; it takes no more writes until a restart")));
        }
        self.connection.run("BEGIN IMMEDIATE")
    }

    /// Commits the transaction, which syncs it. A failure that may have left it on the disk ends all writing.
    fn commit(&self) -> Result<()> {
        let committed = match failpoint("sync.items") {
            Ok(()) => self.connection.run("COMMIT"),
            Err(injected) => Err(ItemError::Database(injected.to_string())),
        };
        if let Err(ItemError::Database(cause)) = committed {
            let first_cause = self.sync_failure.get_or_init(|| cause);
            return Err(ItemError::Uncertain(first_cause.clone()));
        }
        committed
    }

    fn roll_back_if_open(&self) {
        if self.connection.is_in_transaction() {
            _ = self.connection.run("ROLLBACK");
        }
    }
}
