//! Getting the blocks of a large file for one requester.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::range_fetch::RangeFetch;
use super::sequential_fill::SequentialFill;
use super::{Requester, Stream, Transfers};
use crate::engine::object::{BLOCK, Block, Buffer, Ranged};
use crate::engine::tiers::Tier;

/// How much to keep of the response that told us the size, before hanging up on it.
const OPENING_BLOCKS: u64 = 4;

/// What came with the headers of a large file, kept alive for its first readers.
#[derive(Clone, Default)]
pub struct Opening {
    pub blocks: Vec<Block>,
    pub fill: Option<Arc<SequentialFill>>,
}

/// The sequential fills that are under way, by the id of their file.
pub type Fills = Arc<Mutex<HashMap<u64, Weak<SequentialFill>>>>;

#[derive(Clone)]
pub struct LargeFile {
    pub transfers: Arc<Transfers>,
    pub fills: Fills,
    pub ranged: Arc<Ranged>,
    pub requester: Arc<Requester>,
}

impl LargeFile {
    /// Takes the first blocks from the response that brought the headers. With `is_sequential`, all
    /// later ones come from it too.
    pub fn open_with(&self, stream: Stream, is_sequential: bool) -> Opening {
        let opening = (self.transfers.tiers.budget.bodies.room() / BLOCK).clamp(1, OPENING_BLOCKS);
        if is_sequential && stream.extent.is_whole() {
            let fill = SequentialFill::start(&self.transfers, stream);
            self.fills.lock().retain(|_, fill| fill.upgrade().is_some());
            self.fills.lock().insert(self.ranged.id, Arc::downgrade(&fill));
            return Opening { blocks: self.acquire(0..opening, None), fill: Some(fill) };
        }
        let bytes = &stream.extent.bytes;
        let count = if bytes.start == 0 { (bytes.end / BLOCK).min(opening) } else { 0 };
        Opening { blocks: self.acquire(0..count, Some(stream)), fill: None }
    }

    /// The download that a client of the proxy has under way.
    pub fn sequential_fill(&self) -> Option<Arc<SequentialFill>> {
        self.fills.lock().get(&self.ranged.id)?.upgrade()
    }

    /// Gets these blocks, starting one request for each stretch that nobody has or is fetching.
    pub fn acquire(&self, indices: Range<u64>, mut stream: Option<Stream>) -> Vec<Block> {
        let (tiers, file, url) = (&self.transfers.tiers, &self.ranged, &self.ranged.object.url);
        let (mut fetches, mut blocks) = (Vec::<RangeFetch>::new(), Vec::new());
        // Held throughout: a block is put in the cache before it is taken off this list.
        let mut arriving = file.blocks.arriving.lock();
        for index in indices {
            if let Some(buffer) = arriving.get(&index).and_then(Weak::upgrade) {
                blocks.push(Block { buffer, was_cached: false, was_on_disk: false });
                continue;
            }
            let cached = tiers.memory().block(file.object.version, index);
            let was_on_disk = tiers.disk.as_ref().is_some_and(|it| it.may_have_block(file, index));
            let was_cached = cached.is_some();
            let buffer = cached.unwrap_or_else(|| {
                let buffer = Buffer::for_block(&tiers.budget, url, file.blocks.length_of(index));
                arriving.insert(index, Arc::downgrade(&buffer));
                let block = (index, Arc::downgrade(&buffer));
                match fetches.last_mut().filter(|fetch| fetch.end() == index) {
                    Some(fetch) => fetch.blocks.push_back(block),
                    None => fetches.push(RangeFetch {
                        transfers: Arc::clone(&self.transfers),
                        file: Arc::clone(file),
                        requester: Arc::clone(&self.requester),
                        blocks: VecDeque::from([block]),
                    }),
                }
                buffer
            });
            blocks.push(Block { buffer, was_cached, was_on_disk });
        }
        // Still under the lock, so that the fill gets its fetches in order.
        let fill = self.sequential_fill();
        if let Some(fill) = &fill {
            fetches = fetches.into_iter().filter_map(|fetch| fill.offer(fetch, &blocks)).collect();
        }
        drop(arriving);
        for fetch in fetches {
            let mut stream = stream.take();
            self.transfers.threads.run(move || fetch.run(&mut stream, &|| true));
        }
        blocks
    }
}
