//! Following the built-in item server's deletions. Any node of the vault can follow any of them.

use std::sync::Arc;

use chunkvault_base::deletions::Removal;
use chunkvault_base::{FileId, FileKey};
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::store::Manifest;
use futures_util::{StreamExt, stream};

use super::Reason;
use crate::upstream::Lookup;
use crate::vault::error::failpoint;
use crate::vault::{Result, Vault};

const REMOVALS_AT_ONCE: usize = 16;

impl Vault {
    /// The background job.
    pub(in crate::vault) async fn follow_removals(self: Arc<Self>) -> Result<()> {
        let _turn = self.custody.following.lock().await;
        self.work_off_removals(None).await
    }

    /// For a request that depends on a deletion which the job may not have got to.
    pub(in crate::vault) async fn follow_removals_of(self: &Arc<Self>, id: FileId) -> Result<()> {
        self.work_off_removals(Some(id)).await
    }

    async fn work_off_removals(self: &Arc<Self>, only: Option<FileId>) -> Result<()> {
        if !self.upstream.has_service_account() {
            return Ok(());
        }
        let mut after = 0;
        let mut outcome = Ok(());
        loop {
            let removals = self.upstream.removals(after, only).await?;
            let Some(last) = removals.last() else { return outcome };
            after = last.number;
            let follow = async |removal: Removal| Ok(self.follow(&removal).await?.then_some(removal.number));
            let follows: Vec<_> = removals.into_iter().map(follow).collect();
            let mut followed = stream::iter(follows).buffer_unordered(REMOVALS_AT_ONCE);
            let mut done = Vec::new();
            while let Some(result) = followed.next().await {
                outcome = outcome.and(result.map(|number| done.extend(number)));
            }
            failpoint("trash.followed")?;
            if !done.is_empty() {
                self.upstream.acknowledge_removals(&done).await?;
            }
        }
    }

    /// Whether a removal of this upload's Located row is still to be followed.
    pub(in crate::vault) async fn awaits_removal(&self, manifest: &Manifest) -> Result<bool> {
        let removals = self.upstream.removals(0, Some(manifest.id)).await?;
        Ok(removals.iter().any(|removal| removal.transaction == Some(manifest.transaction)))
    }

    /// True once nothing is left to do for the removal.
    async fn follow(self: &Arc<Self>, removal: &Removal) -> Result<bool> {
        let key = FileKey { database: self.upstream.database.clone(), id: removal.file };
        let is_meant = |manifest: &Manifest| removal.transaction.is_none_or(|id| id == manifest.transaction);
        let manifest = match self.store.manifest(&key).await {
            Err(StorageError::Damaged(_)) => self.free_id_if_unwanted(&key).await.map(|_| None)?,
            other => other?.filter(is_meant),
        };
        match (&manifest, removal.transaction) {
            // A File that was deleted had landed. Ending the doubt keeps a repeated commit from creating it again.
            (Some(manifest), Some(_)) => self.settle_as_landed(manifest).await?,
            // Nothing says that this is the upload whose row was deleted.
            (Some(manifest), None) if self.may_be_in_use_elsewhere(manifest, &self.other_nodes().await?) => {
                return Ok(false);
            }
            _ => {}
        }
        if let Some(manifest) = manifest
            && !self.trash_unless_confirmed(manifest, removal).await?
        {
            return Ok(false);
        }
        if removal.is_undone
            && self.look_up(&key).await?.record().is_some_and(|file| file.at(self.settings.id).is_none())
        {
            self.recover(&key).await?;
        }
        Ok(true)
    }

    /// False when it should be tried again.
    async fn trash_unless_confirmed(&self, manifest: Manifest, removal: &Removal) -> Result<bool> {
        let key = manifest.key();
        let reason = match self.look_up(&key).await? {
            Lookup::NotShown => return Ok(false),
            // An older item database has brought the row back.
            Lookup::Found { record, .. } if self.confirms(&record, &manifest).await? => return Ok(true),
            _ if self.is_being_committed(&manifest) => return Ok(false),
            Lookup::Found { .. } if removal.owners.is_none() && !removal.is_undone => Reason::Moved,
            _ => Reason::Deleted,
        };
        let mut entry = self.trash_entry(manifest, reason);
        // The item server's time gives the entry one name, whichever nodes follow the removal and however often.
        entry.trashed_millis = removal.removed_millis.unwrap_or(entry.trashed_millis);
        entry.owners = removal.owners.clone().unwrap_or_default();
        self.move_to_trash(&entry).await?;
        Ok(true)
    }

    /// A doubt of this node may hold the id for another blob, whose manifest another node has displaced.
    fn is_being_committed(&self, manifest: &Manifest) -> bool {
        let holder = self.claims.lock().get(&manifest.key()).cloned();
        holder.is_some_and(|transaction| transaction.claims().contains(&manifest.claim()))
    }

    /// Removes an unreadable manifest if no File is Located here. Its blob stays, as a stray.
    pub(super) async fn free_id_if_unwanted(&self, key: &FileKey) -> Result<bool> {
        let is_unwanted = match self.look_up(key).await? {
            Lookup::Found { record, .. } => record.at(self.settings.id).is_none(),
            Lookup::Absent => true,
            Lookup::NotShown => false,
        };
        if !is_unwanted || self.claims.lock().contains_key(key) {
            return Ok(false);
        }
        self.store.remove_unreadable_manifest(key).await?;
        Ok(true)
    }
}
