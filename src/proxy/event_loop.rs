//! Threads that run connections. They last as long as the process.

use std::io;
use std::thread::available_parallelism;

use tokio::runtime::{Builder, Handle};

use crate::origin::EnterEventLoop;

/// One thread for each core, up to `max_threads`, and up to `max_waiters` more for work that waits.
pub(super) fn start(
    name: &str,
    max_threads: usize,
    max_waiters: usize,
) -> io::Result<&'static Handle> {
    let runtime = Builder::new_multi_thread()
        .thread_name(name)
        .worker_threads(available_parallelism().map_or(1, usize::from).min(max_threads))
        .max_blocking_threads(max_waiters)
        .enable_all()
        .build()?;
    // To drop it would wait for every request.
    Ok(Box::leak(Box::new(runtime)).handle())
}

/// One for `origin/`, which need not know what runs its connections.
pub(crate) fn for_origins(max_threads: usize, max_waiters: usize) -> io::Result<EnterEventLoop> {
    let handle = start("origin", max_threads, max_waiters)?;
    Ok(Box::new(|| Box::new(handle.enter())))
}
