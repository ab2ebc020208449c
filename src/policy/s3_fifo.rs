//! S3-FIFO (Yang et al., SOSP 2023), with its queues sized in bytes.
//!
//! Newcomers enter a small queue of a tenth of the bytes. At its end, those with more than one hit
//! move to the main queue, and the others are evicted, leaving their key as a ghost. A newcomer
//! that has a ghost goes straight to the main queue. At the end of that, an entry spends one of its
//! hits (it saves up to three) on another round, or is evicted.

use lru::LruCache;

use super::interface::MAX_GHOSTS;
use super::slots::{Queues, Slots};
use super::{Facts, Id, Kind, Policy};

pub(super) const KIND: Kind = Kind {
    name: "s3-fifo",
    about: "evicts newcomers quickly unless they get hits, and gives the others more rounds",
    build: |_| {
        Box::new(S3Fifo {
            queues: Queues::default(),
            bytes: [0; 2],
            entries: Slots::default(),
            ghosts: LruCache::unbounded(),
            ghost_bytes: 0,
        })
    },
};

const SMALL: usize = 0;
const MAIN: usize = 1;
const MAX_HITS: u64 = 3;

#[derive(Clone, Copy, Default)]
struct Entry {
    queue: usize,
    hits: u64,
    key: u64,
    size: u64,
}

struct S3Fifo {
    queues: Queues<2>,
    bytes: [u64; 2],
    entries: Slots<Entry>,
    /// Each key with its size. Together they stand for as many bytes as the main queue may hold.
    ghosts: LruCache<u64, u64>,
    ghost_bytes: u128,
}

impl S3Fifo {
    fn link(&mut self, id: Id, entry: Entry) {
        self.entries[id] = entry;
        self.queues.push(entry.queue, id);
        self.bytes[entry.queue] += entry.size;
    }

    fn unlink(&mut self, id: Id) {
        let entry = self.entries[id];
        self.queues.unlink(entry.queue, id);
        self.bytes[entry.queue] -= entry.size;
    }

    fn add_ghost(&mut self, entry: Entry, room: u64) {
        self.ghost_bytes += u128::from(entry.size);
        self.ghost_bytes -= u128::from(self.ghosts.put(entry.key, entry.size).unwrap_or(0));
        while (self.ghost_bytes > room.into() || self.ghosts.len() > MAX_GHOSTS)
            && let Some((_, size)) = self.ghosts.pop_lru()
        {
            self.ghost_bytes -= u128::from(size);
        }
    }
}

impl Policy for S3Fifo {
    fn insert(&mut self, id: Id, facts: &Facts) {
        let ghost = self.ghosts.pop(&facts.label.key);
        self.ghost_bytes -= u128::from(ghost.unwrap_or(0));
        let queue = if ghost.is_some() || facts.hits > 1 { MAIN } else { SMALL };
        let hits = facts.hits.min(MAX_HITS);
        self.link(id, Entry { queue, hits, key: facts.label.key, size: facts.size });
    }

    fn touch(&mut self, id: Id, _: &Facts) {
        let hits = &mut self.entries[id].hits;
        *hits = MAX_HITS.min(*hits + 1);
    }

    fn remove(&mut self, id: Id, _: &Facts) {
        self.unlink(id);
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        // Shares of what is held, not of the capacity, so that they also work when the number of
        // entries is the limit.
        let held = self.bytes[SMALL] + self.bytes[MAIN];
        loop {
            let (small, main) = (self.queues.oldest(SMALL), self.queues.oldest(MAIN));
            let id = if self.bytes[SMALL] >= held / 10 { small.or(main) } else { main.or(small) }?;
            let entry = self.entries[id];
            let hits = match (entry.queue, entry.hits) {
                (SMALL, 0 | 1) => {
                    self.add_ghost(entry, held - held / 10);
                    return Some(id);
                }
                (SMALL, _) => 0,
                (_, 0) => return Some(id),
                (_, hits) => hits - 1,
            };
            self.unlink(id);
            self.link(id, Entry { queue: MAIN, hits, ..entry });
        }
    }

    fn adoption_order(&self, facts: &Facts) -> u64 {
        facts.stored_at
    }
}
