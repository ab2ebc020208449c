//! Each format is written here from its documentation. The logs of real servers are in `tests/traces.rs`.

mod files;
mod formats;
mod samples;
mod support;
mod tables;
