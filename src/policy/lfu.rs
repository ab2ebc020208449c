//! Least frequently used: the fewest hits since it was stored; of equals, the one stored first.

use super::{Facts, Id, Kind, Policy, Ranking};

pub(super) const KIND: Kind = Kind {
    name: "lfu",
    about: "evicts the entry with the fewest hits since it was stored",
    build: |_| Box::<Lfu>::default(),
};

#[derive(Default)]
struct Lfu(Ranking);

impl Policy for Lfu {
    fn insert(&mut self, id: Id, facts: &Facts) {
        self.0.insert(id, facts.hits as f64, facts.stored_at);
    }

    fn remove(&mut self, id: Id, _: &Facts) {
        self.0.remove(id);
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.0.lowest()
    }
}
