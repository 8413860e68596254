//! Deleted and denied files wait in the trash before their bytes go.

use std::collections::HashSet;
use std::sync::Arc;

use chunkvault_storage::journal::{Batch, Survives};
use chunkvault_storage::store::{Manifest, Trashed};
use chunkvault_storage::{FileId, FileKey, NodeId};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::error::failpoint;
use super::{Code, Result, Vault};
use crate::environment::timestamp;
use crate::upstream::extension::Removal;
use crate::upstream::{As, Lookup};

const MAX_LISTED: usize = 10_000;
const REMOVALS_AT_ONCE: usize = 16;

#[derive(Debug, Serialize, Deserialize)]
pub struct TrashEntry {
    pub id: FileId,
    pub name: String,
    pub size: u64,
    pub reason: String,
    pub trashed_on: String,
}

impl Vault {
    pub(super) async fn move_to_trash(&self, manifest: Manifest, reason: &str) -> Result<()> {
        let entry = Trashed { manifest, reason: reason.into(), trashed_unix: self.environment.now_unix() };
        // A power cut must not bring back a doubt whose manifest is gone. A full disk must not stop the freeing of space.
        _ = self.journal.write(Batch::default(), Survives::PowerCut).await;
        self.store.trash(&entry).await?;
        tracing::info!(target: "audit", event = "delete", file = %entry.manifest.id, name = ?entry.manifest.name, reason);
        if self.settings.trash_ttl.is_zero() {
            self.store.purge(&entry.manifest).await?;
        }
        Ok(())
    }

    /// The background job that empties the trash.
    pub(super) async fn purge_trash(self: Arc<Self>) -> Result<()> {
        let cutoff = self.environment.now_unix().saturating_sub(self.settings.trash_ttl.as_secs());
        let mut outcome = Ok(());
        for database in self.store.databases().await? {
            let mut entries = self.store.trashed(&database);
            while let Some(entry) = entries.try_next().await? {
                if entry.trashed_unix <= cutoff {
                    outcome = outcome.and(self.purge(&entry.manifest).await);
                }
            }
        }
        outcome
    }

    async fn purge(&self, manifest: &Manifest) -> Result<()> {
        let _turn = self.trash_gate.write().await;
        // A commit that landed very late, or an item database from a backup, has made these a File's bytes after all.
        if self.upstream.can_ask_about(&manifest.database)
            && let Some(record) = self.upstream.file(As::Vault, manifest.id).await?.record()
            && self.confirms(record, manifest).await?
        {
            if !self.store.reclaim(manifest).await? {
                return Code::FileIdTaken.fail(format!(
                    "file {} stays in the trash: its File needs it, but other bytes hold its id",
                    manifest.id
                ));
            }
            tracing::warn!(file = %manifest.id, "a file in the trash is in use, and is restored");
            return Ok(self.store.forget_trashed(manifest).await?);
        }
        Ok(self.store.purge(manifest).await?)
    }

    async fn trashed(&self, wanted: impl Fn(&Trashed) -> bool) -> Result<Vec<Trashed>> {
        let mut found = Vec::new();
        for database in self.store.databases().await? {
            let mut entries = self.store.trashed(&database);
            while let Some(entry) = entries.try_next().await?.filter(|_| found.len() < MAX_LISTED) {
                found.extend(Some(entry).filter(&wanted));
            }
        }
        found.sort_by_key(|entry| std::cmp::Reverse((entry.trashed_unix, entry.manifest.created_unix)));
        Ok(found)
    }

    /// Newest first.
    pub async fn list_trash(&self) -> Result<Vec<TrashEntry>> {
        let entry = |Trashed { manifest, reason, trashed_unix }| TrashEntry {
            id: manifest.id,
            name: manifest.name,
            size: manifest.size,
            reason,
            trashed_on: timestamp(trashed_unix),
        };
        Ok(self.trashed(|_| true).await?.into_iter().map(entry).collect())
    }

