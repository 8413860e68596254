//! The count of what a pool's budgets hold, in all and for each user.

use std::collections::HashMap;
use std::sync::Arc;

use super::limits::Demand;

/// Whose a budget is. `None` stands for all callers who are not known yet.
pub(super) type User = Option<Arc<str>>;

/// The memory that a charge, a budget, a user or a whole pool holds.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(super) struct Usage {
    pub bytes: usize,
    /// The part of `bytes` that is bodies and replies. A slow client can hold those for minutes.
    pub transit_bytes: usize,
}

impl Usage {
    /// Notes that one part of this usage has changed from `old` to `new`.
    pub fn replace(&mut self, old: Self, new: Self) {
        self.bytes = self.bytes - old.bytes + new.bytes;
        self.transit_bytes = self.transit_bytes - old.transit_bytes + new.transit_bytes;
    }
}

/// The usage of one pool.
#[derive(Default)]
pub(super) struct Ledger {
    pub total: Usage,
    /// Has only the users who hold something, so that it does not grow with all who have ever called.
    pub by_user: HashMap<User, Usage>,
}

impl Ledger {
    /// Notes that something of the user's has changed from `old` to `new`.
    pub fn replace(&mut self, user: &User, old: Usage, new: Usage) {
        self.total.replace(old, new);

        let of_user = self.by_user.entry(user.clone()).or_default();
        of_user.replace(old, new);
        if of_user.bytes == 0 {
            self.by_user.remove(user);
        }
    }

    /// Works out what would be held if one of the user's budgets grew by `more_bytes`.
    pub fn demand(&self, user: &User, of_budget: Usage, more_bytes: usize) -> Demand {
        let of_user = self.by_user.get(user).copied().unwrap_or_default();
        Demand {
            has_credentials: user.is_some(),
            of_budget_bytes: of_budget.bytes.saturating_add(more_bytes),
            of_user_bytes: of_user.bytes.saturating_add(more_bytes),
            of_pool_bytes: self.total.bytes.saturating_add(more_bytes),
            others_in_transit_bytes: of_user.transit_bytes - of_budget.transit_bytes,
        }
    }
}
