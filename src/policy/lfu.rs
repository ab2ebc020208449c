//! Least frequently used: the fewest hits since it was stored; of equals, the one stored first.

use super::{Kind, lowest_by};

pub(super) const KIND: Kind = Kind {
    name: "lfu",
    about: "evicts the entry with the fewest hits since it was stored",
    build: |_| lowest_by(|facts| (facts.hits as f64, facts.stored_at)),
};
