//! What peers get when they ask us: our copies in memory and on disk.

use std::sync::Arc;
use std::task::{Poll, Waker};

use bytes::Bytes;
use url::Url;

use super::record::{holds, mark, record_of};
use super::{Tiers, keys};
use crate::cluster::peers::PeerSource;
use crate::cluster::{PIECE, Piece, SharedRecord};
use crate::disk::{Disk, Entry, Holds, Id, Key, Mark, Name, Record};
use crate::engine::object::{BLOCK, Buffer, Object};

enum Found {
    InMemory(Arc<Object>),
    OnDisk(Box<Entry>),
}

pub struct LocalCopies(pub Arc<Tiers>);

impl LocalCopies {
    fn disk(&self) -> Option<&Disk> {
        Some(&self.0.disk.as_ref()?.disk)
    }

    fn find(&self, name: &Name, is_here: bool) -> Option<(Record, Found)> {
        let (url, wanted) = (Arc::new(Url::parse(&name.url).ok()?), Some(name.mark()));
        let in_memory = keys::all(&url).find_map(|key| {
            let object = self.0.in_memory(&key).filter(|it| !it.is_incomplete())?;
            let holds = holds(&object).filter(|_| mark(&object) == wanted)?;
            Some((record_of(&object, holds), Found::InMemory(object)))
        });
        let on_disk = || {
            let (disk, mut keys) = (self.disk()?, keys::all(&url).map(|it| Key::head(Id::of(&it))));
            let entry = disk.open(&keys.find(|key| disk.mark_of(key) == wanted)?)?;
            Some((entry.record.clone(), Found::OnDisk(Box::new(entry))))
        };
        in_memory.or_else(on_disk).filter(|(record, _)| {
            record.shared_name().as_ref() == Some(name) && (is_here || !record.is_from_loopback())
        })
    }

    fn piece_of(&self, record: &Record, found: &Found, index: u64) -> Option<Bytes> {
        let start = index.checked_mul(PIECE).filter(|&start| start < record.size)?;
        let bytes = start..record.size.min(start + PIECE);
        let read = |buffer: &Buffer, bytes| match buffer.poll(bytes, Waker::noop()) {
            Poll::Ready(data) => data.ok(),
            Poll::Pending => None,
        };
        match (record.holds, found) {
            (Holds::Body, Found::InMemory(object)) => read(object.buffer()?, bytes),
            (Holds::Body, Found::OnDisk(entry)) => Some(entry.read_unchecked(bytes).ok()?.into()),
            (Holds::Blocks, _) => {
                let cached = self.0.memory().block(record.version, index);
                let in_memory = cached.and_then(|block| read(&block, 0..bytes.end - bytes.start));
                in_memory.or_else(|| self.0.disk.as_ref()?.read_block(record, index))
            }
            (Holds::Nothing, _) => None,
        }
    }

    fn has_all_blocks(&self, record: &Record, found: &Found) -> bool {
        let mut blocks = match found {
            Found::InMemory(object) if let Some(file) = object.ranged() => file.blocks.cached(),
            _ => Default::default(),
        };
        blocks.extend(self.disk().iter().flat_map(|disk| disk.blocks(record.id, record.version)));
        blocks.len() as u64 == record.size.div_ceil(BLOCK)
    }
}

impl PeerSource for LocalCopies {
    fn changes(&self) -> u64 {
        let in_memory = self.0.memory().changes();
        in_memory.wrapping_add(self.disk().map_or(0, |disk| disk.changes()))
    }

    fn marks(&self) -> Vec<Mark> {
        let mut marks = self.disk().map(|disk| disk.marks()).unwrap_or_default();
        let objects = self.0.memory().objects();
        for (object, mark) in objects.iter().filter_map(|it| Some((it, mark(it)?))) {
            marks.push(mark);
            if let Some(ranged) = object.ranged() {
                marks.extend(ranged.blocks.cached().into_iter().map(|index| mark.of_block(index)));
            }
        }
        // What is both in memory and on disk takes the room of one.
        marks.sort_unstable_by_key(|mark| mark.0);
        marks.dedup();
        marks
    }

    fn offer(&self, name: &Name, wants_body: bool, is_here: bool) -> Option<(SharedRecord, Bytes)> {
        let (record, found) = self.find(name, is_here)?;
        let has_start = wants_body && record.holds == Holds::Body;
        let start = has_start.then(|| self.piece_of(&record, &found, 0)).flatten();
        let is_complete = record.holds != Holds::Blocks || self.has_all_blocks(&record, &found);
        let checksum = match &found {
            Found::OnDisk(entry) if record.holds == Holds::Body => Some(entry.body_checksum),
            _ => None,
        };
        let shared = SharedRecord { checksum, ..SharedRecord::new(record, is_complete) };
        Some((shared, start.unwrap_or_default()))
    }

    fn piece(&self, piece: &Piece, is_here: bool) -> Option<Bytes> {
        let (record, found) = self.find(&piece.name, is_here)?;
        // It may have been offered from memory, and be only on disk by now.
        let is_unchecked = record.holds == Holds::Body && matches!(found, Found::OnDisk(_));
        let is_safe = SharedRecord::edition(&record) == piece.edition
            && (piece.has_checksum || !is_unchecked);
        is_safe.then(|| self.piece_of(&record, &found, piece.index))?
    }
}
