//! Making verified bytes in staging this vault's copy of a File. A replica, a heal and a return from the trash all
//! end here.

use std::sync::Arc;

use chunkvault_base::deletions::{Restoration, RestoreFrom};
use chunkvault_base::environment::Environment;
use chunkvault_base::{FileId, FileKey, FileRecord, TransactionId};
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::store::{Manifest, NewFile, Store};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::requester::Requester;
use crate::upstream::{As, Upstream, UpstreamError};
use crate::vault::commits::{Claims, Doubts, Endings};
use crate::vault::error::{Code, Result, failpoint, file_not_found};
use crate::vault::nodes::Nodes;
use crate::vault::records::Ended;
use crate::vault::resources::Resources;
use crate::vault::stored::{Evidence, Reason, Trash};
use crate::vault::transactions::Exclusive;

/// For this long after its claim, another node of this vault may still be about to add its Located row.
const YOUNG_CLAIM_SECONDS: u64 = 60;

/// Publishes a staged file as a commit would, and then has the item server record it. A kill at any point leaves an
/// ordinary doubt.
pub struct Installer {
    default_quota_bytes: Option<u64>,
    claims: Arc<Claims>,
    endings: Arc<Endings>,
    doubts: Arc<Doubts>,
    evidence: Arc<Evidence>,
    trash: Arc<Trash>,
    nodes: Arc<Nodes>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
    environment: Environment,
}

