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

fn bound(capacity: u64) -> u64 {
    capacity.saturating_add(capacity / 4 + 128 * MIB)
}

/// Above this, what is free is given back at once. It leaves room for the program's code, and for a burst.
pub(super) fn ceiling(capacity: u64) -> u64 {
    bound(capacity) - 56 * MIB
}

/// How much the cache must give up, when the rest of the process takes `rest`. The shares cannot all
/// be used in full at once. It keeps at least half of its capacity.
pub(super) fn shortfall(capacity: u64, rest: u64) -> u64 {
    /// What a burst of new connections takes before anybody can notice.
    const BURST: u64 = 32 * MIB;
    let shares = [Share::BODIES, Share::BOOKKEEPING, Share::TABLE].map(|share| share.of(capacity));
    let needed = shares.into_iter().fold(rest + BURST, u64::saturating_add);
    needed.saturating_sub(bound(capacity)).min(capacity / 2 + Share::BOOKKEEPING.of(capacity))
}

/// For the `Gauge` of bodies.
pub(super) fn room_for_bodies(capacity: u64, shortfall: u64) -> u64 {
    Share::BODIES.of(capacity) - shortfall.saturating_sub(Share::BOOKKEEPING.of(capacity))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_gives_way_only_to_much_and_never_by_more_than_half() {
        for capacity in [0, 16 * MIB, 1 << 30, u64::MAX] {
            assert_eq!(shortfall(capacity, 40 * MIB), 0);
            assert!(room_for_bodies(capacity, shortfall(capacity, 1 << 40)) >= capacity / 2);
        }
        assert_eq!(shortfall(64 * MIB, 67 * MIB), 10 * MIB);
    }
}
