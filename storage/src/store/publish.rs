//! The two steps that put a file in the store: placing its bytes, and claiming its id.

use std::sync::Arc;

use chunkvault_base::{BlobId, FileKey};
use futures_util::FutureExt;

use super::calls::run_without_cancelling;
use super::encoding::encode_with_check;
use super::{Claim, Manifest, NewFile, Publisher, Store, keys};
use crate::staging::StagedFile;
use crate::{Error, Result};

impl Store {
    /// Tells a bucket that more of a file has arrived, so that it can send whole parts before the commit.
    pub fn send_early(&self, claim: &Claim, staged: &Arc<StagedFile>) {
        if let Publisher::Bucket(bucket) = &self.publisher {
            bucket.send_early(claim, staged);
        }
    }

    /// Forgets what a bucket has taken of a file that is published or discarded. It deletes nothing.
    pub fn forget_progress(&self, blob: BlobId) {
        if let Publisher::Bucket(bucket) = &self.publisher {
            bucket.forget_progress(blob);
        }
    }

    /// Aborts a bucket's multipart uploads that no staged file needs any more.
    pub async fn abort_abandoned(&self) -> Result<()> {
        let Publisher::Bucket(bucket) = &self.publisher else { return Ok(()) };
        bucket.abort_abandoned().await
    }

    /// Fails if a bucket does not allow the aborts that [`Self::abort_abandoned`] needs.
    pub async fn probe_abort(&self) -> Result<()> {
        let Publisher::Bucket(bucket) = &self.publisher else { return Ok(()) };
        bucket.probe_abort(&keys::probe()).await
    }

    /// Gets the files' bytes to where the store is. No file id is taken yet.
    ///
    /// What a bucket has taken is not sent again until [`Self::forget_progress`], so a repeat goes on from there.
    pub async fn place(&self, files: &[NewFile]) -> Result<()> {
        match &self.publisher {
            Publisher::Folder(folder) => {
                self.require_present().await?;
                let placed = folder.place(files).await;
                self.blame_missing_mount(placed).await
            }
            Publisher::Bucket(bucket) => bucket.place(files).await,
            Publisher::Unattached => Err(Error::Stopped),
        }
    }

    /// Creates the manifests of placed files. They and their bytes are durable on return.
    ///
    /// Returns the files whose ids belong to other blobs. The ids of the rest are claimed all the same.
    pub async fn claim(&self, files: &[NewFile]) -> Result<Vec<FileKey>> {
        let created = self.create_manifests(files).await?;
        let mut taken = Vec::new();
        for (file, is_created) in files.iter().zip(created) {
            if !is_created && !self.claim_over_own_leftover(&file.manifest).await? {
                taken.push(file.manifest.key());
            }
        }
        Ok(taken)
    }

    /// Creates one manifest, and leaves its blob to the caller. Returns false if the id has a manifest already.
    pub async fn create_manifest(&self, manifest: &Manifest) -> Result<bool> {
        self.objects.create(&keys::manifest(&manifest.key()), encode_with_check(manifest)?).await
    }

    /// Returns for each file whether its manifest was created.
    async fn create_manifests(&self, files: &[NewFile]) -> Result<Vec<bool>> {
        match &self.publisher {
            Publisher::Folder(folder) => {
                let created = folder.claim(files).await;
                self.blame_missing_mount(created).await
            }
            Publisher::Bucket(_) | Publisher::Unattached => {
                let creations = files.iter().map(|file| self.create_manifest(&file.manifest).boxed()).collect();
                run_without_cancelling(creations).await
            }
        }
    }

    /// Claims an id that has a manifest already, if this transaction has left that. Returns whether the id is its own
    /// afterwards.
    ///
    /// A put that timed out may have landed: this attempt's, or that of an earlier one which was released.
    async fn claim_over_own_leftover(&self, manifest: &Manifest) -> Result<bool> {
        let stored = match self.manifest(&manifest.key()).await {
            Ok(Some(stored)) => stored,
            Ok(None) => return Ok(false),
            // It may be this attempt's own, which the bucket has cut short.
            Err(Error::Damaged(_)) => {
                self.remove_if_torn(&manifest.claim()).await?;
                return self.create_manifest(manifest).await;
            }
            Err(error) => return Err(error),
        };
        if stored.blob == manifest.blob {
            return Ok(true);
        }

        // A released attempt of the same transaction is known by its missing blob.
        if stored.transaction == manifest.transaction && self.has_lost_its_blob(&stored).await {
            self.unclaim(&[stored.claim()]).await?;
            return self.create_manifest(manifest).await;
        }
        Ok(false)
    }

    /// Returns true only if the blob is certainly missing, and not if the store fails to answer.
    async fn has_lost_its_blob(&self, manifest: &Manifest) -> bool {
        matches!(self.read(manifest, 0..0).await, Err(Error::Missing(_)))
    }

    /// Reports a failure as an outage if the folder has gone. An unmount in the middle of a write shows as some other
    /// error.
    pub(super) async fn blame_missing_mount<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.is_err() {
            self.require_present().await?;
        }
        outcome
    }
}
