//! What a transaction holds besides its one file, if it is a resumable upload.

use chunkvault_base::memory::{Budget, Charge};
use chunkvault_base::{FileId, TransactionId};
use chunkvault_storage::journal::{Batch, Journal};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::vault::error::Result;
use crate::vault::records;

/// A piece takes at most twice its bytes in the journal, where it is written as a JSON string.
const PIECE_BYTES: usize = 1900;
/// The memory of a session, besides its texts.
const SESSION_BYTES: usize = 400;

/// What never changes about a resumable upload.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Plan {
    /// The id of the File to be.
    pub file: FileId,
    /// `Upload-Metadata`, as the client has sent it.
    pub metadata: String,
    /// `Upload-Concat` likewise, for an upload that is made of parts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parts: Option<String>,
}

impl Plan {
    fn record(&self, id: TransactionId, mut batch: Batch) -> Batch {
        let json = serde_json::to_string(self).unwrap_or_default();
        let mut rest = json.as_str();
        let mut number = 0;
        while !rest.is_empty() {
            let (piece, after) = rest.split_at(rest.floor_char_boundary(PIECE_BYTES));
            batch = batch.put(format!("{}{number:04}", records::plan_pieces(id)), &piece);
            rest = after;
            number += 1;
        }
        batch
    }

    /// Reads an upload's plan from the journal, and its length if that is known. None if it has no plan.
    pub async fn load(journal: &Journal, id: TransactionId) -> Result<Option<(Self, Option<u64>)>> {
        let pieces = journal.scan(records::plan_pieces(id)).all::<String>().await?;
        let json: String = pieces.into_iter().map(|(_, piece)| piece).collect();
        let Ok(plan) = serde_json::from_str(&json) else { return Ok(None) };
        Ok(Some((plan, journal.get(records::plan_length(id)).await?)))
    }
}

/// An open resumable upload.
pub struct Session {
    pub plan: Plan,
    /// None until the client has said it.
    pub length: Mutex<Option<u64>>,
    /// Held by the one request that may append.
    pub writer: tokio::sync::Mutex<()>,
    /// Cancelling this tells the latest such request to give way.
    latest_writer: Mutex<CancellationToken>,
    _charge: Charge,
}

impl Session {
    /// Makes a session that is charged to its transaction's `memory`.
    pub fn new(plan: Plan, length: Option<u64>, memory: &Budget) -> Result<Box<Self>> {
        let text_bytes = plan.metadata.len() + plan.parts.as_ref().map_or(0, String::len);
        Ok(Box::new(Self {
            plan,
            length: Mutex::new(length),
            writer: tokio::sync::Mutex::default(),
            latest_writer: Mutex::default(),
            _charge: memory.charge(SESSION_BYTES + text_bytes)?,
        }))
    }

    /// Adds the records of the plan and the length to a batch.
    pub fn record(&self, id: TransactionId, batch: Batch) -> Batch {
        let batch = self.plan.record(id, batch);
        match *self.length.lock() {
            Some(length) => batch.put(records::plan_length(id), &length),
            None => batch,
        }
    }

    /// Tells the request that is appending to give way. Returns the signal by which the caller is told the same.
    pub fn take_over(&self) -> CancellationToken {
        let own = CancellationToken::new();
        std::mem::replace(&mut *self.latest_writer.lock(), own.clone()).cancel();
        own
    }
}
