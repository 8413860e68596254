//! Work that takes much CPU time. It has threads of its own, which yield to those that serve everyone else.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

/// Up to here the work is shorter than a hand-over to another thread.
const INLINE_BYTES: usize = 32 << 10;

/// How many large bodies are parsed or written at a time.
static TURNS: Semaphore = Semaphore::const_new(2);

/// Only its pool for blocking work is used.
static BACKGROUND: LazyLock<std::io::Result<Runtime>> =
    LazyLock::new(|| Builder::new_current_thread().thread_name("background").on_thread_start(lower_priority).build());

/// The work was not done, because the process is stopping or the work has panicked.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("a background thread has stopped")]
pub struct Stopped;

/// On a busy core, the calling thread then gets about a third of what the others do.
pub fn lower_priority() {
    // Elsewhere this would apply to the whole process.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(5);
}

/// The caller bounds how many of these run at once.
pub async fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Stopped> {
    let pool = BACKGROUND.as_ref().map_err(|_| Stopped)?;
    pool.spawn_blocking(work).await.map_err(|_| Stopped)
}

/// Runs `work` off the async threads when its input is large enough to hold up other connections.
pub async fn sized<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Stopped> {
    if bytes <= INLINE_BYTES {
        return Ok(work());
    }
    let turn = TURNS.acquire().await;
    in_background(move || {
        let _turn = turn;
        work()
    })
    .await
}
