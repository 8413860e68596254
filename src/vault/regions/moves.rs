//! The end of a Move: this vault gives up its copy, but never the last one. The bytes go to the trash.

use std::sync::Arc;

use chunkvault_base::environment::Environment;
use chunkvault_base::{FileKey, FileRecord, Region, VaultId};
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::Manifest;
use futures_util::{StreamExt, stream};

use crate::upstream::{As, Lookup, Upstream, UpstreamError};
use crate::vault::commits::Doubts;
use crate::vault::error::{Code, FirstError, Result, failpoint};
use crate::vault::records::{self, QueuedCopy};
use crate::vault::resources::Resources;
use crate::vault::stored::{Evidence, Reason, Trash};
use crate::vault::topology::{CopyState, OtherRegions, Task, Topology, TopologyCache, USUAL_MAX_AGE};

/// What one try at a pending Move has come to.
#[derive(PartialEq, Eq)]
enum Step {
    /// It is done, or no longer wanted.
    Over,
    TryAgain,
}

/// Completes the Moves whose copy has been made.
pub struct Moves {
    vault: VaultId,
    concurrency: usize,
    topology: Arc<TopologyCache>,
    other_regions: Arc<OtherRegions>,
    doubts: Arc<Doubts>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
    journal: Journal,
    upstream: Arc<Upstream>,
    environment: Environment,
}

impl Moves {
    pub fn new(
        resources: &Resources,
        topology: &Arc<TopologyCache>,
        other_regions: &Arc<OtherRegions>,
        doubts: &Arc<Doubts>,
        evidence: &Arc<Evidence>,
        trash: &Arc<Trash>,
    ) -> Arc<Self> {
        Arc::new(Self {
            vault: resources.settings.id,
            concurrency: resources.settings.replication_concurrency,
            topology: topology.clone(),
            other_regions: other_regions.clone(),
            doubts: doubts.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
            journal: resources.journal.clone(),
            upstream: resources.upstream.clone(),
            environment: resources.environment.clone(),
        })
    }

    /// The background job. It tries each pending Move once.
    pub async fn complete_all(self: Arc<Self>) -> Result<()> {
        let mut errors = FirstError::default();
        let mut scan = self.journal.scan(records::MOVES.into());
        while let Some(slice) = scan.next::<QueuedCopy>().await? {
            let topology = self.topology.get(USUAL_MAX_AGE).await?;
            let tries: Vec<_> = slice.into_iter().map(|(key, copy)| self.complete(key, copy, &topology)).collect();
            let mut outcomes = stream::iter(tries).buffer_unordered(self.concurrency);
            while let Some(outcome) = outcomes.next().await {
                errors.note(outcome);
            }
        }
        errors.into_result()
    }

    async fn complete(&self, journal_key: String, copy: QueuedCopy, topology: &Topology) -> Result<()> {
        if self.is_outside_its_window(&copy, topology) || self.has_queued_copies(&copy, topology).await? {
            return Ok(());
        }
        if self.give_up_copy(&copy, topology).await? == Step::Over {
            self.journal.write(Batch::default().delete(journal_key), Survives::Kill).await?;
        }
        Ok(())
    }

    /// Another rule may have made the copy, outside the window of the one that moves.
    fn is_outside_its_window(&self, copy: &QueuedCopy, topology: &Topology) -> bool {
        let now_unix = self.environment.now_unix();
        let rules: Vec<_> =
            topology.rules_from(self.vault).filter(|rule| rule.moves && rule.leads_to(copy.target)).collect();
        !rules.is_empty() && !rules.iter().any(|rule| rule.is_open_at(now_unix))
    }

    /// Whether any target still waits for the file. Their rules start from this vault's copy.
    async fn has_queued_copies(&self, copy: &QueuedCopy, topology: &Topology) -> Result<bool> {
        for region in &topology.regions {
            if self.journal.get::<QueuedCopy>(records::copy(region.id, copy.file)).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn give_up_copy(&self, copy: &QueuedCopy, topology: &Topology) -> Result<Step> {
        let key = FileKey { database: self.upstream.database.clone(), id: copy.file };
        let Some(manifest) = self.evidence.readable_manifest(&key).await? else { return Ok(Step::Over) };
        let Lookup::Found { record, rows_here, .. } = self.upstream.file(As::Vault, key.id).await? else {
            return Ok(Step::Over);
        };
        let version = record.current().next().map_or(1, |row| row.version);

        if self.evidence.is_located_here(&record) {
            let Some(target) = self.target_of(copy, &manifest, &record, topology) else { return Ok(Step::Over) };
            // The target's copy may be old, and this one may be the only good one.
            match self.other_regions.ask(target, key.id, Task::CopyAndVerify).await? {
                Some(CopyState::Held) => {}
                Some(CopyState::Copying) => return Ok(Step::TryAgain),
                Some(CopyState::Failed(cause)) => {
                    return Code::RegionUnavailable.fail(format!("file {}: {cause}", key.id));
                }
                None => return Ok(Step::Over),
            }
            match self.upstream.remove_located(&rows_here).await {
                Ok(()) => failpoint("move.unlocated")?,
                // The target has given up its own copy meanwhile, so this one stays.
                Err(UpstreamError::Refused { status: 409, .. }) => return Ok(Step::Over),
                Err(error) => return Err(error.into()),
            }
        }
        // The built-in item server refuses to delete a last row, and reports each deletion, which fills the trash.
        if !self.upstream.is_built_in().await? {
            self.follow_own_deletion(manifest, version).await?;
        }
        Ok(Step::Over)
    }

    /// The region that the file moves to. None if no rule wants that any more, or the region has lost its row.
    fn target_of<'a>(
        &self,
        copy: &QueuedCopy,
        manifest: &Manifest,
        record: &FileRecord,
        topology: &'a Topology,
    ) -> Option<&'a Region> {
        let rules = topology.rules_for(&manifest.name, self.vault, copy.target);
        let is_wanted = rules.iter().any(|rule| rule.moves);
        if is_wanted && record.at(copy.target).is_some() { topology.region(copy.target) } else { None }
    }

    /// Does for a foreign item server what the built-in one does itself, after this vault's row has been deleted.
    async fn follow_own_deletion(&self, manifest: Manifest, version: u64) -> Result<()> {
        let lookup = self.upstream.file(As::Vault, manifest.id).await?;
        let Some(record) = lookup.record() else { return Ok(()) };
        if record.located.is_empty() {
            // Two vaults have given up their copies at once, so this one takes its row back.
            self.upstream.add_located(version, &manifest).await?;
        } else if !self.evidence.is_located_here(record) {
            self.doubts.withdraw(self.trash.new_entry(manifest, Reason::Moved)).await?;
        }
        Ok(())
    }
}
