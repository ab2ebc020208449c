//! What differs between fetching a file and fetching a response as it was sent. It does no I/O.

use std::ops::Range;

use crate::engine::object::{BLOCK, MAX_WHOLE, Object};
use crate::error::{Error, Result};
use crate::http::negotiation::Provenance;
use crate::http::range::{self, Extent};
use crate::http::validator;
use crate::origin::{Head, Reply};

/// How to ask. Each but the last leads to a later one when its answer falls short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ask {
    Head,
    /// For servers that refuse HEAD.
    FirstByte,
    /// For a file that is known to be large.
    FirstBlock,
    /// With the range that the proxy's client has named, if any.
    AsGiven,
    Everything,
}

impl Ask {
    pub fn range(self) -> Option<Range<u64>> {
        match self {
            Self::FirstByte => Some(0..1),
            Self::FirstBlock => Some(0..BLOCK),
            Self::Head | Self::AsGiven | Self::Everything => None,
        }
    }
}

/// What to do with a reply.
#[derive(Debug, PartialEq)]
pub(super) enum Plan {
    AskAgain(Ask),
    /// It confirms the stored copy.
    Renew,
    /// Keep a redirect or an error without its page.
    HeadOnly,
    SizeOnly(u64),
    Blocks(Extent),
    Download(Extent),
    /// Take the whole body and decode it before anybody reads.
    ReadToEnd,
    /// Let it be read while it arrives, with no size.
    Grow,
    /// It is for this client alone, or too large to keep.
    PassThrough,
}

pub(super) trait Delivery {
    fn first_ask(&self, stored: Option<&Object>) -> Ask;

    /// Another way to ask, for a request that got no reply.
    fn ask_after(&self, _ask: Ask, _error: &Error) -> Option<Ask> {
        None
    }

    /// For any reply but a 304 to our own condition.
    fn plan(&self, ask: Ask, reply: &Reply) -> Result<Plan>;

    fn provenance(&self, reply: &Reply) -> Provenance;
}

/// Ranges are safe only where each can be proven to belong to the same version.
pub(super) fn fits_blocks(size: u64, head: &Head) -> bool {
    size > MAX_WHOLE
        && validator::is_strong(&head.headers)
        && range::may_be_supported(&head.headers)
}
