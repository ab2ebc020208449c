//! Least frequently used: the fewest hits since it was stored; of equals, the one stored first.

use std::collections::BTreeMap;

use super::{Facts, Id, Kind, Policy};

pub(super) const KIND: Kind = Kind {
    name: "lfu",
    about: "evicts the entry with the fewest hits since it was stored",
    build: |_| Box::<Lfu>::default(),
};

/// Keyed by (hits, stored_at).
#[derive(Default)]
struct Lfu(BTreeMap<(u64, u64), Id>);

impl Policy for Lfu {
    fn insert(&mut self, id: Id, facts: &Facts) {
        self.0.insert((facts.hits, facts.stored_at), id);
    }

    fn touch(&mut self, id: Id, facts: &Facts) {
        self.0.remove(&(facts.hits - 1, facts.stored_at));
        self.insert(id, facts);
    }

    fn remove(&mut self, _: Id, facts: &Facts) {
        self.0.remove(&(facts.hits, facts.stored_at));
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.0.values().next().copied()
    }
}
