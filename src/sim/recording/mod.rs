//! The requests to replay. They wait in a temporary file, which each run reads at its own pace, so
//! memory holds a table of the distinct objects only while a trace is read.

mod recorder;
mod records;
mod replayable;
mod request;
mod sort;

pub(super) use recorder::Recorder;
pub(super) use replayable::MODEL;
pub(crate) use replayable::Recording;
pub(super) use request::{Note, Request, Timing};
