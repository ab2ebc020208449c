//! A set whose members are forgotten after a while.

use std::hash::Hash;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

pub(crate) struct ExpiringSet<K> {
    added: Mutex<LruCache<K, Instant>>,
    lifetime: Duration,
}

impl<K: Hash + Eq> ExpiringSet<K> {
    /// When it is full, the member that was used least recently goes.
    pub fn new(capacity: NonZeroUsize, lifetime: Duration) -> Self {
        Self { added: Mutex::new(LruCache::new(capacity)), lifetime }
    }

    pub fn insert(&self, key: K) {
        self.added.lock().put(key, Instant::now());
    }

    pub fn remove(&self, key: &K) {
        self.added.lock().pop(key);
    }

    pub fn contains(&self, key: &K) -> bool {
        self.added.lock().get(key).is_some_and(|added| added.elapsed() < self.lifetime)
    }
}
