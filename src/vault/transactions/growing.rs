//! Admitting the one file of a resumable upload, whose size may be unknown at first.

use std::sync::Arc;

use chunkvault_base::FileId;

use super::admission::Announced;
use super::transaction::{Transaction, Upload};
use super::uploads::Uploads;
use crate::upstream::Caller;
use crate::vault::error::{Result, file_too_large};

impl Uploads {
    /// Adds a file that has no bytes yet, if it is welcome and fits. The caller journals its entry.
    ///
    /// `leaving_bytes` are those of the parts that it is made of, which go once it is stored.
    pub(in crate::vault) async fn announce(
        &self,
        caller: &Caller,
        transaction: &Arc<Transaction>,
        file: Announced<'_>,
        size: Option<u64>,
        leaving_bytes: u64,
    ) -> Result<Upload> {
        let counted_bytes = size.unwrap_or(0);
        self.require_room_for(counted_bytes).await?;
        self.admission.require_welcome(transaction, file, size).await?;

        let gate = transaction.share_gate().await;
        let _quota_turn = self.admission.quotas.grant(caller, counted_bytes, leaving_bytes).await?;
        let staged_size = size.unwrap_or(self.max_file_bytes);
        let upload = Upload { counted_bytes, is_recorded: true, ..self.new_upload(staged_size, self.always_md5) };
        if size.is_none() {
            upload.staged.leave_open_ended();
        }
        self.get_or_add(&gate, file.id, staged_size, || upload)
    }

    /// Lets a file of unknown size reach `size`, or fails as its first chunk would have with that size.
    pub(in crate::vault) async fn let_grow(
        &self,
        caller: &Caller,
        transaction: &Transaction,
        file: FileId,
        size: u64,
    ) -> Result<()> {
        let Some(upload) = transaction.upload(file) else { return Ok(()) };
        let max_bytes = self.max_file_bytes.min(upload.staged.size());
        if size > max_bytes {
            return file_too_large(max_bytes);
        }
        self.admission.scanning.require_acceptable_size(None, size)?;

        let _quota_turn = self.admission.quotas.grant(caller, size.saturating_sub(upload.counted_bytes), 0).await?;
        transaction.state.lock().recount_file(file, size.max(upload.counted_bytes));
        Ok(())
    }

    /// Gives back the room that [`Self::let_grow`] has granted for bytes that have not come.
    pub(in crate::vault) fn recount(&self, transaction: &Transaction, file: FileId) {
        let Some(Upload { staged, .. }) = transaction.upload(file) else { return };
        let counted_bytes = if staged.is_open_ended() { staged.contiguous_bytes() } else { staged.size() };
        transaction.state.lock().recount_file(file, counted_bytes);
    }
}
