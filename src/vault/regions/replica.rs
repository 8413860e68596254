//! The target's side: what this vault does when it is asked for a copy, or finds its own copy lost.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileId, FileKey, FileRecord};

use super::signal::Signal;
use super::{CopyState, TOPOLOGY_STANDS_FOR, Task};
use crate::vault::download::not_found;
use crate::vault::records::Phase;
use crate::vault::{Access, Code, Result, Vault};

/// How long a request waits for its task before it says that the work goes on.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
const MAX_UNDER_WAY: usize = 1024;

/// A task that has been started for one file.
pub struct UnderWay {
    task: Task,
    outcome: Signal<Option<Result<()>>>,
    is_collected: Signal<bool>,
}

impl UnderWay {
    pub(super) async fn ended(&self) -> Result<()> {
        self.outcome.wait_for(Option::clone).await
    }
}

impl Task {
    /// A file has one task under way in each slot. A proof must never wait for a copy, which may be waiting for it.
    fn slot(self) -> Self {
        if self == Self::CopyAndVerify { Self::Copy } else { self }
    }

    /// How long its outcome waits for the asker to come again. A proof goes stale, and its asker is quick.
    fn outcome_kept_for(self) -> Duration {
        match self {
            Self::Copy => Duration::ZERO,
            Self::CopyAndVerify => Duration::from_secs(30),
            Self::Prove | Self::Rescue => Duration::from_secs(2),
        }
    }
}

impl Vault {
    /// Anyone who may read the file may ask. The rules alone decide whether it is copied.
    pub async fn do_for_peer(self: &Arc<Self>, access: Access, id: FileId, task: Task) -> Result<CopyState> {
        let key = self.authorise(access, id).await?.key;
        if key.database != self.upstream.database {
            return not_found(id);
        }
        let under_way = self.start_task(key, task)?;
        let Ok(outcome) = tokio::time::timeout(PATIENCE, under_way.ended()).await else {
            return Ok(CopyState::Copying);
        };
        self.forget_task(id, &under_way);
        let is_a_question = matches!(task, Task::Prove | Task::Rescue);
        match outcome {
            Ok(()) if task == Task::CopyAndVerify && under_way.task != task => Ok(CopyState::Copying),
            Ok(()) => Ok(CopyState::Held),
            // The asker takes `Failed` for a no, and an outage is not one.
            Err(error) if is_a_question && !matches!(error.code, Code::FileDamaged | Code::FileNotFound) => Err(error),
            Err(error) => Ok(CopyState::Failed(error.message)),
        }
    }

    /// Joins the file's task of this kind, or starts it.
    pub(super) fn start_task(self: &Arc<Self>, key: FileKey, task: Task) -> Result<Arc<UnderWay>> {
        let mut all = self.replication.tasks.lock();
        // An outcome that waits to be collected is only for the kind of asker that started it.
        let may_join =
            |found: &&Arc<UnderWay>| found.outcome.get().is_none() || found.task == task && task != Task::Copy;
        if let Some(found) = all.get(&(key.id, task.slot())).filter(may_join) {
            return Ok(found.clone());
        }
        if all.len() >= MAX_UNDER_WAY {
            return Code::Busy.fail("too many copies are under way; try again");
        }
        let under_way = Arc::new(UnderWay { task, outcome: Signal::default(), is_collected: Signal::default() });
        all.insert((key.id, task.slot()), under_way.clone());
        let vault = self.clone();
        let started = under_way.clone();
        self.spawn_job(async move {
            let outcome = match task {
                Task::Copy | Task::CopyAndVerify => vault.hold(&key, task == Task::CopyAndVerify).await,
                Task::Prove => vault.prove(&key).await,
                Task::Rescue => vault.rescue(&key).await,
            };
            started.outcome.update(|slot| *slot = Some(outcome));
            let collected = started.is_collected.wait_for(|is_collected| is_collected.then_some(()));
            _ = tokio::time::timeout(task.outcome_kept_for(), collected).await;
            vault.forget_task(key.id, &started);
        });
        Ok(under_way)
    }

    fn forget_task(&self, id: FileId, ended: &Arc<UnderWay>) {
        ended.is_collected.update(|is_collected| *is_collected = true);
        let mut all = self.replication.tasks.lock();
        let slot = (id, ended.task.slot());
        if all.get(&slot).is_some_and(|listed| Arc::ptr_eq(listed, ended)) {
            all.remove(&slot);
        }
    }

    /// Succeeds only if the File is Located here, and all of its bytes have just been read against their digest.
    async fn prove(self: &Arc<Self>, key: &FileKey) -> Result<()> {
        let lookup = self.look_up(key).await?;
        let Some(record) = lookup.record().filter(|record| record.at(self.settings.id).is_some()) else {
            return not_found(key.id);
        };
        if self.has_good_copy(key, record, true).await? {
            return Ok(());
        }
        self.report_damage(key, false);
        Code::FileDamaged.fail(format!("this vault's copy of file {} is missing or damaged", key.id))
    }

    /// Returns once this vault has a good copy and is Located.
    async fn hold(self: &Arc<Self>, key: &FileKey, verify: bool) -> Result<()> {
        let lookup = self.look_up(key).await?;
        let Some(record) = lookup.record() else { return not_found(key.id) };
        if record.at(self.settings.id).is_none() {
            self.require_rule(lookup.name().unwrap_or_default(), record).await?;
            return self.fetch_and_keep(key, record).await;
        }
        if self.has_good_copy(key, record, verify || self.is_known_damaged(key)).await? {
            return Ok(());
        }
        self.replace_lost_copy(key, record).await
    }

    async fn require_rule(&self, name: &str, record: &FileRecord) -> Result<()> {
        // A rule may be newer than the last reading.
        for max_age in [TOPOLOGY_STANDS_FOR, Duration::ZERO] {
            let topology = self.topology(max_age).await?;
            if topology.allows_now(name, record, self.settings.id, self.environment.now_unix(), |_| true) {
                return Ok(());
            }
        }
        Code::Forbidden
            .fail("no active replication rule sends this file, at this time, from a vault that holds it to this one")
    }

    pub(super) async fn fetch_and_keep(self: &Arc<Self>, key: &FileKey, record: &FileRecord) -> Result<()> {
        let transfer = self.transfer(key, record)?;
        let head = transfer.verified().await?;
        let transaction = &head.transaction;
        let keep = async {
            let _gate = transaction.gate.write().await;
            self.finish_release(transaction).await?;
            if transaction.phase() != Some(Phase::Open) {
                return Code::Busy.fail("the transfer ended before it was kept; it will be made again");
            }
            let mut file = self.new_file(transaction, key.id, &head.name, record.md5.is_some()).await?;
            file.manifest.is_copy = true;
            // The transfer may have been long, and the id may be another File's by now.
            self.install(transaction, file, |now| now.current().any(|row| transfer.holders.contains(row))).await
        };
        let kept = keep.await;
        // After a passing failure the staged bytes serve the next try.
        if transaction.phase() != Some(Phase::Open) {
            self.forget_transfer(key, &transfer);
        }
        kept
    }
}
