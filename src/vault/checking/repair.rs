//! What `check --repair` does: it gives Files their bytes and Located rows back, and moves to the trash what no File
//! wants. Without `--repair`, the same functions only say what they see.

use std::sync::Arc;

use chunkvault_base::{FileKey, TransactionId};
use chunkvault_storage::store::{Claim, ListedBlob, Manifest, Store, Trashed};

use super::report::{Finding, Kind};
use super::walk::Walk;
use crate::upstream::Lookup;
use crate::vault::commits::{Claims, Doubts};
use crate::vault::custody::{GoodCopies, GoodCopy, Purge, Recovery, Remnant, Removals, Wanted};
use crate::vault::error::Result;
use crate::vault::nodes::Nodes;
use crate::vault::resources::Resources;
use crate::vault::stored::{Evidence, Match, Reason, Trash};

/// Decides what becomes of the things that a check has found. Bytes that no File wants go to the trash, and no further.
pub struct Repairs {
    recovery: Arc<Recovery>,
    removals: Arc<Removals>,
    purge: Arc<Purge>,
    good_copies: Arc<GoodCopies>,
    claims: Arc<Claims>,
    doubts: Arc<Doubts>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
    nodes: Arc<Nodes>,
    store: Arc<Store>,
}

impl Repairs {
    #[expect(clippy::too_many_arguments, reason = "each one is a component that it may touch")]
    pub fn new(
        resources: &Resources,
        recovery: &Arc<Recovery>,
        removals: &Arc<Removals>,
        purge: &Arc<Purge>,
        good_copies: &Arc<GoodCopies>,
        claims: &Arc<Claims>,
        doubts: &Arc<Doubts>,
        evidence: &Arc<Evidence>,
        trash: &Arc<Trash>,
        nodes: &Arc<Nodes>,
    ) -> Self {
        Self {
            recovery: recovery.clone(),
            removals: removals.clone(),
            purge: purge.clone(),
            good_copies: good_copies.clone(),
            claims: claims.clone(),
            doubts: doubts.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
            nodes: nodes.clone(),
            store: resources.store.clone(),
        }
    }

    /// Searches this store for the bytes of a File that is Located here. Other regions are left to the healing job.
    pub(super) async fn recover_lost_bytes(&self, walk: &Walk<'_>, key: &FileKey) -> Option<Finding> {
        if !walk.may_repair(key) {
            return None;
        }
        match self.recovery.recover(key).await {
            Ok(true) => Some(restored(key)),
            Ok(false) => None,
            // One file's trouble must not end the check, which reports the loss.
            Err(error) => {
                tracing::warn!(%error, file = %key.id, "the repair failed");
                None
            }
        }
    }

    /// Removes a manifest that cannot be read and that no File needs. True if it has.
    pub(super) async fn remove_unreadable_manifest(&self, walk: &Walk<'_>, key: &FileKey) -> Result<bool> {
        Ok(walk.may_repair(key) && self.removals.free_id_if_unwanted(key).await?)
    }

    /// Deals with a manifest that no File confirms. `doubt` is this node's transaction that has it in doubt.
    pub(super) async fn judge_unconfirmed(
        &self,
        walk: &Walk<'_>,
        manifest: &Manifest,
        doubt: Option<TransactionId>,
    ) -> Result<Option<Finding>> {
        let key = manifest.key();
        if let Some(wanted) = Wanted::of(&key, &self.evidence.look_up(&key).await?) {
            // A restore may have given it a File since the check looked. With its Located row just deleted, it is on
            // its way to the trash.
            if self.evidence.confirms(&wanted.record, manifest).await? || self.removals.is_queued_for(manifest).await? {
                return Ok(None);
            }
            if doubt.is_none()
                && self.store.is_claimed_by(&manifest.claim()).await?
                && let Some(finding) = self.judge_unlisted_copy(walk, &wanted, manifest).await?
            {
                return Ok(Some(finding));
            }
        }

        if self.may_trash(walk, manifest, doubt) {
            let entry = self.trash.new_entry(manifest.clone(), Reason::Unconfirmed);
            self.doubts.withdraw(Trashed { is_given_up: walk.names(&key), ..entry }).await?;
            return Ok(Some(Kind::Trashed.of(&key, format!("{:?} is in the trash", manifest.name))));
        }
        self.describe_unconfirmed(walk, manifest, doubt).await
    }

    /// An unconfirmed manifest goes to the trash on the operator's word, or on proof that it is nobody's.
    fn may_trash(&self, walk: &Walk<'_>, manifest: &Manifest, doubt: Option<TransactionId>) -> bool {
        if self.nodes.may_be_committing(&walk.other_nodes, manifest) {
            return false;
        }
        // Only the node that made a claim knows whether it is still in doubt.
        let may_be_in_doubt = doubt.is_some() || walk.other_nodes.contains(&manifest.transaction.node());
        let is_proved =
            walk.is_built_in && !may_be_in_doubt && self.nodes.is_older_than_any_commit(manifest.created_unix);
        walk.names(&manifest.key()) || (is_proved && walk.repairs_all())
    }

