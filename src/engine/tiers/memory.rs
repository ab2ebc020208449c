//! The memory tier: bodies and blocks in the cache, and all else in a table beside it.
//!
//! A key, which is a URL, has at most one object here. Redirects, 404s, what `stat` learned and the heads of large
//! files have no body, so they stay out of the policy's way.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use url::Url;

use super::keys;
use super::not_cached::{NotCachedLog, NotCachedReason};
use crate::cache::Cache;
use crate::engine::object::{
    BLOCK, Buffer, Charge, Content, Evict, Gauge, MAX_WHOLE, Need, Object, Ranged, Share, Usage,
    full_size,
};
use crate::http::freshness::Freshness;
use crate::policy::{self, Label, Link, ServerId, Tuning};

/// What an object takes besides its URL, headers and body, with its place in a table and a policy.
const OBJECT_OVERHEAD: usize = 800;
const BUFFER_OVERHEAD: usize = 300;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Whole(Arc<Url>),
    Block { version: u64, index: u64 },
}

enum Value {
    Whole { object: Arc<Object>, _overhead: Charge },
    Block(CachedBlock),
}

/// A block in the cache. While it exists, its file's `BlockMap` lists it.
struct CachedBlock {
    owner: Arc<Ranged>,
    buffer: Arc<Buffer>,
    index: u64,
}

impl Drop for CachedBlock {
    fn drop(&mut self) {
        self.owner.blocks.cached.lock().remove(&self.index);
    }
}

impl Value {
    fn url(&self) -> &Arc<Url> {
        match self {
            Self::Whole { object, .. } => &object.url,
            Self::Block(block) => &block.owner.object.url,
        }
    }

    fn whole(&self) -> Option<&Arc<Object>> {
        if let Self::Whole { object, .. } = self { Some(object) } else { None }
    }

    fn count_eviction(&self, evictions: &mut u64, not_cached: &mut NotCachedLog) {
        *evictions += 1;
        not_cached.note(self.url(), NotCachedReason::Evicted);
    }
}

pub(crate) struct EntryRow {
    pub url: Arc<Url>,
    /// Where in its object a block starts.
    pub offset: Option<u64>,
    pub size: u64,
    pub hits: u64,
    pub freshness: Freshness,
    /// Whether a network client may be given it.
    pub is_shareable: bool,
}

pub struct Store {
    /// The policy that the user set. Under `auto`, the cache runs another.
    policy: &'static policy::Kind,
    cache: Cache<Key, Value>,
    heads: Cache<Arc<Url>, Arc<Object>>,
    /// Bodies on their way in, so that later readers share them even if the cache has no room.
    arriving: HashMap<Arc<Url>, (u64, Weak<Object>)>,
    /// Of the whole objects in `cache`.
    overheads: Arc<Gauge>,
    /// How much less than its share the cache may take, for the rest of the process.
    shortfall: u64,
    evictions: u64,
    pub not_cached: NotCachedLog,
    changes: u64,
}

impl Store {
    pub fn new(capacity: u64, policy: &'static policy::Kind, tuning: Tuning) -> Self {
        Self {
            policy,
            cache: Cache::with_policy(capacity, policy, tuning),
            heads: Cache::lru(Share::TABLE.with_spare(capacity, 0)),
            overheads: Arc::default(),
            arriving: HashMap::new(),
            evictions: 0,
            not_cached: NotCachedLog::default(),
            changes: 0,
            shortfall: 0,
        }
    }

    /// The policy does not hear of this.
    pub fn get(&mut self, url: &Arc<Url>) -> Option<Arc<Object>> {
        if let Some(Value::Whole { object, .. }) = self.cache.peek(&Key::Whole(Arc::clone(url))) {
            return Some(Arc::clone(object));
        }
        self.heads.get(url).cloned().or_else(|| self.arriving.get(url)?.1.upgrade())
    }

    pub fn touch(&mut self, object: &Object) {
        self.cache.get(&Key::Whole(Arc::clone(&object.key)));
    }

    /// Makes `object` the one for its key. One that may not be stored still displaces the old one.
    ///
    /// A small body takes its place in the cache before it has arrived, so that the policy sees
    /// requests in the order they were made. A large one may be abandoned, so it waits for `complete`.
    pub(super) fn put(&mut self, object: &Arc<Object>) {
        let url = &object.key;
        self.changes += 1;
        if !object.freshness.storable {
            self.not_cached.note(&object.url, NotCachedReason::of(&object.head));
            return self.remove(url);
        }
        // The whole has taken its place already, or it has been abandoned.
        if object.growing().is_some_and(|growing| growing.buffer.has_ended()) {
            return;
        }
        // A refresh keeps the entry's standing with the policy, and a large file its blocks.
        if let Some(Value::Whole { object: old, .. }) =
            self.cache.peek(&Key::Whole(Arc::clone(url)))
            && old.version == object.version
        {
            if !object.is_growing() {
                *old = Arc::clone(object);
            }
            return;
        }
        if !(object.is_ranged() && self.holds_head(url, object.version)) {
            self.remove(url);
        }
        // What `stat` learns does not explain where the body went.
        if object.has_content(Need::Bytes) {
            self.not_cached.forget(&object.url);
        }
        let is_incomplete = object.is_incomplete();
        if is_incomplete {
            self.arriving.insert(Arc::clone(url), (object.version, Arc::downgrade(object)));
        }
        match &object.content {
            Content::Whole(_) if !is_incomplete || object.size <= MAX_WHOLE => {
                self.insert_whole(Arc::clone(object))
            }
            Content::Whole(_) | Content::Growing(_) => {}
            Content::None | Content::Ranged(_) => {
                let evicted = |_, head: Arc<Object>| remove_blocks(&mut self.cache, &head);
                self.heads.insert_evicting(
                    url.clone(),
                    object.clone(),
                    overhead_of(object),
                    evicted,
                );
            }
        }
    }

