//! Counting what many owners hold: bytes, readers or downloads.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A count from which each part leaves when its owner does.
#[derive(Default)]
pub struct Gauge {
    used: AtomicU64,
    limit: AtomicU64,
}

/// One owner's part of a `Gauge`.
pub struct Charge {
    gauge: Arc<Gauge>,
    bytes: u64,
}

impl Gauge {
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
    }

    pub fn room(&self) -> u64 {
        self.limit.load(Relaxed).saturating_sub(self.used())
    }

    pub fn charge(self: &Arc<Self>, bytes: u64) -> Charge {
        self.used.fetch_add(bytes, Relaxed);
        Charge { gauge: Arc::clone(self), bytes }
    }
}

impl Charge {
    pub fn has_room_for(&self, bytes: u64) -> bool {
        bytes <= self.bytes || bytes - self.bytes <= self.gauge.room()
    }

    pub fn set(&mut self, bytes: u64) {
        self.gauge.used.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
