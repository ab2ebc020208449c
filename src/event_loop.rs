//! The tokio runtime of the HTTP proxy and `--admin`. A mount without them never starts it.

use std::io;
use std::pin::Pin;
use std::sync::LazyLock;
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};

/// How many misses may wait for their origins side by side. Hits need none of these threads.
const MAX_WAITERS: usize = 4096;

static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .thread_name("proxy")
        .max_blocking_threads(MAX_WAITERS)
        .enable_all()
        .build()
});

/// The first call starts it, with one thread for each core.
pub(crate) fn handle() -> Result<&'static Handle, &'static io::Error> {
    RUNTIME.as_ref().map(Runtime::handle)
}

pub(crate) type Sleep = Pin<Box<tokio::time::Sleep>>;

/// A timer, for code that is polled on the event loop.
pub(crate) fn sleep(pause: Duration) -> Sleep {
    Box::pin(tokio::time::sleep(pause))
}
