//! What a client is told about its transaction, so that it can resume an upload.

use std::ops::Range;

use chunkvault_base::{FileId, Xxh3};
use serde::{Deserialize, Serialize};

use super::gate::Shared;
use crate::vault::records::Phase;

/// The reply to `GetTransaction`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Progress {
    pub state: String,
    pub files: Vec<FileProgress>,
}

/// Which bytes of one file the vault has. Ranges are inclusive, as in Content-Range.
#[derive(Debug, Serialize, Deserialize)]
pub struct FileProgress {
    pub id: FileId,
    pub size: u64,
    pub received: Vec<[u64; 2]>,
    pub missing: Vec<[u64; 2]>,
    /// The digest of a complete file, if digests were asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub xxh3: Option<Xxh3>,
}

impl Progress {
    /// None if the transaction has ended.
    pub(super) fn of(transaction: &Shared<'_>) -> Option<Self> {
        let state = transaction.state.lock();
        let name = match state.phase? {
            Phase::InDoubt => "in_doubt",
            Phase::Open | Phase::Preparing => "open",
        };
        let mut files = Vec::with_capacity(state.files.len());
        for (id, upload) in &state.files {
            files.push(FileProgress {
                id: *id,
                size: upload.staged.size(),
                received: inclusive(upload.staged.received()),
                missing: inclusive(upload.staged.missing()),
                xxh3: None,
            });
        }
        Some(Self { state: name.into(), files })
    }

    /// Adds the digest of each complete file. By that a client can tell, before it commits, that the vault has exactly
    /// the bytes which its file has now.
    pub(super) async fn add_digests(&mut self, transaction: &Shared<'_>) {
        if transaction.phase() != Some(Phase::Open) {
            return;
        }
        for file in &mut self.files {
            if file.missing.is_empty()
                && file.size > 0
                && let Some(upload) = transaction.upload(file.id)
            {
                // A failure shows again in the commit, which knows what to do about it.
                file.xxh3 = upload.staged.digests(false).await.ok().map(|digests| digests.xxh3);
            }
        }
    }

    pub(super) fn committed() -> Self {
        Self { state: "committed".into(), files: Vec::new() }
    }
}

fn inclusive(ranges: Vec<Range<u64>>) -> Vec<[u64; 2]> {
    ranges.into_iter().map(|range| [range.start, range.end - 1]).collect()
}
