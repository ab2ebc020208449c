//! What is on disk, under the same policy code as memory.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::index::{OVERHEAD, Row, Summary};
use super::{Id, Key, Mark};
use crate::cache::Cache;
use crate::policy::{self, Link, ServerId, Tuning};

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub capacity: u64,
    pub used_bytes: u64,
    pub entries: u64,
    pub failed_writes: u64,
    /// Entries that were stored or used in this run, and that did not fit or have been evicted since.
    pub lost_new_entries: u64,
}

pub(super) struct Catalogue {
    cache: Cache<Key, Summary>,
    /// The keys of blocks, so that those of one URL are one range.
    blocks: BTreeSet<Key>,
    /// The entries that have not been used since the start.
    untouched: HashSet<Key>,
    lost_new_entries: u64,
    pub failed_writes: u64,
    /// What all this takes. It can be read without the lock.
    pub memory: Arc<AtomicU64>,
}

impl Catalogue {
    /// Also returns the entries that do not fit.
    pub fn new(
        capacity: u64,
        policy: &'static policy::Kind,
        tuning: Tuning,
        rows: Vec<Row>,
    ) -> (Self, Vec<Key>) {
        let untouched = rows.iter().map(|row| row.key).collect();
        let entries = rows.into_iter().map(|row| (row.key, row.summary, row.facts));
        // Every entry takes a block, which bounds their number without a minimum size.
        let tuning = Tuning { min_entry_size: tuning.min_entry_size.min(OVERHEAD), ..tuning };
        let mut cache = Cache::restored(policy, tuning, entries.collect());
        let mut surplus = Vec::new();
        cache.set_capacity(capacity, |key, _| surplus.push(key));
        let blocks = cache.iter().map(|it| *it.0).filter(|key| key.version().is_some()).collect();
        let memory = Arc::new(AtomicU64::new(cache.iter().map(|it| it.1.memory()).sum()));
        (Self { cache, blocks, untouched, lost_new_entries: 0, failed_writes: 0, memory }, surplus)
    }

    pub fn usage(&self) -> Usage {
        let Self { ref cache, failed_writes, lost_new_entries, .. } = *self;
        let (capacity, used_bytes) = (cache.capacity(), cache.used_bytes());
        Usage { capacity, used_bytes, entries: cache.len() as u64, failed_writes, lost_new_entries }
    }

    pub fn get(&mut self, key: &Key) -> Option<&Summary> {
        self.cache.peek(key).map(|summary| &*summary)
    }

    pub fn touch(&mut self, key: &Key) {
        self.cache.get(key);
        self.untouched.remove(key);
    }

    pub fn set_link(&mut self, server: ServerId, link: Option<Link>) {
        self.cache.set_link(server, link);
    }

    pub fn blocks_of(&self, id: Id) -> impl Iterator<Item = Key> {
        self.blocks.range(Key::head(id)..).copied().take_while(move |key| key.id == id)
    }

    fn heads(&self) -> impl Iterator<Item = (&Key, &Summary)> {
        self.cache.iter().filter(|it| it.0.version().is_none()).map(|it| (it.0, it.1))
    }

    /// The numbers of one version's blocks.
    pub fn block_numbers(&self, id: Id, version: u64) -> impl Iterator<Item = u64> {
        self.blocks_of(id).filter(move |it| it.version() == Some(version)).flat_map(|it| it.index())
    }

    pub fn urls(&self) -> Vec<(Key, Arc<str>)> {
        let found = self.heads().filter(|(_, summary)| summary.status < 400);
        found.map(|(&key, summary)| (key, Arc::clone(&summary.url))).collect()
    }

    pub fn marks(&self) -> Vec<Mark> {
        let mut marks = Vec::with_capacity(self.cache.len());
        for (key, summary) in self.heads() {
            let Some(mark) = summary.mark else { continue };
            marks.push(mark);
            if summary.has_content && !self.blocks.is_empty() {
                let blocks = self.block_numbers(key.id, summary.version);
                marks.extend(blocks.map(|index| mark.of_block(index)));
            }
        }
        marks
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        let entries = self.cache.iter();
        entries.map(|(&key, summary, &facts)| Row { key, summary: summary.clone(), facts })
    }

    /// Returns its row if the policy takes it, and the entries that must go for it.
    pub fn insert(&mut self, key: Key, summary: Summary, charge: u64) -> (Option<Row>, Vec<Key>) {
        let mut victims = Vec::new();
        self.untouched.remove(&key);
        let label = summary.label(&key);
        let mut freed = self.get(&key).map_or(0, Summary::memory);
        self.cache.insert_labelled(label, key, summary.clone(), charge, |victim, gone| {
            freed += if victim == key { 0 } else { gone.memory() };
            victims.push(victim);
        });
        let row = self.cache.facts(&key).map(|facts| Row { key, summary, facts });
        let taken = row.as_ref().map_or(0, |row| row.summary.memory());
        self.memory.fetch_add(taken.wrapping_sub(freed), Relaxed);
        match row {
            Some(_) => self.blocks.extend(key.version().map(|_| key)),
            // An older file of that name is not in the cache any more.
            None => victims.push(key),
        }
        for victim in &victims {
            self.blocks.remove(victim);
            self.lost_new_entries += u64::from(!self.untouched.remove(victim));
        }
        (row, victims)
    }

    pub fn remove(&mut self, key: &Key) -> Option<Summary> {
        self.blocks.remove(key);
        self.cache.remove(key).inspect(|gone| _ = self.memory.fetch_sub(gone.memory(), Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn its_memory_is_that_of_its_entries_whatever_comes_and_goes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for policy in policy::ALL.iter().filter(|kind| !kind.is_auto()) {
            let mut catalogue = Catalogue::new(20_000, policy, Tuning::default(), vec![]).0;
            for step in 0..2000 {
                let url = format!("http://a/{}", "x".repeat(rng.usize(..30) * 50));
                let key = Key::head(Id::of(&url.parse().unwrap()));
                let summary = Summary {
                    url: url.into(),
                    version: 1,
                    status: 200,
                    has_content: true,
                    redirects_to: None,
                    file_length: 0,
                    mark: None,
                };
                match rng.u8(..20) {
                    0 => {
                        let rows = catalogue.rows().collect();
                        let capacity = rng.u64(10_000..20_000);
                        catalogue = Catalogue::new(capacity, policy, Tuning::default(), rows).0;
                    }
                    1..4 => _ = catalogue.remove(&key),
                    4 => _ = catalogue.insert(key, summary, 30_000),
                    _ => _ = catalogue.insert(key, summary, rng.u64(512..4000)),
                }
                let sum: u64 = catalogue.cache.iter().map(|(_, it, _)| it.memory()).sum();
                assert_eq!(catalogue.memory.load(Relaxed), sum, "{} at {step}", policy.name);
            }
        }
    }
}
