//! Sending the bytes of one transaction's files, and making sure that they are still those files' bytes.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use bytes::BytesMut;
use chunkvault_storage::blocking;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::local_file::{LocalFile, Spoilt};
use crate::client::transaction::{NamedFile, Transaction};
use crate::client::{ClientError, Result};
use crate::upstream::SendError;
use crate::vault::Progress;

/// A proxy that refuses even this much is not refusing it for its size.
const SMALLEST_CHUNK_BYTES: u64 = 1 << 10;
/// A proxy may cut a large request off without an answer that can be read. Up to this size, that is a plain outage.
const SURELY_SMALL_BYTES: u64 = 256 << 10;
/// How often one chunk is cut off before it is taken to be too large.
const LOSSES_BEFORE_SHRINKING: u32 = 2;

/// A file of the transaction, as the vault knows it and as it is here.
pub struct Pair<'a> {
    pub named: NamedFile<'a>,
    pub local: &'a LocalFile,
}

/// Sends the files of one transaction.
pub struct Sender<'a> {
    pub transaction: &'a Transaction<'a>,
    pub files: Vec<Pair<'a>>,
    /// It shrinks when a proxy refuses a chunk, and stays so for later transactions.
    pub chunk_bytes: &'a Cell<u64>,
    pub parallel: usize,
    /// Whether the first spoilt file ends the sending.
    pub is_all_or_nothing: bool,
    /// Is told the number of bytes each time that the vault has more of them.
    pub advance: &'a dyn Fn(u64),
    /// The files that must not be committed, by their places in `files`.
    pub spoilt: RefCell<BTreeMap<usize, Spoilt>>,
    /// The memory of chunks that have been sent. Fresh memory would cost more than reading the file does.
    pub spare_buffers: RefCell<Vec<BytesMut>>,
}

/// Some bytes of the file at this place in [`Sender::files`].
#[derive(Clone)]
pub struct Stretch {
    file_index: usize,
    range: Range<u64>,
}

impl Stretch {
    pub fn length(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }
}

