//! Fuzzing of URLs, and of what origins and clients send.

mod bodies;
mod headers;
mod urls;

pub(crate) use bodies::{CODING, INDEX, LISTING};
pub(crate) use headers::HEADERS;
pub(crate) use urls::URL;
