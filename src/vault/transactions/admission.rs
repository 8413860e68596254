//! What a client's new file has to pass before its first byte is staged.

use std::sync::Arc;

use chunkvault_base::{FileId, TransactionId};

use super::open::Transactions;
use super::quotas::Quotas;
use super::transaction::Transaction;
use crate::upstream::Caller;
use crate::vault::background::{Turn, Turns};
use crate::vault::error::Result;
use crate::vault::hooks::{EventType, FileFacts, Questions};
use crate::vault::records::Kind;
use crate::vault::resources::Resources;
use crate::vault::scanning::Scanning;

/// A file, as a client describes it with its first bytes.
#[derive(Clone, Copy)]
pub struct Announced<'a> {
    pub id: FileId,
    /// Only the commit names a file for good.
    pub name: Option<&'a str>,
}

/// Holds the checks that an operator has switched on.
pub struct Admission {
    pub(super) quotas: Quotas,
    questions: Arc<Questions>,
    pub(super) scanning: Arc<Scanning>,
    turns: Turns<(TransactionId, FileId)>,
}

impl Admission {
    pub fn new(
        resources: &Resources,
        transactions: &Arc<Transactions>,
        questions: &Arc<Questions>,
        scanning: &Arc<Scanning>,
    ) -> Self {
        Self {
            quotas: Quotas::new(resources, transactions),
            questions: questions.clone(),
            scanning: scanning.clone(),
            turns: Turns::default(),
        }
    }

    /// Whether there is anything to check for this caller.
    pub fn applies_to(&self, caller: &Caller) -> bool {
        self.quotas.of(caller).is_some() || self.questions.asks(EventType::UploadRequested) || self.scanning.is_on()
    }

    /// Fails unless the file is welcome, whatever the quota says. This may take as long as the hook does.
    pub async fn require_welcome(
        &self,
        transaction: &Transaction,
        file: Announced<'_>,
        size: Option<u64>,
    ) -> Result<()> {
        self.scanning.require_acceptable_size(file.name, size.unwrap_or(0))?;
        let partial = transaction.kind == Kind::Part;
        let facts = FileFacts { name: file.name.map(str::to_string), size, partial, ..FileFacts::of_id(file.id) };
        self.questions.ask(EventType::UploadRequested, transaction, &[facts]).await
    }

    /// Makes a file's parallel first chunks wait for the one that is being checked.
    pub async fn take_turn(&self, transaction: &Transaction, file: FileId) -> Turn {
        self.turns.take((transaction.id, file)).await
    }
}
