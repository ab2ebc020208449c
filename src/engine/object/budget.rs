//! Keeping the process within 1.25 × capacity + 128 MiB. All the shares of that are set here.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::gauge::Gauge;
use crate::allocator;
use crate::units::MIB;

/// Up to this size an object is one entry, held in memory.
pub const MAX_WHOLE: u64 = 8 * MIB;

/// For bodies that readers hold outside the cache, such as those that are read ahead.
const IN_FLIGHT: u64 = 24 * MIB;
const LEAST_IN_FLIGHT: u64 = 8 * MIB;

/// What the cache leaves them when memory is short.
const LEFT_IN_FLIGHT: u64 = 16 * MIB;

/// Of the margin, for blocks that readers need before the cache has evicted entries for them.
const OVERDRAFT: u64 = 4 * MIB;

/// For the program's code, and for what new connections take before anybody can notice.
const MARGIN: u64 = 40 * MIB;

/// The process is measured each time that this much has arrived, or has been evicted to make room.
const STEP: u64 = 2 * MIB;

/// How full the cache in memory is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub policy: &'static str,
    pub capacity: u64,
    pub used_bytes: u64,
    /// What the entries take besides their bodies.
    pub bookkeeping: u64,
    /// How much less than its share the cache may take, for the rest of the process.
    pub shortfall: u64,
    pub entries: u64,
    pub max_entries: u64,
    pub evictions: u64,
}

impl Usage {
    pub fn size(&self) -> u64 {
        self.used_bytes.saturating_add(self.bookkeeping)
    }

    /// The largest shortfall that would evict nothing.
    fn slack(&self) -> u64 {
        full_size(self.capacity).saturating_sub(self.size())
    }
}

/// The cache in memory, as the budget sees it.
pub trait Evict: Send {
    fn usage(&self) -> Usage;

    /// Evicts entries until the cache takes this much less than `full_size`.
    fn set_shortfall(&mut self, shortfall: u64);
}

/// A fixed amount, and a part of the capacity.
#[derive(Clone, Copy)]
pub(crate) struct Share {
    fixed: u64,
    one_in: u64,
}

impl Share {
    /// Bodies in memory, whether or not the cache holds them. Past it, new ones go to temporary files.
    pub const BODIES: Self = Self { fixed: IN_FLIGHT, one_in: 1 };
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

    /// For a table. Its rows keep the pages of evicted neighbours resident. So once the cache has given
    /// up half, it shrinks in step, down to an eighth.
    pub fn beside(self, cache: &Usage) -> u64 {
        let (share, full) = (
            self.with_spare(cache.capacity, cache.size().saturating_add(cache.shortfall)),
            full_size(cache.capacity),
        );
        let kept = (full - cache.shortfall).saturating_mul(2).clamp(full / 8, full);
        (u128::from(share) * u128::from(kept) / u128::from(full)) as u64
    }
}

/// What the cache may take with its bookkeeping, while memory is not short.
pub fn full_size(capacity: u64) -> u64 {
    capacity.saturating_add(Share::BOOKKEEPING.of(capacity))
}

/// The shares cannot all be used in full at once. This is what is left of them.
#[derive(Debug, PartialEq)]
struct Limits {
    bodies: u64,
    /// A block is small and soon let go, so it stays in memory until all bodies take this much.
    ceiling: u64,
    /// How much less than its capacity and its bookkeeping the cache may take.
    shortfall: u64,
}

impl Limits {
    /// `rest` is all that is resident besides bodies and `bookkeeping`. The gaps that evicted entries
    /// leave on pages are part of it, so the cache evicts entries until whole pages have come free.
    fn new(capacity: u64, bookkeeping: u64, rest: u64) -> Self {
        let bound = capacity.saturating_add(capacity / 4 + 128 * MIB);
        let left = bound.saturating_sub(rest + MARGIN);
        let shortfall = full_size(capacity).saturating_sub(left.saturating_sub(LEFT_IN_FLIGHT));
        let bodies = left.saturating_sub(bookkeeping).max(LEAST_IN_FLIGHT);
        Self {
            bodies: bodies.min(Share::BODIES.of(capacity)),
            ceiling: bodies.saturating_add(OVERDRAFT),
            shortfall,
        }
    }
}

/// Sets the limits by what is really resident, since no count of ours sees connections, threads or gaps.
pub struct MemoryBudget {
    /// All bodies and blocks in memory, at the size that they will have.
    pub bodies: Arc<Gauge>,
    /// The part of those that has yet to arrive, and so is not resident.
    pub awaited: Arc<Gauge>,
    ceiling: AtomicU64,
    /// What is not held against the cache.
    exempt: Arc<AtomicU64>,
    store: Weak<Mutex<dyn Evict>>,
    /// Since the last measurement. It stays locked during one, so nothing arrives until there is room.
    arrived: Mutex<u64>,
}

impl MemoryBudget {
    pub fn new(store: Weak<Mutex<dyn Evict>>, exempt: Arc<AtomicU64>) -> Arc<Self> {
        let memory = Self {
            bodies: Arc::default(),
            awaited: Arc::default(),
            ceiling: AtomicU64::default(),
            exempt,
            store,
            arrived: Mutex::default(),
        };
        memory.adjust();
        Arc::new(memory)
    }

