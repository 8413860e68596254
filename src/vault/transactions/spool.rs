//! Whole files of unknown length, which may arrive before their transaction or even their sender is known.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::Xxh3;
use chunkvault_storage::staging::{Chunk, Receipt, ReceivedChunk, StagedFile};

use super::quotas::SpoolShare;
use super::transaction::Upload;
use crate::metrics::Metrics;
use crate::vault::error::{Code, Result, file_too_large};

/// A staged file that no transaction has taken. Dropping it deletes the file.
pub(super) struct Unowned {
    staged: Arc<StagedFile>,
    is_taken: bool,
}

impl Unowned {
    pub fn new(staged: Arc<StagedFile>) -> Self {
        Self { staged, is_taken: false }
    }
}

impl Drop for Unowned {
    fn drop(&mut self) {
        if !self.is_taken
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let staged = self.staged.clone();
            runtime.spawn_blocking(move || staged.discard());
        }
    }
}

/// A whole file that is arriving. Dropping it deletes what has arrived.
pub struct Spool {
    file: Unowned,
    with_md5: bool,
    chunk: Chunk,
    max_file_bytes: u64,
    share: Option<SpoolShare>,
    metrics: Arc<Metrics>,
}

/// A whole file that has arrived, and waits for a transaction to adopt it. Dropping it deletes the file.
pub struct Spooled {
    file: Unowned,
    with_md5: bool,
    pub(super) receipt: Receipt,
    pub xxh3: Xxh3,
    /// What its sender has called it, if anything.
    pub name: Option<String>,
    _share: Option<SpoolShare>,
}

impl Spool {
    /// The upload's size is the most that may arrive. `max_file_bytes` is the setting, for the error that names it.
    pub(super) fn new(upload: Upload, max_file_bytes: u64, metrics: Arc<Metrics>) -> Self {
        let chunk = upload.staged.start_chunk(0..upload.staged.size());
        let file = Unowned::new(upload.staged);
        Self { file, with_md5: upload.with_md5, chunk, max_file_bytes, share: None, metrics }
    }

    /// Makes the file count against its sender's quota as it arrives.
    pub(super) fn within_quota(self, share: Option<SpoolShare>) -> Self {
        Self { share, ..self }
    }

    /// Appends the next piece of the file.
    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        if bytes.len() as u64 > self.chunk.remaining_bytes() {
            return file_too_large(self.max_file_bytes);
        }
        if let Some(share) = &mut self.share {
            share.grow(bytes.len() as u64)?;
        }
        self.metrics.received_bytes.inc_by(bytes.len() as u64);
        Ok(self.chunk.write(bytes).await?)
    }

    /// Ends the file here. It fails if the bytes differ from the xxHash32 that the client has declared.
    pub async fn finish(self, checksum: Option<u32>) -> Result<Spooled> {
        let received = self.chunk.finish().await?;
        require_checksum(&received, checksum, &self.metrics)?;
        received.end_file_here();
        let receipt = received.accept().await?;
        let need_md5 = false;
        let digests = self.file.staged.digests(need_md5).await?;
        Ok(Spooled {
            file: self.file,
            with_md5: self.with_md5,
            receipt,
            xxh3: digests.xxh3,
            name: None,
            _share: self.share,
        })
    }
}

impl Spooled {
    pub(super) fn staged(&self) -> &Arc<StagedFile> {
        &self.file.staged
    }

    /// The upload that it becomes in a transaction that has no bytes of the file yet.
    pub(super) fn to_upload(&self) -> Upload {
        Upload::new(self.staged().clone(), self.with_md5)
    }

    /// A transaction owns the staged file now, so dropping this no longer deletes it.
    pub(super) fn mark_taken(&mut self) {
        self.file.is_taken = true;
    }
}

/// Fails, and counts the failure, if the client has declared another xxHash32 than the bytes have.
pub(super) fn require_checksum(received: &ReceivedChunk, declared: Option<u32>, metrics: &Metrics) -> Result<()> {
    let actual = received.receipt.xxh32;
    if let Some(declared) = declared
        && declared != actual
    {
        metrics.checksum_failures.inc();
        return Code::ChecksumMismatch
            .fail(format!("the chunk's xxHash32 is {actual}, not the declared {declared}; send it again"));
    }
    Ok(())
}
