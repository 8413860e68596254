//! Memory budgets. Whatever grows with a caller's input is charged before it is built, and is refused if there is no
//! room. Nobody waits for memory, so nobody can be kept waiting by a slow peer.
//!
//! A [`MemoryPool`] has the limits. Each request or transaction takes a [`Budget`] from it, and each thing that it
//! builds is a [`Charge`] to that budget, which ends when it is dropped. [`MemoryLimits`] decides what is refused.

mod budget;
mod ledger;
mod limits;
mod pool;

use std::sync::Arc;

pub use budget::{Budget, Charge};
pub use limits::{MemoryLimits, Shortage};
use pool::Pool;

/// The memory that a number of budgets share. Its clones are the same pool.
#[derive(Clone)]
pub struct MemoryPool(Arc<Pool>);

impl MemoryPool {
    /// Makes an empty pool.
    pub fn new(limits: MemoryLimits) -> Self {
        Self(Arc::new(Pool::new(limits)))
    }

    /// Makes a pool that refuses nothing, for work that no caller has asked for.
    pub fn unlimited() -> Self {
        // Far more than any machine has, yet small enough that adding to it cannot overflow.
        const PLENTY_BYTES: usize = usize::MAX / 4;

        Self::new(MemoryLimits {
            subject: "",
            user_bytes: PLENTY_BYTES,
            user_setting: "",
            total_bytes: PLENTY_BYTES,
            total_setting: "",
        })
    }

    /// Opens an empty budget. It counts as that of a caller without credentials until [`Budget::assign`].
    pub fn budget(&self) -> Budget {
        Budget::new(self.0.clone())
    }

    /// Returns what all of the pool's budgets hold together.
    pub fn used_bytes(&self) -> usize {
        self.0.ledger.lock().total.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::limits::SMALL_BUDGET_BYTES;
    use super::*;

    const MIB: usize = 1 << 20;

    fn small_pool() -> MemoryPool {
        MemoryPool::new(MemoryLimits {
            subject: "request",
            user_bytes: 6 * MIB,
            user_setting: "--each",
            total_bytes: 8 * MIB,
            total_setting: "--all",
        })
    }

    fn budget_of(pool: &MemoryPool, user: &str) -> Budget {
        let budget = pool.budget();
        budget.assign(user);
        budget
    }

    fn refusal(pool: &MemoryPool, user: &str, bytes: usize) -> Shortage {
        budget_of(pool, user).charge(bytes).unwrap_err()
    }

    /// Takes small charges, each in a budget of its own, until one is refused.
    fn small_charges(pool: &MemoryPool, user: &str) -> Vec<Charge> {
        (0..10).map_while(|_| budget_of(pool, user).charge(SMALL_BUDGET_BYTES).ok()).collect()
    }

    fn assert_empty(pool: &MemoryPool) {
        assert_eq!(pool.used_bytes(), 0);
        assert!(pool.0.ledger.lock().by_user.is_empty());
    }

    #[test]
    fn a_charge_that_can_never_fit_is_too_large() {
        let pool = small_pool();
        for bytes in [7 * MIB, usize::MAX] {
            assert!(matches!(refusal(&pool, "ann", bytes), Shortage::TooLarge(why) if why.contains("--each")));
        }
    }

    #[test]
    fn callers_without_credentials_share_a_quarter() {
        let outcome = small_pool().budget().charge(3 * MIB);
        assert!(matches!(outcome, Err(Shortage::Busy(why)) if why.contains("without credentials")));
    }

    #[test]
    fn one_user_cannot_take_it_all_and_small_charges_pass_when_it_is_full() {
        let pool = small_pool();
        let anns = budget_of(&pool, "ann").charge(6 * MIB).unwrap();
        assert!(matches!(refusal(&pool, "ann", MIB), Shortage::Busy(why) if why.contains("--each")));

        // One byte of a reply keeps all of it charged.
        let bobs = budget_of(&pool, "bob").cover(vec![0; 2 * MIB].into()).slice(..1);
        assert!(matches!(refusal(&pool, "carol", MIB), Shortage::Busy(why) if why.contains("--all")));

        let bobs_small = small_charges(&pool, "bob");
        let carols_small = small_charges(&pool, "carol");
        assert_eq!(bobs_small.len(), 2);
        assert_eq!(carols_small.len(), 2);

        drop((anns, bobs, bobs_small, carols_small));
        assert_empty(&pool);
    }

    #[test]
    fn unread_replies_hold_up_their_users_large_charges() {
        let pool = small_pool();
        let unread = budget_of(&pool, "ann").cover(vec![0; 3 * MIB].into());
        assert!(matches!(refusal(&pool, "ann", MIB), Shortage::Busy(why) if why.contains("unread replies")));

        drop(unread);
        assert_empty(&pool);
    }
}
