//! Polls a future again at once when it wakes itself, without a trip through tokio's scheduler.
//!
//! hyper wakes a connection's own task for each piece of a body. tokio takes that for a yield, and rouses another
//! worker thread to steal the task, which costs more than handling the piece.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// After this many polls in a row, other connections get their turn.
const MAX_POLLS_IN_A_ROW: usize = 16;

// The values of `WakeFilter::state`.
const IDLE: u8 = 0;
const POLLING: u8 = 1;
const WOKEN_WHILE_POLLING: u8 = 2;

/// The waker that the inner future sees. It only notes a wake that comes during a poll, and passes on any other.
#[derive(Default)]
struct WakeFilter {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for WakeFilter {
    fn wake(self: Arc<Self>) {
        let noted = self.state.compare_exchange(POLLING, WOKEN_WHILE_POLLING, Ordering::SeqCst, Ordering::SeqCst);
        if noted == Err(IDLE) {
            self.task.wake();
        }
    }
}

/// Wraps a future so that a wake during one of its polls leads straight to the next poll.
pub fn repoll_when_self_woken<Inner: Future + Unpin>(mut inner: Inner) -> impl Future<Output = Inner::Output> {
    let filter = Arc::new(WakeFilter::default());
    let waker = Waker::from(filter.clone());

    std::future::poll_fn(move |context| {
        filter.task.register(context.waker());

        for _ in 0..MAX_POLLS_IN_A_ROW {
            filter.state.store(POLLING, Ordering::SeqCst);
            let polled = Pin::new(&mut inner).poll(&mut Context::from_waker(&waker));
            let was_woken = filter.state.swap(IDLE, Ordering::SeqCst) == WOKEN_WHILE_POLLING;
            if polled.is_ready() || !was_woken {
                return polled;
            }
        }

        context.waker().wake_by_ref();
        Poll::Pending
    })
}
