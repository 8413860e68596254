//! The one thread of this process that changes the database.
//! Quick changes share a transaction and its sync, and a long one has its own.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::database::connection::Connection;
use crate::database::meter::cpu_time;
use crate::database::writer_queue::WriterQueue;
use crate::error::{ItemError, Result};
use crate::item::Seq;

/// After this many conflicts with other nodes in a row, a transaction makes them wait, so that none is undone for ever.
const CONFLICTS_OF_QUICK_CHANGES: u32 = 5;
const CONFLICTS_OF_A_LONG_CHANGE: u32 = 2;
/// Even such a transaction can meet a conflict, with a node that asks about a commit.
const MAX_CONFLICTS: u32 = 10;
/// The pause after a conflict is random, and at most this long for each conflict so far.
const PAUSE_FOR_A_CONFLICT: Duration = Duration::from_millis(2);
/// Stands in the writer's queue for the users of the other nodes.
const OTHER_NODES: Seq = Seq::MIN;

/// A change, as the writer's thread sees it.
pub trait Change: Send {
    /// Returns the user who makes it.
    fn user(&self) -> Seq;

    /// Whether it is being tried among the quick ones.
    fn is_quick(&self) -> bool;

    /// Makes the change in the open transaction. Returns whether what it has written should stay.
    fn run(&mut self, connection: &Connection) -> bool;

    /// Forgets what came of its last run, whose transaction has been undone.
    fn forget_run(&mut self);

    /// Tells the change how its transaction has ended. A change that has not been run must be sent again.
    fn report(self: Box<Self>, committed: Result<()>);
}

/// Why a transaction has not been committed.
struct Failure {
    error: ItemError,
    /// The index of the change that has ended it, if the others can go on without that.
    culprit: Option<usize>,
}

impl From<ItemError> for Failure {
    fn from(error: ItemError) -> Self {
        Self { error, culprit: None }
    }
}

/// What the writer's thread owns.
pub struct WriterThread {
    pub connection: Connection,
    pub queue: Arc<WriterQueue>,
    /// The CPU time that one user's changes get in one group. The rest of them wait for the next.
    pub share_of_a_group: Duration,
    /// Why a sync of SQLite has failed. After that, nothing that a later one reports can be believed.
    pub sync_failure: Arc<OnceLock<String>>,
}

impl WriterThread {
    /// Makes all the changes that have been waiting. The quick ones go first, so that a long one delays only those that
    /// come while it runs.
    pub fn write(&self, changes: Vec<Box<dyn Change>>) {
        let (quick, long): (Vec<_>, Vec<_>) = changes.into_iter().partition(|change| change.is_quick());
        self.write_group(quick, CONFLICTS_OF_QUICK_CHANGES);
        for change in long {
            self.write_group(vec![change], CONFLICTS_OF_A_LONG_CHANGE);
        }
    }

    /// Makes changes in one transaction, which is run again if PostgreSQL has undone it, and reports to each.
    fn write_group(&self, mut changes: Vec<Box<dyn Change>>, conflicts_borne: u32) {
        let mut conflicts = 0;
        while !changes.is_empty() {
            let ended = self.commit_together(&mut changes, conflicts >= conflicts_borne);
            _ = self.connection.roll_back();
            match ended {
                Err(Failure { error, .. }) if error.is_conflict_of_nodes() && conflicts < MAX_CONFLICTS => {
                    conflicts += 1;
                    tracing::debug!(conflicts, "a transaction has met one of another node, and runs again");
                    std::thread::sleep(PAUSE_FOR_A_CONFLICT.mul_f64(rand::random::<f64>()) * conflicts);
                }
                Err(Failure { error, culprit: Some(index) }) => changes.remove(index).report(Err(error)),
                ended => {
                    let committed = ended.map_err(|failure| failure.error);
                    return changes.into_iter().for_each(|change| change.report(committed.clone()));
                }
            }
            changes.iter_mut().for_each(|change| change.forget_run());
        }
    }

    /// Runs changes in one transaction, and commits it if any of them has succeeded.
    fn commit_together(&self, changes: &mut [Box<dyn Change>], excludes_others: bool) -> Result<(), Failure> {
        if let Some(failure) = self.sync_failure.get() {
            return Err(ItemError::Database(format!("{failure}; it takes no more writes until a restart")).into());
        }
        self.connection.begin_writing(excludes_others)?;
        // A long change then gives way to the other nodes as it does to this one's other users.
        let _others_waiting = excludes_others.then(|| self.queue.quick.join(OTHER_NODES));

        let is_alone = changes.len() == 1;
        let mut spent_by_user: HashMap<Seq, Duration> = HashMap::new();
        let mut keeps_any = false;
        for (index, change) in changes.iter_mut().enumerate() {
            let spent = spent_by_user.entry(change.user()).or_default();
            if *spent > self.share_of_a_group {
                continue;
            }
            let cpu_before = cpu_time();
            self.connection.begin_change(is_alone)?;
            let is_kept = change.run(&self.connection);
            if let Some(error) = self.connection.lost_transaction() {
                let culprit = (!matches!(error, ItemError::Unavailable(_))).then_some(index);
                return Err(Failure { error, culprit });
            }
            self.connection.end_change(is_kept)?;
            keeps_any |= is_kept;
            *spent += cpu_time().saturating_sub(cpu_before);
        }

        if keeps_any {
            self.commit()?;
        }
        Ok(())
    }

    /// Commits the transaction. A failure that may have left it in SQLite's file ends all writing.
    fn commit(&self) -> Result<()> {
        let committed = self.connection.commit();
        if let Err(ItemError::Database(cause)) = committed {
            let first_cause = self.sync_failure.get_or_init(|| cause);
            return Err(ItemError::Uncertain(first_cause.clone()));
        }
        committed
    }
}
