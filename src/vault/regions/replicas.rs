//! This vault's copy of one File: getting it, proving it, and replacing it when it is lost.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::environment::Environment;
use chunkvault_base::{FileKey, FileRecord, VaultId};

use super::transfer::{Head, Transfer};
use super::transfers::Transfers;
use crate::vault::commits::Claims;
use crate::vault::custody::{Depth, GoodCopies, Installer, Recovery};
use crate::vault::error::{Code, Result, file_not_found};
use crate::vault::records::Phase;
use crate::vault::resources::Resources;
use crate::vault::stored::{DamagedFiles, Evidence};
use crate::vault::topology::{CopyState, OtherRegions, Task, TopologyCache, USUAL_MAX_AGE};
use crate::vault::transactions::Uploads;

/// Does the work behind each [`Task`]. It keeps no state of its own.
pub struct Replicas {
    vault: VaultId,
    transfers: Arc<Transfers>,
    uploads: Arc<Uploads>,
    claims: Arc<Claims>,
    installer: Arc<Installer>,
    recovery: Arc<Recovery>,
    good_copies: Arc<GoodCopies>,
    evidence: Arc<Evidence>,
    damaged: Arc<DamagedFiles>,
    topology: Arc<TopologyCache>,
    other_regions: Arc<OtherRegions>,
    environment: Environment,
}

impl Replicas {
    #[expect(clippy::too_many_arguments, reason = "each one is a component that it may touch")]
    pub fn new(
        resources: &Resources,
        transfers: &Arc<Transfers>,
        uploads: &Arc<Uploads>,
        claims: &Arc<Claims>,
        installer: &Arc<Installer>,
        recovery: &Arc<Recovery>,
        good_copies: &Arc<GoodCopies>,
        evidence: &Arc<Evidence>,
        damaged: &Arc<DamagedFiles>,
        topology: &Arc<TopologyCache>,
        other_regions: &Arc<OtherRegions>,
    ) -> Self {
        Self {
            vault: resources.settings.id,
            transfers: transfers.clone(),
            uploads: uploads.clone(),
            claims: claims.clone(),
            installer: installer.clone(),
            recovery: recovery.clone(),
            good_copies: good_copies.clone(),
            evidence: evidence.clone(),
            damaged: damaged.clone(),
            topology: topology.clone(),
            other_regions: other_regions.clone(),
            environment: resources.environment.clone(),
        }
    }

    /// Does one task to its end.
    pub(super) async fn perform(&self, key: &FileKey, task: Task) -> Result<()> {
        match task {
            Task::Copy => self.hold(key, Depth::SizeOnly).await,
            Task::CopyAndVerify => self.hold(key, Depth::EveryByte).await,
            Task::Prove => self.prove(key).await,
            Task::Rescue => self.recovery.rescue(key).await,
        }
    }

    /// Succeeds only if the File is Located here, and all of its bytes have just been read against their digest.
    async fn prove(&self, key: &FileKey) -> Result<()> {
        let lookup = self.evidence.look_up(key).await?;
        let Some(record) = lookup.record().filter(|record| self.evidence.is_located_here(record)) else {
            return file_not_found(key.id);
        };
        if self.good_copies.has_one_here(key, record, Depth::EveryByte).await? {
            return Ok(());
        }
        self.damaged.add(key);
        self.damaged.tell_hook(key).await;
        Code::FileDamaged.fail(format!("this vault's copy of file {} is missing or damaged", key.id))
    }

    /// Returns once this vault has a good copy and is Located. `depth` is for a copy that is here already.
    async fn hold(&self, key: &FileKey, depth: Depth) -> Result<()> {
        let lookup = self.evidence.look_up(key).await?;
        let Some(record) = lookup.record() else { return file_not_found(key.id) };
        if !self.evidence.is_located_here(record) {
            self.require_rule(lookup.name().unwrap_or_default(), record).await?;
            return self.fetch_and_keep(key, record).await;
        }
        let depth = if self.damaged.contains(key) { Depth::EveryByte } else { depth };
        if self.good_copies.has_one_here(key, record, depth).await? {
            return Ok(());
        }
        self.damaged.tell_hook(key).await;
        self.replace_lost_copy(key, record).await
    }

    async fn require_rule(&self, name: &str, record: &FileRecord) -> Result<()> {
        // A rule may be newer than the last reading.
        for max_age in [USUAL_MAX_AGE, Duration::ZERO] {
            let topology = self.topology.get(max_age).await?;
            if !topology.open_rules_for(name, record, self.vault, self.environment.now_unix()).is_empty() {
                return Ok(());
            }
        }
        Code::Forbidden
            .fail("no active replication rule sends this file, at this time, from a vault that holds it to this one")
    }

    /// Looks for good bytes in this store, then at the File's other vaults, and last in every region's trash. It fails
    /// with `file_damaged` only when all of them have answered.
    async fn replace_lost_copy(&self, key: &FileKey, record: &FileRecord) -> Result<()> {
        if self.recovery.recover(key).await? {
            return Ok(());
        }
        if self.transfers.can_fetch(key, record) && self.fetch_and_keep(key, record).await.is_ok() {
            return Ok(());
        }

        let mut outcome = Code::FileDamaged.fail(format!("no region has a good copy of file {}", key.id));
        let topology = self.topology.get(USUAL_MAX_AGE).await?;
        for region in topology.regions.iter().filter(|region| region.id != self.vault) {
            match self.other_regions.ask_until_done(region.id, key.id, Task::Rescue).await {
                Ok(CopyState::Held) => {
                    // That region is Located now, which the old record does not say.
                    let lookup = self.evidence.look_up(key).await?;
                    let Some(record) = lookup.record() else { return file_not_found(key.id) };
                    return self.fetch_and_keep(key, record).await;
                }
                Ok(_) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    async fn fetch_and_keep(&self, key: &FileKey, record: &FileRecord) -> Result<()> {
        let transfer = self.transfers.in_background(key, record)?;
        let head = transfer.wait_until_verified().await?;
        let kept = self.keep(key, record, &transfer, &head).await;
        // After a passing failure the transaction is still open, and its staged bytes serve the next try.
        if head.transaction.phase() != Some(Phase::Open) {
            self.transfers.forget(key, &transfer);
        }
        kept
    }

    async fn keep(&self, key: &FileKey, record: &FileRecord, transfer: &Transfer, head: &Head) -> Result<()> {
        let gate = head.transaction.take_gate().await;
        self.claims.complete_release(&gate).await?;
        if gate.phase() != Some(Phase::Open) {
            return Code::Busy.fail("the transfer ended before it was kept; it will be made again");
        }
        let mut file = self.uploads.describe(&gate, key.id, &head.name, record.md5.is_some()).await?;
        file.manifest.is_copy = true;
        // The transfer may have been long, and the id may be another File's by now.
        let is_the_same_file = |now: &FileRecord| now.current().any(|row| transfer.holders.contains(row));
        self.installer.install(&gate, file, &is_the_same_file).await
    }
}
