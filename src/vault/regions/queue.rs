//! The source's side: a durable queue of copies for each target, worked off for as long as it takes.

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::{FileId, Region, VaultId};
use chunkvault_storage::journal::{Batch, Survives};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{CopyState, Reader, TOPOLOGY_STANDS_FOR, Task, Topology};
use crate::upstream::Rule;
use crate::vault::download::Grant;
use crate::vault::error::failpoint;
use crate::vault::records::QueuedCopy;
use crate::vault::{Code, Error, Result, Vault, records};

/// Short enough that a target which returns is caught up with in seconds.
const MAX_BACKOFF: Duration = Duration::from_secs(5);

/// One target's worker.
#[derive(Default)]
pub struct Lane {
    is_running: bool,
    /// False once a pass has found the queue empty, until more is queued.
    has_work: bool,
    /// The rules to the target when it was last looked at, each with whether its window was open.
    rules: Vec<(Rule, bool)>,
    last_error: Option<String>,
    /// The backlog, the time of its oldest entry, and until when that count stands.
    counted: Option<(u64, Option<u64>, Instant)>,
}

/// What one try at a queued copy has come to.
enum Attempt {
    Made,
    OutsideWindow,
    /// The target is up, but this file gave it trouble.
    Troubled(Error),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RegionStatus {
    pub id: VaultId,
    pub name: String,
    pub backlog: u64,
    pub oldest_seconds: u64,
    pub last_error: Option<String>,
}

impl Vault {
    /// The background job that turns new files into copies, and keeps a worker on each target that has some.
    pub(in crate::vault) async fn replicate(self: Arc<Self>) -> Result<()> {
        // Also without a service account: any vault may be shown a download token during an outage.
        self.upstream.load_token_keys().await?;
        if !self.upstream.has_service_account() {
            return Ok(());
        }
        let mut scan = self.journal.scan(records::NEW_FILES.into());
        while let Some(slice) = scan.next::<u64>().await? {
            // Read after the files were, so that a rule made before their commit is among them.
            let topology = self.topology(Duration::ZERO).await?;
            let mut copies = Vec::new();
            for (file, since_unix) in slice.iter().filter_map(|(key, since)| Some((records::id_in(key)?, *since))) {
                let name = self.name_for_rules(file, &topology).await?;
                for target in topology.regions.iter().map(|region| region.id) {
                    let mut rules = topology.rules_for(&name, self.settings.id, target);
                    rules.retain(|rule| !rule.on_demand);
                    if !rules.is_empty() {
                        copies.push(QueuedCopy {
                            file,
                            target,
                            moves: rules.iter().any(|rule| rule.moves),
                            on_demand: Some(false),
                            since_unix,
                        });
                    }
                }
            }
            self.enqueue(&copies, slice.into_iter().map(|(key, _)| key).fold(Batch::default(), Batch::delete)).await?;
        }
        let topology = self.topology(5 * TOPOLOGY_STANDS_FOR).await?;
        for region in &topology.regions {
            let rules = self.rules_as_they_stand(&topology, region.id);
            let mut lanes = self.replication.lanes.lock();
            // After a start, any target may have a queue.
            let lane = lanes.entry(region.id).or_insert_with(|| Lane { has_work: true, ..Lane::default() });
            // A window has opened or a rule has changed, so the copies that wait may have their turn.
            lane.has_work |= lane.rules != rules;
            lane.rules = rules;
            if lane.has_work && !lane.is_running && region.id != self.settings.id {
                lane.is_running = true;
                self.spawn_job(self.clone().work_off(region.id));
            }
        }
        Ok(())
    }

    fn rules_as_they_stand(&self, topology: &Topology, target: VaultId) -> Vec<(Rule, bool)> {
        let now = self.environment.now_unix();
        let rules = topology.rules_from(self.settings.id).filter(|rule| rule.leads_to(target));
        rules.map(|rule| (rule.clone(), rule.is_open_at(now))).collect()
    }

    async fn enqueue(&self, copies: &[QueuedCopy], batch: Batch) -> Result<()> {
        let batch = copies.iter().fold(batch, |batch, copy| batch.put(records::copy(copy.target, copy.file), copy));
        self.journal.write(batch, Survives::Kill).await?;
        let mut lanes = self.replication.lanes.lock();
        copies.iter().for_each(|copy| lanes.entry(copy.target).or_default().has_work = true);
        Ok(())
    }

    /// Applies the rules to every file here, as if each had just been committed. Returns their number.
    pub async fn replicate_existing(&self) -> Result<u64> {
        let (database, now, mut count) = (&self.upstream.database, self.environment.now_unix(), 0);
        self.topology(Duration::ZERO).await?;
        for shard in self.store.shards(database).await? {
            for ids in self.store.claimed_ids(database, shard).await?.chunks(1000) {
                let batch = ids.iter().fold(Batch::default(), |batch, id| batch.put(records::new_file(*id), &now));
                self.journal.write(batch, Survives::Kill).await?;
                count += ids.len() as u64;
            }
        }
        self.note_new_files();
        Ok(count)
    }