impl Sender<'_> {
    /// Returns what the vault lacks, by its report. Without one, it lacks everything.
    pub fn missing(&self, progress: Option<&Progress>) -> Vec<Stretch> {
        let reported: HashMap<_, _> =
            progress.iter().flat_map(|known| &known.files).map(|file| (file.id, file)).collect();
        let mut missing = Vec::new();
        for (file_index, Pair { named, .. }) in self.files.iter().enumerate() {
            let Some(file) = reported.get(&named.id) else {
                missing.push(Stretch { file_index, range: 0..named.size });
                continue;
            };
            for [first, last] in &file.missing {
                // The vault's ranges include their last byte.
                missing.push(Stretch { file_index, range: *first..named.size.min(last.saturating_add(1)) });
            }
        }
        missing
    }

    /// Sends the stretches, in chunks and several at a time.
    pub async fn send(&self, stretches: Vec<Stretch>) -> Result<()> {
        // The chunks are planned as they are needed, since a large file with small chunks has very many.
        let chunks = stretches.into_iter().flat_map(|mut rest| std::iter::from_fn(move || self.cut_chunk(&mut rest)));
        let sends = stream::iter(chunks).map(|chunk| self.send_stretch(chunk));
        sends.buffer_unordered(self.parallel).try_collect().await
    }

    /// Takes the next chunk off a stretch, unless that is used up or of no more use.
    fn cut_chunk(&self, rest: &mut Stretch) -> Option<Stretch> {
        if rest.length() == 0 || self.spoilt.borrow().contains_key(&rest.file_index) || self.is_doomed() {
            return None;
        }
        let start = rest.range.start;
        rest.range.start += rest.length().min(self.chunk_bytes.get());
        Some(Stretch { file_index: rest.file_index, range: start..rest.range.start })
    }

    /// Whether nothing of the transaction will be committed.
    pub fn is_doomed(&self) -> bool {
        self.is_all_or_nothing && !self.spoilt.borrow().is_empty()
    }

    /// Sends what was cut as one chunk. It takes more than one if chunks have to shrink.
    async fn send_stretch(&self, mut rest: Stretch) -> Result<()> {
        while let Some(chunk) = self.cut_chunk(&mut rest) {
            if !self.send_chunk(&chunk).await? {
                self.shrink_below(chunk.length());
                rest.range.start = chunk.range.start;
            }
        }
        Ok(())
    }

    /// Returns false if the chunk is too large for something on its way.
    async fn send_chunk(&self, planned: &Stretch) -> Result<bool> {
        let Pair { named, local } = &self.files[planned.file_index];
        let buffer = self.spare_buffers.borrow_mut().pop().unwrap_or_default();
        let chunk = match local.read_chunk(planned.range.clone(), buffer).await? {
            Ok(chunk) => chunk,
            Err(why) => {
                self.spoilt.borrow_mut().insert(planned.file_index, why);
                return Ok(true);
            }
        };

        let losses = Cell::new(0);
        let send = async || match self
            .transaction
            .send_chunk(named, planned.range.start, chunk.bytes.clone(), Some(chunk.xxh32))
            .await
        {
            Err(error) if is_for_its_size(&error, planned.length(), &losses) => Ok(false),
            outcome => outcome.map(|()| true),
        };
        let has_arrived = match self.transaction.client.retrying(send).await {
            Err(error) if error.is_refusal_of_content() => {
                self.spoilt.borrow_mut().insert(planned.file_index, Spoilt::Refused(error.to_string()));
                return Ok(true);
            }
            outcome => outcome?,
        };
        if has_arrived {
            (self.advance)(planned.length());
        }
        self.spare_buffers.borrow_mut().extend(chunk.bytes.try_into_mut().ok());
        Ok(has_arrived)
    }

    /// Leaves out the files whose ids stand in a commit's refusal, and returns whether the others should be committed.
    pub fn leave_out_refused(&self, error: &ClientError) -> bool {
        if self.is_all_or_nothing || !error.is_refusal_of_content() {
            return false;
        }
        let mut spoilt = self.spoilt.borrow_mut();
        let spoilt_before = spoilt.len();
        // The virus scan gives a reason for each file.
        for reason in error.to_string().split("; the file ") {
            let named = self.files.iter().enumerate().filter(|(_, file)| reason.contains(&file.named.id.to_string()));
            spoilt.extend(named.map(|(index, _)| (index, Spoilt::Refused(reason.into()))));
        }
        spoilt.len() > spoilt_before
    }

    fn shrink_below(&self, refused_bytes: u64) {
        let half = refused_bytes.div_ceil(2).max(SMALLEST_CHUNK_BYTES);
        if half < self.chunk_bytes.get() {
            self.chunk_bytes.set(half);
            let note =
                format!("a request of {refused_bytes} bytes did not get through; going on with {half} at a time");
            (self.transaction.client.on_retry)(&ClientError::Other(note));
        }
    }

    /// Holds each file against the digest of what the vault has of it, and notes those that differ.
    pub async fn confirm(&self, progress: &Progress) -> Result<()> {
        let digests: HashMap<_, _> = progress.files.iter().map(|file| (file.id, file.xxh3)).collect();
        let mut files = Vec::new();
        for (index, Pair { named, local }) in self.files.iter().enumerate() {
            if !self.spoilt.borrow().contains_key(&index) {
                files.push((index, (*local).clone(), digests.get(&named.id).copied().flatten()));
            }
        }
        let find_spoilt = move || {
            let outcomes = files.into_iter().map(|(index, file, sent)| (index, file.confirm(sent)));
            Ok(outcomes.filter_map(|(index, outcome)| Some((index, outcome.err()?))).collect::<Vec<_>>())
        };
        let spoilt = blocking(find_spoilt).await?;
        self.spoilt.borrow_mut().extend(spoilt);
        Ok(())
    }
}

/// Tells whether a chunk has failed for its size. `losses` counts how often it has been cut off.
fn is_for_its_size(error: &ClientError, length: u64, losses: &Cell<u32>) -> bool {
    if matches!(error, ClientError::Unreachable { cause: SendError::Lost(_), .. }) {
        losses.update(|count| count + 1);
        return losses.get() >= LOSSES_BEFORE_SHRINKING && length > SURELY_SMALL_BYTES;
    }
    error.is_too_large_for_proxy() && length > SMALLEST_CHUNK_BYTES
}
