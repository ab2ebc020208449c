//! Eviction policies. A policy sees ids, sizes and costs: never bytes, URLs or the wall clock.

mod link;
mod ranking;
mod slots;

/// Declares the module of each policy, and makes the table of their `KIND`s.
macro_rules! policies {
    ($($module:ident,)*) => {
        $(mod $module;)*
        pub(crate) const ALL: &[&Kind] = &[&NONE, $(&$module::KIND,)* &AUTO];
    };
}

// In the order in which users see them.
policies! {
    fifo,
    lru,
    lfu,
    random,
    lru_min,
    hyb,
    sieve,
    s3_fifo,
    gdsf,
    decay,
}

pub(crate) use link::{Link, Sample};
pub(crate) use ranking::Ranking;

/// The most evicted keys that any policy remembers.
const MAX_GHOSTS: usize = 1 << 18;

/// An entry's slot in the cache. Ids are dense, and are reused after a removal.
pub(crate) type Id = u32;

/// Names the server that an entry came from.
pub(crate) type ServerId = u64;

/// Where an entry comes from, and a hash that knows it again after it has been evicted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Label {
    pub server: ServerId,
    pub key: u64,
}

/// All that a policy may know about an entry. Times are ticks: the cache counts its requests.
#[derive(Clone, Copy, Debug)]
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

pub(crate) const NONE: Kind =
    Kind { name: "none", about: "stores nothing: the baseline", build: lru::KIND.build };

/// It runs as whichever policy the shadows choose.
pub(crate) const AUTO: Kind = Kind {
    name: "auto",
    about: "follows whichever policy does best on the recent traffic",
    build: FIRST_CHOICE.build,
};

/// What `auto` starts with.
pub(crate) const FIRST_CHOICE: &Kind = &decay::KIND;

pub(crate) const LRU: &Kind = &lru::KIND;
pub(crate) const HYB: &Kind = &hyb::KIND;

impl Kind {
    /// Finds a policy, whatever the letter case, the space around it, and with `_` or ` ` for `-`.
    pub fn named(name: &str) -> Result<&'static Kind, UnknownPolicy> {
        let wanted = normalized(name);
        let found = ALL.iter().copied().find(|kind| kind.name == wanted);
        found.ok_or_else(|| UnknownPolicy::new(name, &[]))
    }

    pub fn is_auto(&self) -> bool {
        self.name == AUTO.name
    }

    pub fn stores(&self) -> bool {
        self.name != NONE.name
    }
}

/// The error for a name that cannot be used as a policy. Its message says what can.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct UnknownPolicy(pub(crate) String);

impl UnknownPolicy {
    /// `also` are names that the caller takes besides those of the table.
    pub(crate) fn new(name: &str, also: &[&'static str]) -> Self {
        let names = [&names(), also].concat();
        let guess = crate::spelling::suggestion(&normalized(name), names.iter().copied());
        let (name, names) = (name.trim(), names.join(", "));
        Self(format!("no policy is called {name:?}; choose one of: {names}{guess}"))
    }
}

fn normalized(name: &str) -> String {
    name.trim().to_ascii_lowercase().replace(['_', ' '], "-")
}

pub(crate) fn names() -> Vec<&'static str> {
    ALL.iter().map(|kind| kind.name).collect()
}
