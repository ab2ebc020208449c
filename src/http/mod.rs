//! The rules of HTTP and of URLs, without I/O.

pub(crate) mod address;
pub(crate) mod bucket;
pub(crate) mod coding;
mod colons;
pub(crate) mod date;
mod directives;
pub(crate) mod freshness;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
pub(crate) mod headers;
pub(crate) mod index;
pub(crate) mod media;
pub(crate) mod negotiation;
pub(crate) mod range;
pub(crate) mod selection;
pub(crate) mod shared;
pub(crate) mod status;
pub(crate) mod validator;

pub(crate) use directives::Directives;
pub(crate) use headers::Headers;