    async fn work_off(self: Arc<Self>, target: VaultId) {
        let mut backoff = Duration::from_millis(250);
        loop {
            self.replication.lanes.lock().entry(target).or_default().has_work = false;
            let passed = self.pass(target).await;
            let error = passed.as_ref().err().map(|error| error.message.clone());
            {
                let mut lanes = self.replication.lanes.lock();
                let lane = lanes.entry(target).or_default();
                if let Some(error) = error.as_ref().filter(|_| lane.last_error.is_none()) {
                    tracing::warn!(region = %target, error, "a copy failed, and will be tried again");
                }
                (lane.last_error, lane.counted) = (error, None);
                lane.is_running = lane.has_work || !matches!(passed, Ok(0));
                if !lane.is_running {
                    return;
                }
            }
            if passed.is_err() {
                tokio::time::sleep(backoff).await;
            }
            backoff = if passed.is_err() { (backoff * 2).min(MAX_BACKOFF) } else { Duration::from_millis(250) };
        }
    }

    /// Tries each of the target's copies once. Returns how many there were, apart from those that wait for a window.
    async fn pass(&self, target: VaultId) -> Result<usize> {
        let (mut scan, mut outcome) = (self.journal.scan(records::copies(target)), Ok(0));
        while let Some(slice) = scan.next::<QueuedCopy>().await? {
            let topology = self.topology(TOPOLOGY_STANDS_FOR).await?;
            let rules = self.rules_as_they_stand(&topology, target);
            if !rules.is_empty() && rules.iter().all(|(_, is_open)| !is_open) {
                break;
            }
            let copies: Vec<_> = slice.into_iter().map(|(_, copy)| self.try_copy(copy, &topology)).collect();
            let mut attempts = stream::iter(copies).buffer_unordered(self.settings.replication_concurrency);
            // A region that is down ends the pass. One file's trouble does not hold up the others.
            while let Some(attempt) = attempts.next().await.transpose()? {
                outcome = match attempt {
                    Attempt::Made => outcome.map(|count| count + 1),
                    Attempt::OutsideWindow => outcome,
                    Attempt::Troubled(error) => Err(error),
                };
            }
        }
        outcome
    }

    async fn try_copy(&self, copy: QueuedCopy, topology: &Topology) -> Result<Attempt> {
        let name = self.name_for_rules(copy.file, topology).await?;
        let mut rules = topology.rules_for(&name, self.settings.id, copy.target);
        rules.retain(|rule| copy.on_demand.is_none_or(|on_demand| rule.on_demand == on_demand));
        let mut batch = Batch::default().delete(records::copy(copy.target, copy.file));
        if let Some(region) = topology.region(copy.target).filter(|_| !rules.is_empty()) {
            if !rules.iter().any(|rule| rule.is_open_at(self.environment.now_unix())) {
                return Ok(Attempt::OutsideWindow);
            }
            match self.ask(region, copy.file, Task::Copy).await? {
                Some(CopyState::Copying) => return Ok(Attempt::Made),
                Some(CopyState::Failed(cause)) if self.is_located_here(copy.file).await? => {
                    return Ok(Attempt::Troubled(
                        Code::RegionUnavailable.because(format!("file {}: {cause}", copy.file)),
                    ));
                }
                Some(CopyState::Held) if copy.moves => batch = batch.put(records::pending_move(copy.file), &copy),
                _ => {}
            }
        }
        failpoint("replica.asked")?;
        self.journal.write(batch, Survives::Kill).await?;
        Ok(Attempt::Made)
    }

    async fn is_located_here(&self, id: FileId) -> Result<bool> {
        let lookup = self.upstream.file(crate::upstream::As::Vault, id).await?;
        Ok(lookup.record().is_some_and(|record| record.at(self.settings.id).is_some()))
    }

    /// None when the File is gone.
    pub(super) async fn ask(&self, region: &Region, id: FileId, task: Task) -> Result<Option<CopyState>> {
        let access = match self.peer_access(id).await {
            Err(error) if error.code == Code::NotFound => return Ok(None),
            other => other?,
        };
        let state = self.replication.peers.ask(region, id, &access, task).await;
        state.map(Some).map_err(|cause| Code::RegionUnavailable.because(format!("region {:?}: {cause}", region.name)))
    }

    /// Asks a vault to do a task, and waits for as long as it is at work.
    pub(in crate::vault) async fn ask_until_done(&self, vault: VaultId, id: FileId, task: Task) -> Result<CopyState> {
        let topology = self.topology(TOPOLOGY_STANDS_FOR).await?;
        let Some(region) = topology.region(vault) else {
            return Code::RegionUnavailable.fail(format!("the item server gives no address for vault {vault}"));
        };
        loop {
            match self.ask(region, id, task).await? {
                Some(CopyState::Copying) => tokio::time::sleep(Duration::from_millis(100)).await,
                Some(state) => return Ok(state),
                None => return Code::Busy.fail(format!("File {id} has just been deleted")),
            }
        }
    }

