//! Threads that run connections. They last as long as the process.

use std::io;
use std::thread::available_parallelism;

use tokio::runtime::Builder;
pub(crate) use tokio::runtime::Handle as EventLoop;

/// One thread for each core, up to `max_threads`, and up to `max_waiters` more for work that waits.
pub(crate) fn start(name: &str, max_threads: usize, max_waiters: usize) -> io::Result<EventLoop> {
    let runtime = Builder::new_multi_thread()
        .thread_name(name)
        .worker_threads(available_parallelism().map_or(1, usize::from).min(max_threads))
        .max_blocking_threads(max_waiters)
        .enable_all()
        .build()?;
    // To drop it would wait for every request.
    Ok(Box::leak(Box::new(runtime)).handle().clone())
}