impl Installer {
    pub fn new(
        resources: &Resources,
        claims: &Arc<Claims>,
        endings: &Arc<Endings>,
        doubts: &Arc<Doubts>,
        evidence: &Arc<Evidence>,
        trash: &Arc<Trash>,
        nodes: &Arc<Nodes>,
    ) -> Arc<Self> {
        Arc::new(Self {
            default_quota_bytes: resources.settings.default_quota_bytes,
            claims: claims.clone(),
            endings: endings.clone(),
            doubts: doubts.clone(),
            evidence: evidence.clone(),
            trash: trash.clone(),
            nodes: nodes.clone(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
            environment: resources.environment.clone(),
        })
    }

    /// Makes the staged file this vault's copy of a File that exists. `is_meant` tells whether the File, as it is
    /// now, is the one that the bytes were verified for.
    pub async fn install(
        &self,
        transaction: &Exclusive<'_>,
        mut file: NewFile,
        is_meant: &(dyn Fn(&FileRecord) -> bool + Sync),
    ) -> Result<()> {
        let key = file.manifest.key();
        // The manifest first: one that is put there after the File was read must not be judged by that reading.
        let old_manifest = self.store.manifest(&key).await;
        let lookup = self.upstream.file(As::Vault, key.id).await?;
        let Some(record) = lookup.record() else { return file_not_found(key.id) };
        if !describes(record, &file.manifest) || !is_meant(record) {
            self.endings.abandon(transaction, Ended::RolledBack).await?;
            return Code::Busy.fail("the File changed while it was copied; it will be copied again");
        }
        file.manifest.transaction = self.evidence.located_upload(record).unwrap_or(transaction.id);
        file.manifest.uploader = record.origin.creator.clone();

        match old_manifest {
            Ok(Some(old)) if self.lacks_only_its_bytes(record, &old, &file.manifest)? => {
                self.store.repair(&NewFile { manifest: old, staged: file.staged }).await?;
                return self.endings.abandon(transaction, Ended::RolledBack).await;
            }
            Ok(Some(old)) => self.displace(old).await?,
            Ok(None) | Err(StorageError::Damaged(_)) => self.clear_lost_claim(&key, record).await?,
            Err(error) => return Err(error.into()),
        }
        self.claims.publish(transaction, std::slice::from_ref(&file)).await?;
        failpoint("replica.published")?;

        if !self.evidence.is_located_here(record) {
            let version = record.current().next().map_or(1, |row| row.version);
            return self.conclude(transaction, self.upstream.add_located(version, &file.manifest).boxed()).await;
        }
        // A deletion that was followed before the manifest was there would otherwise leave it behind.
        if !self.doubts.settle(transaction, As::Vault).await? {
            self.doubts.give_up(transaction).await?;
            return file_not_found(key.id);
        }
        Ok(())
    }

    /// Publishes the staged file, and has the item server bring back its deleted File.
    pub(super) async fn install_with_its_file(
        &self,
        transaction: &Exclusive<'_>,
        file: NewFile,
        source: RestoreFrom,
        requester: &Requester,
    ) -> Result<()> {
        let Manifest { id, size, xxh3, .. } = file.manifest;
        self.free_id_for_restore(&file.manifest).await?;
        match self.claims.publish(transaction, &[file]).await {
            Ok(()) => {}
            Err(error) if error.code == Code::FileIdTaken => return overtaken(id),
            Err(error) => return Err(error),
        }
        failpoint("trash.reclaimed")?;

        let restoration = Restoration {
            file: id,
            transaction: transaction.id,
            size,
            xxh3,
            source,
            default_quota_bytes: self.default_quota_bytes,
        };
        let who = match requester {
            Requester::Operator => As::Vault,
            Requester::User(caller) => As::VaultFor(&caller.credentials),
        };
        self.conclude(transaction, self.upstream.restore_file(who, &restoration).boxed()).await
    }

    /// Publishes the staged file as the work of an earlier upload, and tells the item server nothing.
    pub(super) async fn install_without_a_file(
        &self,
        transaction: &Exclusive<'_>,
        mut file: NewFile,
        upload: TransactionId,
    ) -> Result<()> {
        file.manifest.transaction = upload;
        self.claims.publish(transaction, &[file]).await?;
        self.endings.end(transaction, Ended::RolledBack).await
    }

    /// Ends a published transaction by the item server's reply to `call`. With no clear reply it stays in doubt.
    async fn conclude(
        &self,
        transaction: &Exclusive<'_>,
        call: BoxFuture<'_, Result<(), UpstreamError>>,
    ) -> Result<()> {
        let committing = transaction.mark_committing();
        let reply = call.await;
        drop(committing);

        if matches!(reply, Err(UpstreamError::Refused { status: 400 | 403 | 404 | 409, .. })) {
            self.claims.release_or_defer(transaction).await;
        }
        match reply {
            Ok(()) => {}
            // Another request has come first. The next try sees what it has done.
            Err(error @ UpstreamError::Refused { status: 409, .. }) => {
                return Code::Busy.fail(format!("{error}; try again"));
            }
            Err(error) => return Err(error.into()),
        }
        failpoint("replica.located")?;
        self.endings.record_commit(transaction, None).await
    }

    /// Frees an id that has no readable manifest. A doubt may still hold it, and would keep the File unreadable
    /// until it expires.
    async fn clear_lost_claim(&self, key: &FileKey, record: &FileRecord) -> Result<()> {
        if self.claims.holder_of(key).is_some_and(|holder| record.names_upload(holder.id)) {
            return Code::Busy.fail(format!("the commit of file {} is about to be settled; try again", key.id));
        }
        let remove_manifest = async { Ok(self.store.remove_unreadable_manifest(key).await?) };
        self.doubts.take_out_of_doubt(key, remove_manifest).await
    }

    /// Whether the manifest that holds the id is the File's own, and describes the new bytes.
    fn lacks_only_its_bytes(&self, record: &FileRecord, old: &Manifest, new: &Manifest) -> Result<bool> {
        let is_other_upload = self.evidence.located_upload(record).is_some_and(|id| id != old.transaction);
        if !self.evidence.is_located_here(record) || is_other_upload {
            return Ok(false);
        }
        let has_same_bytes = old.size == new.size && old.xxh3 == new.xxh3;
        // Only the File's digest could say which of the two is right.
        if !has_same_bytes && record.origin.xxh3.is_none() {
            return Code::FileDamaged
                .fail(format!("the other copy of file {} is not the one that this vault took", new.id));
        }
        Ok(has_same_bytes)
    }

    /// Frees the id from a restore that was cut short, and has left the same bytes holding it. Any other bytes keep it.
    async fn free_id_for_restore(&self, new: &Manifest) -> Result<()> {
        let key = new.key();
        self.store.remove_unreadable_manifest(&key).await?;
        let Some(old) = self.store.manifest(&key).await? else { return Ok(()) };
        if old.xxh3 != new.xxh3 {
            return belongs_to_another_file(key.id);
        }
        if self.evidence.look_up(&key).await?.record().is_some() {
            return overtaken(key.id);
        }
        self.displace(old).await
    }

    /// Moves a manifest that no File confirms to the trash, so that verified bytes can take its id.
    async fn displace(&self, old: Manifest) -> Result<()> {
        let is_young = self.environment.now_unix().abs_diff(old.created_unix) < YOUNG_CLAIM_SECONDS;
        if is_young && self.nodes.others().await?.contains(&old.transaction.node()) {
            return Code::Busy.fail("another node of this vault has just claimed the file; try again in a minute");
        }
        self.doubts.withdraw(self.trash.new_entry(old, Reason::Displaced)).await
    }
}

/// Whether the manifest has the File's size, and whichever digests the File has.
fn describes(record: &FileRecord, manifest: &Manifest) -> bool {
    let md5_agrees = record.md5.is_none() || record.md5 == manifest.md5;
    md5_agrees && record.may_have(manifest.size, manifest.xxh3)
}

/// The refusal of a restore whose id has been used again.
pub(super) fn belongs_to_another_file<T>(id: FileId) -> Result<T> {
    Code::FileIdTaken.fail(format!("the id {id} belongs to another File now"))
}

fn overtaken<T>(id: FileId) -> Result<T> {
    Code::Busy.fail(format!("another request has just taken the id {id}; try again"))
}
