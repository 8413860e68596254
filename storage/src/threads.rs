//! Where work that blocks is run: on other threads, or in a simulation on the caller's own.

use std::cell::Cell;

use crate::{Error, Result};

thread_local! {
    static RUNS_INLINE: Cell<bool> = const { Cell::new(false) };
}

/// For simulations: from now on this thread does its own disk work, so that no other thread's timing can
/// change what happens next.
pub fn run_inline_on_this_thread() {
    RUNS_INLINE.set(true);
}

pub(crate) fn runs_inline() -> bool {
    RUNS_INLINE.get()
}

/// Runs disk work off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    if runs_inline() {
        return work();
    }
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Stopped)?
}

/// Starts disk work that nobody waits for.
pub(crate) fn start_blocking(work: impl FnOnce() + Send + 'static) {
    if runs_inline() {
        work();
    } else {
        tokio::task::spawn_blocking(work);
    }
}
