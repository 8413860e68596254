//! The target's side: making a verified transfer this vault's copy, as a replica or as a repair.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_storage::store::{Manifest, NewFile};
use chunkvault_storage::{Error as StorageError, FileId, FileKey};
use tokio::sync::watch;

use super::fetch::Head;
use super::{CopyState, TOPOLOGY_STANDS_FOR};
use crate::upstream::{As, FileRecord, Located, Lookup};
use crate::vault::download::not_found;
use crate::vault::error::failpoint;
use crate::vault::records::{Ended, Phase};
use crate::vault::{Access, Code, Result, Vault};

/// How long a request waits for its copy before it says that the work goes on.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long a finished copy's outcome waits for the source to ask again.
const OUTCOME_KEPT_FOR: Duration = Duration::from_secs(30);
/// Another node of this vault may be between its claim and its Located row.
const YOUNG_CLAIM_SECONDS: u64 = 60;
const MAX_COPYING: usize = 1024;
const MAX_DAMAGED: usize = 10_000;

#[derive(Clone)]
pub struct Copying {
    verifies: bool,
    outcome: watch::Receiver<Option<Result<()>>>,
}

impl Vault {
    /// Anyone who may read the file may ask. The rules alone decide whether it is copied.
    pub async fn copy_here(self: &Arc<Self>, access: Access, id: FileId, verify: bool) -> Result<CopyState> {
        let key = self.authorise(access, id).await?.key;
        if key.database != self.upstream.database {
            return not_found(id);
        }
        let mut copying = self.start_copy(key, verify)?;
        let ended = tokio::time::timeout(PATIENCE, copying.outcome.wait_for(Option::is_some)).await;
        let Some(outcome) = ended.ok().and_then(|ended| ended.ok()?.clone()) else { return Ok(CopyState::Copying) };
        self.replication.copying.lock().remove(&id);
        Ok(match outcome {
            Ok(()) if verify && !copying.verifies => CopyState::Copying,
            Ok(()) => CopyState::Held,
            Err(error) => CopyState::Failed(error.message),
        })
    }

    pub(super) fn start_copy(self: &Arc<Self>, key: FileKey, verifies: bool) -> Result<Copying> {
        let mut all = self.replication.copying.lock();
        // Only a verification is slow enough that its outcome must wait to be collected. The rest is asked anew.
        if let Some(copying) = all.get(&key.id).filter(|copying| copying.verifies || copying.outcome.borrow().is_none())
        {
            return Ok(copying.clone());
        }
        if all.len() >= MAX_COPYING {
            return Code::Busy.fail("too many copies are under way; try again");
        }
        let (vault, (sender, outcome)) = (self.clone(), watch::channel(None));
        all.insert(key.id, Copying { verifies, outcome: outcome.clone() });
        self.spawn_job(async move {
            sender.send_replace(Some(vault.hold(&key, verifies).await));
            if verifies {
                _ = tokio::time::timeout(OUTCOME_KEPT_FOR, sender.closed()).await;
            }
            vault
                .replication
                .copying
                .lock()
                .retain(|id, copying| *id != key.id || !copying.outcome.same_channel(&sender.subscribe()));
        });
        Ok(Copying { verifies, outcome })
    }

    /// Returns once this vault has a good copy and is Located.
    async fn hold(self: &Arc<Self>, key: &FileKey, verify: bool) -> Result<()> {
        let Lookup::Found { record, .. } = self.upstream.file(As::Vault, key.id).await? else {
            return not_found(key.id);
        };
        match record.at(self.settings.id) {
            Some(_) if self.has_good_copy(key, &record, verify).await? => return Ok(()),
            Some(_) => {}
            None => self.require_rule(&record).await?,
        }
        let transfer = self.transfer(key, &record)?;
        let head = transfer.verified().await?;
        let kept = self.keep(key, &head, &transfer.holders).await;
        // After a passing failure the staged bytes serve the next try.
        if head.transaction.phase() != Some(Phase::Open) {
            self.forget_transfer(key, &transfer);
        }
        kept
    }

    async fn require_rule(&self, record: &FileRecord) -> Result<()> {
        // A rule may be newer than the last reading.
        for max_age in [TOPOLOGY_STANDS_FOR, Duration::ZERO] {
            let topology = self.topology(max_age).await?;
            if record.current().any(|row| topology.rules_from(row.vault).any(|rule| rule.allows(self.settings.id))) {
                return Ok(());
            }
        }
        Code::Forbidden.fail("no active replication rule leads from a vault that holds the file to this one")
    }

    async fn readable_manifest(&self, key: &FileKey) -> Result<Option<Manifest>> {
        match self.store.manifest(key).await {
            Err(StorageError::Damaged(_)) => Ok(None),
            other => Ok(other?),
        }
    }

