//! Parsing and writing whose cost grows with a body's size.

use tokio::sync::Semaphore;

/// Up to here the work is shorter than a hand-over to another thread.
const INLINE_BYTES: usize = 32 << 10;

/// The threads that do this also do the disk's work, and most of them must stay free for that.
static TURNS: Semaphore = Semaphore::const_new(2);

/// Runs `work` off the async threads when its input is large enough to hold up other connections.
pub async fn sized<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> chunkvault_storage::Result<T> {
    if bytes <= INLINE_BYTES {
        return Ok(work());
    }
    let turn = TURNS.acquire().await;
    chunkvault_storage::blocking(move || {
        let _turn = turn;
        Ok(work())
    })
    .await
}
