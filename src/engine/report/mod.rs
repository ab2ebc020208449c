//! What the engine tells about itself: counters, the access log, the latest failures, and the queue
//! that feeds the shadows. None of it makes a reader wait.

pub(crate) mod access_log;
mod error_log;
mod reporter;
mod shadow_queue;
mod stats;

pub(crate) use error_log::ErrorLog;
pub(super) use reporter::{Open, Reporter, Unused};
pub(super) use shadow_queue::ShadowQueue;
pub(crate) use stats::{LATENCY_BOUNDS, Stats};
