//! A transaction's gate: the lock that keeps chunks apart from the steps that change its phase.
//!
//! A function that may run only behind the gate takes one of these guards in place of the transaction, so the compiler
//! checks that its caller holds the gate. Each guard dereferences to its transaction.

use std::ops::Deref;
use std::sync::Arc;

use tokio::sync::{RwLockReadGuard, RwLockWriteGuard};

use super::transaction::Transaction;

/// The gate, shared with other chunks. While it is held, the transaction's phase cannot change.
pub struct Shared<'a> {
    transaction: &'a Arc<Transaction>,
    _guard: RwLockReadGuard<'a, ()>,
}

/// The gate, held alone. It is needed to commit, roll back, settle or expire the transaction.
pub struct Exclusive<'a> {
    transaction: &'a Arc<Transaction>,
    _guard: RwLockWriteGuard<'a, ()>,
}

/// Either of the two guards.
pub trait Gate: Deref<Target = Arc<Transaction>> {}

impl Gate for Shared<'_> {}

impl Gate for Exclusive<'_> {}

impl Transaction {
    /// Waits until nobody holds the gate alone, and shares it.
    pub async fn share_gate(self: &Arc<Self>) -> Shared<'_> {
        Shared { transaction: self, _guard: self.gate.read().await }
    }

    /// Waits until the gate is free, and takes it.
    pub async fn take_gate(self: &Arc<Self>) -> Exclusive<'_> {
        Exclusive { transaction: self, _guard: self.gate.write().await }
    }

    /// Takes the gate if it is free. Background jobs use this, and pass over a transaction that is busy.
    pub fn try_take_gate(self: &Arc<Self>) -> Option<Exclusive<'_>> {
        let guard = self.gate.try_write().ok()?;
        Some(Exclusive { transaction: self, _guard: guard })
    }

    /// Returns once any commit, rollback or settling that is under way has ended.
    pub async fn wait_for_gate(&self) {
        drop(self.gate.read().await);
    }
}

/// Marks a commit as under way, for as long as it lives. Every commit passes through the phase of doubt, which counts
/// as a doubt only once the commit is over.
#[must_use]
pub struct Committing<'a>(&'a Transaction);

impl Exclusive<'_> {
    /// Marks a commit as under way, until the mark is dropped.
    pub fn mark_committing(&self) -> Committing<'_> {
        self.state.lock().is_committing = true;
        Committing(self)
    }
}

impl Drop for Committing<'_> {
    fn drop(&mut self) {
        self.0.state.lock().is_committing = false;
    }
}

impl Deref for Shared<'_> {
    type Target = Arc<Transaction>;

    fn deref(&self) -> &Self::Target {
        self.transaction
    }
}

impl Deref for Exclusive<'_> {
    type Target = Arc<Transaction>;

    fn deref(&self) -> &Self::Target {
        self.transaction
    }
}