    async fn has_good_copy(self: &Arc<Self>, key: &FileKey, record: &FileRecord, verify: bool) -> Result<bool> {
        let Some(manifest) = self.readable_manifest(key).await? else { return Ok(false) };
        let read = match verify || self.is_known_damaged(key) {
            true => self.verify_stored(&manifest, None).await,
            false => self.store.read(&manifest, 0..0).await.map(drop),
        };
        match read {
            Err(StorageError::Missing(_) | StorageError::Damaged(_) | StorageError::Io { .. }) => Ok(false),
            Err(error) => Err(error.into()),
            Ok(()) if self.confirms(record, &manifest).await? => self.settle_as_landed(&manifest).await.map(|()| true),
            Ok(()) => Ok(false),
        }
    }

    async fn keep(self: &Arc<Self>, key: &FileKey, head: &Head, holders: &[Located]) -> Result<()> {
        let transaction = &head.transaction;
        let _gate = transaction.gate.write().await;
        self.finish_release(transaction).await?;
        // The transfer may have been long, and the id may be another File's by now.
        let Lookup::Found { record, .. } = self.upstream.file(As::Vault, key.id).await? else {
            return not_found(key.id);
        };
        let here = record.at(self.settings.id);
        if transaction.phase() != Some(Phase::Open) {
            return Code::Busy.fail("the transfer ended before it was kept; it will be made again");
        }
        let mut file = self.new_file(transaction, key.id, &head.name, record.md5.is_some()).await?;
        let is_same_upload = record.current().any(|row| holders.contains(row));
        if !is_same_upload || record.size != Some(head.size) || record.md5.is_some() && record.md5 != file.manifest.md5
        {
            self.abandon(transaction, Ended::RolledBack).await?;
            return Code::Busy.fail("the File changed while it was copied; it will be copied again");
        }
        file.manifest.transaction = here.and_then(|row| row.transaction).unwrap_or(transaction.id);
        if self.make_way(&file, here).await? {
            return self.abandon(transaction, Ended::RolledBack).await;
        }
        self.publish(transaction, std::slice::from_ref(&file)).await?;
        failpoint("replica.published")?;
        if here.is_none() {
            let version = record.current().next().map_or(1, |row| row.version);
            transaction.state.lock().is_committing = true;
            let added = self.upstream.add_located(version, &file.manifest).await;
            transaction.state.lock().is_committing = false;
            added?;
        }
        failpoint("replica.located")?;
        self.record_commit(transaction, None).await
    }

    /// Deals with a manifest that has the id already. True when that one only needed its bytes, and has them now.
    async fn make_way(self: &Arc<Self>, file: &NewFile, here: Option<&Located>) -> Result<bool> {
        let new = &file.manifest;
        let old = match self.store.manifest(&new.key()).await {
            Err(StorageError::Damaged(_)) if here.is_some() => {
                return Ok(self.store.remove_unreadable_manifest(&new.key()).await.map(|()| false)?);
            }
            other => other?,
        };
        let Some(old) = old else { return Ok(false) };
        if here.is_some_and(|row| row.transaction.is_none_or(|id| id == old.transaction)) {
            if (old.size, old.xxh3) != (new.size, new.xxh3) {
                return Code::FileDamaged
                    .fail(format!("the other region's copy of file {} is not the one that this vault took", new.id));
            }
            self.store.repair(&NewFile { manifest: old, staged: file.staged.clone() }).await?;
            return Ok(true);
        }
        let is_young = self.environment.now_unix().abs_diff(old.created_unix) < YOUNG_CLAIM_SECONDS;
        if is_young && self.other_nodes().await?.contains(&old.transaction.node()) {
            return Code::Busy.fail("another node of this vault has just claimed the file");
        }
        // A claim that was never confirmed yields to a verified replica.
        self.withdraw(old, "a verified replica took its id").await.map(|()| false)
    }

    pub(in crate::vault) fn is_known_damaged(&self, key: &FileKey) -> bool {
        self.replication.damaged.lock().contains(key)
    }

    /// Has the file fetched again, if another region holds it. `counts` is for a loss that a reader met.
    pub(in crate::vault) fn report_damage(&self, key: &FileKey, counts: bool) {
        if counts {
            self.metrics.damaged_reads.inc();
            tracing::error!(file = %key.id, "a stored file is missing or damaged");
        }
        // The list is not journalled: the next read or scrub finds again what a restart forgets.
        let mut damaged = self.replication.damaged.lock();
        if damaged.len() < MAX_DAMAGED && self.upstream.has_service_account() && damaged.insert(key.clone()) {
            self.replication.damage_found.notify_one();
        }
    }

    /// The background job that fetches damaged files again.
    pub(in crate::vault) async fn heal(self: Arc<Self>) -> Result<()> {
        let (keys, mut outcome) = (self.replication.damaged.lock().clone(), Ok(()));
        for key in keys {
            let lookup = self.upstream.file(As::Vault, key.id).await?;
            if lookup
                .record()
                .is_some_and(|record| record.at(self.settings.id).is_some() && self.can_fetch(&key, record))
            {
                let mut copying = self.start_copy(key.clone(), false)?;
                if let Some(Err(error)) =
                    copying.outcome.wait_for(Option::is_some).await.ok().and_then(|ended| ended.clone())
                {
                    outcome = Err(error);
                    continue;
                }
                tracing::info!(file = %key.id, "the file is whole again");
            }
            self.replication.damaged.lock().remove(&key);
        }
        outcome
    }
}
