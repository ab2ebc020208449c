//! Filling a body for the proxy that gets its size only at its end.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Transfers;
use super::transfers::{LEAD, REST};
use crate::engine::object::{Buffer, Content, Growing, Need, Object};
use crate::engine::tiers::Source;
use crate::error::{Error, Kind, Result};
use crate::origin::Body;

/// Fills the buffer of `object` from `body`, for as long as a reader holds it.
pub fn start(transfers: &Arc<Transfers>, object: &Object, body: Body) {
    let mut transfer = GrowingTransfer {
        transfers: Arc::clone(transfers),
        object: object.with(Content::None),
        growing: object.growing().map(Arc::downgrade).unwrap_or_default(),
        is_stored: false,
    };
    transfers.threads.run(move || {
        if let Err(error) = transfer.run(body) {
            transfer.fail(error);
        }
    });
}

struct GrowingTransfer {
    transfers: Arc<Transfers>,
    /// Without its content.
    object: Object,
    growing: Weak<Growing>,
    is_stored: bool,
}

impl GrowingTransfer {
    fn run(&mut self, mut body: Body) -> Result<()> {
        let (room, limit) = (self.transfers.room_for_one(), self.transfers.limits.max_unsized);
        let mut size = 0;
        while let Some(growing) = self.growing.upgrade() {
            let wanted = growing.buffer.progress().wanted;
            if size > room {
                // From now on nobody joins, so a lone reader can have the connection to itself.
                self.discard();
                if growing.readers.used() <= 1 || size > limit {
                    let what = "a body of unknown length that several clients share";
                    let taken = Error::too_large(&self.object.url, what, "--max-unsized", limit);
                    _ = growing.rest.set((Mutex::new(Some(body)), taken));
                    growing.buffer.finish(Ok(()));
                    break;
                }
            }
            if size >= wanted.as_ref().map_or(0, |wanted| wanted.end) + LEAD {
                growing.buffer.wait_for_demand(&wanted, REST);
                continue;
            }
            // While the origin is silent, the body is to go with its last reader.
            drop(growing);
            let data = body.receive(u64::MAX, &|| self.growing.upgrade().is_some());
            let Some(growing) = self.growing.upgrade() else { break };
            let (data, buffer) = (data?, &growing.buffer);
            let end = size + data.len() as u64;
            let is_last = data.is_empty() || Some(end) == growing.length;
            if is_last && end <= room {
                self.store(buffer, end);
            }
            buffer.write(0, size, data)?;
            size = end;
            if is_last {
                buffer.finish(Ok(()));
                break;
            }
        }
        Ok(())
    }

    /// Unless it has been purged or replaced meanwhile.
    fn store(&mut self, buffer: &Arc<Buffer>, size: u64) {
        let (tiers, whole) =
            (&self.transfers.tiers, self.object.with(Content::Whole(buffer.clone())));
        let whole = Arc::new(Object { size, unopened: false.into(), ..whole });
        self.is_stored = tiers.admit(&whole, Source::Memory, Need::Bytes);
        if self.is_stored {
            tiers.complete(&whole);
            self.transfers.reporter.count_arrival(&whole);
        }
    }

    fn discard(&self) {
        self.transfers.tiers.memory().discard(&self.object.key, self.object.version);
    }

    fn fail(&self, error: Error) {
        self.discard();
        self.growing.upgrade().inspect(|growing| growing.buffer.finish(Err(error)));
    }
}

/// One that was abandoned, or that panicked, leaves nothing half done behind.
impl Drop for GrowingTransfer {
    fn drop(&mut self) {
        if !self.is_stored {
            self.fail(Error::new(Kind::Other, &self.object.url, "the download stopped"));
        }
    }
}
