//! Reading manifests and blobs.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::FileKey;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{GetOptions, GetResult, GetResultPayload, ObjectStore, ObjectStoreExt};

use super::{Claim, CloudClients, LinkHeaders, Location, Manifest, Store, keys};
use crate::staging::StagedFile;
use crate::{ByteStream, Error, FileReader, Result, blocking, verified};

impl Store {
    /// Returns a file's manifest, or `None` if its id is free. One that cannot be parsed is [`Error::Damaged`].
    pub async fn manifest(&self, key: &FileKey) -> Result<Option<Manifest>> {
        let outcome = self.read_manifest(key).await;
        if !matches!(outcome, Ok(Some(_))) {
            // The next download then meets the loss too, and has it healed.
            self.forget_manifest(key);
        }
        outcome
    }

    async fn read_manifest(&self, key: &FileKey) -> Result<Option<Manifest>> {
        let path = keys::manifest(key);
        match self.objects.record::<Manifest>(&path).await? {
            Some(manifest) if manifest.key() != *key => Err(Error::Damaged(format!("{path} describes another file"))),
            other => Ok(other),
        }
    }

    /// Returns a link by which anyone can fetch the manifest's blob from the bucket for `lifetime`, if the store can
    /// sign one.
    pub async fn link_to(
        &self,
        manifest: &Manifest,
        headers: &LinkHeaders<'_>,
        lifetime: Duration,
    ) -> Result<Option<String>> {
        let Location::Bucket { cloud: Some(CloudClients { links: Some(signer), .. }), .. } = &self.location else {
            return Ok(None);
        };
        Ok(Some(signer.sign(&keys::blob(&manifest.key(), manifest.blob), headers, lifetime).await?.into()))
    }

    /// Returns whether the id has a readable manifest that names this blob.
    pub async fn is_claimed_by(&self, claim: &Claim) -> Result<bool> {
        match self.manifest(&claim.key).await {
            Ok(Some(stored)) => Ok(stored.blob == claim.blob),
            Ok(None) | Err(Error::Damaged(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Returns whether the blob exists, whatever its bytes are.
    pub async fn has_blob(&self, claim: &Claim) -> Result<bool> {
        let object = self.objects.head(&claim.blob_path()).await?;
        Ok(object.is_some())
    }

    /// Streams a range of a file. It fails with [`Error::Missing`] or [`Error::Damaged`] unless the blob is there with
    /// the manifest's size. An empty range checks only that.
    pub async fn read(&self, manifest: &Manifest, range: Range<u64>) -> Result<ByteStream> {
        self.read_blob(&manifest.claim(), manifest.size, range).await
    }

    /// Streams a whole file. The stream ends in an error if the bytes differ from the manifest's digest.
    pub async fn read_verified(&self, manifest: &Manifest) -> Result<ByteStream> {
        let bytes = self.read(manifest, 0..manifest.size).await?;
        Ok(verified(bytes, manifest.size, manifest.xxh3))
    }

    /// Does the same as [`Self::read`], for a caller that knows the blob's size from elsewhere.
    pub async fn read_blob(&self, claim: &Claim, size: u64, range: Range<u64>) -> Result<ByteStream> {
        let path = claim.blob_path();
        if let Some(blob) = self.objects.open_at_once(&path)
            && blob.size == size
        {
            return Ok(FileReader::new(blob.file, blob.path, self.buffers.clone()).read(range));
        }

        let found = self.open_blob(&path, size, &range).await?;
        if found.meta.size != size {
            return Err(Error::Damaged(format!("{path} has {} bytes of {}", found.meta.size, size)));
        }
        if range.is_empty() {
            return Ok(stream::empty().boxed());
        }

        match found.payload {
            GetResultPayload::File(file, path) => Ok(FileReader::new(file, path, self.buffers.clone()).read(range)),
            GetResultPayload::Stream(body) => {
                let download = ResumingDownload { client: self.objects.reader().clone(), path, unread: range, body };
                Ok(stream::try_unfold(download, ResumingDownload::next_piece).boxed())
            }
        }
    }

    /// Asks for a range of a blob that should have this size, and tells a loss from an outage if that fails.
    async fn open_blob(&self, path: &Path, size: u64, range: &Range<u64>) -> Result<GetResult> {
        let is_part = !range.is_empty() && *range != (0..size);
        let mut options = GetOptions { head: range.is_empty(), ..GetOptions::default() };
        if is_part {
            options.range = Some(range.clone().into());
        }

        let client = self.objects.reader();
        let error = match client.get_opts(path, options).await {
            Ok(found) => return Ok(found),
            Err(error) => error,
        };
        if matches!(error, object_store::Error::NotFound { .. }) {
            self.require_present().await?;
        } else if is_part && client.head(path).await.is_ok_and(|object| object.size != size) {
            // A range past the end of a blob that was cut short is damage, and no outage.
            return Err(Error::Damaged(format!("{path} has the wrong size: {error}")));
        }
        Err(error.into())
    }

    /// Makes a stored blob's bytes those of an empty staged file, without copying them. Returns false where the store
    /// cannot do that.
    pub async fn link_into_staging(&self, manifest: &Manifest, staged: &Arc<StagedFile>) -> Result<bool> {
        let Location::Folder(root) = &self.location else { return Ok(false) };
        let blob = root.join(manifest.claim().blob_key());
        let staged = staged.clone();
        blocking(move || Ok(staged.link_to(&blob))).await
    }
}

/// A range of a blob on its way from a bucket, which is asked for again from where it has broken off.
///
/// A reader that pauses outlasts the client's read timeout. Blobs never change, so the pieces of two replies fit.
struct ResumingDownload {
    client: Arc<dyn ObjectStore>,
    path: Path,
    unread: Range<u64>,
    body: BoxStream<'static, object_store::Result<Bytes>>,
}

impl ResumingDownload {
    /// Returns the next piece. It resumes once for each, so a download that makes no progress fails.
    async fn next_piece(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.unread.is_empty() {
            return Ok(None);
        }
        let piece = match self.body.try_next().await {
            Ok(piece) => piece,
            Err(_) => {
                let options = GetOptions { range: Some(self.unread.clone().into()), ..GetOptions::default() };
                self.body = self.client.get_opts(&self.path, options).await?.into_stream();
                self.body.try_next().await?
            }
        };
        let Some(piece) = piece else { return Ok(None) };
        self.unread.start += piece.len() as u64;
        Ok(Some((piece, self)))
    }
}
