//! Parsing and writing whose cost grows with a body's size.

/// Up to here the work is shorter than a hand-over to another thread.
const INLINE_BYTES: usize = 32 << 10;

/// Runs `work` off the async threads when its input is large enough to hold up other connections.
pub async fn sized<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> chunkvault_storage::Result<T> {
    if bytes <= INLINE_BYTES { Ok(work()) } else { chunkvault_storage::blocking(move || Ok(work())).await }
}
