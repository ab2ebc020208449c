//! The simulator: the mount's own cache, policies and shadows, fed from a trace or a workload.

mod belady;
pub(crate) mod capacities;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
pub(crate) mod plot;
mod recording;
mod replay;
pub(crate) mod report;
pub(crate) mod trace;
pub(crate) mod workload;

pub(crate) use recording::Recording;
pub(crate) use replay::{SimPolicy, replay_all};
