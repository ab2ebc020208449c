//! When a request may go to a host: the user's limits, the host's own, and what it has failed at.

mod back_off;
mod bandwidth;
mod health;
mod limits;
mod progress;
mod queue;
mod quirks;
mod retry;
mod scheduler;

pub(super) use back_off::Refusal;
pub(crate) use health::{Health, Probe};
pub(crate) use limits::{HostLimits, Limits};
pub(crate) use progress::Progress;
pub(super) use queue::Class;
pub(crate) use queue::{Demand, Pressure};
pub(crate) use quirks::{Quirk, Quirks};
pub(crate) use retry::Retries;
pub(super) use scheduler::Permit;
pub(crate) use scheduler::Schedulers;
