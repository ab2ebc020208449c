//! Least recently used: one queue, in which a hit moves an entry to the back.

use super::slots::Queues;
use super::{Facts, Id, Kind, Policy};

pub(super) const KIND: Kind = Kind {
    name: "lru",
    about: "evicts the entry that was used longest ago",
    build: |_| Box::<Lru>::default(),
};

#[derive(Default)]
struct Lru(Queues<1>);

impl Policy for Lru {
    fn insert(&mut self, id: Id, _: &Facts) {
        self.0.push(0, id);
    }

    fn remove(&mut self, id: Id, _: &Facts) {
        self.0.unlink(0, id);
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.0.oldest(0)
    }
}
