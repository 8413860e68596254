//! What `check --repair` does: it gives Files their bytes and Located rows back, and moves to the trash what no
//! File wants. It never removes bytes.

use std::sync::Arc;

use chunkvault_base::{FileKey, TransactionId};
use chunkvault_storage::store::{Claim, ListedBlob, Manifest, Trashed};

use super::Reason;
use super::evidence::{GoodCopy, Match};
use super::recovery::{Remnant, Wanted};
use crate::upstream::Lookup;
use crate::vault::check::{Found, Kind, Walk};
use crate::vault::{Result, Vault};

impl Walk<'_> {
    fn names(&self, key: &FileKey) -> bool {
        self.options.repair && self.options.ids.contains(&key.id)
    }

    fn may_repair_unnamed(&self) -> bool {
        self.options.repair && self.options.ids.is_empty()
    }

    fn may_repair(&self, key: &FileKey) -> bool {
        self.names(key) || self.may_repair_unnamed()
    }
}

fn restored(key: &FileKey) -> Found {
    (Kind::Restored, format!("this vault serves file {} again, from bytes that it still had", key.id))
}

impl Vault {
    /// For a File that is Located here and has lost its bytes. Other regions are left to the healing job.
    pub(in crate::vault) async fn repair_loss(self: &Arc<Self>, walk: &Walk<'_>, key: &FileKey) -> Option<Found> {
        if !walk.may_repair(key) {
            return None;
        }
        let recovered = self.recover(key).await;
        // One file's trouble must not end the check, which reports the loss.
        let recovered = recovered.inspect_err(|error| tracing::warn!(%error, file = %key.id, "the repair failed"));
        recovered.unwrap_or(false).then(|| restored(key))
    }

    /// Removes a manifest that cannot be read and that no File needs. True if it has.
    pub(in crate::vault) async fn repair_unreadable(&self, walk: &Walk<'_>, key: &FileKey) -> Result<bool> {
        Ok(walk.may_repair(key) && self.free_id_if_unwanted(key).await?)
    }

    /// A manifest that no File confirms.
    pub(in crate::vault) async fn unconfirmed(
        self: &Arc<Self>,
        walk: &Walk<'_>,
        manifest: &Manifest,
        doubt: Option<TransactionId>,
    ) -> Result<Option<Found>> {
        let (key, name) = (manifest.key(), &manifest.name);
        // A restore may have given it a File since the check looked.
        if let Some(wanted) = Wanted::of(&key, self.look_up(&key).await?) {
            // With its Located row just deleted, it is on its way to the trash.
            if self.confirms(&wanted.record, manifest).await? || self.awaits_removal(manifest).await? {
                return Ok(None);
            }
            if doubt.is_none()
                && self.store.is_claimed_by(&manifest.claim()).await?
                && let Some(found) = self.unlisted_copy(walk, &wanted, manifest).await?
            {
                return Ok(Some(found));
            }
        }
        // Only the node that made a claim knows whether it is still in doubt.
        let is_foreign = walk.other_nodes.contains(&manifest.transaction.node());
        let is_proved =
            walk.is_built_in && doubt.is_none() && !is_foreign && self.is_older_than_ttl(manifest.created_unix);
        let in_use = self.may_be_in_use_elsewhere(manifest, &walk.other_nodes);
        if !in_use && (walk.names(&key) || is_proved && walk.may_repair_unnamed()) {
            let entry = self.trash_entry(manifest.clone(), Reason::Unconfirmed);
            self.withdraw(Trashed { is_named: walk.names(&key), ..entry }).await?;
            return Ok(Some((Kind::Trashed, format!("{name:?} is in the trash"))));
        }
        Ok(match doubt {
            Some(id) => Some((
                Kind::InDoubt,
                format!("{name:?}: the item server has not confirmed the commit of transaction {id}"),
            )),
            None if !walk.can_ask || !self.store.is_claimed_by(&manifest.claim()).await? => None,
            None if in_use => Some((
                Kind::InDoubt,
                format!("{name:?}: node {} may still be committing it", manifest.transaction.node()),
            )),
            None if walk.is_built_in => Some((Kind::Orphaned, format!("{name:?} has no File at this vault"))),
            None => {
                Some((Kind::Orphaned, format!("{name:?} has no File at this vault that the service account can see")))
            }
        })
    }

