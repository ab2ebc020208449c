//! The file system: paths in, engine requests out. `place` turns a path into a URL, and `resolve`
//! decides whether that is a file or a directory. Only `fuse` speaks the kernel's protocol.

mod caller;
mod fuse;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod history;
mod listings;
mod look_ahead;
pub(crate) mod mount_point;
mod nodes;
mod place;
mod recent;
mod resolve;
mod second_walk;
mod snapshot;
mod streams;
mod url_names;
pub(crate) mod url_path;

pub(crate) use fuse::{EXPLANATION, KernelOptions, Mounted};
pub(crate) use place::CONTROL_DIRECTORY;
pub(crate) use resolve::IsNamedHost;
pub(crate) use url_names::URL_DIRECTORY;
