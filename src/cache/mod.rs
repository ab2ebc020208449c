//! A map with a byte budget, whose eviction policy can be switched while it is full.

#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use slab::Slab;

use crate::policy::{self, Facts, Id, Kind, Label, Link, Policy, ServerId, Tuning, UnknownPolicy};

/// Tables for up to this many entries are left as they are.
const WORTH_SHRINKING: usize = 1 << 14;

/// In this order, what a hit reads and writes mostly lies in one line of the CPU's cache.
#[repr(C)]
struct Entry<K, V> {
    key: K,
    value: V,
    facts: Facts,
}

/// A map that keeps the sum of its entries' sizes within a capacity, by evicting.
///
/// Every operation but [`set_policy`](Self::set_policy) takes O(1) or O(log n) time for each entry
/// that it touches or evicts.
///
/// ```
/// use webcachefs::Cache;
///
/// let mut cache = Cache::new(10_000, 1024, None);
/// cache.set_policy("lru-min")?;
/// cache.insert("small", vec![0u8; 1000], 1000);
/// cache.insert("large", vec![0u8; 9000], 9000);
/// cache.insert("new", vec![0u8; 2000], 2000);
///
/// assert!(cache.get("large").is_none(), "one large entry made room");
/// assert_eq!(cache.used_bytes(), 3000);
/// assert_eq!(cache.remove("small").map(|body| body.len()), Some(1000));
/// # Ok::<(), webcachefs::UnknownPolicy>(())
/// ```
pub struct Cache<K, V> {
    entries: Slab<Entry<K, V>>,
    index: HashTable<Id>,
    hasher: DefaultHashBuilder,
    kind: &'static Kind,
    policy: Box<dyn Policy>,
    tuning: Tuning,
    /// Kept here so that a policy which is switched on starts with them.
    links: HashMap<ServerId, Link>,
    capacity: u64,
    max_entries: usize,
    used_bytes: u64,
    ticks: u64,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    /// Makes an empty cache under the policy `lru`.
    ///
    /// `capacity` bounds the sum of the sizes. `min_entry_size` bounds the number of entries at
    /// `capacity / min_entry_size`; smaller entries are still stored, and count at their true
    /// size. `levels` is the number of size levels of `lru-min`; `None` is enough for any size.
    pub fn new(capacity: u64, min_entry_size: u64, levels: Option<u32>) -> Self {
        let tuning = Tuning {
            min_entry_size: min_entry_size.max(1),
            levels,
            seed: fastrand::u64(..),
            ..Tuning::default()
        };
        Self::with_policy(capacity, policy::LRU, tuning)
    }

    /// Returns the value of `key`, and counts that as a use of it.
    pub fn get<Q>(&mut self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let id = self.find(self.hasher.hash_one(key), key)?;
        self.ticks += 1;
        let entry = &mut self.entries[id as usize];
        entry.facts.used_at = self.ticks;
        entry.facts.hits += 1;
        self.policy.touch(id, &entry.facts);
        Some(&entry.value)
    }

    /// Stores `value` as `size` bytes, in place of any older value of `key`, and evicts what it
    /// must. Returns whether it was stored. One larger than the capacity is not, and evicts
    /// nothing; the older value is removed all the same. Under `gdsf` and `decay`, a newcomer that is
    /// worth less than what it would evict is not stored either.
    pub fn insert(&mut self, key: K, value: V, size: u64) -> bool {
        self.insert_evicting(key, value, size, |_, _| ())
    }

