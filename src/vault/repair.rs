//! What a check does with bytes that no File confirms. It only ever moves them to the trash.

use std::sync::Arc;

use chunkvault_storage::store::{Claim, ListedBlob, Manifest};
use chunkvault_storage::{Error as StorageError, FileKey, TransactionId, Xxh3, digests_of};

use super::check::{Found, Kind, Walk};
use super::{Result, Vault};
use crate::upstream::As;

impl Walk<'_> {
    fn names(&self, key: &FileKey) -> bool {
        self.options.repair && self.options.ids.contains(&key.id)
    }

    fn may_repair_unnamed(&self) -> bool {
        self.options.repair && self.options.ids.is_empty()
    }
}

impl Vault {
    pub(super) async fn unconfirmed(
        self: &Arc<Self>,
        walk: &Walk<'_>,
        manifest: &Manifest,
        doubt: Option<TransactionId>,
    ) -> Result<Option<Found>> {
        let (key, name) = (manifest.key(), &manifest.name);
        // Only the node that made a claim knows whether it is still in doubt.
        let is_foreign = walk.other_nodes.contains(&manifest.transaction.node());
        let is_proved =
            walk.is_built_in && doubt.is_none() && !is_foreign && self.is_older_than_ttl(manifest.created_unix);
        let in_use = self.may_be_in_use_elsewhere(manifest, &walk.other_nodes);
        if !in_use && (walk.names(&key) || is_proved && walk.may_repair_unnamed()) {
            // A restore may have given it a File since the check looked.
            let _turn = self.trash_gate.read().await;
            if walk.can_ask
                && let Some(record) = self.upstream.file(As::Vault, key.id).await?.record()
                && self.confirms(record, manifest).await?
            {
                return Ok(None);
            }
            self.withdraw(manifest.clone(), "no File confirms it").await?;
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

    /// A blob that neither a manifest nor a trash entry names. `is_unwanted` says that no File can need it.
    pub(super) async fn stray(
        &self,
        walk: &Walk<'_>,
        key: &FileKey,
        blob: &ListedBlob,
        is_unwanted: bool,
    ) -> Result<Option<Found>> {
        let is_old = self.is_older_than_ttl(blob.modified_unix);
        let claim = Claim { key: key.clone(), blob: blob.blob };
        let is_publishing = self.claims.lock().contains_key(key);
        if is_publishing
            || !is_old && !walk.other_nodes.is_empty()
            || self.store.is_claimed_by(&claim).await?
            || self.store.is_in_trash(&claim).await?
        {
            return Ok(None);
        }
        let mut manifest = Manifest {
            database: key.database.clone(),
            id: key.id,
            blob: blob.blob,
            name: key.id.to_string(),
            size: blob.size,
            xxh3: Xxh3(0),
            md5: None,
            transaction: TransactionId::new(self.node, blob.modified_unix, 0),
            created_unix: blob.modified_unix,
        };
        let bytes = match self.store.read(&manifest, 0..blob.size).await {
            Err(StorageError::Missing(_)) => return Ok(None),
            other => other?,
        };
        if !(walk.names(key) || is_unwanted && is_old && walk.may_repair_unnamed()) {
            return Ok(Some((Kind::Orphaned, format!("the blob {} has no manifest", blob.blob))));
        }
        manifest.xxh3 = digests_of(bytes, false).await?.xxh3;
        self.move_to_trash(manifest, "it had no manifest").await?;
        Ok(Some((Kind::Trashed, format!("the blob {} is in the trash", blob.blob))))
    }
}
