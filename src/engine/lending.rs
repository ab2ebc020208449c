//! What other machines get of ours: what peers ask for, and what is written to Redis.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use url::Url;

use super::blocks::{BLOCK, Ranged};
use super::buffer::Buffer;
use super::object::Content;
use super::persistence::record_of;
use super::{Engine, Object, variants};
use crate::cluster::peers::Shelf;
use crate::cluster::{PIECE, Parcel, Piece, shared};
use crate::disk::{Body, Entry, Holds, Id, Key, Mark, Name, Record};
use crate::http::validator;

const _: () = assert!(PIECE == BLOCK);

/// How long Redis keeps what has expired but can be confirmed, and the longest that it keeps anything.
const KEPT_STALE: Duration = Duration::from_secs(86_400);
const KEPT_AT_MOST: Duration = Duration::from_secs(30 * 86_400);

/// What a large file that may be shared goes by.
pub(super) struct Sharing {
    record: Record,
    name: Name,
    edition: u64,
    expiry: Duration,
    /// Whether its blocks may come from other machines.
    pub borrows: bool,
}

impl Sharing {
    pub fn of(engine: &Engine, object: &Object, borrows: bool) -> Option<Self> {
        let record = engine.cluster.is_in_use().then(|| record_of(object, Holds::Blocks))?;
        let (name, edition) = (record.shared_name()?, Parcel::edition(&record));
        Some(Self { record, name, edition, expiry: expiry_of(object), borrows })
    }

    pub fn piece(&self, index: u64) -> Piece {
        Piece { name: self.name.clone(), edition: self.edition, index, has_checksum: false }
    }
}

fn expiry_of(object: &Object) -> Duration {
    let can_be_confirmed = validator::condition(&object.head.headers).is_some();
    let beyond = if can_be_confirmed { KEPT_STALE } else { Duration::ZERO };
    (object.freshness.time_left(SystemTime::now()) + beyond).min(KEPT_AT_MOST)
}

fn queued(buffer: &Arc<Buffer>, length: u64) -> shared::Body {
    let weak = Arc::downgrade(buffer);
    let open = move || -> Option<Box<dyn Read + Send>> { Some(weak.upgrade()?.stream(length)) };
    shared::Body { open: Box::new(open), hold: Some(Box::new(Arc::clone(buffer))), length }
}

impl Object {
    fn holds(&self) -> Option<Holds> {
        match self.content {
            Content::None => Some(Holds::Nothing),
            Content::Whole(_) => Some(Holds::Body),
            Content::Ranged(_) => Some(Holds::Blocks),
            Content::Growing(_) => None,
        }
    }

    /// `None` if it is not to be shared.
    fn mark(&self) -> Option<Mark> {
        *self.mark.get_or_init(|| Some(record_of(self, self.holds()?).shared_name()?.mark()))
    }
}

/// A response for Redis, once its body is here.
pub(super) struct Publication(Parcel, Duration);

impl Engine {
    pub(super) fn publication(&self, object: &Object) -> Option<Publication> {
        self.cluster.shared().filter(|_| object.mark().is_some())?;
        let parcel = Parcel::new(record_of(object, object.holds()?), !object.is_ranged());
        Some(Publication(parcel, expiry_of(object))).filter(|it| it.1.as_millis() > 0)
    }

    pub(super) fn publish(
        &self,
        Publication(parcel, expiry): Publication,
        body: Option<&Arc<Buffer>>,
    ) {
        if let Some(shared) = self.cluster.shared().filter(|_| !self.is_withdrawn(&parcel.record)) {
            let body = body.map(|buffer| queued(buffer, parcel.record.size));
            shared.put(parcel, body, expiry);
        }
    }

    /// For what has just come from the origin. A body that is still arriving is left to its download.
    pub(super) fn publish_now(&self, object: &Object, is_renewal: bool) {
        let is_for_every_open = is_renewal && !object.freshness.is_fresh(SystemTime::now());
        if !is_for_every_open
            && object.buffer().is_none_or(|buffer| buffer.is_complete())
            && let Some(publication) = self.publication(object)
        {
            self.publish(publication, object.buffer());
        }
    }

    pub(super) fn publish_block(&self, ranged: &Ranged, index: u64, buffer: &Arc<Buffer>) {
        let (Some(shared), Some(sharing)) = (self.cluster.shared(), &ranged.sharing) else {
            return;
        };
        if ranged.is_kept_off_disk.load(Relaxed) || self.is_withdrawn(&sharing.record) {
            return;
        }
        let bytes = ranged.bytes_of(index..index + 1);
        let body = queued(buffer, bytes.end - bytes.start);
        shared.put_block(&sharing.record, sharing.piece(index), body, sharing.expiry);
    }

    /// Whether it has been purged, or has changed, since it was asked for.
    fn is_withdrawn(&self, record: &Record) -> bool {
        Url::parse(&record.url).map_or(true, |url| self.cluster.is_outdated(record, [&url, &url]))
    }
}

/// A response that a peer has asked for.
enum Lent {
    InMemory(Arc<Object>),
    OnDisk(Box<Entry>),
}

