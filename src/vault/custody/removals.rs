//! Following the built-in item server's deletions.
//!
//! When a File or a Located row is deleted, the item server queues a **removal** for the vault that holds the bytes.
//! To follow it is to move those bytes to the trash. Any node of the vault can follow any removal.

use std::sync::Arc;

use chunkvault_base::deletions::Removal;
use chunkvault_base::{FileId, FileKey};
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::store::{Manifest, Store};
use futures_util::{StreamExt, stream};

use super::recovery::Recovery;
use super::removal_news::RemovalNews;
use crate::upstream::{Lookup, Upstream};
use crate::vault::commits::{Claims, Doubts};
use crate::vault::error::{FirstError, Result, failpoint};
use crate::vault::hooks::NewsQueue;
use crate::vault::nodes::Nodes;
use crate::vault::resources::Resources;
use crate::vault::stored::{Evidence, Reason, Trash};

const REMOVALS_AT_ONCE: usize = 16;

/// How far a removal has got.
#[derive(PartialEq, Eq)]
enum Followed {
    /// Nothing is left to do, so it can leave the queue.
    Wholly,
    /// It stays in the queue, and is tried again.
    NotYet,
}

/// Works off the item server's queue of removals.
pub struct Removals {
    /// Held while the whole queue is worked off, so that a request and the job do not both do it.
    turn: tokio::sync::Mutex<()>,
    recovery: Arc<Recovery>,
    claims: Arc<Claims>,
    doubts: Arc<Doubts>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
    nodes: Arc<Nodes>,
    news: RemovalNews,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
}

impl Removals {
    #[expect(clippy::too_many_arguments, reason = "each one is a component that it may touch")]
    pub fn new(
        resources: &Resources,
        recovery: &Arc<Recovery>,
        claims: &Arc<Claims>,
        doubts: &Arc<Doubts>,
        evidence: &Arc<Evidence>,
        trash: &Arc<Trash>,
        nodes: &Arc<Nodes>,
        news: &Arc<NewsQueue>,
    ) -> Arc<Self> {
        Arc::new(Self {
            turn: tokio::sync::Mutex::default(),
            recovery: recovery.clone(),
            claims: claims.clone(),
            doubts: doubts.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
            nodes: nodes.clone(),
            news: RemovalNews::new(resources, news, evidence, trash),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
        })
    }

    /// The background job. It follows every removal in the queue.
    pub async fn follow_all(self: Arc<Self>) -> Result<()> {
        let _turn = self.turn.lock().await;
        self.work_off(None).await
    }

    /// Follows the removals of one id, for a request that depends on a deletion which the job may not have got to.
    pub async fn follow_those_of(&self, id: FileId) -> Result<()> {
        self.work_off(Some(id)).await
    }

    /// Whether a removal of this upload's Located row is still to be followed.
    pub async fn is_queued_for(&self, manifest: &Manifest) -> Result<bool> {
        let removals = self.upstream.removals(0, Some(manifest.id)).await?;
        Ok(removals.iter().any(|removal| removal.transaction == Some(manifest.transaction)))
    }

    /// Removes an unreadable manifest if no File is Located here. Its blob stays, as a stray. True if it has.
    pub async fn free_id_if_unwanted(&self, key: &FileKey) -> Result<bool> {
        let lookup = self.evidence.look_up(key).await?;
        let may_be_wanted = matches!(lookup, Lookup::NotShown) || self.evidence.shows_located_here(&lookup);
        if may_be_wanted || self.claims.is_held(key) {
            return Ok(false);
        }
        self.store.remove_unreadable_manifest(key).await?;
        Ok(true)
    }

    async fn work_off(&self, only: Option<FileId>) -> Result<()> {
        if !self.upstream.has_service_account() {
            return Ok(());
        }
        let mut errors = FirstError::default();
        let mut after = 0;
        loop {
            let page = self.upstream.removals(after, only).await?;
            let Some(last) = page.last() else { return errors.into_result() };
            after = last.number;

            let done = self.follow_page(page, &mut errors).await;
            failpoint("trash.followed")?;
            if !done.is_empty() {
                self.upstream.acknowledge_removals(&done).await?;
            }
        }
    }