    async fn describe_unconfirmed(
        &self,
        walk: &Walk<'_>,
        manifest: &Manifest,
        doubt: Option<TransactionId>,
    ) -> Result<Option<Finding>> {
        let key = manifest.key();
        let name = &manifest.name;
        if let Some(id) = doubt {
            let detail = format!("{name:?}: the item server has not confirmed the commit of transaction {id}");
            return Ok(Some(Kind::InDoubt.of(&key, detail)));
        }
        if !walk.can_ask || !self.store.is_claimed_by(&manifest.claim()).await? {
            return Ok(None);
        }
        let finding = if self.nodes.may_be_committing(&walk.other_nodes, manifest) {
            let node = manifest.transaction.node();
            Kind::InDoubt.of(&key, format!("{name:?}: node {node} may still be committing it"))
        } else if walk.is_built_in {
            Kind::Orphaned.of(&key, format!("{name:?} has no File at this vault"))
        } else {
            Kind::Orphaned.of(&key, format!("{name:?} has no File at this vault that the service account can see"))
        };
        Ok(Some(finding))
    }

    /// The id has a File, which does not list these bytes. None when they are of no use to it.
    async fn judge_unlisted_copy(
        &self,
        walk: &Walk<'_>,
        wanted: &Wanted,
        manifest: &Manifest,
    ) -> Result<Option<Finding>> {
        let key = &wanted.key;
        let advice = match self.evidence.match_of(&wanted.record, manifest).await? {
            Match::No => return Ok(None),
            Match::Possible => {
                if walk.names(key) || self.good_copies.find(key, &wanted.record).await? == GoodCopy::Proved {
                    return Ok(None);
                }
                format!("may be the only copy of its File; if it is, run `chunkvault restore {}`", key.id)
            }
            Match::Proved if !walk.may_repair(key) => {
                "is its File's, but has no Located row; --repair puts that back".into()
            }
            Match::Proved => match self.recovery.reinstate(wanted, Remnant::of_manifest(manifest.clone())).await {
                Ok(true) => return Ok(Some(restored(key))),
                Ok(false) => return Ok(None),
                Err(error) => format!("is its File's, but did not get its Located row back: {error}"),
            },
        };
        Ok(Some(Kind::Orphaned.of(key, format!("{:?} {advice}", manifest.name))))
    }

    /// Deals with a stray: a blob that neither a manifest nor a trash record names. `is_unwanted` says that no File
    /// can need it.
    pub(super) async fn judge_stray(
        &self,
        walk: &Walk<'_>,
        key: &FileKey,
        blob: &ListedBlob,
        is_unwanted: bool,
    ) -> Result<Option<Finding>> {
        let claim = Claim { key: key.clone(), blob: blob.blob };
        let is_old = self.nodes.is_older_than_any_commit(blob.modified_unix);
        let is_being_published_here = self.claims.is_held(key) || self.claims.is_of_a_stopped_commit(&claim);
        let may_be_another_nodes = !is_old && !walk.other_nodes.is_empty();
        if is_being_published_here || may_be_another_nodes || !self.is_still_a_stray(&claim).await? {
            return Ok(None);
        }

        let may_trash = walk.names(key) || (is_unwanted && is_old && walk.repairs_all());
        if may_trash && let Some(manifest) = self.evidence.measure(key, blob).await? {
            let entry = self.trash.new_entry(manifest, Reason::Stray);
            self.trash.add(&Trashed { is_given_up: walk.names(key), ..entry }).await?;
            return Ok(Some(Kind::Trashed.of(key, format!("the blob {} is in the trash", blob.blob))));
        }
        Ok(Some(Kind::Orphaned.of(key, format!("the blob {} has no manifest", blob.blob))))
    }

    /// The three questions follow a blob's life, so that one which moves on meanwhile is not missed by them all.
    async fn is_still_a_stray(&self, claim: &Claim) -> Result<bool> {
        let has_a_record = self.store.is_claimed_by(claim).await? || self.store.is_in_trash(claim).await?;
        Ok(!has_a_record && self.store.has_blob(claim).await?)
    }

    /// Notes the operator's word on the id's entries in the trash, which the purge may be keeping for want of proof.
    pub(super) async fn name_in_trash(&self, walk: &Walk<'_>, key: &FileKey) -> Result<Option<Finding>> {
        if !walk.names(key) {
            return Ok(None);
        }
        let lookup = self.evidence.look_up(key).await?;
        let mut finding = None;
        for entry in self.trash.entries_of(key).await? {
            let needs_the_word = match lookup.record() {
                Some(record) => !self.evidence.is_sound_copy_of(record, &entry.manifest).await?,
                None => matches!(lookup, Lookup::NotShown),
            };
            if needs_the_word && !entry.is_given_up {
                finding = Some(Kind::Trashed.of(key, format!("{:?} may leave the trash", entry.manifest.name)));
                let blob = entry.manifest.claim();
                self.store.put_trash_record(&Trashed { is_given_up: true, ..entry }).await?;
                self.purge.retry_at_once(&blob);
            }
        }
        Ok(finding)
    }
}

fn restored(key: &FileKey) -> Finding {
    Kind::Restored.of(key, format!("this vault serves file {} again, from bytes that it still had", key.id))
}
