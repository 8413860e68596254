//! The budget of one request or transaction, and the charges to it.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::ledger::{Ledger, Usage, User};
use super::limits::{SMALL_BUDGET_BYTES, Shortage};
use super::pool::Pool;

/// When a budget that has held this much is small again, the freed memory is given back to the system.
const WORTH_RETURNING_BYTES: usize = 8 << 20;

/// What one request or one transaction has been charged. Its clones are the same budget.
#[derive(Clone)]
pub struct Budget(Arc<Account>);

struct Account {
    pool: Arc<Pool>,
    balance: Mutex<Balance>,
}

#[derive(Default)]
struct Balance {
    user: User,
    usage: Usage,
    /// The most that the budget has held since freed memory was last given back.
    peak_bytes: usize,
}

impl std::fmt::Debug for Budget {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "Budget({} bytes)", self.bytes())
    }
}

impl Budget {
    pub(super) fn new(pool: Arc<Pool>) -> Self {
        Self(Arc::new(Account { pool, balance: Mutex::default() }))
    }

    /// Counts the budget as this user's from now on, with all that it holds already.
    pub fn assign(&self, user: &str) {
        let mut balance = self.0.balance.lock();
        let mut ledger = self.0.pool.ledger.lock();
        ledger.replace(&balance.user, balance.usage, Usage::default());
        balance.user = Some(user.into());
        ledger.replace(&balance.user, Usage::default(), balance.usage);
    }

    /// Returns the sum of the budget's charges.
    pub fn bytes(&self) -> usize {
        self.0.balance.lock().usage.bytes
    }

    /// Opens a charge of nothing, to be grown.
    pub fn empty(&self) -> Charge {
        Charge { budget: self.clone(), bytes: 0, is_in_transit: false }
    }

    /// Opens a charge of nothing for a body that is on its way from or to the client.
    pub fn in_transit(&self) -> Charge {
        Charge { budget: self.clone(), bytes: 0, is_in_transit: true }
    }

    /// Charges for something that is about to be built, or refuses if there is no room.
    pub fn charge(&self, bytes: usize) -> Result<Charge, Shortage> {
        let mut charge = self.empty();
        charge.grow(bytes)?;
        Ok(charge)
    }

    /// Charges for a reply until its last byte has been dropped. This is never refused, because the reply exists
    /// already and may tell of a change that has been made.
    pub fn cover(&self, bytes: Bytes) -> Bytes {
        let mut charge = self.in_transit();
        charge.set(bytes.len());
        charge.attach_to(bytes)
    }
}

/// A number of bytes in a budget, which are given back when this is dropped.
#[derive(Debug)]
pub struct Charge {
    budget: Budget,
    bytes: usize,
    is_in_transit: bool,
}

impl Charge {
    /// Returns the size of this one charge.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Adds `bytes` to the charge, or refuses and changes nothing if there is no room.
    pub fn grow(&mut self, bytes: usize) -> Result<(), Shortage> {
        let Account { pool, balance } = &*self.budget.0;
        let mut balance = balance.lock();
        let mut ledger = pool.ledger.lock();

        let demand = ledger.demand(&balance.user, balance.usage, bytes);
        pool.limits.require_room(&demand)?;

        self.book(self.bytes + bytes, &mut balance, &mut ledger);
        self.bytes += bytes;
        Ok(())
    }

    /// Changes the charge to `bytes`. This is never refused, so it is only for memory that is in use already, and for
    /// giving some back.
    pub fn set(&mut self, bytes: usize) {
        if bytes == self.bytes {
            return;
        }
        let Account { pool, balance } = &*self.budget.0;
        let mut balance = balance.lock();
        self.book(bytes, &mut balance, &mut pool.ledger.lock());
        self.bytes = bytes;

        // Nothing is returned while the budget is still in heavy use, when the memory would soon be needed again.
        let is_small_again = balance.usage.bytes <= SMALL_BUDGET_BYTES;
        if is_small_again && balance.peak_bytes >= WORTH_RETURNING_BYTES {
            balance.peak_bytes = 0;
            drop(balance);
            pool.return_freed_memory();
        }
    }

    /// Makes the charge last until the last slice of the returned bytes has been dropped.
    pub fn attach_to(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(ChargedBytes { bytes, _charge: self })
    }

    /// Notes in the budget and in the pool that this charge is about to become `new_bytes`.
    fn book(&self, new_bytes: usize, balance: &mut Balance, ledger: &mut Ledger) {
        let old = self.usage_at(self.bytes);
        let new = self.usage_at(new_bytes);
        balance.usage.replace(old, new);
        balance.peak_bytes = balance.peak_bytes.max(balance.usage.bytes);
        ledger.replace(&balance.user, old, new);
    }

    fn usage_at(&self, bytes: usize) -> Usage {
        let transit_bytes = if self.is_in_transit { bytes } else { 0 };
        Usage { bytes, transit_bytes }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// Bytes that own their charge.
struct ChargedBytes {
    bytes: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for ChargedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
