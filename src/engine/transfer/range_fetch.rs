//! Filling blocks: each from a lower tier, or with its neighbours from the origin.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use tracing::debug;

use super::{Requester, Stream, Transfers, download};
use crate::engine::object::{Buffer, Content, Need, Ranged};
use crate::engine::tiers::Source;
use crate::error::{Error, Kind, Result};
use crate::redact::masked;

/// Consecutive blocks that one request brings.
pub(super) struct RangeFetch {
    pub transfers: Arc<Transfers>,
    pub file: Arc<Ranged>,
    pub requester: Arc<Requester>,
    /// Those still to be filled.
    pub blocks: VecDeque<(u64, Weak<Buffer>)>,
}

impl RangeFetch {
    pub fn start(&self) -> u64 {
        self.blocks.front().map_or(0, |(index, _)| *index)
    }

    pub fn end(&self) -> u64 {
        self.blocks.back().map_or(0, |(index, _)| index + 1)
    }

    /// Reads from `stream` if there is one and while `keeps_stream`, and leaves there what is left of it.
    pub fn run(mut self, stream: &mut Option<Stream>, keeps_stream: &dyn Fn() -> bool) {
        if let Err(error) = self.fill(stream, keeps_stream) {
            *stream = None;
            self.fail(&error);
        }
    }

    fn fill(&mut self, stream: &mut Option<Stream>, keeps_stream: &dyn Fn() -> bool) -> Result<()> {
        let (transfers, file) = (Arc::clone(&self.transfers), Arc::clone(&self.file));
        let Transfers { origin, tiers, .. } = &*transfers;
        let mut retries = origin.retries();
        // A block that a reader waits for is fetched by itself.
        let can_wait = self.blocks.len() > 1 || tiers.budget.is_short();
        let _turn = (stream.is_none() && can_wait).then(|| transfers.throttle.wait());
        let mut filled = 0;
        // A block that has been begun is finished, even if its reader wanted only the start and has left.
        let mut begun = None;
        tiers.apply_auto_policy();
        while let Some((index, block)) = self.blocks.front().cloned() {
            let is_wanted = self.blocks.iter().any(|(_, block)| block.upgrade().is_some());
            if !is_wanted || file.fallback().is_some() {
                return Ok(());
            }
            let bytes = file.blocks.bytes_of(index);
            let next = bytes.start + filled;
            let Some(open) = stream.as_mut().filter(|stream| !stream.is_used_up()) else {
                let is_offline = origin.is_offline();
                if filled == 0
                    && let Some((data, source)) = tiers.find_block(&file, index, is_offline)
                {
                    if let Some(buffer) = block.upgrade() {
                        tiers.admit_block(&file, index, &buffer, source);
                        buffer.write(0, 0, &data)?;
                    }
                    self.finish_block(Ok(()));
                } else if is_offline {
                    // The blocks that follow may well be stored.
                    self.finish_block(Err(Error::offline(&file.object.url)));
                    filled = 0;
                } else {
                    *stream = self.ask_origin(next)?;
                }
                continue;
            };

            // The origin may start earlier than we asked.
            let is_early = open.position < next;
            let data = match open.read(if is_early { next } else { bytes.end }, keeps_stream) {
                Ok(_) if is_early => continue,
                Ok(data) => data,
                // The client of a sequential fill may have left while others still want its blocks.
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
                if is_last {
                    tiers.admit_block(&file, index, buffer, Source::Origin);
                }
                buffer.write(0, offset, data)?;
            }
            _ = std::mem::replace(&mut begun, buffer.filter(|_| !is_last));
            if is_last {
                self.finish_block(Ok(()));
                (filled, retries) = (0, origin.retries());
            }
        }
        Ok(())
    }

    /// Asks for the bytes from `start` to the next block that a tier has. `None` if the origin sends
    /// the whole file, which then goes over to one download, since each range would cost as much.
    fn ask_origin(&self, start: u64) -> Result<Option<Stream>> {
        let Transfers { origin, tiers, .. } = &*self.transfers;
        let (file, object) = (&self.file, &self.file.object);
        if let Some(gone) = self.requester.gone.get() {
            return Err(gone.clone());
        }
        let stored = (self.start() + 1..self.end()).find(|&it| tiers.may_have_block(file, it));
        let end = file.blocks.bytes_of(stored.unwrap_or(self.end()) - 1).end;
        let stream = self.requester.stream(origin, object, start..end)?;
        if !stream.extent.is_whole() {
            return Ok(Some(stream));
        }
        file.whole.get_or_init(|| {
            debug!("{}: the origin ignores ranges, so it is downloaded whole", masked(&object.url));
            let content = Content::Whole(Buffer::for_body(&tiers.budget, &object.url, object.size));
            let held = tiers.in_memory(&object.key).filter(|it| it.version == object.version);
            let whole = Arc::new(held.as_deref().unwrap_or(object).with(content));
            tiers.admit(&whole, Source::Memory, Need::Bytes);
            download::start(&self.transfers, Arc::clone(&self.requester), &whole, stream);
            whole
        });
        Ok(None)
    }

    fn finish_block(&mut self, result: Result<()>) {
        let Some((index, block)) = self.blocks.pop_front() else { return };
        let mut arriving = self.file.blocks.arriving.lock();
        if arriving.get(&index).is_some_and(|listed| listed.ptr_eq(&block)) {
            arriving.remove(&index);
        }
        drop(arriving);
        block.upgrade().inspect(|buffer| buffer.finish(result));
    }

    fn fail(&mut self, error: &Error) {
        if error.kind == Kind::Changed {
            _ = self.requester.gone.set(error.clone());
            self.transfers.tiers.withdraw(&self.file);
        }
        while !self.blocks.is_empty() {
            self.finish_block(Err(error.clone()));
        }
    }
}

/// Whoever still waits for a block of a fetch that has ended must look again.
impl Drop for RangeFetch {
    fn drop(&mut self) {
        if !self.blocks.is_empty() {
            self.fail(&Error::new(Kind::Other, &self.file.object.url, "the transfer stopped"));
        }
    }
}
