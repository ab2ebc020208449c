//! One open of one version.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::blocking::Blocking;
use super::blocks::{BLOCK, Opening, Ranged};
use super::buffer::Buffer;
use super::feed::Feed;
use super::object::Content;
use super::read_ahead::ReadAhead;
use super::source::Requester;
use super::{Engine, Object, Response};
use crate::error::Result;
use crate::origin::Body;
use crate::shadow::Event;

/// Keeps its version readable through eviction and refresh. Dropping it stops its read-ahead.
pub(crate) struct Reader {
    engine: Arc<Engine>,
    pub object: Arc<Object>,
    /// Whether the policy and the counters hear of its reads.
    counts: bool,
    /// For an object that is read in blocks.
    blocks: Option<BlockReader>,
    _among_readers: Option<Arc<()>>,
}

struct BlockReader {
    ranged: Arc<Ranged>,
    requester: Arc<Requester>,
    read_ahead: Arc<Mutex<ReadAhead>>,
    number: u64,
    _feed: Option<Arc<Feed>>,
    /// A bit for each block that has been read: only the first read of one counts.
    counted: Mutex<HashMap<u64, u64>>,
}

impl Drop for BlockReader {
    fn drop(&mut self) {
        self.read_ahead.lock().leave(self.number);
    }
}

impl Reader {
    pub(super) fn new(engine: &Arc<Engine>, response: Response, counts: bool) -> Self {
        let blocks = match (&response.object.content, response.requester) {
            (Content::Ranged(ranged), Some(requester)) => {
                let read_ahead = ranged.read_ahead(&engine.read_ahead);
                let number = read_ahead.lock().join(response.opening.blocks);
                Some(BlockReader {
                    ranged: Arc::clone(ranged),
                    requester,
                    read_ahead,
                    number,
                    _feed: response.opening.feed,
                    counted: Mutex::default(),
                })
            }
            _ => None,
        };
        let _among_readers = response.object.growing().map(|it| Arc::clone(&it.readers));
        Self { engine: Arc::clone(engine), object: response.object, counts, blocks, _among_readers }
    }

    /// Starts reading the same version again. That is no request.
    pub fn reopen(&self) -> Self {
        self.engine.inspect(Response {
            object: Arc::clone(&self.object),
            time_left: Duration::ZERO,
            stale: false,
            opening: Opening::default(),
            requester: self.blocks.as_ref().map(|blocks| Arc::clone(&blocks.requester)),
        })
    }

    /// Starts a read. It gives fewer than `length` bytes only at the end of the object.
    pub fn read(&self, offset: u64, length: u64) -> Read {
        let bytes =
            offset..offset.saturating_add(length).min(self.object.length().unwrap_or(u64::MAX));
        let (parts, ranged) = match (self.object.buffer(), &self.blocks) {
            _ if bytes.is_empty() => (Vec::new(), None),
            (_, Some(blocks)) => (self.parts(blocks, &bytes), Some(Arc::clone(&blocks.ranged))),
            (Some(buffer), _) => (vec![(Arc::clone(buffer), bytes.clone())], None),
            _ => (Vec::new(), None),
        };
        Read { bytes, parts, ranged }
    }

    /// For a body that outgrew the cache: what follows the last byte that `read` gives.
    pub fn take_rest(&self) -> Result<Option<Body>> {
        let limit = self.engine.settings.max_unsized;
        self.object.growing().map_or(Ok(None), |growing| growing.take_rest(&self.object, limit))
    }

    fn parts(&self, reader: &BlockReader, bytes: &Range<u64>) -> Vec<(Arc<Buffer>, Range<u64>)> {
        let ranged = &reader.ranged;
        if ranged.fallback().is_some() {
            return Vec::new();
        }
        let blocks = reader.read_ahead.lock().blocks_for(
            &self.engine,
            ranged,
            &reader.requester,
            reader.number,
            bytes,
        );
        let mut counted = reader.counted.lock();
        let mut parts = Vec::new();
        for (index, block) in (bytes.start / BLOCK..).zip(blocks) {
            let span = ranged.bytes_of(index..index + 1);

            let (word, bit) = (counted.entry(index / 64).or_default(), 1 << (index % 64));
            if self.counts && std::mem::replace(word, *word | bit) & bit == 0 {
                if block.was_cached {
                    self.engine.store.lock().touch_block(ranged.version, index);
                }
                if let Some(place) =
                    ranged.on_disk.as_ref().filter(|_| block.was_cached || block.was_on_disk)
                {
                    place.disk.touch(&place.key_of(index));
                }
                let size = span.end - span.start;
                self.engine.stats.lock().count_bytes(block.was_cached || block.was_on_disk, size);
                self.engine.advisor.tell(Event::Request { label: ranged.label_of(index), size });
            }
            let within =
                bytes.start.max(span.start) - span.start..bytes.end.min(span.end) - span.start;
            parts.push((block.buffer, within));
        }
        parts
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
    bytes: Range<u64>,
    parts: Vec<(Arc<Buffer>, Range<u64>)>,
    ranged: Option<Arc<Ranged>>,
}

impl Read {
    /// If it is pending, `waker` is woken when another poll is worthwhile, on any thread.
    pub fn poll(&self, waker: &Waker) -> Poll<Result<Bytes>> {
        let fallback = || self.ranged.as_ref()?.fallback();
        if fallback().is_none() {
            let result = ready!(self.poll_parts(waker));
            // Blocks fail when their object goes over to one download.
            if result.is_ok() || fallback().is_none() {
                return Poll::Ready(result);
            }
        }
        fallback().map_or(Poll::Pending, |whole| whole.poll(self.bytes.clone(), waker))
    }

    /// Gives the next bytes as soon as there are any, and none when the read is done.
    pub fn poll_some(&mut self, waker: &Waker) -> Poll<Result<Bytes>> {
        if self.bytes.is_empty() {
            return Poll::Ready(Ok(Bytes::new()));
        }
        let fallback = || self.ranged.as_ref()?.fallback();
        let part = self.parts.iter_mut().find(|(_, bytes)| !bytes.is_empty());
        let mut result = Ok(Bytes::new());
        if let Some((buffer, bytes)) = part.filter(|_| fallback().is_none()) {
            result = ready!(buffer.poll_some(bytes.clone(), waker));
            bytes.start += result.as_ref().map_or(0, |data| data.len() as u64);
        }
        if let Some(whole) = fallback().filter(|_| !result.as_ref().is_ok_and(|it| !it.is_empty()))
        {
            result = ready!(whole.poll_some(self.bytes.clone(), waker));
        }
        self.bytes.start += result.as_ref().map_or(0, |data| data.len() as u64);
        Poll::Ready(result)
    }

    fn poll_parts(&self, waker: &Waker) -> Poll<Result<Bytes>> {
        if let [(buffer, bytes)] = &self.parts[..] {
            return buffer.poll(bytes.clone(), waker);
        }
        let mut pieces = Vec::new();
        for (buffer, bytes) in &self.parts {
            pieces.push(ready!(buffer.poll(bytes.clone(), waker))?);
        }
        Poll::Ready(Ok(pieces.concat().into()))
    }
}
