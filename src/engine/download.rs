//! Bodies that are taken in one piece: small ones, and large ones that cannot be read by range.

use std::sync::{Arc, Weak};
use std::time::Duration;

use url::Url;

use super::buffer::{Buffer, Progress};
use super::lending::Publication;
use super::persistence::{FOR_READER, OnDisk};
use super::source::{RETRIES_RENEWED_AFTER, Requester, Source, Stream};
use super::{Engine, MAX_WHOLE, Object};
use crate::disk::Holds;
use crate::error::{Error, Kind, Result};
use crate::http::{range, validator};
use crate::units::MIB;

pub(super) const CHUNK: usize = 64 << 10;

/// A download rests when it is this far ahead of its readers.
pub(super) const LEAD: u64 = 2 * MAX_WHOLE;

/// A first read this far ahead makes the download skip, landing `SKIP_MARGIN` before it.
const SKIP_DISTANCE: u64 = 64 * MIB;
const SKIP_MARGIN: u64 = 4 * MIB;

/// How soon a resting download notices that its readers have left.
pub(super) const REST: Duration = Duration::from_millis(200);

pub(super) fn too_large(url: &Url, what: &str, flag: &str, limit: u64) -> Error {
    let cause = format!("{what} is past the limit of {limit} bytes; {flag} raises it");
    Error::new(Kind::TooLarge, url, cause)
}

/// Fills the buffer of a body of known size, for as long as the cache or a reader holds it.
pub(super) struct Download {
    engine: Arc<Engine>,
    source: Source,
    requester: Arc<Requester>,
    url: Arc<Url>,
    key: Arc<Url>,
    version: u64,
    buffer: Weak<Buffer>,
    may_skip: bool,
    /// How far it goes ahead of its readers.
    lead: u64,
    on_disk: Option<OnDisk>,
    publication: Option<Publication>,
}

impl Download {
    pub fn start(
        engine: &Arc<Engine>,
        requester: Arc<Requester>,
        object: &Object,
        buffer: &Arc<Buffer>,
        stream: Stream,
    ) {
        let mut download = Self {
            engine: Arc::clone(engine),
            source: Source::of(object),
            requester,
            url: Arc::clone(&object.url),
            key: Arc::clone(&object.key),
            version: object.version,
            buffer: Arc::downgrade(buffer),
            on_disk: engine.place_on_disk(object, Holds::Body),
            publication: engine.publication(object),
            lead: LEAD,
            may_skip: range::may_be_supported(&object.head.headers),
        };
        if object.size == 0 {
            download.settle(buffer);
            return buffer.finish(Ok(()));
        }
        // A body goes to disk only whole. So a small one is finished even if its reader leaves early,
        // and when recording, so is a large one that fits.
        let finishes = download.on_disk.as_ref().is_some_and(|place| {
            let fits = object.size <= place.disk.usage().capacity.min(engine.settings.max_unranged);
            object.size <= MAX_WHOLE || (place.disk.records && fits)
        });
        if finishes {
            (download.lead, download.may_skip) = (object.size, false);
        }
        let records = download.on_disk.as_ref().is_some_and(|place| place.disk.records);
        let for_disk =
            finishes.then(|| (Arc::clone(buffer), records.then(|| Arc::clone(&engine.recordings))));
        engine.transfers.run(move || {
            let _held = for_disk;
            if let Err(error) = download.run(stream) {
                download.fail(error);
            }
        });
    }

    fn run(&mut self, mut stream: Stream) -> Result<()> {
        let engine = Arc::clone(&self.engine);
        let (size, holders) = (self.source.size, self.buffer.clone());
        // This thread holds it too while it reads.
        stream.read_only_while(move || holders.strong_count() > 1);
        let mut retries = engine.origin.retries();
        while let Some(buffer) = self.buffer.upgrade() {
            let progress = buffer.progress();
            if progress.readable == (0..size) {
                buffer.finish(Ok(()));
                break;
            }
            if let Some(start) = self.better_start(&buffer, &progress, &stream) {
                stream = self.source.stream(&engine.origin, &self.requester, start..size)?;
                continue;
            }
            let wanted_end = progress.wanted.as_ref().map_or(0, |wanted| wanted.end);
            let limit = engine.settings.max_unranged.max(MAX_WHOLE);
            if wanted_end.saturating_sub(stream.extent.bytes.start) > limit {
                let what = "a file that its origin does not serve in ranges";
                return Err(too_large(&self.url, what, "--max-unranged", limit));
            }
            let far_enough = (wanted_end + self.lead).max(progress.readable.end).min(size);
            if stream.position >= far_enough {
                buffer.wait_for_demand(&progress.wanted, REST);
                continue;
            }
            // A server that cuts its ranges short has not failed, as long as we get further.
            if stream.is_used_up() && self.is_provable() && progress.readable.start == 0 {
                stream = self.resume(&progress)?;
                continue;
            }

            let (start, offset) = (stream.extent.bytes.start, stream.position);
            match stream.read(size) {
                Ok(data) => {
                    // Before the last byte is readable, so that whoever reads it finds it stored.
                    if stream.position == size && (start == 0 || progress.readable.contains(&0)) {
                        self.settle(&buffer);
                    }
                    buffer.write(start, offset, &data)?;
                }
                // A reader may have come since. Only letting go of the buffer tells.
                Err(error) if error.kind == Kind::Abandoned => {}
                Err(error) => {
                    if offset.saturating_sub(start) >= RETRIES_RENEWED_AFTER && self.is_provable() {
                        retries = engine.origin.retries();
                    }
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
        validator::is_strong(self.source.headers())
    }

    /// With no validator, the new response must repeat what we have, which the buffer checks.
    fn resume(&self, progress: &Progress) -> Result<Stream> {
        let readable = &progress.readable;
        let goes_on = self.is_provable() && readable.start == 0;
        let start = if goes_on { readable.end } else { readable.start };
        self.source.stream(&self.engine.origin, &self.requester, start..self.source.size)
    }

    fn settle(&mut self, buffer: &Arc<Buffer>) {
        self.engine.store.lock().settle(&self.key, self.version);
        if let Some(publication) = self.publication.take() {
            self.engine.publish(publication, Some(buffer));
        }
        if let Some(OnDisk { disk, head }) = self.on_disk.take() {
            disk.put(head, Some(buffer.stream(self.source.size)), FOR_READER);
        }
    }

    fn fail(&self, error: Error) {
        self.engine.store.lock().discard(&self.key, self.version);
        if let Some(buffer) = self.buffer.upgrade() {
            buffer.finish(Err(error));
        }
    }
}

/// A download that was abandoned, or that panicked, leaves nothing half done behind.
impl Drop for Download {
    fn drop(&mut self) {
        if self.buffer.upgrade().is_none_or(|buffer| !buffer.is_complete()) {
            self.fail(Error::new(Kind::Other, &self.url, "the download stopped"));
        }
    }
}
