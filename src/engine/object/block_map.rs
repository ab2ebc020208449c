//! Which blocks of a large file are in memory, and which are on their way.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Buffer;
use crate::units::KIB;

/// The least that a random read fetches.
pub(crate) const BLOCK: u64 = 256 * KIB;

/// A block for a reader. One that is still arriving stops doing so when nobody holds it.
#[derive(Clone)]
pub struct Block {
    pub buffer: Arc<Buffer>,
    pub was_cached: bool,
    pub was_on_disk: bool,
}

#[derive(Default)]
pub struct BlockMap {
    /// Of the file.
    pub size: u64,
    pub cached: Mutex<BTreeSet<u64>>,
    pub arriving: Mutex<HashMap<u64, Weak<Buffer>>>,
}

impl BlockMap {
    pub fn count(&self) -> u64 {
        self.size.div_ceil(BLOCK)
    }

    pub fn bytes_of(&self, index: u64) -> Range<u64> {
        index * BLOCK..((index + 1) * BLOCK).min(self.size)
    }

    pub fn length_of(&self, index: u64) -> u64 {
        BLOCK.min(self.size - index * BLOCK)
    }

    /// Whether any block is in the cache or on its way there.
    pub fn has_any(&self) -> bool {
        let has_cached = !self.cached.lock().is_empty();
        has_cached || self.arriving.lock().values().any(|block| block.upgrade().is_some())
    }

    pub fn cached(&self) -> BTreeSet<u64> {
        self.cached.lock().clone()
    }
}
