//! The question that comes before anything is destroyed or taken back: does some vault have a good copy of this File?

use std::sync::Arc;

use chunkvault_base::{FileKey, FileRecord};

use crate::vault::commits::Doubts;
use crate::vault::error::Result;
use crate::vault::stored::Evidence;
use crate::vault::topology::{CopyState, OtherRegions, Task};

/// The answer to "does the File have a good copy?".
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum GoodCopy {
    /// A vault that the File is Located at has just read it against its digest.
    Proved,
    /// A vault that should have one has not, and no other has proved one.
    Lacking,
    /// No vault that should have one has answered. The text says why.
    Unknown(String),
}

/// How closely a copy is looked at.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// The blob is there, and has the right size.
    SizeOnly,
    /// Every byte is read against the digest.
    EveryByte,
}

/// Finds out whether a File has a good copy, here or in another region.
pub struct GoodCopies {
    evidence: Arc<Evidence>,
    doubts: Arc<Doubts>,
    other_regions: Arc<OtherRegions>,
}

impl GoodCopies {
    pub fn new(evidence: &Arc<Evidence>, doubts: &Arc<Doubts>, other_regions: &Arc<OtherRegions>) -> Arc<Self> {
        Arc::new(Self { evidence: evidence.clone(), doubts: doubts.clone(), other_regions: other_regions.clone() })
    }

    /// Whether this vault serves the File from sound bytes. A yes also ends any doubt about their commit.
    pub async fn has_one_here(&self, key: &FileKey, record: &FileRecord, depth: Depth) -> Result<bool> {
        let Some(manifest) = self.evidence.readable_manifest(key).await? else { return Ok(false) };
        let read = match depth {
            Depth::SizeOnly => self.evidence.require_blob(&manifest).await,
            Depth::EveryByte => self.evidence.verify_blob(&manifest, None).await,
        };
        match read {
            Ok(()) => {}
            Err(error) if error.is_damage() => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        if !self.evidence.confirms(record, &manifest).await? {
            return Ok(false);
        }
        if depth == Depth::EveryByte {
            self.evidence.share_digest(record, &manifest).await;
        }
        self.doubts.settle_as_landed(&manifest).await?;
        Ok(true)
    }

    /// Looks for a good copy. A vault that the File is Located at answers for itself. Any other asks those that it
    /// is Located at.
    pub async fn find(&self, key: &FileKey, record: &FileRecord) -> Result<GoodCopy> {
        if self.evidence.is_located_here(record) {
            let is_good = self.has_one_here(key, record, Depth::EveryByte).await?;
            return Ok(if is_good { GoodCopy::Proved } else { GoodCopy::Lacking });
        }

        let mut last_silence = None;
        let mut some_holder_lacks_it = false;
        for holder in record.current() {
            match self.other_regions.ask_until_done(holder.vault, key.id, Task::Prove).await {
                Ok(CopyState::Held) => return Ok(GoodCopy::Proved),
                Ok(_) => some_holder_lacks_it = true,
                Err(error) => last_silence = Some(error.message),
            }
        }
        match last_silence {
            Some(cause) if !some_holder_lacks_it => Ok(GoodCopy::Unknown(cause)),
            _ => Ok(GoodCopy::Lacking),
        }
    }
}
