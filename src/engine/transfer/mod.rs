//! Moving bodies from an origin into buffers, each on a thread of its own: whole, by ranges, or as a
//! stream. A transfer holds its buffer weakly, so it stops when neither the cache nor a reader holds that.

pub(super) mod decode;
pub(super) mod download;
pub(super) mod growing;
mod large_file;
mod range_fetch;
mod sequential_fill;
mod source;
mod throttle;
mod transfers;

pub(super) use large_file::{Fills, LargeFile, Opening};
pub(super) use source::{Requester, Stream, codings};
pub(crate) use transfers::Limits;
pub(super) use transfers::Transfers;
