//! Large objects, which are fetched by range and cached in blocks.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use url::Url;

use super::buffer::Buffer;
use super::download::Download;
use super::feed::Feed;
use super::lending::Sharing;
use super::object::Content;
use super::persistence::OnDisk;
use super::read_ahead::{Budget, ReadAhead};
use super::run::Run;
use super::source::{Requester, Source, Stream};
use super::{Engine, Object};
use crate::digest::digest;
use crate::disk::Body;
use crate::policy::Label;
use crate::units::KIB;

/// The least that a random read fetches.
pub(crate) const BLOCK: u64 = 256 * KIB;

/// How much to keep of the response that told us the size, before hanging up on it.
const OPENING_BLOCKS: u64 = 4;

/// One version of a large object, shared by all its readers.
pub(super) struct Ranged {
    pub url: Arc<Url>,
    pub key: Arc<Url>,
    pub version: u64,
    pub source: Source,
    pub on_disk: Option<OnDisk>,
    pub sharing: Option<Sharing>,
    /// Set when the origin has replaced this version, or has come to forbid storing it.
    pub is_kept_off_disk: AtomicBool,
    /// The object as it was first seen, without content.
    first_seen: Object,
    read_ahead: Mutex<Weak<Mutex<ReadAhead>>>,
    feed: Mutex<Weak<Feed>>,
    cached: Mutex<BTreeSet<u64>>,
    pub arriving: Mutex<HashMap<u64, Weak<Buffer>>>,
    /// Set when the origin turns out to ignore ranges. All reads go there from then on.
    whole: OnceLock<Arc<Object>>,
}

/// A block in the cache. While it exists, its owner knows.
pub(super) struct CachedBlock {
    pub owner: Arc<Ranged>,
    pub buffer: Arc<Buffer>,
    index: u64,
}

impl CachedBlock {
    pub fn new(owner: &Arc<Ranged>, index: u64, buffer: Arc<Buffer>) -> Self {
        owner.cached.lock().insert(index);
        Self { owner: Arc::clone(owner), buffer, index }
    }

    pub fn offset(&self) -> u64 {
        self.index * BLOCK
    }
}

impl Drop for CachedBlock {
    fn drop(&mut self) {
        self.owner.cached.lock().remove(&self.index);
    }
}

/// A block for a reader. One that is still arriving stops doing so when nobody holds it.
#[derive(Clone)]
pub(super) struct Block {
    pub buffer: Arc<Buffer>,
    pub was_cached: bool,
    pub was_on_disk: bool,
}

/// What came with the headers of a large file, kept alive for its first readers.
#[derive(Clone, Default)]
pub(super) struct Opening {
    pub blocks: Vec<Block>,
    pub feed: Option<Arc<Feed>>,
}

impl Ranged {
    pub fn new(object: &Object, on_disk: Option<OnDisk>, sharing: Option<Sharing>) -> Arc<Self> {
        Arc::new(Self {
            url: Arc::clone(&object.url),
            key: Arc::clone(&object.key),
            version: object.version,
            source: Source::of(object),
            on_disk,
            sharing,
            is_kept_off_disk: false.into(),
            first_seen: object.with(object.head.clone(), object.freshness, Content::None),
            read_ahead: Mutex::default(),
            feed: Mutex::default(),
            cached: Mutex::default(),
            arriving: Mutex::default(),
            whole: OnceLock::new(),
        })
    }

    /// The one that all its present readers share.
    pub fn read_ahead(&self, budget: &Budget) -> Arc<Mutex<ReadAhead>> {
        let mut shared = self.read_ahead.lock();
        let read_ahead = shared.upgrade().unwrap_or_else(|| budget.new_user());
        *shared = Arc::downgrade(&read_ahead);
        read_ahead
    }

    /// The download that a client of the proxy has under way.
    pub fn feed(&self) -> Option<Arc<Feed>> {
        self.feed.lock().upgrade()
    }

    pub fn label_of(&self, index: u64) -> Label {
        Label { key: digest((self.first_seen.label.key, index)), ..self.first_seen.label }
    }

    pub fn block_count(&self) -> u64 {
        self.source.size.div_ceil(BLOCK)
    }

    pub fn bytes_of(&self, blocks: Range<u64>) -> Range<u64> {
        blocks.start * BLOCK..(blocks.end * BLOCK).min(self.source.size)
    }

    pub fn has_blocks_on_disk(&self) -> bool {
        self.on_disk.as_ref().is_some_and(|it| it.disk.has_blocks(it.head.id, self.version))
    }

    pub fn is_on_disk(&self, index: u64) -> bool {
        self.on_disk.as_ref().is_some_and(|it| it.disk.may_have(&it.key_of(index)))
    }

