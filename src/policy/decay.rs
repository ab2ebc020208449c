//! Evict the entry that promises the least saving for its size: the lowest
//! (recent requests) · (cost of a miss) / size. The newcomer competes too.
//!
//! Requests fade with a half-life that grows with the cache, so one setting serves every size. The
//! counts of evicted keys are remembered for a while, which lets a popular key that was pushed out
//! come back with its standing. A key's first request counts half, since most are never repeated.
//!
//! Fading would change every count at every request. Instead, time is measured in half-lives, and
//! a request at time t adds 2^t: the order is the same. The counts are kept as their logarithms.

use std::collections::HashMap;

use lru::LruCache;

use super::interface::MAX_GHOSTS;
use super::slots::Slots;
use super::{Facts, Goal, Id, Kind, Link, Policy, Ranking, ServerId};

pub(super) const KIND: Kind = Kind {
    name: "decay",
    about: "evicts the entry with the fewest recent requests for its size, and remembers evicted ones",
    build: |tuning| {
        Box::new(Decay {
            goal: tuning.goal,
            links: HashMap::new(),
            worths: Ranking::default(),
            counts: Slots::default(),
            ghosts: LruCache::unbounded(),
            now: 0.0,
            last_tick: 0,
        })
    },
};

/// In requests, for each entry in the cache.
const HALF_LIFE: f64 = 16.0;
const FIRST_REQUEST: f64 = 0.5;
const GHOSTS_PER_ENTRY: usize = 8;
const MIN_GHOSTS: usize = 1024;

struct Decay {
    goal: Goal,
    links: HashMap<ServerId, Link>,
    worths: Ranking,
    counts: Slots<f64>,
    ghosts: LruCache<u64, f64>,
    now: f64,
    last_tick: u64,
}

impl Decay {
    /// Counts a request on top of `earlier`, and ranks the entry.
    fn count(&mut self, id: Id, facts: &Facts, earlier: Option<f64>) {
        let entries = (self.worths.len() + 1) as f64;
        self.now += (facts.used_at - self.last_tick) as f64 / (HALF_LIFE * entries);
        self.last_tick = facts.used_at;
        // An entry that is adopted from another policy has hits, but no history here.
        let requests =
            earlier.map_or(FIRST_REQUEST + facts.hits as f64, |it| 1.0 + (it - self.now).exp2());
        self.counts[id] = self.now + requests.log2();

        let size = facts.size.max(1);
        let link = || self.links.get(&facts.label.server).copied().unwrap_or_default();
        let saving = self.goal.cost(size, || link().cost(size)) / size as f64;
        self.worths.insert(id, self.counts[id] + saving.log2(), facts.used_at);
    }
}

impl Policy for Decay {
    fn insert(&mut self, id: Id, facts: &Facts) {
        let remembered = self.ghosts.pop(&facts.label.key);
        self.count(id, facts, remembered);
    }

    fn touch(&mut self, id: Id, facts: &Facts) {
        self.worths.remove(id);
        self.count(id, facts, Some(self.counts[id]));
    }

    fn remove(&mut self, id: Id, facts: &Facts) {
        self.worths.remove(id);
        self.ghosts.put(facts.label.key, self.counts[id]);
        let max_ghosts = (GHOSTS_PER_ENTRY * self.worths.len()).clamp(MIN_GHOSTS, MAX_GHOSTS);
        while self.ghosts.len() > max_ghosts {
            self.ghosts.pop_lru();
        }
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.worths.lowest()
    }

    fn judges_newcomers(&self) -> bool {
        true
    }

    fn set_link(&mut self, server: ServerId, link: Option<Link>) {
        match link.filter(|_| self.goal == Goal::Latency) {
            Some(link) => self.links.insert(server, link),
            None => self.links.remove(&server),
        };
    }
}
