//! Eviction policies. A policy sees ids, sizes and costs: never bytes, URLs or the wall clock.

mod interface;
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

pub(crate) use interface::{Facts, Goal, Id, Kind, Label, Policy, ServerId, Tuning};
pub(crate) use link::{Link, Sample};
pub(crate) use ranking::{Ranking, lowest_by};

pub(crate) const NONE: Kind =
    Kind { name: "none", about: "stores nothing: the baseline", build: lru::KIND.build };

/// It runs as whichever policy the shadows choose.
pub(crate) const AUTO: Kind = Kind {
    name: "auto",
    about: "follows whichever policy does best on the recent traffic",
    build: FIRST_CHOICE.build,
};

/// What `auto` prefers, and what it runs as where there are no shadows.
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
