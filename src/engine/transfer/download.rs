//! Bodies that are taken in one piece: small ones, and large ones that cannot be read by range.

use std::sync::{Arc, Weak};

use super::transfers::{LEAD, REST};
use super::{Requester, Stream, Transfers};
use crate::engine::object::{Buffer, Content, MAX_WHOLE, Object, Progress};
use crate::error::{Error, Kind, Result};
use crate::http::{range, validator};
use crate::origin::Pressure;
use crate::units::MIB;

/// A first read this far ahead makes the download skip, landing `SKIP_MARGIN` before it.
const SKIP_DISTANCE: u64 = 64 * MIB;
const SKIP_MARGIN: u64 = 4 * MIB;

/// After this many bytes a download gets its retries back: a long one may be cut many times.
const RETRIES_RENEWED_AFTER: u64 = MAX_WHOLE;

/// Fills the buffer of `object` from `stream`, for as long as the cache or a reader holds it.
pub fn start(
    transfers: &Arc<Transfers>,
    requester: Arc<Requester>,
    object: &Object,
    stream: Stream,
) {
    let Some(buffer) = object.buffer() else { return };
    if object.size == 0 {
        transfers.tiers.complete(object);
        return buffer.finish(Ok(()));
    }
    // A body goes to disk only whole. So a small one is finished even if its reader leaves early,
    // and when recording, so is a large one that fits.
    let disk =
        transfers.tiers.disk.as_ref().filter(|tier| tier.accepts(object)).map(|tier| &tier.disk);
    let records = disk.is_some_and(|disk| disk.records);
    let finishes = disk.is_some_and(|disk| {
        let fits = object.size <= disk.usage().capacity.min(transfers.limits.max_unranged);
        object.size <= MAX_WHOLE || (records && fits)
    });
    let for_disk =
        finishes.then(|| (Arc::clone(buffer), transfers.recordings.charge(records.into())));
    let mut download = Download {
        transfers: Arc::clone(transfers),
        requester,
        object: object.with(Content::None),
        buffer: Arc::downgrade(buffer),
        lead: if finishes { object.size } else { LEAD },
        may_skip: !finishes && range::may_be_supported(&object.head.headers),
        is_stored: false,
    };
    transfers.threads.run(move || {
        let _held = for_disk;
        if let Err(error) = download.run(stream) {
            download.fail(error);
        }
    });
}

struct Download {
    transfers: Arc<Transfers>,
    requester: Arc<Requester>,
    /// Without its content.
    object: Object,
    buffer: Weak<Buffer>,
    /// How far it goes ahead of its readers.
    lead: u64,
    may_skip: bool,
    is_stored: bool,
}

impl Download {
    fn run(&mut self, mut stream: Stream) -> Result<()> {
        let (transfers, size) = (Arc::clone(&self.transfers), self.object.size);
        let mut retries = transfers.origin.retries();
        while let Some(buffer) = self.buffer.upgrade() {
            let progress = buffer.progress();
            if progress.readable == (0..size) {
                buffer.finish(Ok(()));
                break;
            }
            if let Some(start) = self.better_start(&buffer, &progress, &stream) {
                // It would keep the new request from a host with one slot.
                drop(stream);
                stream = self.stream_from(start)?;
                continue;
            }
            let wanted_end = progress.wanted.as_ref().map_or(0, |wanted| wanted.end);
            let limit = transfers.limits.max_unranged.max(MAX_WHOLE);
            if wanted_end.saturating_sub(stream.extent.bytes.start) > limit {
                let what = "a file that its origin does not serve in ranges";
                return Err(Error::too_large(&self.object.url, what, "--max-unranged", limit));
            }
            let far_enough = (wanted_end + self.lead).max(progress.readable.end).min(size);
            // It cannot be resumed later, so to make room for another reader it has to finish.
            let hurries = || stream.pressure() == Pressure::Hard && stream.position < limit;
            if stream.position >= far_enough && !hurries() {
                buffer.wait_for_demand(&progress.wanted, REST);
                continue;
            }
            // A server that cuts its ranges short has not failed, as long as we get further.
            if stream.is_used_up() && self.is_provable() && progress.readable.start == 0 {
                drop(stream);
                stream = self.resume(&progress)?;
                continue;
            }

            // While the origin is silent, the buffer is to go with its last reader.
            drop(buffer);
            let (start, offset) = (stream.extent.bytes.start, stream.position);
            let data = stream.read(size, &|| self.buffer.upgrade().is_some());
            let Some(buffer) = self.buffer.upgrade() else { break };
            match data {
                Ok(data) => {
                    let is_last = offset + data.len() as u64 == size;
                    if is_last && !self.is_stored && (start == 0 || progress.readable.contains(&0))
                    {
                        self.is_stored = true;
                        transfers
                            .tiers
                            .complete(&self.object.with(Content::Whole(Arc::clone(&buffer))));
                    }
                    buffer.write(start, offset, data)?;
                }
                Err(error) => {
                    if offset.saturating_sub(start) >= RETRIES_RENEWED_AFTER && self.is_provable() {
                        retries = transfers.origin.retries();
                    }
                    drop(stream);
                    if !retries.pause_after(&error) {
                        return Err(error);
                    }
                    stream = self.resume(&progress)?;
                }
            }
        }
        Ok(())
    }

    /// Where to ask anew, if the readers want bytes that this stream will not bring soon.
    fn better_start(
        &mut self,
        buffer: &Buffer,
        progress: &Progress,
        stream: &Stream,
    ) -> Option<u64> {
        let wanted = progress.wanted.as_ref()?;
        if wanted.start < progress.readable.start && stream.extent.bytes.start > 0 {
            return Some(0);
        }
        // So `tail` is cheap even with no validator: its bytes all come from one response.
        let skips =
            self.may_skip && wanted.start > stream.position + SKIP_DISTANCE && buffer.start_over();
        self.may_skip &= !skips;
        skips.then(|| wanted.start - SKIP_MARGIN)
    }

    fn is_provable(&self) -> bool {
        validator::is_strong(&self.object.head.headers)
    }

    /// With no validator, the new response must repeat what we have, which the buffer checks.
    fn resume(&self, Progress { readable, .. }: &Progress) -> Result<Stream> {
        let goes_on = self.is_provable() && readable.start == 0;
        self.stream_from(if goes_on { readable.end } else { readable.start })
    }

    fn stream_from(&self, start: u64) -> Result<Stream> {
        self.requester.stream(&self.transfers.origin, &self.object, start..self.object.size)
    }

    fn fail(&self, error: Error) {
        self.transfers.tiers.memory().discard(&self.object.key, self.object.version);
        self.buffer.upgrade().inspect(|buffer| buffer.finish(Err(error)));
    }
}

/// A download that was abandoned, or that panicked, leaves nothing half done behind.
impl Drop for Download {
    fn drop(&mut self) {
        if self.buffer.upgrade().is_none_or(|buffer| !buffer.is_complete()) {
            self.fail(Error::new(Kind::Other, &self.object.url, "the download stopped"));
        }
    }
}
