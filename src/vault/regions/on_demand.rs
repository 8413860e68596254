//! On-demand rules: a file is copied to a reader's own vault when they first read it.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::environment::Environment;
use chunkvault_base::{FileId, FileKey, FileRecord, VaultId};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;

use super::peer_tasks::PeerTasks;
use super::queue::CopyQueue;
use crate::upstream::Upstream;
use crate::vault::access::{Access, Grant, Reader, authorise};
use crate::vault::background::Tasks;
use crate::vault::error::{Code, Result, file_not_found};
use crate::vault::resources::Resources;
use crate::vault::topology::{OtherRegions, Task, Topology, TopologyCache};

/// A read happens once, so it should not miss a rule that was made a moment ago.
const RULES_MAX_AGE: Duration = Duration::from_millis(250);
const MAX_LOOKUPS: usize = 1024;

/// Looks up the on-demand rules after a read. The read never waits for that.
pub struct OnDemand {
    /// Bounds the lookups that wait behind reads.
    slots: Arc<Semaphore>,
    vault: VaultId,
    queue: Arc<CopyQueue>,
    peer_tasks: Arc<PeerTasks>,
    topology: Arc<TopologyCache>,
    other_regions: Arc<OtherRegions>,
    upstream: Arc<Upstream>,
    environment: Environment,
    tasks: Tasks,
}

impl OnDemand {
    pub(in crate::vault) fn new(
        resources: &Resources,
        queue: &Arc<CopyQueue>,
        peer_tasks: &Arc<PeerTasks>,
        topology: &Arc<TopologyCache>,
        other_regions: &Arc<OtherRegions>,
    ) -> Arc<Self> {
        Arc::new(Self {
            slots: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            vault: resources.settings.id,
            queue: queue.clone(),
            peer_tasks: peer_tasks.clone(),
            topology: topology.clone(),
            other_regions: other_regions.clone(),
            upstream: resources.upstream.clone(),
            environment: resources.environment.clone(),
            tasks: resources.tasks.clone(),
        })
    }

    /// After a read of this vault's copy: queues one for the reader's own vault, if a rule says so.
    pub(in crate::vault) fn after_local_read(self: &Arc<Self>, grant: &Grant) {
        let is_known_to_need_none = match grant.reader {
            Reader::WithToken { preferred_vault: None } => true,
            Reader::WithToken { preferred_vault: Some(vault) } => grant.record.at(vault).is_some(),
            Reader::SignedIn(_) => false,
        };
        if is_known_to_need_none || !self.upstream.can_ask_about(&grant.key.database) {
            return;
        }
        let lookup = self.clone().send_to_reader(grant.key.clone(), grant.record.clone(), grant.reader.clone());
        self.run_beside_read(lookup.boxed());
    }

    async fn send_to_reader(self: Arc<Self>, key: FileKey, record: FileRecord, reader: Reader) -> Result<()> {
        let topology = self.topology.get(RULES_MAX_AGE).await?;
        if !topology.rules_from(self.vault).any(|rule| rule.on_demand) {
            return Ok(());
        }
        if let Some(target) = self.preferred_by(&reader).await?
            && record.at(target).is_none()
            && topology.region(target).is_some()
        {
            self.queue.add_on_demand(key.id, target, &topology).await?;
        }
        Ok(())
    }

    /// After a read that this vault relays: keeps the file, if this is the reader's vault and a rule says so.
    pub(in crate::vault) fn after_relayed_read(self: &Arc<Self>, grant: &Grant, name: String) {
        let lookup = self.clone().keep_for_reader(grant.key.clone(), grant.record.clone(), grant.reader.clone(), name);
        self.run_beside_read(lookup.boxed());
    }

    async fn keep_for_reader(
        self: Arc<Self>,
        key: FileKey,
        record: FileRecord,
        reader: Reader,
        name: String,
    ) -> Result<()> {
        let topology = self.topology.get(RULES_MAX_AGE).await?;
        let mut rules = topology.open_rules_for(&name, &record, self.vault, self.environment.now_unix());
        rules.retain(|rule| rule.on_demand);
        if rules.is_empty() || self.preferred_by(&reader).await? != Some(self.vault) {
            return Ok(());
        }
        // Only the source can give up its copy. It is told first: once this vault has the file, no read comes this
        // way again, so nothing would make up for a report that was lost.
        let mut may_copy = false;
        for rule in rules {
            if !rule.moves || self.tell_source(rule.source, key.id, &topology).await {
                may_copy = true;
            }
        }
        if may_copy {
            self.peer_tasks.join_or_start(key, Task::Copy)?;
        }
        Ok(())
    }

    /// Tells the source of a Move that its file has been read here. Returns whether it has heard.
    async fn tell_source(&self, source: VaultId, id: FileId, topology: &Topology) -> bool {
        let Some(region) = topology.region(source) else { return false };
        let reported = self.other_regions.report_demand(region, id, self.vault).await;
        if let Err(error) = &reported {
            tracing::warn!(%error, file = %id, "an on-demand Move did not start, because its source was not reached");
        }
        reported.is_ok()
    }

    /// Takes another region's word that a file of this vault has been read there, and queues what the on-demand rules
    /// call for. Anyone who may read the file may say so, since the rules alone decide what follows.
    pub async fn take_report(&self, access: Access, id: FileId, target: VaultId) -> Result<()> {
        let grant = authorise(&self.upstream, access, id).await?;
        if !self.upstream.can_ask_about(&grant.key.database) || grant.record.at(self.vault).is_none() {
            return file_not_found(id);
        }
        // The other region may know of a rule that this one has not read yet.
        let topology = self.topology.get(Duration::ZERO).await?;
        if topology.region(target).is_none() {
            return Code::BadRequest.fail(format!("the item server lists no region with the vault id {target}"));
        }
        self.queue.add_on_demand(id, target, &topology).await
    }

    async fn preferred_by(&self, reader: &Reader) -> Result<Option<VaultId>> {
        match reader {
            Reader::WithToken { preferred_vault } => Ok(*preferred_vault),
            Reader::SignedIn(caller) => Ok(self.upstream.first_priority(caller).await?),
        }
    }

    /// Past the bound the lookup is left out, and a later read makes up for it.
    fn run_beside_read(&self, lookup: BoxFuture<'static, Result<()>>) {
        let Ok(slot) = self.slots.clone().try_acquire_owned() else { return };
        self.tasks.spawn_until_stop(Box::pin(async move {
            if let Err(error) = lookup.await {
                tracing::debug!(%error, "no on-demand copy was queued");
            }
            drop(slot);
        }));
    }
}