    /// Runs a lookup beside a read. Past the bound it is left out, and a later read makes up for it.
    fn beside_read(self: &Arc<Self>, work: impl Future<Output = Result<()>> + Send + 'static) {
        if let Ok(slot) = self.replication.demand_slots.clone().try_acquire_owned() {
            self.spawn_job(async move {
                _ = work.await.inspect_err(|error| tracing::debug!(%error, "no on-demand copy was queued"));
                drop(slot);
            });
        }
    }

    async fn preferred_by(&self, reader: &Reader) -> Result<Option<VaultId>> {
        match reader {
            Reader::Prefers(vault) => Ok(*vault),
            Reader::Caller(caller) => Ok(self.upstream.first_priority(caller).await?),
        }
    }

    /// After a read of this vault's copy: queues one for the reader's own vault, if a rule says so.
    pub(in crate::vault) fn replicate_on_demand(self: &Arc<Self>, grant: &Grant) {
        let is_served = matches!(grant.reader, Reader::Prefers(vault) if vault.is_none_or(|vault| grant.record.at(vault).is_some()));
        if is_served || !self.upstream.can_ask_about(&grant.key.database) {
            return;
        }
        let (vault, file, reader, record) = (self.clone(), grant.key.id, grant.reader.clone(), grant.record.clone());
        self.beside_read(async move {
            let topology = vault.topology(TOPOLOGY_STANDS_FOR / 8).await?;
            let here = vault.settings.id;
            if !topology.rules_from(here).any(|rule| rule.on_demand) {
                return Ok(());
            }
            let Some(target) = vault.preferred_by(&reader).await?.filter(|target| record.at(*target).is_none()) else {
                return Ok(());
            };
            let mut rules = topology.rules_for(&vault.name_for_rules(file, &topology).await?, here, target);
            rules.retain(|rule| rule.on_demand);
            if rules.is_empty() {
                return Ok(());
            }
            let moves = rules.iter().any(|rule| rule.moves);
            let since_unix = vault.environment.now_unix();
            let copy = match vault.journal.get::<QueuedCopy>(records::copy(target, file)).await? {
                Some(waiting) => {
                    let on_demand = waiting.on_demand.filter(|on_demand| *on_demand);
                    QueuedCopy { moves: moves || waiting.moves, on_demand, ..waiting }
                }
                None => QueuedCopy { file, target, moves, on_demand: Some(true), since_unix },
            };
            vault.enqueue(&[copy], Batch::default()).await
        });
    }

    /// After a read that this vault relays: keeps the file, if this is the reader's vault and a rule says so.
    pub(super) fn keep_on_demand(self: &Arc<Self>, grant: &Grant, name: String) {
        let (vault, key, reader, record) =
            (self.clone(), grant.key.clone(), grant.reader.clone(), grant.record.clone());
        self.beside_read(async move {
            let (topology, here) = (vault.topology(TOPOLOGY_STANDS_FOR / 8).await?, vault.settings.id);
            let has_rule =
                topology.allows_now(&name, &record, here, vault.environment.now_unix(), |rule| rule.on_demand);
            if has_rule && vault.preferred_by(&reader).await? == Some(here) {
                vault.start_task(key, Task::Copy)?;
            }
            Ok(())
        });
    }

    /// From what is known, so that it answers while the item server is down.
    pub(in crate::vault) async fn region_statuses(&self) -> Result<Vec<RegionStatus>> {
        let (topology, mut statuses) = (self.replication.topology.lock().0.clone(), Vec::new());
        for Region { id, name, .. } in topology.regions.iter().filter(|region| region.id != self.settings.id).cloned() {
            let (counted, last_error) = self
                .replication
                .lanes
                .lock()
                .get(&id)
                .map(|lane| (lane.counted, lane.last_error.clone()))
                .unwrap_or_default();
            let (backlog, oldest, _) = match counted.filter(|(.., until)| Instant::now() < *until) {
                Some(counted) => counted,
                None => self.count_backlog(id).await?,
            };
            let oldest_seconds = oldest.map_or(0, |oldest| self.environment.now_unix().saturating_sub(oldest));
            statuses.push(RegionStatus { id, name, backlog, oldest_seconds, last_error });
        }
        Ok(statuses)
    }

    async fn count_backlog(&self, target: VaultId) -> Result<(u64, Option<u64>, Instant)> {
        let (started, mut scan, mut backlog, mut oldest) =
            (Instant::now(), self.journal.scan(records::copies(target)), 0, None);
        while let Some(slice) = scan.next::<QueuedCopy>().await? {
            backlog += slice.len() as u64;
            oldest = slice.iter().map(|(_, copy)| copy.since_unix).chain(oldest).min();
        }
        // A long queue is counted less often, so that watching it costs little.
        let counted = (backlog, oldest, Instant::now() + 20 * started.elapsed());
        self.replication.lanes.lock().entry(target).and_modify(|lane| lane.counted = Some(counted));
        Ok(counted)
    }
}