    /// Removes `key`, and returns its value.
    pub fn remove<Q>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let id = self.find(self.hasher.hash_one(key), key)?;
        Some(self.take(id).value)
    }

    /// The sum of the entries' sizes.
    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    /// Switches to the policy of that name, as listed in `docs/policies.md`. The new policy starts
    /// from each entry's real age, last use and count. Only `"none"` empties the cache.
    /// `"auto"` is refused: it needs the shadows that the mount runs.
    pub fn set_policy(&mut self, name: &str) -> Result<(), UnknownPolicy> {
        let kind = Kind::named(name)?;
        if kind.is_auto() {
            return Err(UnknownPolicy("auto needs a mount; its first choice is decay".to_owned()));
        }
        self.switch_to(kind);
        Ok(())
    }

    /// A plain table with a bound, for whatever else we remember.
    pub(crate) fn lru(capacity: u64) -> Self {
        Self::new(capacity, 1, None)
    }

    pub(crate) fn with_policy(capacity: u64, kind: &'static Kind, tuning: Tuning) -> Self {
        let mut cache = Self {
            entries: Slab::new(),
            index: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            kind: if kind.is_auto() { policy::FIRST_CHOICE } else { kind },
            policy: (kind.build)(&tuning),
            tuning,
            links: HashMap::new(),
            capacity: 0,
            max_entries: 0,
            used_bytes: 0,
            ticks: 0,
        };
        cache.set_capacity(capacity, |_, _| ());
        cache
    }

    /// A cache with these entries and no bound yet. Of their ticks, only the order counts.
    pub(crate) fn restored(
        kind: &'static Kind,
        tuning: Tuning,
        mut entries: Vec<(K, V, Facts)>,
    ) -> Self {
        let mut cache = Self::with_policy(u64::MAX, kind, tuning);
        entries.sort_by_key(|(.., facts)| facts.stored_at);
        (1..).zip(&mut entries).for_each(|(tick, (.., facts))| facts.stored_at = tick);
        cache.ticks = entries.len() as u64;
        entries.sort_by_key(|(.., facts)| facts.used_at);
        for (key, value, mut facts) in entries {
            cache.ticks += 1;
            facts.used_at = cache.ticks;
            cache.place(cache.hasher.hash_one(&key), key, value, facts);
        }
        cache.start_policy();
        cache
    }

    pub(crate) fn facts(&self, key: &K) -> Option<Facts> {
        self.find(self.hasher.hash_one(key), key).map(|id| self.entries[id as usize].facts)
    }

    /// Puts an empty cache under a policy that is not in the table.
    pub(crate) fn run_by(self, policy: Box<dyn Policy>) -> Self {
        Self { policy, ..self }
    }

    pub(crate) fn link(&self, server: ServerId) -> Link {
        self.links.get(&server).copied().unwrap_or_default()
    }

    pub(crate) fn policy(&self) -> &'static Kind {
        self.kind
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(crate) fn max_entries(&self) -> usize {
        self.max_entries
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&K, &V, &Facts)> {
        self.entries.iter().map(|(_, entry)| (&entry.key, &entry.value, &entry.facts))
    }

    /// The value of `key`, without counting a use.
    pub(crate) fn peek<Q>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let id = self.find(self.hasher.hash_one(key), key)?;
        Some(&mut self.entries[id as usize].value)
    }

    /// `insert`, handing each victim to `evicted`.
    pub(crate) fn insert_evicting(
        &mut self,
        key: K,
        value: V,
        size: u64,
        evicted: impl FnMut(K, V),
    ) -> bool {
        self.insert_labelled(None, key, value, size, evicted)
    }

    /// `insert_evicting`, saying what the entry is and where it comes from, if that is known.
    pub(crate) fn insert_labelled(
        &mut self,
        label: impl Into<Option<Label>>,
        key: K,
        value: V,
        size: u64,
        mut evicted: impl FnMut(K, V),
    ) -> bool {
        let hash = self.hasher.hash_one(&key);
        let label = label.into().unwrap_or(Label { server: 0, key: hash });
        if let Some(older) = self.find(hash, &key) {
            self.take(older);
        }
        self.ticks += 1;
        if size > self.capacity || !self.kind.stores() {
            return false;
        }
        if !self.policy.judges_newcomers() || self.used_bytes.checked_add(size).is_none() {
            self.evict_down_to(self.capacity - size, self.max_entries - 1, &mut evicted);
        }
        let facts = Facts { size, label, stored_at: self.ticks, used_at: self.ticks, hits: 0 };
        let id = self.place(hash, key, value, facts);
        self.policy.insert(id, &facts);
        self.evict_down_to(self.capacity, self.max_entries, evicted);
        self.entries.contains(id as usize)
    }

    /// Shrinking evicts at once.
    pub(crate) fn set_capacity(&mut self, capacity: u64, evicted: impl FnMut(K, V)) {
        self.capacity = capacity;
        // At least one, because an entry as large as the capacity always fits.
        let max_entries = (capacity / self.tuning.min_entry_size).clamp(1, Id::MAX.into());
        self.max_entries = max_entries as usize;
        self.evict_down_to(capacity, self.max_entries, evicted);
        self.shrink_if_sparse();
    }

    pub(crate) fn evict_one(&mut self) -> Option<V> {
        self.policy.victim(0).map(|id| self.take(id).value)
    }

    pub(crate) fn switch_to(&mut self, kind: &'static Kind) {
        if kind.name == self.kind.name {
            return;
        }
        if !kind.stores() {
            self.retain(|_, _| false);
        }
        self.kind = kind;
        self.start_policy();
    }

    /// Gives the entries to a new instance of the policy.
    fn start_policy(&mut self) {
        self.policy = (self.kind.build)(&self.tuning);
        for (&server, &link) in &self.links {
            self.policy.set_link(server, Some(link));
        }
        let entries = self.entries.iter();
        let mut entries: Vec<_> = entries.map(|(id, entry)| (id as Id, entry.facts)).collect();
        entries.sort_unstable_by_key(|(_, facts)| self.policy.adoption_order(facts));
        entries.iter().for_each(|(id, facts)| self.policy.insert(*id, facts));
    }

    pub(crate) fn set_link(&mut self, server: ServerId, link: Option<Link>) {
        match link {
            Some(link) => self.links.insert(server, link),
            None => self.links.remove(&server),
        };
        self.policy.set_link(server, link);
    }

    /// Removes the entries that `keep` turns down. This walks them all.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&K, &V) -> bool) {
        let unwanted = self.entries.iter().filter(|(_, entry)| !keep(&entry.key, &entry.value));
        for id in unwanted.map(|(id, _)| id as Id).collect::<Vec<Id>>() {
            self.take(id);
        }
        self.shrink_if_sparse();
    }

    /// The tables of the cache and its policy are as long as the most entries that it has had. Shorter
    /// ones need new ids, so the policy starts anew, as after a switch.
    pub(crate) fn shrink_if_sparse(&mut self) {
        if self.entries.capacity() > (8 * self.entries.len()).max(WORTH_SHRINKING) {
            let entries = std::mem::take(&mut self.entries);
            (self.index, self.used_bytes) = (HashTable::new(), 0);
            for (_, Entry { key, value, facts }) in entries {
                self.place(self.hasher.hash_one(&key), key, value, facts);
            }
            self.start_policy();
        }
    }

    fn place(&mut self, hash: u64, key: K, value: V, facts: Facts) -> Id {
        let id = self.entries.insert(Entry { key, value, facts }) as Id;
        let (entries, hasher) = (&self.entries, &self.hasher);
        self.index.insert_unique(hash, id, |&id| hasher.hash_one(&entries[id as usize].key));
        self.used_bytes += facts.size;
        id
    }

    fn find<Q>(&self, hash: u64, key: &Q) -> Option<Id>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let is_key = |&id: &Id| self.entries[id as usize].key.borrow() == key;
        self.index.find(hash, is_key).copied()
    }

    #[inline(always)]
    fn take(&mut self, id: Id) -> Entry<K, V> {
        let entry = self.entries.remove(id as usize);
        let hash = self.hasher.hash_one(&entry.key);
        if let Ok(slot) = self.index.find_entry(hash, |&other| other == id) {
            slot.remove();
        }
        self.used_bytes -= entry.facts.size;
        self.policy.remove(id, &entry.facts);
        entry
    }

    #[inline(always)]
    fn evict_down_to(&mut self, bytes: u64, entries: usize, mut evicted: impl FnMut(K, V)) {
        while (self.used_bytes > bytes || self.entries.len() > entries)
            && let Some(id) = self.policy.victim(self.used_bytes.saturating_sub(bytes))
        {
            let entry = self.take(id);
            evicted(entry.key, entry.value);
        }
    }
}

impl<K, V> fmt::Debug for Cache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("policy", &self.kind.name)
            .field("capacity", &self.capacity)
            .field("used_bytes", &self.used_bytes)
            .finish_non_exhaustive()
    }
}
