//! Moving bodies from an origin into buffers, each on a thread of its own: whole, in blocks, or as a
//! stream. A transfer holds its buffer weakly, so it stops when neither the cache nor a reader holds that.

mod blocks;
pub(super) mod decode;
pub(super) mod download;
pub(super) mod early;
pub(super) mod growing;
pub(super) mod live;
mod open_file;
mod prefix_reads;
mod range_connections;
mod scatter;
mod source;
mod spool;
mod throttle;
mod transfers;

pub(super) use blocks::{LargeFile, Opening};
pub(super) use source::{Requester, Stream, codings, may_work_once};
pub(crate) use transfers::Limits;
pub(super) use transfers::Transfers;
