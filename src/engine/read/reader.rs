//! One open of one version.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use url::Url;

use super::read_ahead::{Blocks, Budget, ReadAhead};
use crate::engine::object::{
    BLOCK, Block, Blocking, Buffer, Charge, Live, LiveBody, Object, Patience, Ranged,
};
use crate::engine::report::Open;
use crate::engine::transfer::{LargeFile, Opening, Transfers};
use crate::error::{Error, Result};
use crate::http::freshness::Freshness;
use crate::origin::Body;
use crate::wait::Cancel;

/// The end of a chain of redirects. Its status may be any.
#[derive(Clone)]
pub(crate) struct Response {
    pub object: Arc<Object>,
    /// For the client that asked.
    pub freshness: Freshness,
    /// How long every step of the chain stays fresh.
    pub time_left: Duration,
    /// Whether some step was served past its lifetime.
    pub(in crate::engine) is_stale: bool,
    /// For an object that is read in blocks. It holds the client's credentials, so clients never share it.
    pub(in crate::engine) file: Option<LargeFile>,
    pub(in crate::engine) opening: Opening,
    /// For a body that is read as it arrives. The object then has no content, and is in no cache.
    pub(in crate::engine) live: Option<Live>,
}

impl Response {
    /// One that is for no client in particular yet.
    pub(in crate::engine) fn of(object: Arc<Object>) -> Self {
        let (freshness, time_left, opening) =
            (object.freshness, Duration::ZERO, Opening::default());
        Self { object, freshness, time_left, is_stale: false, file: None, opening, live: None }
    }

    pub fn live(&self) -> Option<&Live> {
        self.live.as_ref()
    }

    /// The same with its whole body, if that was still arriving. It stays a stream if `patience` runs out.
    pub fn ended(self, patience: Patience, cancel: &Cancel) -> Result<Self> {
        Ok(match self.live.as_ref().map_or(Ok(None), |it| it.await_end(patience, cancel))? {
            Some(object) => Self { object, live: None, ..self },
            None => self,
        })
    }

    /// Turns a status that is no success into an error.
    pub fn successful(self, asked: &Url) -> Result<Self> {
        match self.object.head.status {
            200..300 => Ok(self),
            status => Err(Error::status(asked, status)),
        }
    }
}

/// Makes readers, and holds the budget for read-ahead that they share.
pub struct Readers {
    transfers: Arc<Transfers>,
    budget: Arc<Budget>,
}

impl Readers {
    pub fn new(transfers: &Arc<Transfers>) -> Self {
        Self { transfers: Arc::clone(transfers), budget: Arc::default() }
    }

    /// Starts reading as one request: a hit or a miss. `waited` is how long the caller took to get it.
    pub fn open(&self, response: Response, waited: Duration) -> Reader {
        let (Transfers { tiers, reporter, .. }, object) = (&*self.transfers, &response.object);
        let is_hit = !object.unopened.swap(false, Relaxed);
        if response.live.is_some() {
            reporter.count_failed_open(&object.url, waited);
            return Reader::new(response, &self.budget, true);
        }
        let not_in_memory = object.ranged().filter(|file| !file.blocks.has_any());
        let is_from_disk = object.from_disk.swap(false, Relaxed)
            || not_in_memory.is_some_and(|file| tiers.has_blocks_on_disk(file));
        // For memory's policy, what has just come from the disk is a newcomer.
        if is_hit && !is_from_disk {
            tiers.memory().touch(object);
        }
        tiers.disk.as_ref().filter(|_| is_hit).inspect(|disk| disk.touch(&object.key));
        let is_stale = response.is_stale;
        reporter.count_open(object, &Open { is_hit, is_from_disk, is_stale, waited });
        Reader::new(response, &self.budget, true)
    }

    /// Starts reading for our own purposes, which is no request.
    pub fn inspect(&self, response: Response) -> Reader {
        Reader::new(response, &self.budget, false)
    }

    pub fn reclaim_read_ahead(&self) {
        self.budget.reclaim();
    }
}

impl Blocks for LargeFile {
    fn count(&self) -> u64 {
        self.context.ranged.blocks.count()
    }

    fn get(&self, indices: Range<u64>, is_needed: bool) -> Vec<Block> {
        self.acquire(indices, is_needed)
    }

    fn comes_in_order(&self, index: u64) -> bool {
        self.comes_in_order(index)
    }

    fn bytes_per_round_trip(&self) -> Option<u64> {
        self.bytes_per_round_trip()
    }

    fn connections(&self) -> u64 {
        self.connections()
    }

    fn room(&self) -> u64 {
        self.context.transfers.tiers.budget.bodies.room()
    }
}

/// Keeps its version readable through eviction and refresh. Dropping it stops its read-ahead.
pub(crate) struct Reader {
    pub object: Arc<Object>,
    blocks: Option<BlockReader>,
    live: Option<Live>,
    budget: Arc<Budget>,
    _among_readers: Option<Charge>,
}

struct BlockReader {
    file: LargeFile,
    read_ahead: Arc<Mutex<ReadAhead>>,
    number: u64,
    /// Whether the policy and the counters hear of its reads.
    counts: bool,
    /// A bit for each block that has been read: only the first read of one counts.
    counted: Mutex<HashMap<u64, u64>>,
}