    /// A body has arrived in full.
    pub(super) fn complete(&mut self, url: &Arc<Url>, version: u64) {
        self.changes += 1;
        if self.is_arriving(url, version)
            && let Some(object) = self.arriving.remove(url).and_then(|(_, object)| object.upgrade())
            && object.size > MAX_WHOLE
        {
            self.insert_whole(object);
        }
    }

    /// Removes a version that failed to arrive, or that the origin has replaced.
    pub fn discard(&mut self, url: &Arc<Url>, version: u64) {
        let arriving = self.arriving.get(url).map(|arriving| arriving.0);
        if arriving.or_else(|| Some(self.get(url)?.version)) == Some(version) {
            self.not_cached.note(url, NotCachedReason::Unfinished);
            self.remove(url);
        }
    }

    pub fn block(&mut self, version: u64, index: u64) -> Option<Arc<Buffer>> {
        match self.cache.peek(&Key::Block { version, index })? {
            Value::Block(block) => Some(Arc::clone(&block.buffer)),
            Value::Whole { .. } => None,
        }
    }

    pub fn touch_block(&mut self, version: u64, index: u64) {
        self.cache.get(&Key::Block { version, index });
    }

    /// Its file's head must be here.
    pub(super) fn put_block(&mut self, owner: &Arc<Ranged>, index: u64, buffer: &Arc<Buffer>) {
        let key = Key::Block { version: owner.object.version, index };
        if self.cache.peek(&key).is_none() {
            owner.blocks.cached.lock().insert(index);
            let block = CachedBlock { owner: Arc::clone(owner), buffer: Arc::clone(buffer), index };
            let size = owner.blocks.length_of(index);
            self.insert(owner.label_of(index), key, Value::Block(block), size);
        }
    }

    /// Forgets each redirect of the chain that starts at `url`, and returns the chain's end.
    pub fn forget_redirects(&mut self, url: &Arc<Url>) -> Arc<Url> {
        let mut url = Arc::clone(url);
        loop {
            let mut next = None;
            for key in keys::all(&url) {
                if let Some(target) = self.get(&key).and_then(|it| it.head.location(&url)) {
                    self.remove(&key);
                    next.get_or_insert(target);
                }
            }
            let Some(next) = next else { return url };
            url = Arc::new(next);
        }
    }

    fn is_arriving(&self, key: &Arc<Url>, version: u64) -> bool {
        self.arriving.get(key).is_some_and(|arriving| arriving.0 == version)
    }

    /// Forgets redirects, errors and what `stat` learned.
    pub fn forget_bodiless(&mut self) {
        self.heads.retain(|_, head| head.is_ranged());
    }

    pub fn purge(&mut self, matches: &dyn Fn(&Url) -> bool) {
        let wholes = self.cache.iter().filter_map(|(_, value, _)| value.whole());
        let heads = self.heads.iter().map(|(_, head, _)| head);
        let named = heads.chain(wholes.filter(|object| object.head.is_redirect()));
        for object in named.filter(|it| matches(&it.url)).cloned().collect::<Vec<Arc<Object>>>() {
            if object.head.is_redirect() {
                let target = self.forget_redirects(&object.url);
                keys::all(&target).for_each(|key| self.remove(&key));
            }
            self.remove(&object.key);
            self.not_cached.note(&object.url, NotCachedReason::Purged);
        }
        self.arriving.retain(|url, _| !matches(url));
        self.cache.retain(|_, value| {
            let purged = Some(value.url()).filter(|url| matches(url));
            purged.inspect(|url| self.not_cached.note(url, NotCachedReason::Purged)).is_none()
        });
    }

    /// `choice` is what `auto` follows.
    pub fn set_policy(&mut self, kind: &'static policy::Kind, choice: &'static policy::Kind) {
        if !kind.stores() {
            for (_, value, _) in self.cache.iter() {
                self.not_cached.note(value.url(), NotCachedReason::PolicyStoresNothing);
            }
        }
        self.policy = kind;
        self.cache.switch_to(if kind.is_auto() { choice } else { kind });
    }

    pub fn follow(&mut self, choice: &'static policy::Kind) {
        self.set_policy(self.policy, choice);
    }

