//! Cancelling work that nobody wants any more, and waiting on a thread for something that is polled.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

/// How soon a wait notices that its result is no longer wanted.
const CHECK_EVERY: Duration = Duration::from_millis(100);

/// A token with which a caller says that it no longer waits. Its clones share their state.
#[derive(Clone, Default)]
pub(crate) struct Cancel(Arc<AtomicBool>);

impl Cancel {
    pub fn cancel(&self) {
        self.0.store(true, SeqCst);
    }

    pub fn is_cancelled(&self) -> bool {
        self.0.load(SeqCst)
    }
}

#[derive(Default)]
pub(crate) struct CancelOnDrop(pub Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// One that unparks this thread.
pub(crate) fn thread_waker() -> Waker {
    Waker::from(Arc::new(Unpark(thread::current())))
}

/// Polls until the result is ready. `None` if `keeps_waiting` says no before that.
pub(crate) fn block_on<T>(
    keeps_waiting: impl Fn() -> bool,
    mut poll: impl FnMut(&Waker) -> Poll<T>,
) -> Option<T> {
    let waker = thread_waker();
    loop {
        match poll(&waker) {
            Poll::Ready(result) => return Some(result),
            Poll::Pending if keeps_waiting() => thread::park_timeout(CHECK_EVERY),
            Poll::Pending => return None,
        }
    }
}
