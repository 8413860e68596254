//! The state that all budgets of one pool share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::ledger::Ledger;
use super::limits::MemoryLimits;

/// What a [`MemoryPool`](super::MemoryPool) and its budgets point to.
pub(super) struct Pool {
    pub limits: MemoryLimits,
    /// Whoever also needs a budget's lock takes that one first.
    pub ledger: Mutex<Ledger>,
    /// Set while a return of freed memory waits for a thread.
    is_return_queued: AtomicBool,
}

impl Pool {
    pub fn new(limits: MemoryLimits) -> Self {
        Self { limits, ledger: Mutex::default(), is_return_queued: AtomicBool::new(false) }
    }

    /// Has the allocator give freed memory back to the system. Inside a runtime that is left to another thread.
    pub fn return_freed_memory(self: &Arc<Self>) {
        let was_queued = self.is_return_queued.swap(true, Ordering::Relaxed);
        if was_queued {
            return;
        }
        let pool = self.clone();
        let work = move || {
            pool.is_return_queued.store(false, Ordering::Relaxed);
            crate::allocator::release_freed_memory();
        };
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(work)),
            Err(_) => work(),
        }
    }
}
