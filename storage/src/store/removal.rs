//! Everything that deletes a manifest, or deletes or overwrites a blob.
//!
//! The [store's page](super) says who may call the three functions that remove bytes for good.

use chunkvault_base::FileKey;
use futures_util::{FutureExt, TryStreamExt};
use tokio::time::Instant;

use super::calls::run_without_cancelling;
use super::objects::Deletion;
use super::{Claim, NewFile, Publisher, REMOVAL_LOCK_COUNT, Store, keys};
use crate::{Error, Result, failpoint};

/// The functions that remove bytes for good.
impl Store {
    /// Deletes a committed blob for good. It asks nothing, so `clippy.toml` lets only two callers use it, who have both
    /// made sure that no File needs the blob.
    pub async fn destroy_blob(&self, claim: &Claim) -> Result<()> {
        self.take_out_of_log(&claim.key).await?;
        self.objects.delete(&claim.blob_path()).await
    }

    /// Undoes any part of [`Self::place`] and [`Self::claim`]: it frees the ids, and then deletes the blobs for good.
    /// It is only for files that no item server can have accepted.
    ///
    /// A delete that timed out may land later, so the blob ids must never be used again.
    pub async fn release(&self, claims: &[Claim]) -> Result<()> {
        self.release_ids(claims).await?;
        failpoint("store.unclaimed").map_err(|_| Error::Stopped)?;

        for claim in claims {
            self.forget_progress(claim.blob);
        }
        let blobs: Vec<_> = claims.iter().map(Claim::blob_path).collect();
        let deletions = blobs.iter().map(|blob| self.objects.delete(blob)).collect();
        run_without_cancelling(deletions).await?;
        Ok(())
    }

    /// Overwrites a damaged or missing blob with staged bytes, which the caller has found to match its manifest.
    pub async fn repair(&self, file: &NewFile) -> Result<()> {
        match &self.publisher {
            Publisher::Folder(folder) => {
                self.require_present().await?;
                folder.replace_blob(file).await
            }
            Publisher::Bucket(_) => self.send_again(file).await,
            Publisher::Unattached => Err(Error::Stopped),
        }
    }

    /// Sends a blob to the bucket from its first byte, and reads it back.
    async fn send_again(&self, file: &NewFile) -> Result<()> {
        self.forget_progress(file.manifest.blob);
        let placed = self.place(std::slice::from_ref(file)).await;
        self.forget_progress(file.manifest.blob);
        placed?;

        // The damaged blob may have had the right size too, so only its bytes show that it was replaced.
        let mut bytes = self.read_verified(&file.manifest).await?;
        while bytes.try_next().await?.is_some() {}
        Ok(())
    }
}

/// Which manifest a caller means to delete. Any other that it finds under the id is left alone.
#[derive(Clone, Copy)]
enum Unwanted<'a> {
    /// The one that names this blob.
    Of(&'a Claim),
    /// One that cannot be parsed.
    Unreadable,
}

/// The functions that free file ids, and leave the blobs.
impl Store {
    /// Undoes any part of [`Self::claim`], even a manifest that a power cut has torn. It is only for files that no item
    /// server can have accepted.
    pub async fn release_ids(&self, claims: &[Claim]) -> Result<()> {
        let removals = claims.iter().map(|claim| self.remove_if_torn(claim).boxed()).collect();
        run_without_cancelling(removals).await?;
        self.unclaim(claims).await
    }

    /// Durably frees the ids that these blobs hold. Another blob's claim is left alone.
    pub async fn unclaim(&self, claims: &[Claim]) -> Result<()> {
        let removals = claims.iter().map(|claim| self.remove_manifest(claim).boxed()).collect();
        run_without_cancelling(removals).await?;
        if let Publisher::Folder(folder) = &self.publisher {
            folder.complete_unclaim(claims).await?;
        }
        Ok(())
    }

    /// Frees an id if its manifest is garbage. Its blob stays, and shows as stray in a check.
    pub async fn remove_unreadable_manifest(&self, key: &FileKey) -> Result<()> {
        self.delete_manifest(key, Unwanted::Unreadable).await
    }

    /// Removes an unreadable manifest if it must be the claim's own, because no other blob has its id.
    pub(super) async fn remove_if_torn(&self, claim: &Claim) -> Result<()> {
        let is_unreadable = matches!(self.manifest(&claim.key).await, Err(Error::Damaged(_)));
        if !is_unreadable {
            return Ok(());
        }
        let blobs = self.blobs_of(&claim.key).await?;
        if blobs.iter().any(|other| other.blob != claim.blob) {
            return Ok(());
        }
        self.remove_unreadable_manifest(&claim.key).await
    }

    async fn remove_manifest(&self, claim: &Claim) -> Result<()> {
        // A second remover could otherwise delete the manifest that has followed this one.
        let lock = &self.removal_locks[claim.key.id.0 as usize % REMOVAL_LOCK_COUNT];
        let _turn = lock.lock().await;
        self.delete_manifest(&claim.key, Unwanted::Of(claim)).await
    }

    /// Deletes the id's manifest if it is the unwanted one.
    ///
    /// A delete that failed may have landed, and another node may have taken the id at once. So the manifest is read
    /// again before each try.
    async fn delete_manifest(&self, key: &FileKey, unwanted: Unwanted<'_>) -> Result<()> {
        self.take_out_of_log(key).await?;
        let path = keys::manifest(key);
        let first_try = Instant::now();
        while self.has_manifest(key, unwanted).await? {
            if self.objects.delete_once(&path, first_try).await? == Deletion::Done {
                break;
            }
        }
        self.forget_manifest(key);
        Ok(())
    }

    async fn has_manifest(&self, key: &FileKey, unwanted: Unwanted<'_>) -> Result<bool> {
        match unwanted {
            Unwanted::Of(claim) => self.is_claimed_by(claim).await,
            Unwanted::Unreadable => match self.manifest(key).await {
                Ok(_) => Ok(false),
                Err(Error::Damaged(_)) => Ok(true),
                Err(error) => Err(error),
            },
        }
    }
}