pub(super) struct OurShelf(pub Arc<Engine>);

impl OurShelf {
    fn find(&self, name: &Name, is_here: bool) -> Option<(Record, Lent)> {
        let (engine, mark) = (&self.0, Some(name.mark()));
        let url = Arc::new(Url::parse(&name.url).ok()?);
        let in_memory = variants::keys(&url).find_map(|key| {
            let object = engine.store.lock().get(&key)?;
            let has_arrived = object.buffer().is_none_or(|buffer| buffer.is_complete());
            let record = record_of(
                &object,
                object.holds().filter(|_| has_arrived && object.mark() == mark)?,
            );
            Some((record, Lent::InMemory(object)))
        });
        let on_disk = || {
            let disk = engine.disk.as_ref()?;
            let mut keys = variants::keys(&url).map(|key| Key::head(Id::of(&key)));
            let entry = disk.open(&keys.find(|key| disk.mark_of(key) == mark)?)?;
            (!disk.is_purged(&entry.record))
                .then(|| (entry.record.clone(), Lent::OnDisk(Box::new(entry))))
        };
        in_memory.or_else(on_disk).filter(|(record, _)| {
            record.shared_name().as_ref() == Some(name) && (is_here || !record.is_from_loopback())
        })
    }

    fn piece_of(&self, record: &Record, lent: &Lent, index: u64) -> Option<Bytes> {
        let start = index.checked_mul(PIECE).filter(|&start| start < record.size)?;
        let bytes = start..record.size.min(start + PIECE);
        let read = |buffer: &Buffer, bytes| match buffer.poll(bytes, Waker::noop()) {
            Poll::Ready(data) => data.ok(),
            Poll::Pending => None,
        };
        match (record.holds, lent) {
            (Holds::Body, Lent::InMemory(object)) => read(object.buffer()?, bytes),
            (Holds::Body, Lent::OnDisk(entry)) => entry.read_unchecked(bytes).ok().map(Bytes::from),
            (Holds::Blocks, _) => {
                let cached = self.0.store.lock().block(record.version, index);
                let in_memory = cached.and_then(|block| read(&block, 0..bytes.end - bytes.start));
                in_memory.or_else(|| {
                    let disk = self.0.disk.as_ref()?;
                    match disk
                        .body(disk.open(&Key::block(record.id, record.version, index))?, BLOCK)?
                    {
                        Body::Memory(data) => Some(data.into()),
                        Body::File(_) => None,
                    }
                })
            }
            (Holds::Nothing, _) => None,
        }
    }

    fn has_all_blocks(&self, record: &Record, lent: &Lent) -> bool {
        let mut blocks = match lent {
            Lent::InMemory(object) if let Content::Ranged(it) = &object.content => {
                it.cached_blocks()
            }
            _ => Default::default(),
        };
        blocks.extend(self.0.disk.iter().flat_map(|disk| disk.blocks(record.id, record.version)));
        blocks.len() as u64 == record.size.div_ceil(BLOCK)
    }
}

impl Shelf for OurShelf {
    fn changes(&self) -> u64 {
        let in_memory = self.0.store.lock().changes();
        in_memory.wrapping_add(self.0.disk.as_ref().map_or(0, |disk| disk.changes()))
    }

    fn marks(&self) -> Vec<Mark> {
        let mut marks = self.0.disk.as_ref().map(|disk| disk.marks()).unwrap_or_default();
        let objects = self.0.store.lock().objects();
        for (object, mark) in objects.iter().filter_map(|it| Some((it, it.mark()?))) {
            marks.push(mark);
            if let Content::Ranged(ranged) = &object.content {
                marks.extend(ranged.cached_blocks().into_iter().map(|index| mark.of_block(index)));
            }
        }
        // What is both in memory and on disk takes the room of one.
        marks.sort_unstable_by_key(|mark| mark.0);
        marks.dedup();
        marks
    }

    fn offer(&self, name: &Name, wants_body: bool, is_here: bool) -> Option<(Parcel, Bytes)> {
        let (record, lent) = self.find(name, is_here)?;
        let start =
            (wants_body && record.holds == Holds::Body).then(|| self.piece_of(&record, &lent, 0));
        let is_complete = record.holds != Holds::Blocks || self.has_all_blocks(&record, &lent);
        let checksum = match &lent {
            Lent::OnDisk(entry) if record.holds == Holds::Body => Some(entry.body_checksum),
            _ => None,
        };
        Some((
            Parcel { checksum, ..Parcel::new(record, is_complete) },
            start.flatten().unwrap_or_default(),
        ))
    }

    fn piece(&self, piece: &Piece, is_here: bool) -> Option<Bytes> {
        let found = self.find(&piece.name, is_here);
        let (record, lent) =
            found.filter(|(record, _)| Parcel::edition(record) == piece.edition)?;
        // It may have been offered from memory, and be only on disk by now.
        let is_unchecked = record.holds == Holds::Body && matches!(lent, Lent::OnDisk(_));
        (piece.has_checksum || !is_unchecked).then(|| self.piece_of(&record, &lent, piece.index))?
    }
}
