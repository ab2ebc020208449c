//! Greedy-Dual-Size-Frequency: evict the lowest L + requests / size; of equals, the least recently
//! used. L is the priority of the last victim at the time of an entry's last use, so entries that
//! are not used fall behind. The newcomer competes too.

use super::{Facts, Id, Kind, Policy, Ranking};

pub(super) const KIND: Kind = Kind {
    name: "gdsf",
    about: "evicts the entry with the fewest requests for its size, allowing for age",
    build: |_| Box::<Gdsf>::default(),
};

#[derive(Default)]
struct Gdsf {
    priorities: Ranking,
    inflation: f64,
}

impl Policy for Gdsf {
    fn insert(&mut self, id: Id, facts: &Facts) {
        let priority = self.inflation + (facts.hits + 1) as f64 / facts.size.max(1) as f64;
        self.priorities.insert(id, priority, facts.used_at);
    }

    fn remove(&mut self, id: Id, _: &Facts) {
        self.priorities.remove(id);
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.priorities.lowest().inspect(|&id| self.inflation = self.priorities.value(id))
    }

    fn judges_newcomers(&self) -> bool {
        true
    }
}
