//! The two steps that put a file in the store, and the step that takes it back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use chunkvault_base::{BlobId, FileKey};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Backend, CALLS_AT_ONCE, Claim, Location, Manifest, Store, keys, records};
use crate::staging::StagedFile;
use crate::{Error, Result, blocking, failpoint};

#[derive(Clone)]
pub struct NewFile {
    pub manifest: Manifest,
    pub staged: Arc<StagedFile>,
}

/// Runs each call that it has begun to its end, since one that is dropped halfway may still land later. After a
/// failure it begins no more, as each of them could wait out the whole retry time.
async fn each<T, Call: Future<Output = Result<T>>>(calls: Vec<Call>) -> Result<Vec<T>> {
    let has_failed = &AtomicBool::new(false);
    let run = |call: Call| async move {
        if has_failed.load(Ordering::Relaxed) {
            return None;
        }
        Some(call.await.inspect_err(|_| has_failed.store(true, Ordering::Relaxed)))
    };
    let runs: Vec<_> = calls.into_iter().map(run).collect();
    let outcomes: Vec<_> = stream::iter(runs).buffered(CALLS_AT_ONCE).collect().await;
    outcomes.into_iter().flatten().collect()
}

impl Store {
    /// Tells a bucket that more of the file has arrived.
    pub fn send_early(&self, claim: &Claim, staged: &Arc<StagedFile>) {
        if let Backend::Remote(remote) = &self.backend {
            remote.send_early(claim, staged);
        }
    }

    /// Ends [`Self::send_early`] for a file that is published or discarded.
    pub fn forget(&self, blob: BlobId) {
        if let Backend::Remote(remote) = &self.backend {
            remote.forget(blob);
        }
    }

    /// Aborts the multipart uploads that no staged file needs any more.
    pub async fn abort_abandoned(&self) -> Result<()> {
        match &self.backend {
            Backend::Remote(remote) => remote.abort_abandoned().await,
            _ => Ok(()),
        }
    }

    /// Fails if a bucket does not allow the aborts that [`Self::abort_abandoned`] needs.
    pub async fn try_abort(&self) -> Result<()> {
        match &self.backend {
            Backend::Remote(remote) => remote.try_abort(&keys::probe()).await,
            _ => Ok(()),
        }
    }

