//! Withdrawn files. Only the manifest moves, so trashing and restoring copy no bytes.

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};

use super::{Claim, Manifest, Store, Trashed, keys};
use crate::{Database, Error, FileKey, Result, failpoint};

impl Store {
    pub async fn trash(&self, entry: &Trashed) -> Result<()> {
        let manifest = &entry.manifest;
        self.put_record(&keys::trashed(&manifest.key(), manifest.blob), entry).await?;
        failpoint("trash.recorded").map_err(|_| Error::Stopped)?;
        self.unclaim(&[manifest.claim()]).await
    }

    pub fn trashed(&self, database: &Database) -> BoxStream<'_, Result<Trashed>> {
        let listed = self.objects.list(Some(&keys::folder(database, "trash"))).map_err(Error::from);
        let read = move |object: object_store::ObjectMeta| async move {
            match self.record(&object.location).await {
                // One unreadable entry must not hide the rest. Its blob shows as stray in a check.
                Err(Error::Damaged(_)) => Ok(None),
                other => other,
            }
        };
        listed.try_filter_map(read).boxed()
    }

    pub async fn is_in_trash(&self, claim: &Claim) -> Result<bool> {
        match self.record::<Trashed>(&keys::trashed(&claim.key, claim.blob)).await {
            Err(Error::Damaged(_)) => Ok(false),
            other => Ok(other?.is_some()),
        }
    }

    /// Frees an id whose manifest is garbage. Its blob stays, and shows as stray in a check.
    pub async fn remove_unreadable_manifest(&self, key: &FileKey) -> Result<()> {
        match self.manifest(key).await {
            Err(Error::Damaged(_)) => self.delete(&keys::manifest(key)).await,
            other => other.map(drop),
        }
    }

    /// Claims the id again. False when other bytes have taken it. The entry stays.
    pub async fn reclaim(&self, manifest: &Manifest) -> Result<bool> {
        Ok(self.create_manifest(manifest).await? || self.is_claimed_by(&manifest.claim()).await?)
    }

    /// Removes a trash entry, and its bytes unless a manifest names them.
    pub async fn purge(&self, manifest: &Manifest) -> Result<()> {
        // An unreadable manifest may name them too, so that error stops the purge.
        if self.manifest(&manifest.key()).await?.is_none_or(|stored| stored.blob != manifest.blob) {
            self.delete(&keys::blob(&manifest.key(), manifest.blob)).await?;
        }
        self.forget_trashed(manifest).await
    }

    /// Removes a trash entry and leaves its bytes, for a file that has been reclaimed.
    pub async fn forget_trashed(&self, manifest: &Manifest) -> Result<()> {
        failpoint("trash.purged").map_err(|_| Error::Stopped)?;
        self.delete(&keys::trashed(&manifest.key(), manifest.blob)).await
    }
}
