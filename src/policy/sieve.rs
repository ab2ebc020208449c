//! SIEVE (Zhang et al., NSDI 2024). Entries stay in order of arrival, and a hit only marks one. A
//! hand moves from old to new, clearing marks, and evicts the first entry that has none. It goes on
//! from there the next time, and starts again with the oldest when it runs out.

use super::slots::{Queues, Slots};
use super::{Facts, Id, Kind, Policy};

pub(super) const KIND: Kind = Kind {
    name: "sieve",
    about: "evicts the next entry, from old to new, that has had no hit since the last round",
    build: |_| Box::<Sieve>::default(),
};

#[derive(Default)]
struct Sieve {
    queue: Queues<1>,
    visited: Slots<bool>,
    hand: Option<Id>,
}

impl Policy for Sieve {
    fn insert(&mut self, id: Id, facts: &Facts) {
        self.queue.push(0, id);
        self.visited[id] = facts.hits > 0;
    }

    fn touch(&mut self, id: Id, _: &Facts) {
        self.visited[id] = true;
    }

    fn remove(&mut self, id: Id, _: &Facts) {
        if self.hand == Some(id) {
            self.hand = self.queue.newer(id);
        }
        self.queue.unlink(0, id);
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        loop {
            let id = self.hand.or(self.queue.oldest(0))?;
            self.hand = self.queue.newer(id);
            if !std::mem::take(&mut self.visited[id]) {
                return Some(id);
            }
        }
    }

    fn adoption_order(&self, facts: &Facts) -> u64 {
        facts.stored_at
    }
}
