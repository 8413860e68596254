//! Where work that blocks is run: on other threads, or in a simulation on the caller's own.

use std::cell::Cell;

use chunkvault_base::cpu;

use crate::Result;

thread_local! {
    static RUNS_INLINE: Cell<bool> = const { Cell::new(false) };
}

/// Makes this thread do its own disk work from now on. A simulation calls this, so that no other thread's timing can
/// change what happens next.
pub fn run_inline_on_this_thread() {
    RUNS_INLINE.set(true);
}

/// Returns whether this thread has called [`run_inline_on_this_thread`].
pub fn runs_inline() -> bool {
    RUNS_INLINE.get()
}

/// Runs disk work off the async threads. Once it has begun, it goes on even if the caller stops waiting.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    if runs_inline() {
        return work();
    }
    cpu::off_thread(work).await?
}

/// Starts disk work that nobody waits for.
pub(crate) fn start_blocking(work: impl FnOnce() + Send + 'static) {
    if runs_inline() {
        work();
    } else {
        tokio::task::spawn_blocking(work);
    }
}