    /// The id has a File, which does not list these bytes. None when they are of no use to it.
    async fn unlisted_copy(
        self: &Arc<Self>,
        walk: &Walk<'_>,
        wanted: &Wanted,
        manifest: &Manifest,
    ) -> Result<Option<Found>> {
        let (key, name) = (&wanted.key, &manifest.name);
        let orphan = |advice: String| Ok(Some((Kind::Orphaned, format!("{name:?} {advice}"))));
        match self.match_of(&wanted.record, manifest).await? {
            Match::Proved if !walk.may_repair(key) => {
                orphan("is its File's, but has no Located row; --repair puts that back".into())
            }
            Match::Proved => match self.reinstate(wanted, Remnant::of_manifest(manifest.clone())).await {
                Ok(is_back) => Ok(is_back.then(|| restored(key))),
                Err(error) => orphan(format!("is its File's, but did not get its Located row back: {error}")),
            },
            Match::Possible if walk.names(key) => Ok(None),
            Match::Possible if self.find_good_copy(key, &wanted.record).await? != GoodCopy::Proved => {
                orphan(format!("may be the only copy of its File; if it is, run `chunkvault restore {}`", key.id))
            }
            Match::Possible | Match::No => Ok(None),
        }
    }

    /// A blob that neither a manifest nor a trash entry names. `is_unwanted` says that no File is Located at it.
    pub(in crate::vault) async fn stray(
        &self,
        walk: &Walk<'_>,
        key: &FileKey,
        blob: &ListedBlob,
        is_unwanted: bool,
    ) -> Result<Option<Found>> {
        let is_old = self.is_older_than_ttl(blob.modified_unix);
        let claim = Claim { key: key.clone(), blob: blob.blob };
        let is_reserved = self.claims.lock().contains_key(key);
        let is_publishing = is_reserved || self.waits_for_a_repeat(&claim);
        if is_publishing
            || !is_old && !walk.other_nodes.is_empty()
            || self.store.is_claimed_by(&claim).await?
            || self.store.is_in_trash(&claim).await?
            || !self.store.has_blob(&claim).await?
        {
            return Ok(None);
        }
        let may_trash = walk.names(key) || is_unwanted && is_old && walk.may_repair_unnamed();
        if may_trash && let Some(manifest) = self.measure(key, blob).await? {
            let entry = self.trash_entry(manifest, Reason::Stray);
            self.move_to_trash(&Trashed { is_named: walk.names(key), ..entry }).await?;
            return Ok(Some((Kind::Trashed, format!("the blob {} is in the trash", blob.blob))));
        }
        Ok(Some((Kind::Orphaned, format!("the blob {} has no manifest", blob.blob))))
    }

    /// Notes the operator's word on the id's entries in the trash, which the purge may be keeping for want of proof.
    pub(in crate::vault) async fn name_in_trash(&self, walk: &Walk<'_>, key: &FileKey) -> Result<Option<Found>> {
        if !walk.names(key) {
            return Ok(None);
        }
        let lookup = self.look_up(key).await?;
        let mut found = None;
        for entry in self.trash_entries_of(key).await? {
            let may_go = match &lookup {
                Lookup::Found { record, .. } => !self.is_sound_copy_of(record, &entry.manifest).await?,
                Lookup::NotShown => true,
                Lookup::Absent => false,
            };
            if may_go && !entry.is_named {
                found = Some((Kind::Trashed, format!("{:?} may leave the trash", entry.manifest.name)));
                let claim = entry.manifest.claim();
                self.store.put_trash_record(&Trashed { is_named: true, ..entry }).await?;
                self.custody.purge_backoff.forget(&claim);
            }
        }
        Ok(found)
    }
}
