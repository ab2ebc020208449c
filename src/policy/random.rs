//! Random: every entry is equally likely to go, drawn anew each time.

use fastrand::Rng;

use super::slots::Slots;
use super::{Facts, Id, Kind, Policy};

pub(super) const KIND: Kind = Kind {
    name: "random",
    about: "evicts any entry, with equal probability",
    build: |tuning| Box::new(Random { rng: Rng::with_seed(tuning.seed), ..Random::default() }),
};

#[derive(Default)]
struct Random {
    ids: Vec<Id>,
    /// Where each id stands in `ids`, so that removing one is O(1).
    positions: Slots<usize>,
    rng: Rng,
}

impl Policy for Random {
    fn insert(&mut self, id: Id, _: &Facts) {
        self.positions[id] = self.ids.len();
        self.ids.push(id);
    }

    fn touch(&mut self, _: Id, _: &Facts) {}

    fn remove(&mut self, id: Id, _: &Facts) {
        let position = self.positions[id];
        self.ids.swap_remove(position);
        if let Some(&moved) = self.ids.get(position) {
            self.positions[moved] = position;
        }
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.rng.choice(&self.ids).copied()
    }
}
