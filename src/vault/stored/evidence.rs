//! Holding stored bytes against a File: are they that File's, and are they still sound?

use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::expiring::Expiring;
use chunkvault_base::{BlobId, FileKey, FileRecord, Md5, NodeId, TransactionId, VaultId, Xxh3};
use chunkvault_storage::store::{ListedBlob, Manifest, Store};
use chunkvault_storage::{Error as StorageError, digests_of};
use futures_util::TryStreamExt;

use crate::upstream::{As, Lookup, Upstream};
use crate::vault::background::Pace;
use crate::vault::error::{Code, Result};
use crate::vault::resources::Resources;

const MD5_LIFETIME: Duration = Duration::from_secs(86_400);
/// What a paced read is charged at least. A small file costs a seek, however few its bytes.
const MIN_PACED_BYTES: usize = 64 << 10;

/// Whether some bytes are a File's, from the weakest answer to the strongest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    No,
    /// The sizes agree, and the File has no digest. Only an operator may take such bytes for the File's.
    Possible,
    Proved,
}

/// Answers questions about Files and the bytes in the store. It changes nothing in the store.
pub struct Evidence {
    vault: VaultId,
    node: NodeId,
    /// For blobs whose File has a checksum that their manifest lacks.
    blob_md5s: Expiring<BlobId, Md5>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
}

impl Evidence {
    pub fn new(resources: &Resources) -> Arc<Self> {
        Arc::new(Self {
            vault: resources.settings.id,
            node: resources.node,
            blob_md5s: Expiring::default(),
            store: resources.store.clone(),
            upstream: resources.upstream.clone(),
        })
    }

    /// What the service account can learn of a File. Without an account for its database, the File is not shown.
    pub async fn look_up(&self, key: &FileKey) -> Result<Lookup> {
        if !self.upstream.can_ask_about(&key.database) {
            return Ok(Lookup::NotShown);
        }
        Ok(self.upstream.file(As::Vault, key.id).await?)
    }

    /// Whether the File has a current Located row at this vault, which says that this vault should hold its bytes.
    pub fn is_located_here(&self, record: &FileRecord) -> bool {
        record.at(self.vault).is_some()
    }

    /// As [`Self::is_located_here`], and false if the lookup has found no File.
    pub fn shows_located_here(&self, lookup: &Lookup) -> bool {
        lookup.record().is_some_and(|record| self.is_located_here(record))
    }

    /// The upload that the File's Located row at this vault names. Only the built-in item server keeps that.
    pub fn located_upload(&self, record: &FileRecord) -> Option<TransactionId> {
        record.at(self.vault)?.transaction
    }

