//! Keeping the process within 1.25 × capacity + 128 MiB. All the shares of that are set here.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::units::MIB;

/// A fixed amount, and a part of the capacity.
#[derive(Clone, Copy)]
pub(crate) struct Share {
    fixed: u64,
    one_in: u64,
}

impl Share {
    /// Bodies in memory, whether or not the cache holds them. Past it, new ones go to temporary files.
    pub const BODIES: Self = Self { fixed: 24 * MIB, one_in: 1 };
    /// What the cache's entries take besides their bodies, once those fill it. Past it, it evicts.
    pub const BOOKKEEPING: Self = Self { fixed: 20 * MIB, one_in: 16 };
    /// Redirects, 404s, what `stat` learned, and the heads of large files. Parsed pages get as much.
    pub const TABLE: Self = Self { fixed: 6 * MIB, one_in: 64 };
    /// What has been read. Pins get as much.
    pub const NAMES: Self = Self { fixed: 3 * MIB, one_in: 64 };
    /// What the kernel knows by number.
    pub const NODES: Self = Self { fixed: 8 * MIB, one_in: 32 };

    pub fn of(self, capacity: u64) -> u64 {
        self.fixed.saturating_add(capacity / self.one_in)
    }

    /// With a part of the room that the cache is not using.
    pub fn with_spare(self, capacity: u64, used: u64) -> u64 {
        self.of(capacity).saturating_add(capacity.saturating_sub(used) / 16)
    }
}

/// A count of bytes, from which each part leaves when its owner does.
#[derive(Default)]
pub(super) struct Gauge {
    used: AtomicU64,
    limit: AtomicU64,
}

pub(super) struct Charge {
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
