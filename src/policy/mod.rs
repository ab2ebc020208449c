//! Eviction policies. A policy sees ids, sizes and costs: never bytes, URLs or the wall clock.

mod fifo;
mod hyb;
mod lfu;
mod link;
mod lru;
mod lru_min;
mod random;
mod slots;

pub(crate) use link::{Link, Sample};

/// An entry's slot in the cache. Ids are dense, and are reused after a removal.
pub(crate) type Id = u32;

/// Names the server that an entry came from.
pub(crate) type ServerId = u64;

/// All that a policy may know about an entry. Times are ticks: the cache counts its requests.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    pub size: u64,
    pub server: ServerId,
    pub stored_at: u64,
    pub used_at: u64,
    pub hits: u64,
}

/// Orders entries for eviction. No method but `adopt` may take longer than O(log n), amortized.
///
/// The cache calls `insert` once for an id, then `touch` for each hit, then `remove` once,
/// whether the entry was evicted or deleted. `facts` is always up to date.
pub(crate) trait Policy: Send {
    fn insert(&mut self, id: Id, facts: &Facts);

    fn touch(&mut self, _id: Id, _facts: &Facts) {}

    fn remove(&mut self, id: Id, facts: &Facts);

    /// Names the entry to evict, which the cache then removes. `need` is how many bytes are
    /// lacking: 0 when only the number of entries is in the way. `None` only when empty.
    fn victim(&mut self, need: u64) -> Option<Id>;

    /// Takes over the entries of a live cache, given in order of last use.
    fn adopt(&mut self, entries: Vec<(Id, Facts)>) {
        for (id, facts) in entries {
            self.insert(id, &facts);
        }
    }

    /// A server's estimates changed, or (`None`) were forgotten.
    fn set_link(&mut self, _server: ServerId, _link: Option<Link>) {}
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
}

impl Default for Tuning {
    fn default() -> Self {
        Self { min_entry_size: 1024, levels: None, seed: 0, hyb_wb: 8192, hyb_wn: 0.9 }
    }
}

/// A row of the table of policies.
#[derive(Debug)]
pub(crate) struct Kind {
    pub name: &'static str,
    pub about: &'static str,
    pub build: fn(&Tuning) -> Box<dyn Policy>,
}

pub(crate) const NONE: Kind =
    Kind { name: "none", about: "stores nothing: the baseline", build: lru::KIND.build };

pub(crate) const LRU: &Kind = &lru::KIND;

pub(crate) const ALL: &[&Kind] =
    &[&NONE, &fifo::KIND, &lru::KIND, &lfu::KIND, &random::KIND, &lru_min::KIND, &hyb::KIND];

impl Kind {
    /// Finds a policy, whatever the letter case, the space around it, and with `_` or ` ` for `-`.
    pub fn named(name: &str) -> Result<&'static Kind, UnknownPolicy> {
        let wanted = name.trim().to_ascii_lowercase().replace(['_', ' '], "-");
        let found = ALL.iter().copied().find(|kind| kind.name == wanted);
        found.ok_or_else(|| UnknownPolicy(name.trim().to_owned()))
    }

    pub fn stores(&self) -> bool {
        self.name != NONE.name
    }
}

/// The error for a name that is no policy's. Its message lists the names that are.
#[derive(Clone, Debug, thiserror::Error)]
#[error("no policy is called {:?}; choose one of: {}", .0, names())]
pub struct UnknownPolicy(String);

pub(crate) fn names() -> String {
    let names: Vec<&str> = ALL.iter().map(|kind| kind.name).collect();
    names.join(", ")
}
