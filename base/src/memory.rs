//! Memory budgets. Whatever grows with a caller's input is charged before it is built, and is refused if there is no
//! room. Nobody waits for memory, so nobody can be kept waiting by a slow peer.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

/// A budget that holds no more than this may overdraw the limits by up to an eighth of the total. So large requests cannot
/// shut out ordinary ones.
const SMALL_BYTES: usize = 256 << 10;
/// A budget that holds more than this must leave the last eighth of the total, for pages of items and the like.
const MEDIUM_BYTES: usize = 8 << 20;
/// Once a budget has shrunk by this much, the freed memory is given back to the system.
const WORTH_RETURNING_BYTES: usize = 8 << 20;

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

#[derive(Debug, Clone, Copy)]
pub struct MemoryLimits {
    /// What one budget is for, such as `request`.
    pub subject: &'static str,
    /// For one budget, and for all of one user's together.
    pub user_bytes: usize,
    pub user_setting: &'static str,
    pub total_bytes: usize,
    pub total_setting: &'static str,
}

/// The memory that a number of budgets share.
#[derive(Clone)]
pub struct MemoryPool(Arc<Pool>);

struct Pool {
    limits: MemoryLimits,
    ledger: Mutex<Ledger>,
    is_returning_memory: AtomicBool,
}

/// None stands for all callers who are not known yet.
type User = Option<Arc<str>>;

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
struct Usage {
    bytes: usize,
    /// The part that is bodies and replies. A slow client can hold those for minutes.
    transit_bytes: usize,
}

impl Usage {
    fn replace(&mut self, old: Self, new: Self) {
        self.bytes = self.bytes - old.bytes + new.bytes;
        self.transit_bytes = self.transit_bytes - old.transit_bytes + new.transit_bytes;
    }
}

#[derive(Default)]
struct Ledger {
    total: Usage,
    by_user: HashMap<User, Usage>,
}

impl Ledger {
    fn replace(&mut self, user: &User, old: Usage, new: Usage) {
        self.total.replace(old, new);
        let usage = self.by_user.entry(user.clone()).or_default();
        usage.replace(old, new);
        if usage.bytes == 0 {
            self.by_user.remove(user);
        }
    }
}

impl MemoryPool {
    pub fn new(limits: MemoryLimits) -> Self {
        Self(Arc::new(Pool { limits, ledger: Mutex::default(), is_returning_memory: AtomicBool::new(false) }))
    }

    /// For work that no caller has asked for.
    pub fn unlimited() -> Self {
        let most = usize::MAX / 4;
        Self::new(MemoryLimits {
            subject: "",
            user_bytes: most,
            user_setting: "",
            total_bytes: most,
            total_setting: "",
        })
    }

    pub fn budget(&self) -> Budget {
        Budget(Arc::new(Account { pool: self.0.clone(), state: Mutex::default() }))
    }

    pub fn used_bytes(&self) -> usize {
        self.0.ledger.lock().total.bytes
    }
}

impl Pool {
    fn require_room(&self, ledger: &Ledger, state: &State, bytes: usize) -> Result<(), Shortage> {
        let MemoryLimits { subject, user_bytes, user_setting, total_bytes, total_setting } = self.limits;
        let own_bytes = state.usage.bytes.saturating_add(bytes);
        if own_bytes > user_bytes {
            return Err(Shortage::TooLarge(format!(
                "this {subject} needs more memory than {user_setting} ({user_bytes} bytes); split it into smaller ones"
            )));
        }
        let kept_free = if own_bytes > MEDIUM_BYTES { (total_bytes / 8).min(total_bytes - user_bytes) } else { 0 };
        let of_user = ledger.by_user.get(&state.user).copied().unwrap_or_default();
        let used_by_user = of_user.bytes + bytes;
        let others_in_transit = of_user.transit_bytes - state.usage.transit_bytes;
        let overdraft = match own_bytes <= SMALL_BYTES {
            false => 0,
            // The last of it is for users who hold little, so that those who have filled the pool cannot take it too.
            true if used_by_user <= 4 * SMALL_BYTES => total_bytes / 8,
            true => total_bytes / 16,
        };
        let why = match &state.user {
            None if used_by_user > total_bytes / 4 + overdraft => {
                format!(
                    "{subject}s without credentials have used up their quarter of {total_setting}; send yours first, or"
                )
            }
            Some(_) if used_by_user > user_bytes + overdraft => {
                format!("your {subject}s together have used up {user_setting} ({user_bytes} bytes); let some end, and")
            }
            Some(_) if own_bytes > SMALL_BYTES && others_in_transit > user_bytes / 3 => {
                format!("your other bodies and unread replies hold a third of {user_setting}; let some end, and")
            }
            _ if ledger.total.bytes + bytes > total_bytes + overdraft - kept_free => {
                format!("all {subject}s together have used up {total_setting} ({total_bytes} bytes);")
            }
            _ => return Ok(()),
        };
        Err(Shortage::Busy(format!("{why} try again")))
    }

    fn return_freed_memory(self: &Arc<Self>) {
        if self.is_returning_memory.swap(true, Ordering::Relaxed) {
            return;
        }
        let pool = self.clone();
        let work = move || {
            pool.is_returning_memory.store(false, Ordering::Relaxed);
            crate::allocator::release_freed_memory();
        };
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(work)),
            Err(_) => work(),
        }
    }
}

