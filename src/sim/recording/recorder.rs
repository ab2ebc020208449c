//! Collects requests, orders them, and settles each object's size and timing.

use std::io;
use std::ops::Range;

use hashbrown::HashTable;
use twox_hash::XxHash3_64;

use super::records::{BATCH, Record, Records};
use super::replayable::{self, Recording};
use super::request::{Note, Request, Timing};
use super::sort;
use crate::digest::digest;
use crate::policy::Label;

/// In a record, for a size or a timing that the request does not give.
const UNKNOWN: u64 = u64::MAX;

/// A server's socket takes about this much at once, so a smaller shortfall is no broken download.
const SOCKET_BUFFER: u64 = 64 << 10;

/// What is kept of one key.
struct Object {
    label: Label,
    /// A second hash of the key. With the label's, it tells keys apart, so they need not be kept.
    check: u64,
    size: Option<u64>,
    /// The first one seen, for the requests that have none.
    timing: Option<Timing>,
    has_changed: bool,
}

/// A request as it was recorded.
struct Recorded {
    id: u32,
    note: Note,
    may_be_partial: bool,
    size: Option<u64>,
    timing: Option<Timing>,
}

impl Recorded {
    /// The time and the position come first, since records are sorted by their words.
    fn pack(self, time: u64, position: u64) -> Record {
        let flags = (self.note as u64) << 32 | u64::from(self.may_be_partial) << 40;
        let timing = self.timing.map_or(UNKNOWN, Timing::pack);
        [time, position, flags | u64::from(self.id), self.size.unwrap_or(UNKNOWN), timing]
    }

    fn unpack([_, _, id, size, timing]: Record) -> Self {
        Self {
            id: id as u32,
            note: Note::of((id >> 32) as u8),
            may_be_partial: id >> 40 == 1,
            size: (size != UNKNOWN).then_some(size),
            timing: (timing != UNKNOWN).then(|| Timing::unpack(timing)),
        }
    }
}

impl Object {
    /// Takes from a request what it says about the object's first version.
    fn learn(&mut self, request: &Recorded) {
        self.timing = self.timing.or(request.timing);
        self.has_changed |= request.note == Note::Changed;
        if let (Some(size), Note::Plain, false) = (request.size, request.note, self.has_changed) {
            let was_partial = |known: u64| known == 0 || size > known + SOCKET_BUFFER;
            if self.size.is_none_or(|known| request.may_be_partial && was_partial(known)) {
                self.size = Some(size);
            }
        }
    }
}

pub(in crate::sim) struct Recorder {
    ids: HashTable<u32>,
    objects: Vec<Object>,
    records: Records,
}

impl Recorder {
    pub fn new() -> io::Result<Self> {
        Ok(Self { ids: HashTable::new(), objects: Vec::new(), records: Records::new()? })
    }

    pub fn requests(&self) -> u64 {
        self.records.len()
    }

    pub fn add(&mut self, request: &Request<'_>) -> io::Result<()> {
        let position = self.requests();
        if position + 1 >= u32::MAX.into() {
            return Err(io::Error::other("there are more than 4 billion requests"));
        }
        let Request { note, may_be_partial, size, timing, time, .. } = *request;
        let recorded = Recorded { id: self.id_of(request), note, may_be_partial, size, timing };
        self.records.push(recorded.pack(time, position))
    }

    fn id_of(&mut self, request: &Request<'_>) -> u32 {
        let (key, check) = (digest(request.key), XxHash3_64::oneshot(request.key));
        let objects = &mut self.objects;
        let is_same = |object: &Object| (object.label.key, object.check) == (key, check);
        if let Some(&id) = self.ids.find(key, |&id| is_same(&objects[id as usize])) {
            return id;
        }
        // 0 stands for "not named" until `finish`.
        let label = Label { server: request.server.map_or(0, digest), key };
        let id = objects.len() as u32;
        objects.push(Object { label, check, size: None, timing: None, has_changed: false });
        self.ids.insert_unique(key, id, |&id| objects[id as usize].label.key);
        id
    }

    /// Requests of one time keep their order, except within the ranges of `newest_first`, which
    /// are ascending.
    pub fn sort_by_time(mut self, newest_first: &[Range<u64>]) -> io::Result<Self> {
        self.records.flush()?;
        let reverse = |[_, position, ..]: &mut Record| {
            let range = newest_first.get(newest_first.partition_point(|it| it.end <= *position));
            if let Some(range) = range.filter(|range| range.contains(position)) {
                *position = range.start + (range.end - 1 - *position);
            }
        };
        Ok(Self { records: sort::sorted(self.records, sort::RUN, reverse)?, ..self })
    }

    /// Rewrites each record with all that a replay needs. A replay that looked objects up would
    /// spend a third of its time waiting for memory.
    pub fn finish(self) -> io::Result<Recording> {
        let Self { ids, mut objects, mut records } = self;
        drop(ids);
        records.flush()?;
        for range in records.ranges(BATCH) {
            records.read(range, |record| {
                let request = Recorded::unpack(record);
                objects[request.id as usize].learn(&request);
            })?;
        }
        let mean_timing = mean_timing(&objects);
        let (mut other_sizes, mut without_size) = (0, 0);
        let mut settle = |request: Recorded| {
            let object = &mut objects[request.id as usize];
            if request.note == Note::Changed {
                object.size = request.size.or(object.size);
            }
            let size = if request.note == Note::Uncacheable { request.size } else { object.size };
            other_sizes += u64::from(request.size.is_some() && request.size != size);
            without_size += u64::from(size.is_none());
            let (mut label, size) = (object.label, size.unwrap_or(0));
            if mean_timing.is_none() && label.server == 0 {
                // The model needs servers to tell apart. Where none are named, each key picks one.
                label.server = label.key >> 63;
            }
            let timing = request.timing.or(object.timing).or(mean_timing);
            let timing = timing.unwrap_or_else(|| replayable::modelled(label.server, size));
            replayable::pack(request.id, request.note, label, size, timing)
        };
        for range in records.ranges(BATCH) {
            let mut batch = Vec::with_capacity(BATCH);
            records.read(range.clone(), |record| batch.push(settle(Recorded::unpack(record))))?;
            records.write(range.start, &batch)?;
        }
        let sizes = objects.iter().filter_map(|object| object.size);
        Ok(Recording {
            requests: records.len(),
            records,
            distinct_objects: objects.len(),
            distinct_bytes: sizes.fold(0, u64::saturating_add),
            has_timings: mean_timing.is_some(),
            has_changes: objects.iter().any(|object| object.has_changed),
            other_sizes,
            without_size,
        })
    }
}

/// For objects that were never timed. `None` if none was.
fn mean_timing(objects: &[Object]) -> Option<Timing> {
    let timed = || objects.iter().filter_map(|object| object.timing);
    let total: u64 = timed().map(|timing| u64::from(timing.to_last_byte)).sum();
    let mean = total.checked_div(timed().count() as u64)? as u32;
    Some(Timing { to_first_byte: mean, to_last_byte: mean })
}
