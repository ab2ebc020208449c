//! From the command line, its `-o` options and its `--config` file to one `Settings`, at the start and
//! at each reload.

mod build;
mod exec_option;
mod file;
mod flags;
mod fstab;
mod indirect;
mod reload;
mod source;
mod text_files;
mod values;

#[cfg(any(test, fuzzing))]
pub(crate) use file::fuzz;
pub(super) use flags::{FrontFlags, PeerFlags, Settings, TuningFlags};
pub(super) use fstab::MountOptions;
pub(super) use reload::Reloader;
pub(super) use source::{Parsed, Source};
pub(super) use text_files::read_file;
pub(super) use values::{AdminAddress, svg_path};