    /// The id's manifest. None when it is gone or unreadable.
    pub async fn readable_manifest(&self, key: &FileKey) -> Result<Option<Manifest>> {
        match self.store.manifest(key).await {
            Ok(manifest) => Ok(manifest),
            Err(StorageError::Damaged(_)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Whether the File confirms the manifest: it is Located here, for this very upload, with this size and these
    /// digests. Only confirmed bytes are served. That a File of the id exists proves nothing, since it may be someone
    /// else's, in another region.
    pub async fn confirms(&self, record: &FileRecord, manifest: &Manifest) -> Result<bool> {
        let Some(located) = record.at(self.vault) else { return Ok(false) };
        let is_other_upload = located.transaction.is_some_and(|id| id != manifest.transaction);
        if is_other_upload || !record.may_have(manifest.size, manifest.xxh3) {
            return Ok(false);
        }
        match record.md5 {
            Some(md5) => Ok(md5 == self.md5_of(manifest).await?),
            None => Ok(true),
        }
    }

    /// The MD5 of the manifest's blob. The blob is read for it only if that is not known yet.
    pub async fn md5_of(&self, manifest: &Manifest) -> Result<Md5> {
        if let Some(md5) = manifest.md5.or_else(|| self.blob_md5s.get(&manifest.blob)) {
            return Ok(md5);
        }
        let bytes = self.store.read_verified(manifest).await?;
        let with_md5 = true;
        let Some(md5) = digests_of(bytes, with_md5).await?.md5 else {
            return Code::DiskFailed.fail("no MD5 was computed");
        };
        self.blob_md5s.insert(manifest.blob, md5, MD5_LIFETIME);
        Ok(md5)
    }

    /// Whether the manifest's bytes are the File's, wherever the File is Located. It trusts the manifest's digest, so
    /// whoever uses the bytes verifies them against that.
    pub async fn match_of(&self, record: &FileRecord, manifest: &Manifest) -> Result<Match> {
        if !record.may_have(manifest.size, manifest.xxh3) {
            return Ok(Match::No);
        }
        // A digest is no defence against a forger, so another user's upload is never taken for the File.
        if let Some(creator) = &record.origin.creator
            && let Some(uploader) = &manifest.uploader
            && creator != uploader
        {
            return Ok(Match::No);
        }
        if let Some(declared) = record.md5 {
            return match self.md5_of(manifest).await {
                Ok(actual) if actual == declared => Ok(Match::Proved),
                Ok(_) => Ok(Match::No),
                Err(error) if error.code == Code::FileDamaged => Ok(Match::No),
                Err(error) => Err(error),
            };
        }
        let is_proved = record.origin.xxh3.is_some() || record.names_upload(manifest.transaction);
        Ok(if is_proved { Match::Proved } else { Match::Possible })
    }

    /// Whether these bytes are the File's, and still sound. Not even an operator's word removes such a last copy.
    pub async fn is_sound_copy_of(&self, record: &FileRecord, manifest: &Manifest) -> Result<bool> {
        match self.verify_blob(manifest, None).await {
            Ok(()) => {}
            Err(error) if error.is_damage() => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        Ok(self.match_of(record, manifest).await? == Match::Proved || self.confirms(record, manifest).await?)
    }

    /// Reads the whole blob against the manifest's digest, no faster than `pace`.
    pub async fn verify_blob(&self, manifest: &Manifest, pace: Option<&Pace>) -> Result<(), StorageError> {
        let mut bytes = self.store.read_verified(manifest).await?;
        while let Some(piece) = bytes.try_next().await? {
            if let Some(pace) = pace {
                pace.take(piece.len().max(MIN_PACED_BYTES)).await;
            }
        }
        Ok(())
    }

    /// Fails unless the blob is there and has the manifest's size. It reads none of the bytes.
    pub async fn require_blob(&self, manifest: &Manifest) -> Result<(), StorageError> {
        drop(self.store.read(manifest, 0..0).await?);
        Ok(())
    }

    /// Gives a File of format 1 the digest of its confirmed bytes, which the caller has just read.
    pub async fn share_digest(&self, record: &FileRecord, manifest: &Manifest) {
        // Only an item server that keeps digests tells when a File was created.
        let keeps_digests = record.origin.created_unix.is_some();
        if keeps_digests && record.origin.xxh3.is_none() {
            // The next scrub tries again.
            _ = self.upstream.record_digest(manifest).await;
        }
    }

    /// Reads a blob, and makes up a manifest that describes it by what is in it. None if it is gone or cannot be read.
    pub async fn measure(&self, key: &FileKey, blob: &ListedBlob) -> Result<Option<Manifest>> {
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
            uploader: None,
            is_copy: true,
        };
        manifest.xxh3 = match self.digest_of_blob(&manifest).await {
            Ok(xxh3) => xxh3,
            Err(error) if error.is_damage() => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        Ok(Some(manifest))
    }

    async fn digest_of_blob(&self, manifest: &Manifest) -> Result<Xxh3, StorageError> {
        let bytes = self.store.read(manifest, 0..manifest.size).await?;
        let with_md5 = false;
        Ok(digests_of(bytes, with_md5).await?.xxh3)
    }
}