    pub fn load_block(&self, index: u64) -> Option<Vec<u8>> {
        let (place, bytes) = (self.on_disk.as_ref()?, self.bytes_of(index..index + 1));
        let entry = place
            .disk
            .open(&place.key_of(index))
            .filter(|it| it.body_length == bytes.end - bytes.start)?;
        match place.disk.body(entry, BLOCK)? {
            Body::Memory(data) => Some(data),
            Body::File(_) => None,
        }
    }

    /// Whether any block is in the cache or on its way there.
    pub fn has_blocks_in_memory(&self) -> bool {
        let has_cached = !self.cached.lock().is_empty();
        has_cached || self.arriving.lock().values().any(|block| block.strong_count() > 0)
    }

    pub fn cached_blocks(&self) -> BTreeSet<u64> {
        self.cached.lock().clone()
    }

    /// The buffer that holds the whole object, if ranges have been given up on.
    pub fn fallback(&self) -> Option<&Arc<Buffer>> {
        self.whole.get()?.buffer()
    }

    /// Takes the first blocks from the response that brought the headers.
    /// With `feeds`, all later ones come from it too.
    pub fn open_with(
        self: &Arc<Self>,
        engine: &Arc<Engine>,
        requester: &Arc<Requester>,
        stream: Stream,
        feeds: bool,
    ) -> Opening {
        let opening = (engine.memory.bodies.room() / BLOCK).clamp(1, OPENING_BLOCKS);
        if feeds && stream.extent.is_whole() {
            let feed = Feed::start(engine, stream);
            *self.feed.lock() = Arc::downgrade(&feed);
            return Opening {
                blocks: self.acquire(engine, requester, 0..opening, None),
                feed: Some(feed),
            };
        }
        let bytes = &stream.extent.bytes;
        let count = if bytes.start == 0 { (bytes.end / BLOCK).min(opening) } else { 0 };
        Opening { blocks: self.acquire(engine, requester, 0..count, Some(stream)), feed: None }
    }

    /// Gets these blocks, starting one request for each stretch that nobody has or is fetching.
    pub fn acquire(
        self: &Arc<Self>,
        engine: &Arc<Engine>,
        requester: &Arc<Requester>,
        indices: Range<u64>,
        mut stream: Option<Stream>,
    ) -> Vec<Block> {
        let mut runs = Vec::<Run>::new();
        let mut blocks = Vec::new();
        // Held throughout: a block is put in the cache before it is taken off this list.
        let mut arriving = self.arriving.lock();
        for index in indices {
            let shared = arriving.get(&index).and_then(Weak::upgrade);
            let cached = if shared.is_none() {
                engine.store.lock().block(self.version, index)
            } else {
                None
            };
            let (was_cached, was_on_disk) =
                (cached.is_some(), shared.is_none() && self.is_on_disk(index));
            let buffer = shared.or(cached).unwrap_or_else(|| {
                let bytes = self.bytes_of(index..index + 1);
                let buffer = engine.new_block(&self.url, bytes.end - bytes.start);
                arriving.insert(index, Arc::downgrade(&buffer));
                let block = (index, Arc::downgrade(&buffer));
                match runs.last_mut().filter(|run| run.end() == index) {
                    Some(run) => run.blocks.push_back(block),
                    None => runs.push(Run {
                        engine: Arc::clone(engine),
                        ranged: Arc::clone(self),
                        requester: Arc::clone(requester),
                        blocks: VecDeque::from([block]),
                    }),
                }
                buffer
            });
            blocks.push(Block { buffer, was_cached, was_on_disk });
        }
        // Still under the lock, so that the feed gets its runs in order.
        if let Some(feed) = self.feed() {
            runs = runs.into_iter().filter_map(|run| feed.offer(run, &blocks)).collect();
        }
        drop(arriving);
        for run in runs {
            let mut stream = stream.take();
            engine.transfers.run(move || run.carry_out(&mut stream));
        }
        blocks
    }

    /// Goes over to one download of the whole object, since each range would cost as much.
    pub fn fall_back(&self, engine: &Arc<Engine>, requester: &Arc<Requester>, stream: Stream) {
        self.whole.get_or_init(|| {
            let buffer = engine.new_buffer(&self.url, self.source.size);
            let mut store = engine.store.lock();
            let stored = store.get(&self.key).filter(|stored| stored.version == self.version);
            let old = stored.as_deref().unwrap_or(&self.first_seen);
            let content = Content::Whole(Arc::clone(&buffer));
            let object = Arc::new(old.with(old.head.clone(), old.freshness, content));
            if stored.is_some() {
                store.put(&object);
            }
            drop(store);
            Download::start(engine, Arc::clone(requester), &object, &buffer, stream);
            object
        });
    }
}