/// What one request or one transaction has been charged. Its clones share that.
#[derive(Clone)]
pub struct Budget(Arc<Account>);

struct Account {
    pool: Arc<Pool>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    user: User,
    usage: Usage,
    /// The most since freed memory was last given back.
    peak_bytes: usize,
}

impl std::fmt::Debug for Budget {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "Budget({} bytes)", self.bytes())
    }
}

impl Budget {
    /// From now on it counts as this user's, with all that it holds already.
    pub fn assign(&self, user: &str) {
        let mut state = self.0.state.lock();
        let mut ledger = self.0.pool.ledger.lock();
        ledger.replace(&state.user, state.usage, Usage::default());
        state.user = Some(user.into());
        ledger.replace(&state.user, Usage::default(), state.usage);
    }

    pub fn bytes(&self) -> usize {
        self.0.state.lock().usage.bytes
    }

    /// A charge of nothing, to be grown.
    pub fn empty(&self) -> Charge {
        Charge { budget: self.clone(), bytes: 0, is_in_transit: false }
    }

    /// The same, for a body that is on its way from or to the client.
    pub fn in_transit(&self) -> Charge {
        Charge { budget: self.clone(), bytes: 0, is_in_transit: true }
    }

    pub fn charge(&self, bytes: usize) -> Result<Charge, Shortage> {
        let mut charge = self.empty();
        charge.grow(bytes)?;
        Ok(charge)
    }

    /// For a reply, which exists already and may tell of a change that has been made, so it is never refused.
    pub fn cover(&self, bytes: Bytes) -> Bytes {
        let mut charge = self.in_transit();
        charge.set(bytes.len());
        charge.attach_to(bytes)
    }
}

/// A number of bytes in a budget, given back on drop.
#[derive(Debug)]
pub struct Charge {
    budget: Budget,
    bytes: usize,
    is_in_transit: bool,
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Books the change to `bytes`, with both locks held.
    fn book(&self, bytes: usize, state: &mut State, ledger: &mut Ledger) {
        let usage = |bytes| Usage { bytes, transit_bytes: if self.is_in_transit { bytes } else { 0 } };
        state.usage.replace(usage(self.bytes), usage(bytes));
        state.peak_bytes = state.peak_bytes.max(state.usage.bytes);
        ledger.replace(&state.user, usage(self.bytes), usage(bytes));
    }

    pub fn grow(&mut self, bytes: usize) -> Result<(), Shortage> {
        let Account { pool, state } = &*self.budget.0;
        let mut state = state.lock();
        let mut ledger = pool.ledger.lock();
        pool.require_room(&ledger, &state, bytes)?;
        self.book(self.bytes + bytes, &mut state, &mut ledger);
        self.bytes += bytes;
        Ok(())
    }

    /// Never refused: for memory that is in use already, and for giving some back.
    pub fn set(&mut self, bytes: usize) {
        if bytes == self.bytes {
            return;
        }
        let Account { pool, state } = &*self.budget.0;
        let mut state = state.lock();
        self.book(bytes, &mut state, &mut pool.ledger.lock());
        self.bytes = bytes;
        // Not while the budget is still in heavy use, when the memory would soon be needed again.
        if state.usage.bytes <= SMALL_BYTES && state.peak_bytes >= WORTH_RETURNING_BYTES {
            state.peak_bytes = 0;
            drop(state);
            pool.return_freed_memory();
        }
    }

    /// The charge then lasts until the last slice of the bytes has gone.
    pub fn attach_to(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Charged { bytes, _charge: self })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

struct Charged {
    bytes: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn budget_of(pool: &MemoryPool, user: &str) -> Budget {
        let budget = pool.budget();
        budget.assign(user);
        budget
    }

    #[test]
    fn one_user_cannot_take_it_all_and_small_charges_pass_when_it_is_full() {
        let pool = MemoryPool::new(MemoryLimits {
            subject: "request",
            user_bytes: 6 * MIB,
            user_setting: "--each",
            total_bytes: 8 * MIB,
            total_setting: "--all",
        });
        let refusal = |user, bytes| budget_of(&pool, user).charge(bytes).unwrap_err();
        assert!(matches!(refusal("ann", 7 * MIB), Shortage::TooLarge(why) if why.contains("--each")));
        assert!(
            matches!(pool.budget().charge(3 * MIB), Err(Shortage::Busy(why)) if why.contains("without credentials"))
        );
        let anns = budget_of(&pool, "ann").charge(6 * MIB).unwrap();
        assert!(matches!(refusal("ann", MIB), Shortage::Busy(why) if why.contains("--each")));
        let bobs = budget_of(&pool, "bob").cover(vec![0; 2 * MIB].into()).slice(..1);
        assert!(matches!(refusal("carol", MIB), Shortage::Busy(why) if why.contains("--all")));
        let small_ones =
            |user| (0..10).map_while(|_| budget_of(&pool, user).charge(SMALL_BYTES).ok()).collect::<Vec<_>>();
        let small = [small_ones("bob"), small_ones("carol")];
        assert_eq!(small.each_ref().map(Vec::len), [2, 2]);
        drop((anns, bobs, small));
        let unread = budget_of(&pool, "ann").cover(vec![0; 3 * MIB].into());
        assert!(matches!(refusal("ann", MIB), Shortage::Busy(why) if why.contains("unread replies")));
        drop(unread);
        assert_eq!((pool.used_bytes(), pool.0.ledger.lock().by_user.len()), (0, 0));
    }
}