    /// An unmount in the middle of a write shows as some other error.
    async fn blame_mount<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.is_err() {
            self.require_present().await?;
        }
        outcome
    }

    /// Gets the bytes to where the store is. No file id is taken yet. What a bucket has taken is not sent again
    /// until [`Self::forget`].
    pub async fn place(&self, files: &[NewFile]) -> Result<()> {
        match &self.backend {
            Backend::Local(local) => {
                self.require_present().await?;
                self.blame_mount(local.place(files).await).await
            }
            Backend::Remote(remote) => {
                let send = |file: &NewFile| {
                    let NewFile { manifest, staged } = file.clone();
                    async move { remote.send(&manifest.claim(), &staged).await }
                };
                // Dropping these is harmless: a blob without a manifest is never read.
                let sends: Vec<_> = files.iter().map(send).collect();
                let sent = stream::iter(sends).buffer_unordered(CALLS_AT_ONCE).try_collect().await;
                let staged: Vec<_> = files.iter().map(|file| file.staged.clone()).collect();
                blocking(move || staged.iter().try_for_each(|staged| staged.check_writes())).await?;
                sent
            }
            Backend::Unattached => Err(Error::Stopped),
        }
    }

    /// Creates the manifests of placed files. They and their bytes are durable on return. Returns the files whose ids belong to others.
    pub async fn claim(&self, files: &[NewFile]) -> Result<Vec<FileKey>> {
        let created = match &self.backend {
            Backend::Local(local) => self.blame_mount(local.claim(files).await).await?,
            _ => each(files.iter().map(|file| self.create_manifest(&file.manifest)).collect()).await?,
        };
        let mut taken = Vec::new();
        for (file, _) in files.iter().zip(created).filter(|(_, created)| !created) {
            if !self.claim_again(&file.manifest).await? {
                taken.push(file.manifest.key());
            }
        }
        Ok(taken)
    }

    /// A put that timed out may have landed: this attempt's, or that of an earlier one which was released.
    async fn claim_again(&self, manifest: &Manifest) -> Result<bool> {
        match self.manifest(&manifest.key()).await {
            Ok(Some(stored)) if stored.blob == manifest.blob => Ok(true),
            Ok(Some(stored))
                if stored.transaction == manifest.transaction
                    && matches!(self.read(&stored, 0..0).await, Err(Error::Missing(_))) =>
            {
                self.unclaim(&[stored.claim()]).await?;
                self.create_manifest(manifest).await
            }
            // It may be this attempt's own, which the bucket has cut short.
            Err(Error::Damaged(_)) => {
                self.remove_if_torn(&manifest.claim()).await?;
                self.create_manifest(manifest).await
            }
            Ok(_) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// False when the id has a manifest already.
    pub async fn create_manifest(&self, manifest: &Manifest) -> Result<bool> {
        self.create(&keys::manifest(&manifest.key()), records::encode_with_check(manifest)?).await
    }

    /// Whether the id's manifest names this blob.
    pub async fn is_claimed_by(&self, claim: &Claim) -> Result<bool> {
        match self.manifest(&claim.key).await {
            Err(Error::Damaged(_)) => Ok(false),
            other => Ok(other?.is_some_and(|stored| stored.blob == claim.blob)),
        }
    }

    async fn remove_manifest(&self, claim: &Claim) -> Result<()> {
        // A second remover could otherwise delete the manifest that has followed this one.
        let _turn = self.removers[claim.key.id.0 as usize % self.removers.len()].lock().await;
        self.delete_while(&keys::manifest(&claim.key), || self.is_claimed_by(claim)).await
    }

    /// An unreadable manifest is the claim's own only if no other blob has its id.
    async fn remove_if_torn(&self, Claim { key, blob }: &Claim) -> Result<()> {
        if !matches!(self.manifest(key).await, Err(Error::Damaged(_))) {
            return Ok(());
        }
        let blobs = self.blobs_of(key).await?;
        if blobs.iter().any(|other| other.blob != *blob) { Ok(()) } else { self.remove_unreadable_manifest(key).await }
    }

    /// Frees the ids that these blobs hold, durably. Another blob's claim is left alone.
    pub async fn unclaim(&self, claims: &[Claim]) -> Result<()> {
        each(claims.iter().map(|claim| self.remove_manifest(claim)).collect()).await?;
        match &self.backend {
            Backend::Local(local) => local.settle_removal(claims).await,
            _ => Ok(()),
        }
    }

    /// Undoes any part of claim, and leaves the blobs. Only for files that no item server can have accepted.
    pub async fn release_ids(&self, claims: &[Claim]) -> Result<()> {
        each(claims.iter().map(|claim| self.remove_if_torn(claim)).collect()).await?;
        self.unclaim(claims).await
    }

    /// Undoes any part of place and claim. Only for files that no item server can have accepted.
    /// A delete that timed out may land later, so the blob ids must never be used again.
    pub async fn release(&self, claims: &[Claim]) -> Result<()> {
        self.release_ids(claims).await?;
        failpoint("store.unclaimed").map_err(|_| Error::Stopped)?;
        let blobs: Vec<_> = claims.iter().map(|claim| keys::blob(&claim.key, claim.blob)).collect();
        claims.iter().for_each(|claim| self.forget(claim.blob));
        each(blobs.iter().map(|blob| self.delete(blob)).collect()).await.map(drop)
    }

    /// Makes a stored blob's bytes those of an empty staged file, without copying them. False where the store
    /// cannot do that.
    pub async fn link_into_staging(&self, manifest: &Manifest, staged: &Arc<StagedFile>) -> Result<bool> {
        let Location::Folder(root) = &self.location else { return Ok(false) };
        let blob = root.join(manifest.claim().blob_key());
        let staged = staged.clone();
        blocking(move || Ok(staged.link_to(&blob))).await
    }

    /// Replaces a damaged or missing blob with bytes that match its manifest.
    pub async fn repair(&self, file: &NewFile) -> Result<()> {
        match &self.backend {
            Backend::Local(local) => {
                self.require_present().await?;
                local.repair(file).await
            }
            _ => {
                let manifest = &file.manifest;
                self.forget(manifest.blob);
                let placed = self.place(std::slice::from_ref(file)).await;
                self.forget(manifest.blob);
                placed?;
                // The damaged blob may have had the right size too, so only its bytes show that it was replaced.
                let bytes = self.read_verified(manifest).await?;
                bytes.try_for_each(|_| std::future::ready(Ok(()))).await
            }
        }
    }
}
