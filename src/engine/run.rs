//! Filling blocks: each from the disk, from another machine, or with its neighbours from the origin.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::Engine;
use super::blocks::Ranged;
use super::buffer::Buffer;
use super::source::{Requester, Stream};
use crate::disk::Key;
use crate::error::{Error, Kind, Result};

/// Consecutive blocks that one request brings.
pub(super) struct Run {
    pub engine: Arc<Engine>,
    pub ranged: Arc<Ranged>,
    pub requester: Arc<Requester>,
    /// Those still to be filled.
    pub blocks: VecDeque<(u64, Weak<Buffer>)>,
}

impl Run {
    pub fn start(&self) -> u64 {
        self.blocks.front().map_or(0, |(index, _)| *index)
    }

    pub fn end(&self) -> u64 {
        self.blocks.back().map_or(0, |(index, _)| index + 1)
    }

    /// Reads from `stream` if there is one, and leaves there what is left of it.
    pub fn carry_out(mut self, stream: &mut Option<Stream>) {
        if let Err(error) = self.fill(stream) {
            *stream = None;
            self.fail(&error);
        }
    }

    fn fill(&mut self, stream: &mut Option<Stream>) -> Result<()> {
        let (engine, ranged) = (Arc::clone(&self.engine), Arc::clone(&self.ranged));
        let mut retries = engine.origin.retries();
        // A block that a reader waits for is a run by itself.
        let can_wait = self.blocks.len() > 1 || engine.is_short_of_memory();
        let _turn = (stream.is_none() && can_wait).then(|| engine.turns.wait());
        let mut filled = 0;
        // A block that has been begun is finished, even if its reader wanted only the start and has left.
        let mut begun = None;
        engine.steer(None);
        while let Some((index, block)) = self.blocks.front().cloned() {
            let is_wanted = self.blocks.iter().any(|(_, block)| block.strong_count() > 0);
            if !is_wanted || ranged.fallback().is_some() {
                return Ok(());
            }
            let bytes = ranged.bytes_of(index..index + 1);
            let next = bytes.start + filled;
            let Some(open) = stream.as_mut().filter(|stream| !stream.is_used_up()) else {
                if let Some(data) = (filled == 0).then(|| ranged.load_block(index)).flatten() {
                    if let Some(buffer) = block.upgrade() {
                        self.cache(index, &buffer);
                        buffer.write(0, 0, &data)?;
                    }
                    self.finish_block(Ok(()));
                    continue;
                }
                if filled == 0
                    && let Some(data) = ranged.borrow_block(&engine, index)
                {
                    if let Some(buffer) = block.upgrade() {
                        self.store(index, &buffer);
                        buffer.write(0, 0, &data)?;
                    }
                    self.finish_block(Ok(()));
                    continue;
                }
                if engine.is_offline() {
                    // The blocks that follow may well be stored.
                    self.finish_block(Err(Error::offline(&ranged.url)));
                    filled = 0;
                    continue;
                }
                if let Some(gone) = self.requester.gone.get() {
                    return Err(gone.clone());
                }
                let stored = (index + 1..self.end()).find(|&later| {
                    ranged.is_on_disk(later) || ranged.may_be_at_a_peer(&engine, later)
                });
                let end = ranged.bytes_of(index..stored.unwrap_or(self.end())).end;
                let new = ranged.source.stream(&engine.origin, &self.requester, next..end)?;
                if new.extent.is_whole() {
                    ranged.fall_back(&engine, &self.requester, new);
                } else {
                    *stream = Some(new);
                }
                continue;
            };

            // The origin may start earlier than we asked.
            let is_early = open.position < next;
            let data = match open.read(if is_early { next } else { bytes.end }) {
                Ok(_) if is_early => continue,
                Ok(data) => data,
                // The client of a feed may have left while others still want its blocks.
                Err(error) if error.kind == Kind::Abandoned || retries.pause_after(&error) => {
                    *stream = None;
                    begun.take_if(|_| error.kind == Kind::Abandoned);
                    continue;
                }
                Err(error) => return Err(error),
            };
            let (offset, buffer) = (filled, block.upgrade());
            filled += data.len() as u64;
            let is_last = bytes.start + filled == bytes.end;
            if let Some(buffer) = &buffer {
                // Before the last byte is readable, so that whoever reads it finds it stored.
                if is_last {
                    self.store(index, buffer);
                    engine.publish_block(&ranged, index, buffer);
                }
                buffer.write(0, offset, &data)?;
            }
            _ = std::mem::replace(&mut begun, buffer.filter(|_| !is_last));
            if is_last {
                self.finish_block(Ok(()));
                (filled, retries) = (0, engine.origin.retries());
            }
        }
        Ok(())
    }

    fn cache(&self, index: u64, buffer: &Arc<Buffer>) {
        let is_for_file = buffer.is_for_file();
        let mut store = self.engine.store.lock();
        if self.engine.memory.bodies.room() == 0 {
            store.give_way();
        }
        // Each such block would keep a descriptor open.
        if !is_for_file {
            store.put_block(&self.ranged, index, Arc::clone(buffer));
        }
    }

    fn store(&self, index: u64, buffer: &Arc<Buffer>) {
        let ranged = &self.ranged;
        self.cache(index, buffer);
        if let Some(place) =
            ranged.on_disk.as_ref().filter(|_| !ranged.is_kept_off_disk.load(Relaxed))
        {
            let bytes = ranged.bytes_of(index..index + 1);
            let length = bytes.end - bytes.start;
            place.disk.put_block(&place.head, index, length, buffer.stream(length));
        }
    }

    fn finish_block(&mut self, result: Result<()>) {
        let Some((index, block)) = self.blocks.pop_front() else { return };
        let mut arriving = self.ranged.arriving.lock();
        if arriving.get(&index).is_some_and(|listed| listed.ptr_eq(&block)) {
            arriving.remove(&index);
        }
        drop(arriving);
        if let Some(buffer) = block.upgrade() {
            buffer.finish(result);
        }
    }

    fn fail(&mut self, error: &Error) {
        if error.kind == Kind::Changed {
            _ = self.requester.gone.set(error.clone());
            self.ranged.is_kept_off_disk.store(true, Relaxed);
            if let Some(place) = &self.ranged.on_disk {
                place.disk.remove(Key::head(place.head.id), Some(self.ranged.version));
            }
            self.engine.cluster.outdate(&self.ranged.url);
            self.engine.store.lock().discard(&self.ranged.key, self.ranged.version);
        }
        while !self.blocks.is_empty() {
            self.finish_block(Err(error.clone()));
        }
    }
}

/// Whoever still waits for a block of a run that has ended must look again.
impl Drop for Run {
    fn drop(&mut self) {
        if !self.blocks.is_empty() {
            self.fail(&Error::new(Kind::Other, &self.ranged.url, "the transfer stopped"));
        }
    }
}
