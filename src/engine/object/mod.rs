//! What the cache holds: an immutable version of a response, the buffers with its bytes, and the
//! budget that all buffers count against. Nothing here makes a request or knows a tier.

mod block_map;
mod blocking;
mod budget;
mod buffer;
mod fingerprints;
mod gauge;
mod growing;
mod live;
mod patience;
mod version;

pub(crate) use block_map::BLOCK;
pub(super) use block_map::{Block, BlockMap};
pub(super) use blocking::Blocking;
pub(super) use budget::{Evict, MAX_WHOLE, MemoryBudget, full_size};
pub(crate) use budget::{Share, Usage};
pub(super) use buffer::{Buffer, Progress};
pub(super) use fingerprints::{Epoch, Fingerprints};
pub(super) use gauge::{Charge, Gauge};
pub(super) use growing::Growing;
pub(crate) use live::Live;
pub(super) use live::{Arrival, LiveBody, Terms, WINDOW};
pub use patience::{FEED_DIVISOR, Patience};
pub(super) use version::{Content, Ranged};
pub(crate) use version::{Need, Object};
