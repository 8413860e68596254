//! What a client's new file has to pass before its first byte is staged.

use std::sync::Arc;

use chunkvault_base::{FileId, TransactionId};

use super::open::Transactions;
use super::quotas::Quotas;
use super::transaction::Transaction;
use crate::upstream::Caller;
use crate::vault::background::{Turn, Turns};
use crate::vault::resources::Resources;

/// Holds the checks that an operator has switched on.
pub(super) struct Admission {
    pub quotas: Quotas,
    turns: Turns<(TransactionId, FileId)>,
}

impl Admission {
    pub fn new(resources: &Resources, transactions: &Arc<Transactions>) -> Self {
        Self { quotas: Quotas::new(resources, transactions), turns: Turns::default() }
    }

    /// Whether there is anything to check for this caller.
    pub fn applies_to(&self, caller: &Caller) -> bool {
        self.quotas.of(caller).is_some()
    }

    /// Makes a file's parallel first chunks wait for the one that is being checked.
    pub async fn take_turn(&self, transaction: &Transaction, file: FileId) -> Turn {
        self.turns.take((transaction.id, file)).await
    }
}
