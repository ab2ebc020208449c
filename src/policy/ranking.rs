//! Entries in order of a number, for the policies that evict the lowest.

use std::collections::BTreeMap;

use super::slots::Slots;
use super::{Facts, Id, Policy};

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

/// The policy that evicts the lowest entry, where `rate` gives an entry's value and its tie from its
/// facts alone.
pub(crate) fn lowest_by(rate: impl Fn(&Facts) -> (f64, u64) + Send + 'static) -> Box<dyn Policy> {
    Box::new(LowestBy { rate, ranking: Ranking::default() })
}

struct LowestBy<F> {
    rate: F,
    ranking: Ranking,
}

impl<F: Fn(&Facts) -> (f64, u64) + Send> Policy for LowestBy<F> {
    fn insert(&mut self, id: Id, facts: &Facts) {
        let (value, tie) = (self.rate)(facts);
        self.ranking.insert(id, value, tie);
    }

    fn remove(&mut self, id: Id, _: &Facts) {
        self.ranking.remove(id);
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.ranking.lowest()
    }
}
