//! Entries in order of a number, for the policies that evict the lowest.

use std::collections::BTreeMap;

use super::Id;
use super::slots::Slots;

/// The value's bits, arranged to sort as it does, and then what breaks ties.
type Rank = (u64, u64);

#[derive(Default)]
pub(crate) struct Ranking {
    order: BTreeMap<Rank, Id>,
    places: Slots<(f64, u64)>,
}

fn rank((value, tie): (f64, u64)) -> Rank {
    let bits = value.to_bits();
    (if value.is_sign_negative() { !bits } else { bits | 1 << 63 }, tie)
}

impl Ranking {
    /// Of equal values the lower `tie` goes first. No two entries have the same one.
    pub fn insert(&mut self, id: Id, value: f64, tie: u64) {
        self.places[id] = (value, tie);
        self.order.insert(rank((value, tie)), id);
    }

    pub fn remove(&mut self, id: Id) {
        self.order.remove(&rank(self.places[id]));
    }

    pub fn lowest(&self) -> Option<Id> {
        self.order.values().next().copied()
    }

    pub fn value(&self, id: Id) -> f64 {
        self.places[id].0
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }
}