impl BlockReader {
    fn parts(&self, budget: &Arc<Budget>, bytes: &Range<u64>) -> Vec<(Arc<Buffer>, Range<u64>)> {
        let Transfers { tiers, reporter, .. } = &*self.file.context.transfers;
        let file = &self.file.context.ranged;
        let (blocks, is_jump) =
            self.read_ahead.lock().blocks_for(&self.file, budget, self.number, bytes);
        if let Some(block) = blocks.first().filter(|_| is_jump && self.counts) {
            self.file.note_jump(bytes.start / BLOCK, block);
        }
        let (mut counted, mut parts) = (self.counted.lock(), Vec::new());
        for (index, block) in (bytes.start / BLOCK..).zip(blocks) {
            let (word, bit) = (counted.entry(index / 64).or_default(), 1 << (index % 64));
            if self.counts && std::mem::replace(word, *word | bit) & bit == 0 {
                let is_hit = block.was_cached || block.was_on_disk;
                if block.was_cached {
                    tiers.memory().touch_block(file.object.version, index);
                }
                tiers.disk.as_ref().filter(|_| is_hit).inspect(|it| it.touch_block(file, index));
                reporter.count_block(file, index, is_hit);
            }
            let Range { start, end } = file.blocks.bytes_of(index);
            parts.push((block.buffer, bytes.start.max(start) - start..bytes.end.min(end) - start));
        }
        parts
    }
}

impl Drop for BlockReader {
    fn drop(&mut self) {
        self.read_ahead.lock().leave(self.number);
        let counted = self.counted.get_mut();
        if !counted.is_empty() && self.counts {
            self.file.note_close(counted.len() == 1 && counted.get(&0) == Some(&1));
        }
    }
}

impl Reader {
    fn new(response: Response, budget: &Arc<Budget>, counts: bool) -> Self {
        let Response { object, file, opening, live, .. } = response;
        let blocks = file.map(|file| {
            let read_ahead = budget.read_ahead_of(file.context.ranged.id);
            let number = read_ahead.lock().join(opening.blocks);
            BlockReader { file, read_ahead, number, counts, counted: Mutex::default() }
        });
        let _among_readers = object.growing().map(|it| it.readers.charge(1));
        Self { object, blocks, live, budget: Arc::clone(budget), _among_readers }
    }

    /// Starts reading the same version again. That is no request.
    pub fn reopen(&self) -> Self {
        let file = self.blocks.as_ref().map(|blocks| blocks.file.clone());
        let (live, response) = (self.live.clone(), Response::of(Arc::clone(&self.object)));
        Self::new(Response { file, live, ..response }, &self.budget, false)
    }

    pub fn live(&self) -> Option<&Live> {
        self.live.as_ref()
    }

    /// Starts a read. It gives fewer than `length` bytes only at the end of the object, or of what has
    /// arrived of a stream.
    pub fn read(&self, offset: u64, length: u64) -> Read {
        if let Some(live) = self.live.as_ref().filter(|_| length > 0) {
            let live = Some((Arc::clone(&live.0), offset..offset.saturating_add(length)));
            return Read { parts: Vec::new(), by_validators: None, live };
        }
        let bytes =
            offset..offset.saturating_add(length).min(self.object.length().unwrap_or(u64::MAX));
        let parts = match (self.object.buffer(), &self.blocks) {
            _ if bytes.is_empty() => Vec::new(),
            (_, Some(blocks)) => blocks.parts(&self.budget, &bytes),
            (Some(buffer), _) => vec![(Arc::clone(buffer), bytes)],
            _ => Vec::new(),
        };
        let file = self.blocks.as_ref().map(|blocks| &blocks.file.context);
        let by_validators = file.filter(|it| it.requester.is_relayed()).map(|it| it.ranged.clone());
        Read { parts, by_validators, live: None }
    }

    /// For a body that outgrew the cache: what follows the last byte that `read` gives.
    pub fn take_rest(&self) -> Result<Option<Body>> {
        self.object.growing().map_or(Ok(None), |growing| growing.take_rest())
    }

    /// Reads from the start, on a thread that may wait. A failure is an `Error` inside the `io::Error`.
    pub fn blocking(&self) -> impl io::Read {
        Blocking::new(|offset, length| {
            let read = self.read(offset, length);
            move |waker: &Waker| read.poll(waker)
        })
    }
}

/// A read under way. It holds the bytes that it waits for, so eviction cannot take them.
pub(crate) struct Read {
    parts: Vec<(Arc<Buffer>, Range<u64>)>,
    /// Set for a client of the proxy, which may be given only bytes that the file's validators vouch for.
    by_validators: Option<Arc<Ranged>>,
    live: Option<(Arc<LiveBody>, Range<u64>)>,
}

impl Read {
    /// If it is pending, `waker` is woken when another poll is worthwhile, on any thread.
    pub fn poll(&self, waker: &Waker) -> Poll<Result<Bytes>> {
        if let Some((live, bytes)) = &self.live {
            return live.poll(bytes.clone(), waker);
        }
        if let [(buffer, bytes)] = &self.parts[..] {
            return buffer.poll(bytes.clone(), waker).map(|data| self.checked(data?));
        }
        let mut pieces = Vec::new();
        for (buffer, bytes) in &self.parts {
            pieces.push(ready!(buffer.poll(bytes.clone(), waker))?);
        }
        Poll::Ready(self.checked(pieces.concat().into()))
    }

    /// Gives the next bytes as soon as there are any, and none when the read is done.
    pub fn poll_some(&mut self, waker: &Waker) -> Poll<Result<Bytes>> {
        let Some((buffer, bytes)) = self.parts.iter_mut().find(|(_, bytes)| !bytes.is_empty())
        else {
            return Poll::Ready(Ok(Bytes::new()));
        };
        let data = ready!(buffer.poll_some(bytes.clone(), waker))?;
        bytes.start += data.len() as u64;
        Poll::Ready(self.checked(data))
    }

    fn checked(&self, data: Bytes) -> Result<Bytes> {
        let doubtful = self.by_validators.as_ref().filter(|file| file.seen.epoch() > 0);
        doubtful.map_or(Ok(data), |file| Err(Error::changed(&file.object.url)))
    }
}
