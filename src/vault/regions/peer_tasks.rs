//! The tasks that are under way for other regions and for healing. A task outlives the request that starts it, and
//! later requests for the same thing join it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileId, FileKey};
use parking_lot::Mutex;

use super::replicas::Replicas;
use crate::upstream::Upstream;
use crate::vault::access::{Access, authorise};
use crate::vault::background::{Signal, Tasks};
use crate::vault::error::{Code, Result, file_not_found};
use crate::vault::resources::Resources;
use crate::vault::topology::{CopyState, Task};

/// How long a request waits for its task before it says that the work goes on.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
const MAX_UNDER_WAY: usize = 1024;

/// A task that has been started for one file.
pub(super) struct UnderWay {
    task: Task,
    outcome: Signal<Option<Result<()>>>,
    /// Set once an asker has been told the outcome.
    is_collected: Signal<bool>,
}

impl UnderWay {
    /// Waits for the task's end.
    pub async fn outcome(&self) -> Result<()> {
        loop {
            if let Some(outcome) = self.outcome.wait_until(Option::is_some).await {
                return outcome;
            }
        }
    }

    /// An outcome that waits to be collected is only for the kind of asker that started the task.
    fn can_be_joined_for(&self, task: Task) -> bool {
        let is_running = self.outcome.get().is_none();
        is_running || (self.task == task && task != Task::Copy)
    }
}

/// Starts tasks, and keeps one of each kind under way for a file.
pub struct PeerTasks {
    under_way: Mutex<HashMap<(FileId, Task), Arc<UnderWay>>>,
    replicas: Replicas,
    upstream: Arc<Upstream>,
    tasks: Tasks,
}

impl PeerTasks {
    pub(in crate::vault) fn new(resources: &Resources, replicas: Replicas) -> Arc<Self> {
        Arc::new(Self {
            under_way: Mutex::default(),
            replicas,
            upstream: resources.upstream.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// Does a task for another region, or says that it is still at work. Anyone who may read the file may ask, since
    /// the rules alone decide whether it is copied.
    pub async fn serve(self: &Arc<Self>, access: Access, id: FileId, task: Task) -> Result<CopyState> {
        let key = authorise(&self.upstream, access, id).await?.key;
        if key.database != self.upstream.database {
            return file_not_found(id);
        }
        let under_way = self.join_or_start(key, task)?;
        let Ok(outcome) = tokio::time::timeout(PATIENCE, under_way.outcome()).await else {
            return Ok(CopyState::Copying);
        };
        self.forget(id, &under_way);

        let Err(error) = outcome else {
            // It may have joined a plain copy, which has verified nothing. The asker comes again.
            let is_unverified = task == Task::CopyAndVerify && under_way.task != task;
            return Ok(if is_unverified { CopyState::Copying } else { CopyState::Held });
        };
        // Whoever asks a question takes `Failed` for a no, and an outage is not one.
        let is_a_question = matches!(task, Task::Prove | Task::Rescue);
        let is_a_no = matches!(error.code, Code::FileDamaged | Code::FileNotFound);
        if is_a_question && !is_a_no {
            return Err(error);
        }
        Ok(CopyState::Failed(error.message))
    }

    /// Joins the file's task of this kind, or starts it.
    pub(super) fn join_or_start(self: &Arc<Self>, key: FileKey, task: Task) -> Result<Arc<UnderWay>> {
        let slot = (key.id, slot_of(task));
        let mut all = self.under_way.lock();
        if let Some(listed) = all.get(&slot)
            && listed.can_be_joined_for(task)
        {
            return Ok(listed.clone());
        }
        if all.len() >= MAX_UNDER_WAY {
            return Code::Busy.fail("too many copies are under way; try again");
        }
        let under_way = Arc::new(UnderWay { task, outcome: Signal::default(), is_collected: Signal::default() });
        all.insert(slot, under_way.clone());
        self.tasks.spawn_until_stop(Box::pin(self.clone().run(key, under_way.clone())));
        Ok(under_way)
    }

    async fn run(self: Arc<Self>, key: FileKey, under_way: Arc<UnderWay>) {
        let outcome = self.replicas.perform(&key, under_way.task).await;
        under_way.outcome.set(Some(outcome));

        let collected = under_way.is_collected.wait_until(|is_collected| *is_collected);
        _ = tokio::time::timeout(outcome_lifetime(under_way.task), collected).await;
        self.forget(key.id, &under_way);
    }

    fn forget(&self, id: FileId, ended: &Arc<UnderWay>) {
        ended.is_collected.set(true);
        let slot = (id, slot_of(ended.task));
        let mut all = self.under_way.lock();
        if all.get(&slot).is_some_and(|listed| Arc::ptr_eq(listed, ended)) {
            all.remove(&slot);
        }
    }
}

/// A file has one task under way in each slot. The two kinds of copy share one. A proof has its own, because it must
/// never wait for a copy, which may be waiting for it.
fn slot_of(task: Task) -> Task {
    if task == Task::CopyAndVerify { Task::Copy } else { task }
}

/// How long a task's outcome waits for the asker to come again. A proof goes stale, and its asker is quick.
fn outcome_lifetime(task: Task) -> Duration {
    match task {
        Task::Copy => Duration::ZERO,
        Task::CopyAndVerify => Duration::from_secs(30),
        Task::Prove | Task::Rescue => Duration::from_secs(2),
    }
}
