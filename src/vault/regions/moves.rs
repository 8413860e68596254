//! The end of a Move: this vault gives up its copy, but never the last one.

use std::sync::Arc;

use chunkvault_base::FileKey;
use chunkvault_storage::journal::{Batch, Survives};
use futures_util::{StreamExt, stream};

use super::{CopyState, TOPOLOGY_STANDS_FOR, Task, Topology};
use crate::upstream::{As, Lookup, UpstreamError};
use crate::vault::error::failpoint;
use crate::vault::records::QueuedCopy;
use crate::vault::{Code, Reason, Result, Vault, records};

impl Vault {
    /// The background job.
    pub(in crate::vault) async fn complete_moves(self: Arc<Self>) -> Result<()> {
        let (mut scan, mut outcome) = (self.journal.scan(records::MOVES.into()), Ok(()));
        while let Some(slice) = scan.next::<QueuedCopy>().await? {
            let topology = self.topology(TOPOLOGY_STANDS_FOR).await?;
            let moves: Vec<_> = slice.into_iter().map(|(key, copy)| self.complete_move(key, copy, &topology)).collect();
            let results: Vec<_> =
                stream::iter(moves).buffer_unordered(self.settings.replication_concurrency).collect().await;
            outcome = results.into_iter().fold(outcome, Result::and);
        }
        outcome
    }

    async fn complete_move(self: &Arc<Self>, key: String, copy: QueuedCopy, topology: &Topology) -> Result<()> {
        // Another rule may have made the copy, outside the window of the one that moves.
        let rules = topology.rules_from(self.settings.id).filter(|rule| rule.moves && rule.leads_to(copy.target));
        let are_open: Vec<_> = rules.map(|rule| rule.is_open_at(self.environment.now_unix())).collect();
        if !are_open.is_empty() && !are_open.contains(&true) {
            return Ok(());
        }
        // The other targets' rules start from this vault's copy.
        for region in &topology.regions {
            if self.journal.get::<QueuedCopy>(records::copy(region.id, copy.file)).await?.is_some() {
                return Ok(());
            }
        }
        if self.give_up_copy(&copy, topology).await? {
            self.journal.write(Batch::default().delete(key), Survives::Kill).await?;
        }
        Ok(())
    }

    /// False when it should be tried again.
    async fn give_up_copy(self: &Arc<Self>, copy: &QueuedCopy, topology: &Topology) -> Result<bool> {
        let (key, here) = (FileKey { database: self.upstream.database.clone(), id: copy.file }, self.settings.id);
        let Some(manifest) = self.readable_manifest(&key).await? else { return Ok(true) };
        let Lookup::Found { record, entity } = self.upstream.file(As::Vault, key.id).await? else { return Ok(true) };
        let version = record.current().next().map_or(1, |row| row.version);
        if record.at(here).is_some() {
            let is_wanted = topology.rules_for(&manifest.name, here, copy.target).iter().any(|rule| rule.moves);
            let target = topology.region(copy.target).filter(|_| is_wanted && record.at(copy.target).is_some());
            let Some(target) = target else { return Ok(true) };
            // The target's copy may be old, and this one may be the only good one.
            match self.ask(target, key.id, Task::CopyAndVerify).await? {
                Some(CopyState::Held) => {}
                Some(CopyState::Copying) => return Ok(false),
                Some(CopyState::Failed(cause)) => {
                    return Code::RegionUnavailable.fail(format!("file {}: {cause}", key.id));
                }
                None => return Ok(true),
            }
            match self.upstream.remove_located(&entity).await {
                // The target has given up its own copy meanwhile, so this one stays.
                Err(UpstreamError::Refused { status: 409, .. }) => return Ok(true),
                other => other?,
            }
            failpoint("move.unlocated")?;
        }
        // The built-in item server refuses to delete a last row, and reports each deletion, which fills the trash.
        if self.upstream.is_built_in().await? {
            return Ok(true);
        }
        match self.upstream.file(As::Vault, key.id).await?.record() {
            Some(record) if record.located.is_empty() => self.upstream.add_located(version, &manifest).await?,
            Some(record) if record.at(here).is_none() => {
                self.withdraw(self.trash_entry(manifest, Reason::Moved)).await?
            }
            _ => {}
        }
        Ok(true)
    }
}
