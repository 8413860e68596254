//! The rules that decide whether a charge fits.

/// A budget that holds no more than this is small, and may overdraw the limits. So large requests cannot shut out
/// ordinary ones.
pub(super) const SMALL_BUDGET_BYTES: usize = 256 << 10;
/// A budget that holds more than this is large, and must leave a reserve for pages of items and the like.
const LARGE_BUDGET_BYTES: usize = 8 << 20;
/// A user whose budgets together hold no more than this gets the whole overdraft.
const LIGHT_USER_BYTES: usize = 4 * SMALL_BUDGET_BYTES;

/// Why a charge was refused. The text names the limit.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Shortage {
    /// It would never fit.
    #[error("{0}")]
    TooLarge(String),
    /// It may fit once others have finished.
    #[error("{0}")]
    Busy(String),
}

/// The limits of one pool, and the words by which a refusal names them.
#[derive(Debug, Clone, Copy)]
pub struct MemoryLimits {
    /// What one budget is for, such as `request`.
    pub subject: &'static str,
    /// The most that one budget may hold, and also the most that all of one user's may hold together.
    pub user_bytes: usize,
    /// The flag that sets `user_bytes`.
    pub user_setting: &'static str,
    /// The most that all budgets may hold together.
    pub total_bytes: usize,
    /// The flag that sets `total_bytes`.
    pub total_setting: &'static str,
}

/// What would be held if a charge were granted.
pub(super) struct Demand {
    /// Whether the budget belongs to a known user. All callers who are not known count as one user.
    pub has_credentials: bool,
    /// What the budget itself would hold.
    pub of_budget_bytes: usize,
    /// What all budgets of its user would hold.
    pub of_user_bytes: usize,
    /// What all budgets of the pool would hold.
    pub of_pool_bytes: usize,
    /// The bodies and unread replies that the user's other budgets hold.
    pub others_in_transit_bytes: usize,
}

impl Demand {
    fn is_small(&self) -> bool {
        self.of_budget_bytes <= SMALL_BUDGET_BYTES
    }

    fn is_large(&self) -> bool {
        self.of_budget_bytes > LARGE_BUDGET_BYTES
    }
}

impl MemoryLimits {
    /// Refuses a demand that does not fit its budget, its user's share or the pool. The narrowest limit is named.
    pub(super) fn require_room(&self, demand: &Demand) -> Result<(), Shortage> {
        self.require_room_in_budget(demand)?;
        if demand.has_credentials {
            self.require_room_for_user(demand)?;
            self.require_little_in_transit(demand)?;
        } else {
            self.require_room_without_credentials(demand)?;
        }
        self.require_room_in_pool(demand)
    }

    /// One budget may hold as much as one user may.
    fn require_room_in_budget(&self, demand: &Demand) -> Result<(), Shortage> {
        let Self { subject, user_bytes, user_setting, .. } = *self;
        if demand.of_budget_bytes > user_bytes {
            return Err(Shortage::TooLarge(format!(
                "this {subject} needs more memory than {user_setting} ({user_bytes} bytes); split it into smaller ones"
            )));
        }
        Ok(())
    }

    /// All budgets of one user share the user's limit.
    fn require_room_for_user(&self, demand: &Demand) -> Result<(), Shortage> {
        let Self { subject, user_bytes, user_setting, .. } = *self;
        if demand.of_user_bytes > user_bytes + self.overdraft_bytes(demand) {
            return Err(Shortage::Busy(format!(
                "your {subject}s together have used up {user_setting} ({user_bytes} bytes); let some end, and try again"
            )));
        }
        Ok(())
    }

    /// A user whose slow connections hold a third of the user's limit gets only small budgets.
    fn require_little_in_transit(&self, demand: &Demand) -> Result<(), Shortage> {
        let Self { user_bytes, user_setting, .. } = *self;
        if !demand.is_small() && demand.others_in_transit_bytes > user_bytes / 3 {
            return Err(Shortage::Busy(format!(
                "your other bodies and unread replies hold a third of {user_setting}; let some end, and try again"
            )));
        }
        Ok(())
    }

    /// All callers without credentials share a quarter of the pool.
    fn require_room_without_credentials(&self, demand: &Demand) -> Result<(), Shortage> {
        let Self { subject, total_bytes, total_setting, .. } = *self;
        if demand.of_user_bytes > total_bytes / 4 + self.overdraft_bytes(demand) {
            return Err(Shortage::Busy(format!(
                "{subject}s without credentials have used up their quarter of {total_setting}; send yours first, or \
                 try again"
            )));
        }
        Ok(())
    }

    /// All budgets share the total. A small one may go beyond it, and a large one must stop short of it.
    fn require_room_in_pool(&self, demand: &Demand) -> Result<(), Shortage> {
        let Self { subject, total_bytes, total_setting, .. } = *self;
        if demand.of_pool_bytes > total_bytes + self.overdraft_bytes(demand) - self.reserve_bytes(demand) {
            return Err(Shortage::Busy(format!(
                "all {subject}s together have used up {total_setting} ({total_bytes} bytes); try again"
            )));
        }
        Ok(())
    }

    /// Returns how far a small budget may go beyond a shared limit: up to an eighth of the total.
    fn overdraft_bytes(&self, demand: &Demand) -> usize {
        if !demand.is_small() {
            return 0;
        }
        // The second half is for users who hold little, so that those who have filled the pool cannot take it too.
        if demand.of_user_bytes <= LIGHT_USER_BYTES { self.total_bytes / 8 } else { self.total_bytes / 16 }
    }

    /// Returns what a large budget must leave free: an eighth of the total, or less if one user's limit needs more.
    fn reserve_bytes(&self, demand: &Demand) -> usize {
        if !demand.is_large() {
            return 0;
        }
        let beyond_one_user_bytes = self.total_bytes - self.user_bytes;
        (self.total_bytes / 8).min(beyond_one_user_bytes)
    }
}
