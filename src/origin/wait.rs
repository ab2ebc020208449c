//! Waiting on this thread for a request that runs on an event loop, while somebody wants its result.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use url::Url;

use crate::error::{Error, Kind, Result};

/// How soon it notices that nobody wants the result.
const LOOK_EVERY: Duration = Duration::from_millis(100);

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Ends a `thread::park` of the thread that calls this.
pub(crate) fn unparker() -> Waker {
    Waker::from(Arc::new(Unpark(thread::current())))
}

pub(super) fn until_ready<T>(
    url: &Url,
    timeout: Duration,
    is_wanted: &dyn Fn() -> bool,
    mut poll: impl FnMut(&mut Context<'_>) -> Poll<Result<T>>,
) -> Result<T> {
    let (waker, started) = (unparker(), Instant::now());
    loop {
        match poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(result) => return result,
            Poll::Pending if started.elapsed() >= timeout => {
                return Err(Error::silent(url, timeout));
            }
            Poll::Pending if !is_wanted() => {
                return Err(Error::new(Kind::Abandoned, url, "all its readers have left"));
            }
            Poll::Pending => thread::park_timeout(LOOK_EVERY),
        }
    }
}
