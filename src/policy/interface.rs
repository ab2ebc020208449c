//! What a policy implements, and what it is told.

use super::Link;

/// The most evicted keys that any policy remembers.
pub(super) const MAX_GHOSTS: usize = 1 << 18;

/// An entry's slot in the cache. Ids are dense, and are reused after a removal.
pub(crate) type Id = u32;

/// Names the server that an entry came from.
pub(crate) type ServerId = u64;

/// Where an entry comes from, and a hash that knows it again after it has been evicted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Label {
    pub server: ServerId,
    pub key: u64,
}

/// All that a policy may know about an entry. Times are ticks: the cache counts its requests.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub(crate) struct Facts {
    pub used_at: u64,
    pub hits: u64,
    pub size: u64,
    pub stored_at: u64,
    pub label: Label,
}

/// Orders entries for eviction. No method may take longer than O(log n), amortized.
///
/// The cache calls `insert` once for an id, then `touch` for each hit, then `remove` once,
/// whether the entry was evicted or deleted. `facts` is always up to date.
pub(crate) trait Policy: Send {
    fn insert(&mut self, id: Id, facts: &Facts);

    fn touch(&mut self, id: Id, facts: &Facts) {
        self.remove(id, facts);
        self.insert(id, facts);
    }

    fn remove(&mut self, id: Id, facts: &Facts);

    /// Names the entry to evict, which the cache then removes. `need` is how many bytes are
    /// lacking: 0 when only the number of entries is in the way. `None` only when empty.
    fn victim(&mut self, need: u64) -> Option<Id>;

    /// Whether a newcomer is inserted before room is made, so that it may be the victim itself.
    fn judges_newcomers(&self) -> bool {
        false
    }

    /// A policy that takes over a live cache gets its entries, hits and all, in this order.
    fn adoption_order(&self, facts: &Facts) -> u64 {
        facts.used_at
    }

    /// A server's estimates changed, or (`None`) were forgotten.
    fn set_link(&mut self, _server: ServerId, _link: Option<Link>) {}
}

/// What "best" means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Goal {
    /// The fewest misses
    Requests,
    /// The fewest bytes fetched
    Bytes,
    /// The least time spent fetching
    Latency,
}

impl Goal {
    pub const ALL: [Self; 3] = [Self::Requests, Self::Bytes, Self::Latency];

    /// The cost of one miss.
    pub fn cost(self, size: u64, seconds: impl FnOnce() -> f64) -> f64 {
        match self {
            Self::Requests => 1.0,
            Self::Bytes => size as f64,
            Self::Latency => seconds(),
        }
    }
}

/// The settings that policies take from the command line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub min_entry_size: u64,
    /// `None` is enough for any capacity.
    pub levels: Option<u32>,
    pub seed: u64,
    pub hyb_wb: u64,
    pub hyb_wn: f64,
    pub goal: Goal,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            min_entry_size: 1024,
            levels: None,
            seed: 0,
            hyb_wb: 8192,
            hyb_wn: 0.9,
            goal: Goal::Requests,
        }
    }
}

/// A row of the table of policies.
#[derive(Debug)]
pub(crate) struct Kind {
    pub name: &'static str,
    pub about: &'static str,
    pub build: fn(&Tuning) -> Box<dyn Policy>,
}
