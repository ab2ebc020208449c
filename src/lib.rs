//! webcachefs mounts the web as files. The README describes the command.
//!
//! As a library it offers one type: [`Cache`], the map with a byte budget that the mount runs on.

mod allocator;
mod cache;
mod cli;
mod cluster;
mod control;
mod digest;
mod disk;
mod engine;
mod error;
mod event_loop;
mod expiring;
mod fs;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod http;
mod input;
mod logging;
mod net;
mod origin;
mod policy;
mod pool;
mod proxy;
mod redact;
mod rpc;
mod shadow;
mod sim;
mod spelling;
mod spill;
mod units;
mod wait;

pub use cache::Cache;
/// For this crate's own binary. It is no part of the library's interface.
#[doc(hidden)]
pub use cli::run as run_command;
pub use policy::UnknownPolicy;

/// Property tests draw the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