    pub fn set_capacity(&mut self, capacity: u64) {
        self.shortfall = 0;
        let evicted = |_, it: Value| it.count_eviction(&mut self.evictions, &mut self.not_cached);
        self.cache.set_capacity(capacity, evicted);
        self.keep_within_shares();
    }

    pub fn set_link(&mut self, server: ServerId, link: Option<Link>) {
        self.cache.set_link(server, link);
    }

    pub fn reset_evictions(&mut self) {
        self.evictions = 0;
    }

    /// It differs whenever `objects` or their blocks might. Whatever only takes away shows in the counts.
    pub fn changes(&self) -> u64 {
        crate::digest::digest((self.changes, self.cache.len(), self.heads.len()))
    }

    /// Without those that are still arriving.
    pub fn objects(&self) -> Vec<Arc<Object>> {
        let wholes = self.cache.iter().filter_map(|(_, value, _)| value.whole());
        let wholes = wholes.filter(|object| !self.is_arriving(&object.key, object.version));
        wholes.chain(self.heads.iter().map(|(_, head, _)| head)).cloned().collect()
    }

    pub fn rows(&mut self) -> Vec<EntryRow> {
        let rows = self.cache.iter().filter_map(|(_, value, facts)| {
            let (offset, object): (_, &Arc<Object>) = match value {
                Value::Whole { object, .. } => (None, object),
                Value::Block(it) => {
                    (Some(it.index * BLOCK), self.heads.peek(&it.owner.object.key)?)
                }
            };
            let (freshness, is_shareable) = (object.freshness, object.is_shareable());
            let (url, size, hits) = (Arc::clone(&object.url), facts.size, facts.hits);
            Some(EntryRow { url, offset, size, hits, freshness, is_shareable })
        });
        rows.collect()
    }

    pub fn holds_head(&mut self, url: &Arc<Url>, version: u64) -> bool {
        self.heads.get(url).is_some_and(|head| head.version == version)
    }

    fn insert_whole(&mut self, object: Arc<Object>) {
        let (key, size) = (Key::Whole(Arc::clone(&object.key)), object.size);
        let _overhead = self.overheads.charge(overhead_of(&object) + BUFFER_OVERHEAD as u64);
        self.insert(object.label, key, Value::Whole { object, _overhead }, size);
    }

    fn insert(&mut self, label: Label, key: Key, value: Value, size: u64) {
        self.changes += 1;
        let url = Arc::clone(value.url());
        let evicted = |_, it: Value| it.count_eviction(&mut self.evictions, &mut self.not_cached);
        if !self.cache.insert_labelled(label, key, value, size, evicted) {
            let why = match self.cache.capacity() {
                _ if !self.policy.stores() => NotCachedReason::PolicyStoresNothing,
                capacity if size > capacity => NotCachedReason::TooLarge { capacity },
                _ => NotCachedReason::Outranked,
            };
            self.not_cached.note(&url, why);
        }
        self.keep_within_shares();
    }

    /// A great many small objects would otherwise take more beside the capacity than in it.
    fn keep_within_shares(&mut self) {
        let limit = full_size(self.cache.capacity()) - self.shortfall;
        while self.usage().size() > limit && self.evict_one() {}
        let room = Share::TABLE.beside(&self.usage());
        self.heads.set_capacity(room, |_, head| remove_blocks(&mut self.cache, &head));
    }

    /// Evicts one entry though it is not full, as when readers hold much outside it. Returns whether there was one.
    pub fn evict_one(&mut self) -> bool {
        let victim = self.cache.evict_one();
        victim.map(|it| it.count_eviction(&mut self.evictions, &mut self.not_cached)).is_some()
    }

    pub fn remove(&mut self, url: &Arc<Url>) {
        self.cache.remove(&Key::Whole(Arc::clone(url)));
        self.arriving.remove(url);
        if let Some(head) = self.heads.remove(url) {
            remove_blocks(&mut self.cache, &head);
        }
    }
}

impl Evict for Store {
    fn usage(&self) -> Usage {
        Usage {
            policy: self.policy.name,
            capacity: self.cache.capacity(),
            used_bytes: self.cache.used_bytes(),
            bookkeeping: self.overheads.used(),
            shortfall: self.shortfall,
            entries: self.cache.len() as u64,
            max_entries: self.cache.max_entries() as u64,
            evictions: self.evictions,
        }
    }

    fn set_shortfall(&mut self, shortfall: u64) {
        self.shortfall = shortfall;
        self.keep_within_shares();
        if shortfall > 0 {
            self.cache.shrink_if_sparse();
        }
    }
}

fn overhead_of(object: &Object) -> u64 {
    let head = object.head.headers.size() + object.head.login.jar.size();
    (OBJECT_OVERHEAD + object.url.as_str().len() + head) as u64
}

fn remove_blocks(cache: &mut Cache<Key, Value>, head: &Object) {
    for index in head.ranged().into_iter().flat_map(|file| file.blocks.cached()) {
        cache.remove(&Key::Block { version: head.version, index });
    }
}
