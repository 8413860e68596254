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
use crate::vault::resources::Resources;

/// A file, as a client describes it with its first bytes.
#[derive(Clone, Copy)]
pub struct Announced<'a> {
    pub id: FileId,
    /// Only the commit names a file for good.
    pub name: Option<&'a str>,
}

/// Holds the checks that an operator has switched on.
pub(super) struct Admission {
    pub quotas: Quotas,
    questions: Arc<Questions>,
    turns: Turns<(TransactionId, FileId)>,
}

impl Admission {
    pub fn new(resources: &Resources, transactions: &Arc<Transactions>, questions: &Arc<Questions>) -> Self {
        Self { quotas: Quotas::new(resources, transactions), questions: questions.clone(), turns: Turns::default() }
    }

    /// Whether there is anything to check for this caller.
    pub fn applies_to(&self, caller: &Caller) -> bool {
        self.quotas.of(caller).is_some() || self.questions.asks(EventType::UploadRequested)
    }

    /// Fails unless the file is welcome, whatever the quota says. This may take as long as the hook does.
    pub async fn require_welcome(
        &self,
        transaction: &Transaction,
        file: Announced<'_>,
        size: Option<u64>,
    ) -> Result<()> {
        let facts = FileFacts { name: file.name.map(str::to_string), size, ..FileFacts::of_id(file.id) };
        self.questions.ask(EventType::UploadRequested, transaction, &[facts]).await
    }

    /// Makes a file's parallel first chunks wait for the one that is being checked.
    pub async fn take_turn(&self, transaction: &Transaction, file: FileId) -> Turn {
        self.turns.take((transaction.id, file)).await
    }
}
