//! A chunk that is arriving, and whose place is known.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::FileId;
use chunkvault_storage::staging::{Chunk, StagedFile};
use chunkvault_wire::range::ContentRange;

use super::spool::require_checksum;
use super::transaction::Transaction;
use super::uploads::Uploads;
use crate::vault::error::{Code, Result};

/// Keeps the transaction from expiring while a body arrives.
struct InFlight {
    transaction: Arc<Transaction>,
}

impl InFlight {
    fn start(transaction: Arc<Transaction>) -> Self {
        transaction.state.lock().chunks_in_flight += 1;
        Self { transaction }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.transaction.state.lock().chunks_in_flight -= 1;
    }
}

/// One chunk on its way into a transaction. Dropping it accepts nothing.
pub struct Incoming {
    uploads: Arc<Uploads>,
    in_flight: InFlight,
    file: FileId,
    staged: Arc<StagedFile>,
    range: ContentRange,
    chunk: Chunk,
}

impl Incoming {
    /// Takes the range over from any earlier chunk. The caller holds the transaction's gate.
    pub(super) fn start(
        uploads: Arc<Uploads>,
        transaction: Arc<Transaction>,
        file: FileId,
        staged: Arc<StagedFile>,
        range: ContentRange,
    ) -> Self {
        let chunk = staged.start_chunk(range.range.clone());
        Self { uploads, in_flight: InFlight::start(transaction), file, staged, range, chunk }
    }

    /// How many bytes of its range have yet to be written.
    pub fn remaining_bytes(&self) -> u64 {
        self.chunk.remaining_bytes()
    }

    /// Writes the next piece of the chunk.
    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        if bytes.len() as u64 > self.chunk.remaining_bytes() {
            return Code::LengthMismatch.fail(format!("the body is longer than its Content-Range, {}", self.range));
        }
        self.uploads.metrics.received_bytes.inc_by(bytes.len() as u64);
        Ok(self.chunk.write(bytes).await?)
    }

    /// Accepts the chunk if it is complete and has the declared xxHash32. Returns once it would survive a killed process.
    pub async fn finish(self, checksum: Option<u32>) -> Result<()> {
        let short = self.chunk.remaining_bytes();
        if short > 0 {
            return Code::LengthMismatch
                .fail(format!("the body is {short} bytes shorter than its Content-Range, {}", self.range));
        }
        self.accept(checksum).await
    }

    /// Does the same with the bytes that have arrived, however few they are.
    pub(in crate::vault) async fn finish_here(self) -> Result<()> {
        self.accept(None).await
    }

    async fn accept(self, checksum: Option<u32>) -> Result<()> {
        let Self { uploads, in_flight, file, staged, chunk, .. } = self;
        let received = chunk.finish().await?;
        require_checksum(&received, checksum, &uploads.metrics)?;
        let receipt = received.accept().await?;

        let gate = in_flight.transaction.share_gate().await;
        uploads.record_chunk(&gate, file, &staged, receipt).await
    }
}
