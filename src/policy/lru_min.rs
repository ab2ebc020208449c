//! LRU-MIN: evict an old entry that is large enough, so that one big newcomer does not push out
//! many small ones.
//!
//! Entries sit in levels by size, each level in order of use. The victim is the least recently
//! used entry of the levels above the one that the lacking bytes fall in. If those are empty, it
//! is the least recently used entry of the highest level that is not.

use super::slots::{Queues, Slots};
use super::{Facts, Id, Kind, Policy};

pub(super) const KIND: Kind = Kind {
    name: "lru-min",
    about: "evicts an old entry that is large enough to make room by itself",
    build: |tuning| {
        let levels = tuning.levels.map_or(MAX_LEVELS, |it| (it as usize).clamp(1, MAX_LEVELS));
        Box::new(LruMin { min_entry_size: tuning.min_entry_size, levels, ..LruMin::default() })
    },
};

/// Each level doubles the size, so this many tell all sizes apart.
const MAX_LEVELS: usize = 64;

#[derive(Default)]
struct LruMin {
    min_entry_size: u64,
    levels: usize,
    /// No entry has been in this level or above, so searches stop here.
    levels_used: usize,
    queues: Queues<MAX_LEVELS>,
    used_at: Slots<u64>,
}

impl LruMin {
    /// Level i holds 2^i·m < size ≤ 2^(i+1)·m. The bottom and top levels are open-ended.
    fn level(&self, size: u64) -> usize {
        let multiples = size.saturating_sub(1) / self.min_entry_size;
        (multiples.max(1).ilog2() as usize).min(self.levels - 1)
    }

    /// The oldest entry of each level from `level` upwards.
    fn oldest_from(&self, level: usize) -> impl DoubleEndedIterator<Item = Id> {
        (level..self.levels_used).filter_map(|level| self.queues.oldest(level))
    }
}

impl Policy for LruMin {
    fn insert(&mut self, id: Id, facts: &Facts) {
        let level = self.level(facts.size);
        self.levels_used = self.levels_used.max(level + 1);
        self.queues.push(level, id);
        self.used_at[id] = facts.used_at;
    }

    fn remove(&mut self, id: Id, facts: &Facts) {
        self.queues.unlink(self.level(facts.size), id);
    }

    fn victim(&mut self, need: u64) -> Option<Id> {
        let lowest = if need == 0 { 0 } else { self.level(need) + 1 };
        let large_enough = self.oldest_from(lowest).min_by_key(|&id| self.used_at[id]);
        large_enough.or_else(|| self.oldest_from(0).next_back())
    }
}
