//! Filling the blocks of a large file: from lower tiers, by ranges, or from one response for the whole.
//!
//! The first response stays open until a range has proved to work, and serves whoever reads in order.
//! When ranges fail, all blocks come from it, or from a new one.

mod fetch;
mod large_file;
mod one_stream;
mod rest;
mod run;
mod stream_monitor;

pub use large_file::{LargeFile, Opening};
