//! Reads traces: the logs of servers, proxies and object stores, tables, and browsers' records.
//!
//! `file.rs` unpacks a file and finds from the content how it is laid out. Each parser in `formats/`
//! turns a line into an `Entry`, and `entry.rs` alone decides whether that is a request and what its
//! key is. `files.rs` joins the files, in the order that `order.rs` finds.

mod entry;
mod file;
mod files;
mod formats;
mod numbers;
mod order;
mod summary;
#[cfg(test)]
mod tests;
mod time;

pub(crate) use files::{Trace, TraceFiles};
pub(crate) use order::{Order, oldest_first};
