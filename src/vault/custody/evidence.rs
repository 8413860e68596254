//! Two questions that come before anything is taken back or destroyed: are these bytes that File's, and does
//! some vault have a good copy of it?

use std::sync::Arc;

use chunkvault_base::{FileKey, FileRecord};
use chunkvault_storage::Error as StorageError;
use chunkvault_storage::store::Manifest;

use crate::vault::regions::Task;
use crate::vault::{Code, CopyState, Result, Vault};

/// Whether some bytes are a File's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Match {
    No,
    /// The sizes agree, and the File has no digest. Only an operator may take such bytes for the File's.
    Possible,
    Proved,
}

/// The answer to "does the File have a good copy?".
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum GoodCopy {
    /// A vault that the File is Located at has just read it against its digest.
    Proved,
    /// A vault that should have one has not, and no other has proved one.
    Lacking,
    /// No vault that should have one has answered.
    Unknown(String),
}

impl Vault {
    /// It trusts the manifest's digest. Whoever uses the bytes verifies them against that.
    pub(super) async fn match_of(&self, record: &FileRecord, manifest: &Manifest) -> Result<Match> {
        if !record.may_have(manifest.size, manifest.xxh3) {
            return Ok(Match::No);
        }
        // A digest is no defence against a forger, so another user's upload is never taken for the File.
        let users = record.origin.creator.as_ref().zip(manifest.uploader.as_ref());
        if users.is_some_and(|(creator, uploader)| creator != uploader) {
            return Ok(Match::No);
        }
        if record.md5.is_some() {
            return match self.md5_of(manifest).await {
                Ok(md5) if record.md5 == Some(md5) => Ok(Match::Proved),
                Err(error) if error.code != Code::FileDamaged => Err(error),
                _ => Ok(Match::No),
            };
        }
        let is_proved = record.origin.xxh3.is_some() || record.names_upload(manifest.transaction);
        Ok(if is_proved { Match::Proved } else { Match::Possible })
    }

    /// Whether these bytes are the File's, and still sound. Not even an operator's word removes such a last copy.
    pub(super) async fn is_sound_copy_of(&self, record: &FileRecord, manifest: &Manifest) -> Result<bool> {
        match self.verify_stored(manifest, None).await {
            Err(error) if error.is_damage() => return Ok(false),
            other => other?,
        }
        Ok(self.match_of(record, manifest).await? == Match::Proved || self.confirms(record, manifest).await?)
    }

    /// None when the manifest is gone or unreadable.
    pub(in crate::vault) async fn readable_manifest(&self, key: &FileKey) -> Result<Option<Manifest>> {
        match self.store.manifest(key).await {
            Err(StorageError::Damaged(_)) => Ok(None),
            other => Ok(other?),
        }
    }

    /// Whether this vault serves the File from sound bytes. Without `verify`, only their size is looked at.
    pub(in crate::vault) async fn has_good_copy(
        self: &Arc<Self>,
        key: &FileKey,
        record: &FileRecord,
        verify: bool,
    ) -> Result<bool> {
        let Some(manifest) = self.readable_manifest(key).await? else { return Ok(false) };
        let read = match verify {
            true => self.verify_stored(&manifest, None).await,
            false => self.store.read(&manifest, 0..0).await.map(drop),
        };
        match read {
            Err(error) if error.is_damage() => return Ok(false),
            other => other?,
        }
        if !self.confirms(record, &manifest).await? {
            return Ok(false);
        }
        if verify {
            self.share_digest(record, &manifest).await;
        }
        self.settle_as_landed(&manifest).await?;
        Ok(true)
    }

    /// A vault that the File is Located at answers for itself. Any other asks those that it is Located at.
    pub(super) async fn find_good_copy(self: &Arc<Self>, key: &FileKey, record: &FileRecord) -> Result<GoodCopy> {
        if record.at(self.settings.id).is_some() {
            let is_good = self.has_good_copy(key, record, true).await?;
            return Ok(if is_good { GoodCopy::Proved } else { GoodCopy::Lacking });
        }
        let mut silence = None;
        let mut is_lacking = false;
        for holder in record.current() {
            match self.ask_until_done(holder.vault, key.id, Task::Prove).await {
                Ok(CopyState::Held) => return Ok(GoodCopy::Proved),
                Ok(_) => is_lacking = true,
                Err(error) => silence = Some(error.message),
            }
        }
        Ok(silence.filter(|_| !is_lacking).map_or(GoodCopy::Lacking, GoodCopy::Unknown))
    }
}