    /// Returns the numbers of the removals that are done.
    async fn follow_page(&self, page: Vec<Removal>, errors: &mut FirstError) -> Vec<u64> {
        let follow = |removal: Removal| async move { (removal.number, self.follow(&removal).await) };
        let mut outcomes = stream::iter(page).map(follow).buffer_unordered(REMOVALS_AT_ONCE);
        let mut done = Vec::new();
        while let Some((number, outcome)) = outcomes.next().await {
            match outcome {
                Ok(Followed::Wholly) => done.push(number),
                Ok(Followed::NotYet) => {}
                Err(error) => errors.note(Err(error)),
            }
        }
        done
    }

    async fn follow(&self, removal: &Removal) -> Result<Followed> {
        if let Some(change) = &removal.path_change {
            self.news.of_path(removal, change).await?;
            return Ok(Followed::Wholly);
        }
        let key = FileKey { database: self.upstream.database.clone(), id: removal.file };
        if let Some(manifest) = self.manifest_meant_by(removal, &key).await? {
            if removal.transaction.is_some() {
                // A File that was deleted had landed. Ending the doubt keeps a repeated commit from creating it again.
                self.doubts.settle_as_landed(&manifest).await?;
            } else if self.nodes.may_be_committing(&self.nodes.others().await?, &manifest) {
                // Nothing says that this is the upload whose row was deleted.
                return Ok(Followed::NotYet);
            }
            if self.trash_unless_confirmed(manifest, removal).await? == Followed::NotYet {
                return Ok(Followed::NotYet);
            }
        } else {
            self.news.of_deletion_without_bytes(removal, &key).await?;
        }
        // The File has been restored through another vault, and this one should have its copy back.
        if removal.is_undone
            && let Some(record) = self.evidence.look_up(&key).await?.record()
            && !self.evidence.is_located_here(record)
        {
            self.recovery.recover(&key).await?;
        }
        if removal.is_undone {
            self.news.of_undoing(removal, &key).await?;
        }
        Ok(Followed::Wholly)
    }

    /// The id's manifest, unless the removal is about another upload.
    async fn manifest_meant_by(&self, removal: &Removal, key: &FileKey) -> Result<Option<Manifest>> {
        match self.store.manifest(key).await {
            Ok(Some(manifest)) if removal.transaction.is_none_or(|id| id == manifest.transaction) => Ok(Some(manifest)),
            Ok(_) => Ok(None),
            Err(StorageError::Damaged(_)) => {
                self.free_id_if_unwanted(key).await?;
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn trash_unless_confirmed(&self, manifest: Manifest, removal: &Removal) -> Result<Followed> {
        let lookup = self.evidence.look_up(&manifest.key()).await?;
        if matches!(lookup, Lookup::NotShown) {
            return Ok(Followed::NotYet);
        }
        // An older item database has brought the row back.
        if let Some(record) = lookup.record()
            && self.evidence.confirms(record, &manifest).await?
        {
            return Ok(Followed::Wholly);
        }
        if self.is_being_committed(&manifest) {
            return Ok(Followed::NotYet);
        }

        // This comes first, while a repeat after a crash would still find the manifest.
        self.news.of_deletion(removal, &manifest).await?;

        let only_the_row_is_gone = lookup.record().is_some() && removal.owners.is_none() && !removal.is_undone;
        let reason = if only_the_row_is_gone { Reason::Moved } else { Reason::Deleted };
        let mut entry = self.trash.new_entry(manifest, reason);
        // The item server's time gives the entry one name, whichever nodes follow the removal and however often.
        entry.trashed_millis = removal.removed_millis.unwrap_or(entry.trashed_millis);
        entry.owners = removal.owners.clone().unwrap_or_default();
        self.trash.add(&entry).await?;
        Ok(Followed::Wholly)
    }

    /// Whether a transaction of this node holds this very blob. Holding the id is not enough: a doubt may hold it for
    /// another blob, whose manifest another node has displaced.
    fn is_being_committed(&self, manifest: &Manifest) -> bool {
        let holder = self.claims.holder_of(&manifest.key());
        holder.is_some_and(|transaction| transaction.claims().contains(&manifest.claim()))
    }
}