    /// Puts the id's newest entry back, with its File item if the item server is the built-in one. Returns its name.
    pub async fn restore_from_trash(self: &Arc<Self>, id: FileId) -> Result<String> {
        let vault = self.clone();
        self.unstoppable(async move {
            let _turn = vault.trash_gate.write().await;
            let Some(Trashed { manifest, .. }) =
                vault.trashed(|entry| entry.manifest.id == id).await?.into_iter().next()
            else {
                return Code::FileNotFound.fail(format!("the trash has no file {id}"));
            };
            let taken = || Code::FileIdTaken.fail(format!("the id {id} belongs to another File now"));
            let can_ask = vault.upstream.can_ask_about(&manifest.database);
            let lookup = if can_ask { vault.upstream.file(As::Vault, id).await? } else { Lookup::NotShown };
            if let Some(record) = lookup.record()
                && !vault.confirms(record, &manifest).await?
            {
                return taken();
            }
            drop(vault.store.read(&manifest, 0..0).await?);
            if !vault.store.reclaim(&manifest).await? {
                return taken();
            }
            failpoint("trash.reclaimed")?;
            if matches!(lookup, Lookup::Absent) {
                vault.upstream.create_file(&manifest, true).await?;
            }
            vault.store.forget_trashed(&manifest).await?;
            tracing::info!(target: "audit", event = "restore", file = %id);
            Ok(manifest.name)
        })
        .await
    }

    /// The background job that follows the built-in item server's deletions.
    pub(super) async fn follow_removals(self: Arc<Self>) -> Result<()> {
        let (mut after, mut outcome) = (0, Ok(()));
        while self.upstream.has_service_account()
            && let Some(removals) = self.upstream.removals(after).await?
            && let Some(last) = removals.last()
        {
            after = last.number;
            let others = self.other_nodes().await?;
            let removals: Vec<_> = removals.into_iter().map(|removal| self.follow(removal, &others)).collect();
            let results: Vec<_> = stream::iter(removals).buffer_unordered(REMOVALS_AT_ONCE).collect().await;
            let done: Vec<_> = results.iter().flatten().flatten().copied().collect();
            failpoint("trash.followed")?;
            if !done.is_empty() {
                self.upstream.acknowledge_removals(&done).await?;
            }
            outcome = results.into_iter().fold(outcome, |outcome, result| outcome.and(result.map(drop)));
        }
        outcome
    }

    pub(super) async fn other_nodes(&self) -> Result<HashSet<NodeId>> {
        Ok(self.store.nodes().await?.iter().map(|node| node.id).filter(|id| *id != self.node).collect())
    }

    /// Whether another node might still be committing this manifest.
    pub(super) fn may_be_in_use_elsewhere(&self, manifest: &Manifest, others: &HashSet<NodeId>) -> bool {
        others.contains(&manifest.transaction.node()) && !self.is_older_than_ttl(manifest.created_unix)
    }

    /// By the machine's clock, so it may only decide what goes to the trash. A time far ahead was a wrong clock's.
    pub(super) fn is_older_than_ttl(&self, unix: u64) -> bool {
        self.environment.now_unix().abs_diff(unix) > self.settings.transaction_ttl.as_secs()
    }

    /// Returns the removal's number once nothing is left to do for it.
    async fn follow(self: &Arc<Self>, removal: Removal, others: &HashSet<NodeId>) -> Result<Option<u64>> {
        let key = FileKey { database: self.upstream.database.clone(), id: removal.file };
        let is_meant = |manifest: &Manifest| removal.transaction.is_none_or(|id| id == manifest.transaction);
        let Some(manifest) = self.store.manifest(&key).await?.filter(is_meant) else { return Ok(Some(removal.number)) };
        if self.may_be_in_use_elsewhere(&manifest, others) {
            return Ok(None);
        }
        // A File that was deleted had landed. Ending the doubt keeps a repeated commit from creating it again.
        if removal.transaction.is_some() {
            self.settle_as_landed(&manifest).await?;
        }
        let _turn = self.trash_gate.read().await;
        match self.upstream.file(As::Vault, removal.file).await? {
            Lookup::NotShown => return Ok(None),
            // It has been restored since.
            Lookup::Found { record, .. } if self.confirms(&record, &manifest).await? => {}
            _ if self.claims.lock().contains_key(&key) => return Ok(None),
            Lookup::Found { .. } => self.move_to_trash(manifest, "moved to another region").await?,
            Lookup::Absent => self.move_to_trash(manifest, "its File was deleted").await?,
        }
        Ok(Some(removal.number))
    }
}
