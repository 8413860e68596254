//! One file on its way from another region into staging, and the readers who follow it.

use std::ops::Range;
use std::sync::Arc;

use chunkvault_base::{FileRecord, Located, Xxh3};
use chunkvault_storage::{ByteStream, Error as StorageError, FileReader};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::vault::background::Signal;
use crate::vault::error::{Result, stopping};
use crate::vault::transactions::Transaction;

/// What is known of the file once its source has answered.
#[derive(Clone)]
pub struct Head {
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    /// The transaction that holds the staged bytes.
    pub transaction: Arc<Transaction>,
    pub reader: FileReader,
}

#[derive(Clone, Default)]
struct Progress {
    head: Option<Head>,
    /// How many bytes from the start may be read.
    readable_bytes: u64,
    /// Ok once all the bytes are staged and match the source's digest.
    outcome: Option<Result<()>>,
    /// Set when no new reader can join it any more.
    is_unlisted: bool,
    /// Set when a download waits for it. It then goes ahead of the copies that nobody waits for.
    has_reader: bool,
}

/// The state that the task which fetches a file shares with all who wait for it.
pub struct Transfer {
    progress: Signal<Progress>,
    /// The File's rows when the transfer began, which tell it from a later File of the same id.
    pub holders: Vec<Located>,
}

impl Transfer {
    /// A transfer of this File that has not begun.
    pub fn of(record: &FileRecord) -> Arc<Self> {
        Arc::new(Self { progress: Signal::default(), holders: record.located.clone() })
    }

    /// None until a source has answered.
    pub fn head(&self) -> Option<Head> {
        self.progress.get().head
    }

    /// Whether it has succeeded or failed.
    pub fn has_ended(&self) -> bool {
        self.progress.get().outcome.is_some()
    }

    /// Tells the readers that a source has answered, and how many bytes were staged before.
    pub fn begin(&self, head: Head, readable_bytes: u64) {
        self.progress.update(|progress| {
            progress.head = Some(head);
            progress.readable_bytes = readable_bytes;
        });
    }

    /// Lets the readers go on to this offset.
    pub fn advance_to(&self, readable_bytes: u64) {
        self.progress.update(|progress| progress.readable_bytes = readable_bytes);
    }

    /// Tells all who wait how it has ended. Only the first call counts.
    pub fn end(&self, outcome: Result<()>) {
        self.progress.update(|progress| {
            progress.outcome.get_or_insert(outcome);
        });
    }

    /// Notes that no new reader can join it.
    pub fn mark_unlisted(&self) {
        self.progress.update(|progress| progress.is_unlisted = true);
    }

    /// Returns once no new reader can join it.
    pub async fn wait_until_unlisted(&self) {
        self.progress.wait_until(|progress| progress.is_unlisted).await;
    }

    /// Returns once all the bytes are staged and match the source's digest.
    pub async fn wait_until_verified(&self) -> Result<Head> {
        let progress = self.wait_until(|_| false).await?;
        progress.head.ok_or_else(stopping)
    }

    /// Waits for a turn among the background copies. None as soon as a reader wants the file.
    pub async fn wait_unless_read<T>(&self, turn: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = self.progress.wait_until(|progress| progress.has_reader) => None,
            turn = turn => Some(turn),
        }
    }

    /// Waits until `is_ready` holds or the transfer has ended, and fails if the transfer has.
    async fn wait_until(&self, is_ready: impl Fn(&Progress) -> bool) -> Result<Progress> {
        let progress = self.progress.wait_until(|progress| progress.outcome.is_some() || is_ready(progress)).await;
        if let Some(Err(error)) = progress.outcome {
            return Err(error);
        }
        Ok(progress)
    }

    /// Waits for bytes beyond `wanted.start`. Returns those that there are, and the offset at which they stop.
    async fn read_next(&self, wanted: Range<u64>) -> Result<(ByteStream, u64)> {
        let progress = self.wait_until(|progress| progress.readable_bytes > wanted.start).await?;
        let head = progress.head.ok_or_else(stopping)?;
        let end = wanted.end.min(progress.readable_bytes);
        Ok((head.reader.read(wanted.start..end), end))
    }
}

/// A file that is read while it arrives from another region.
pub struct Relay {
    pub name: String,
    pub size: u64,
    pub xxh3: Xxh3,
    transfer: Arc<Transfer>,
}

impl Relay {
    /// Joins the transfer as a reader, and waits until its source has answered.
    pub(super) async fn join(transfer: Arc<Transfer>) -> Result<Self> {
        transfer.progress.update(|progress| progress.has_reader = true);
        let progress = transfer.wait_until(|progress| progress.head.is_some()).await?;
        let Head { name, size, xxh3, .. } = progress.head.ok_or_else(stopping)?;
        Ok(Self { name, size, xxh3, transfer })
    }

    /// The bytes of the range, each as soon as it is staged.
    pub fn read(&self, range: Range<u64>) -> ByteStream {
        let transfer = self.transfer.clone();
        let end = range.end;
        let next_part = move |offset: u64| {
            let transfer = transfer.clone();
            async move {
                if offset >= end {
                    return Ok(None);
                }
                match transfer.read_next(offset..end).await {
                    Ok(part) => Ok(Some(part)),
                    Err(error) => Err(StorageError::Missing(format!("the rest of the copy ({error})"))),
                }
            }
        };
        stream::try_unfold(range.start, next_part).try_flatten().boxed()
    }
}