    /// Room that is granted cannot be taken back, and many transfers that begin at once have connections
    /// whose buffers have yet to grow. So near the bound, what is still awaited counts twice.
    pub fn room_for_a_body(&self) -> u64 {
        let promised = self.bodies.used() + self.awaited.used();
        self.bodies.room().min(self.ceiling.load(Relaxed).saturating_sub(promised))
    }

    pub fn is_short(&self) -> bool {
        self.bodies.room() < MAX_WHOLE
    }

    pub fn has_room_for_a_block(&self) -> bool {
        self.bodies.used() < self.ceiling.load(Relaxed)
    }

    /// For each piece of a body. It may evict, so the caller holds no lock.
    pub fn count_arrival(&self, bytes: u64) {
        let mut arrived = self.arrived.lock();
        *arrived += bytes;
        if *arrived >= STEP {
            *arrived = 0;
            self.set_limits();
        }
    }

    /// Gives back what is free, and sets the limits anew.
    pub fn adjust(&self) {
        let _arrivals_wait = self.arrived.lock();
        allocator::give_back();
        self.set_limits();
    }

    fn set_limits(&self) {
        let Some(store) = self.store.upgrade() else { return };
        let mut store = store.lock();
        let mut limits = self.measure(&store.usage());
        // Free pages are kept while there is room, since to get new ones takes longer than to fill them.
        if limits.shortfall > 0 {
            allocator::give_back();
            limits = self.measure(&store.usage());
        }
        // The last entry to leave a page frees more than itself, so less may have to go than it seems.
        while limits.shortfall > store.usage().slack().saturating_add(STEP) {
            let slack = store.usage().slack();
            store.set_shortfall(slack + STEP);
            allocator::give_back();
            limits = self.measure(&store.usage());
            if store.usage().slack() <= slack {
                break;
            }
        }
        self.bodies.set_limit(limits.bodies);
        self.ceiling.store(limits.ceiling, Relaxed);
        store.set_shortfall(limits.shortfall);
    }

    fn measure(&self, cache: &Usage) -> Limits {
        let bodies = self.bodies.used().saturating_sub(self.awaited.used());
        let counted = bodies + cache.bookkeeping + self.exempt.load(Relaxed);
        let rest = allocator::resident().unwrap_or(0).saturating_sub(counted);
        Limits::new(cache.capacity, cache.bookkeeping, rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct FakeCache(Usage);

    impl Evict for FakeCache {
        fn usage(&self) -> Usage {
            self.0
        }

        fn set_shortfall(&mut self, shortfall: u64) {
            self.0.shortfall = shortfall;
        }
    }

    impl MemoryBudget {
        pub fn unlimited() -> Arc<Self> {
            let cache =
                Arc::new(Mutex::new(FakeCache(Usage { capacity: 1 << 40, ..Usage::default() })));
            Self::new(Arc::<Mutex<FakeCache>>::downgrade(&cache), Arc::default())
        }
    }

    #[test]
    fn the_cache_gives_way_only_to_much_and_readers_keep_some_room() {
        for capacity in [0, 16 * MIB, 1 << 30, 1 << 50] {
            let (bodies, ceiling) = (Share::BODIES.of(capacity), capacity / 4 * 5 + 51 * MIB);
            assert_eq!(
                Limits::new(capacity, MIB, 40 * MIB),
                Limits { bodies, ceiling, shortfall: 0 }
            );
            let least = Limits::new(capacity, 0, 1 << 60);
            assert_eq!(least.bodies, LEAST_IN_FLIGHT);
            assert_eq!(least.shortfall, capacity + Share::BOOKKEEPING.of(capacity));
        }
        assert_eq!(Limits::new(u64::MAX, MIB, 40 * MIB).bodies >> 63, 1);
        assert_eq!(Limits::new(64 * MIB, 0, 74 * MIB).shortfall, 10 * MIB);
    }

    #[test]
    fn tables_give_way_once_the_cache_has_given_up_half() {
        let beside = |capacity, shortfall| {
            Share::NAMES.beside(&Usage {
                capacity,
                used_bytes: capacity,
                shortfall,
                ..Usage::default()
            })
        };
        // In full, the cache takes 88 MiB.
        let shares = [0, 44, 66, 88].map(|shortfall| beside(64 * MIB, shortfall * MIB));
        assert_eq!(shares, [4 * MIB, 4 * MIB, 2 * MIB, MIB / 2]);
        assert_eq!(beside(u64::MAX, 0), Share::NAMES.of(u64::MAX));
    }

    #[test]
    fn what_is_awaited_counts_twice_only_near_the_bound() {
        let room = |ceiling: u64| {
            let memory = MemoryBudget {
                bodies: Arc::default(),
                awaited: Arc::default(),
                ceiling: (ceiling * MIB).into(),
                exempt: Arc::default(),
                store: Weak::<Mutex<FakeCache>>::new(),
                arrived: Mutex::default(),
            };
            memory.bodies.set_limit(60 * MIB);
            let _held = (memory.bodies.charge(40 * MIB), memory.awaited.charge(16 * MIB));
            memory.room_for_a_body() / MIB
        };
        assert_eq!([200, 64, 50].map(room), [20, 8, 0]);
    }

    #[test]
    fn bookkeeping_that_has_taken_the_place_of_bodies_leaves_them_less_room() {
        let limits = Limits::new(64 * MIB, 60 * MIB, 60 * MIB);
        assert_eq!(limits, Limits { bodies: 48 * MIB, ceiling: 52 * MIB, shortfall: 0 });
    }
}
