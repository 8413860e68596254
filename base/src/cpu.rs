//! Runs work that takes much CPU time on threads of its own, which yield to those that serve everyone else.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

/// Work on an input of up to this size is shorter than a hand-over to another thread.
const MAX_INLINE_BYTES: usize = 32 << 10;

/// Limits how many large bodies are parsed or written at a time.
static LARGE_BODY_TURNS: Semaphore = Semaphore::const_new(2);

/// The runtime that owns the low-priority threads. Only its pool for blocking work is used.
static BACKGROUND: LazyLock<std::io::Result<Runtime>> =
    LazyLock::new(|| Builder::new_current_thread().thread_name("background").on_thread_start(lower_priority).build());

/// The work was not done, because the process is stopping or the work has panicked.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("a background thread has stopped")]
pub struct Stopped;

/// Lowers the calling thread's priority. On a busy core it then gets about a third of what the others do.
pub fn lower_priority() {
    // Elsewhere this would apply to the whole process.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(5);
}

/// Runs `work`, which blocks, off the async threads. Once it has begun, it goes on even if the caller stops waiting.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Stopped> {
    BlockingTask::start(&Handle::current(), work).outcome().await
}

/// Runs `work` on a low-priority thread. The caller must bound how many of these run at once.
pub async fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Stopped> {
    BlockingTask::start(background_runtime()?, work).outcome().await
}

/// Runs `work`, whose input has this many `bytes`. It goes to a low-priority thread if the input is large enough to
/// hold up other connections, and otherwise runs at once on the caller's.
pub async fn run_by_size<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Stopped> {
    if bytes <= MAX_INLINE_BYTES {
        return Ok(work());
    }
    let turn = LARGE_BODY_TURNS.acquire().await;
    in_background(move || {
        // The work keeps the turn, because it goes on when the caller stops waiting.
        let _turn = turn;
        work()
    })
    .await
}

fn background_runtime() -> Result<&'static Handle, Stopped> {
    BACKGROUND.as_ref().map(Runtime::handle).map_err(|_| Stopped)
}

type BoxedOutcome = Box<dyn Any + Send>;

/// A closure that runs on a runtime's pool for blocking work, and will yield a `T`. Dropping this does not stop it.
///
/// tokio's `spawn_blocking` does the same, but compiles all of its task machinery again for each closure. Here the
/// closure and its outcome are boxed, so that one copy serves every caller. Two small allocations cost far less than
/// the hand-over to another thread.
struct BlockingTask<T> {
    task: JoinHandle<BoxedOutcome>,
    outcome_type: PhantomData<fn() -> T>,
}

impl<T: Send + 'static> BlockingTask<T> {
    /// Hands `work` to the runtime's pool.
    fn start(runtime: &Handle, work: impl FnOnce() -> T + Send + 'static) -> Self {
        let task = spawn_boxed(runtime, Box::new(move || Box::new(work())));
        Self { task, outcome_type: PhantomData }
    }

    /// Waits for the work to end, and returns what it has returned.
    async fn outcome(self) -> Result<T, Stopped> {
        let boxed = self.task.await.map_err(|_| Stopped)?;
        // The cast cannot fail, since `start` has boxed a `T`.
        let outcome = boxed.downcast::<T>().map_err(|_| Stopped)?;
        Ok(*outcome)
    }
}

#[inline(never)]
fn spawn_boxed(runtime: &Handle, work: Box<dyn FnOnce() -> BoxedOutcome + Send>) -> JoinHandle<BoxedOutcome> {
    runtime.spawn_blocking(work)
}
