//! Making many calls to the store at once.

use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};

use crate::Result;

/// How many calls one operation has in flight.
pub const CALLS_AT_ONCE: usize = 16;

/// Runs the calls, several at a time, and returns their results in order, or the first error.
///
/// Each call that has begun is run to its end, since one that is dropped halfway may still land later. After a failure
/// no more are begun, as each of them could wait out the whole retry time.
pub async fn run_without_cancelling<T>(calls: Vec<BoxFuture<'_, Result<T>>>) -> Result<Vec<T>> {
    let has_failed = AtomicBool::new(false);
    let runs: Vec<_> = calls.into_iter().map(|call| run_unless_failed(call, &has_failed)).collect();
    let outcomes: Vec<_> = stream::iter(runs).buffered(CALLS_AT_ONCE).collect().await;
    outcomes.into_iter().flatten().collect()
}

/// Returns `None` if the call was not begun.
async fn run_unless_failed<T>(call: BoxFuture<'_, Result<T>>, has_failed: &AtomicBool) -> Option<Result<T>> {
    if has_failed.load(Ordering::Relaxed) {
        return None;
    }
    let outcome = call.await;
    if outcome.is_err() {
        has_failed.store(true, Ordering::Relaxed);
    }
    Some(outcome)
}
