//! First in, first out: one queue in order of arrival, which hits do not change.

use super::slots::Queues;
use super::{Facts, Id, Kind, Policy};

pub(super) const KIND: Kind = Kind {
    name: "fifo",
    about: "evicts the entry that was stored first",
    build: |_| Box::<Fifo>::default(),
};

#[derive(Default)]
struct Fifo(Queues<1>);

impl Policy for Fifo {
    fn insert(&mut self, id: Id, _: &Facts) {
        self.0.push(0, id);
    }

    fn touch(&mut self, _: Id, _: &Facts) {}

    fn remove(&mut self, id: Id, _: &Facts) {
        self.0.unlink(0, id);
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.0.oldest(0)
    }

    fn adoption_order(&self, facts: &Facts) -> u64 {
        facts.stored_at
    }
}
