//! Consecutive blocks that one fetch has to fill, and what they belong to.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};

use crate::engine::object::{Buffer, Epoch, Ranged};
use crate::engine::tiers::Source;
use crate::engine::transfer::open_file::OpenFile;
use crate::engine::transfer::{Requester, Transfers};
use crate::error::{Error, Kind, Result};
use crate::origin::Demand;

/// A large file as the fetches for one requester see it.
#[derive(Clone)]
pub struct Context {
    pub transfers: Arc<Transfers>,
    pub ranged: Arc<Ranged>,
    pub requester: Arc<Requester>,
    pub(super) open: Arc<OpenFile>,
}

pub(super) struct Run {
    file: Context,
    /// Those still to be filled.
    blocks: VecDeque<(u64, Weak<Buffer>)>,
    /// Of the first block.
    filled: u64,
    /// A block that has been begun is finished, even if its reader wanted only the start and has left.
    begun: Option<Arc<Buffer>>,
    /// Whether a read asked for it, as opposed to read-ahead.
    pub is_needed: bool,
}

impl Run {
    pub fn new(file: &Context, is_needed: bool) -> Self {
        Self { file: file.clone(), blocks: VecDeque::new(), filled: 0, begun: None, is_needed }
    }

    pub fn push(&mut self, index: u64, buffer: &Arc<Buffer>) {
        self.blocks.push_back((index, Arc::downgrade(buffer)));
    }

    pub fn indices(&self) -> Range<u64> {
        let ends = self.blocks.front().zip(self.blocks.back());
        ends.map_or(0..0, |((first, _), (last, _))| *first..last + 1)
    }

    /// The bytes of the file that the first block still lacks.
    pub fn missing(&self) -> Range<u64> {
        let bytes = self.file.ranged.blocks.bytes_of(self.indices().start);
        bytes.start + self.filled..bytes.end
    }

    pub fn is_wanted(&self) -> bool {
        self.blocks.iter().any(|(_, block)| block.upgrade().is_some())
    }

    pub fn demand(&self) -> Demand {
        let held = self.blocks.iter().filter_map(|(_, block)| block.upgrade());
        let is_awaited = |block: Arc<Buffer>| self.is_needed || block.progress().wanted.is_some();
        let of = |block| if is_awaited(block) { Demand::Reader } else { Demand::Ahead };
        held.map(of).min().unwrap_or(Demand::Nobody)
    }

    /// Gives up on the block that has been begun, unless a reader wants it.
    pub fn release(&mut self) {
        self.begun = None;
    }

    /// Takes the start of `missing`. It returns false if the file has gone over to a later epoch.
    pub fn write(&mut self, data: &[u8], source: Source, epoch: Epoch) -> Result<bool> {
        let Some((index, block)) = self.blocks.front().cloned() else { return Ok(true) };
        let (file, offset) = (&self.file.ranged, self.filled);
        let length = file.blocks.length_of(index);
        if !file.seen.add(epoch, index, length, offset, data) {
            return Ok(false);
        }
        self.filled += data.len() as u64;
        self.begun = block.upgrade();
        if let Some(buffer) = &self.begun {
            if self.filled == length {
                self.file.transfers.tiers.admit_block(file, index, buffer, source);
            }
            buffer.write(0, offset, data)?;
        }
        if self.filled == length {
            self.finish_block(Ok(()));
        }
        Ok(true)
    }

    /// `write` for all of the first block.
    pub fn write_block(&mut self, block: &[u8], source: Source, epoch: Epoch) -> Result<bool> {
        self.write(&block[self.filled as usize..], source, epoch)
    }

    pub fn finish_block(&mut self, result: Result<()>) {
        let Some((index, block)) = self.blocks.pop_front() else { return };
        let mut arriving = self.file.ranged.blocks.arriving.lock();
        if arriving.get(&index).is_some_and(|listed| listed.ptr_eq(&block)) {
            arriving.remove(&index);
        }
        drop(arriving);
        block.upgrade().inspect(|buffer| buffer.finish(result));
        (self.filled, self.begun) = (0, None);
    }

    pub fn fail(&mut self, error: &Error) {
        while !self.blocks.is_empty() {
            self.finish_block(Err(error.clone()));
        }
    }
}

/// Whoever still waits for a block of a fetch that has ended must look again.
impl Drop for Run {
    fn drop(&mut self) {
        if !self.blocks.is_empty() {
            self.fail(&Error::new(
                Kind::Other,
                &self.file.ranged.object.url,
                "the transfer stopped",
            ));
        }
    }
}
