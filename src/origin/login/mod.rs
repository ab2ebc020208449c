//! Who we say we are, and to whom: netrc, cookies, Digest, and the headers of a host's section.
//!
//! No type here shows a secret through `Debug`, and no error quotes one.

mod attempt;
mod command;
mod cookie_file;
mod credentials;
mod digest;
mod files;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod header;
mod jar;
mod netrc;
mod offers;
mod own_mount;
mod sessions;

pub(super) use attempt::Attempt;
pub(crate) use command::HeadersCommand;
pub(crate) use credentials::{Carried, Credentials, Login};
pub(crate) use files::{LoginFiles, LoginText};
pub(crate) use header::secret_header;
pub(crate) use jar::Jar;
pub(crate) use own_mount::OwnMount;
