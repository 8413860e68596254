//! hyper wakes a connection's own task for each piece of a body. tokio takes that for a yield, and rouses another
//! worker thread to steal the task, which costs more than the piece. This polls again at once instead.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// After this many, other connections get their turn.
const POLLS_IN_A_ROW: usize = 16;
const IDLE: u8 = 0;
const POLLING: u8 = 1;
const WOKEN_WHILE_POLLING: u8 = 2;

#[derive(Default)]
struct Signal {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        if self.state.compare_exchange(POLLING, WOKEN_WHILE_POLLING, Ordering::SeqCst, Ordering::SeqCst) == Err(IDLE) {
            self.task.wake();
        }
    }
}

pub fn eagerly<Inner: Future + Unpin>(mut inner: Inner) -> impl Future<Output = Inner::Output> {
    let signal = Arc::new(Signal::default());
    let waker = Waker::from(signal.clone());
    std::future::poll_fn(move |context| {
        signal.task.register(context.waker());
        for _ in 0..POLLS_IN_A_ROW {
            signal.state.store(POLLING, Ordering::SeqCst);
            let polled = Pin::new(&mut inner).poll(&mut Context::from_waker(&waker));
            if signal.state.swap(IDLE, Ordering::SeqCst) == POLLING || polled.is_ready() {
                return polled;
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
}
