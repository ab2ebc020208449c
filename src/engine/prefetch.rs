//! Warms the cache in the background, a few URLs at a time.

use std::collections::VecDeque;
use std::io::{self, BufReader};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use url::Url;

use super::{Audience, BLOCK, Engine, Need, Request, Wait};
use crate::error::{Error, Kind, Result};
use crate::wait::Cancel;

const AT_ONCE: u64 = 4;
const USUAL_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// Past this much text in the queue, adding more waits for room.
const MAX_QUEUED_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Default)]
pub(crate) struct Progress {
    pub queued: u64,
    pub active: u64,
    pub done: u64,
    pub failed: u64,
    pub bytes: u64,
}

#[derive(Default)]
struct State {
    queue: VecDeque<(Box<str>, Audience)>,
    queued_bytes: usize,
    progress: Progress,
}

pub(crate) struct Prefetcher {
    engine: Arc<Engine>,
    state: Mutex<State>,
    room_freed: Condvar,
}

impl Prefetcher {
    pub fn new(engine: &Arc<Engine>) -> Arc<Self> {
        let room_freed = Condvar::new();
        Arc::new(Self { engine: engine.clone(), state: Mutex::default(), room_freed })
    }

    pub fn progress(&self) -> Progress {
        let state = self.state.lock();
        Progress { queued: state.queue.len() as u64, ..state.progress }
    }

    pub fn add(self: &Arc<Self>, urls: Vec<Url>, audience: Audience, cancel: &Cancel) {
        let mut state = self.state.lock();
        while state.queued_bytes > MAX_QUEUED_BYTES {
            self.room_freed.wait_for(&mut state, Duration::from_millis(100));
            if cancel.is_cancelled() {
                return;
            }
        }
        for url in urls {
            if state.progress.active < AT_ONCE {
                state.progress.active += 1;
                let prefetcher = Arc::clone(self);
                self.engine.transfers.threads.run(move || prefetcher.work((url, audience)));
            } else {
                state.queued_bytes += url.as_str().len();
                state.queue.push_back((url.as_str().into(), audience));
            }
        }
    }

    fn work(&self, first: (Url, Audience)) {
        let mut next = Some(first);
        while let Some((url, audience)) = next {
            let result = self.warm_politely(&Arc::new(url), audience);
            let result = result.inspect_err(|error| self.engine.errors.report(error));
            let mut state = self.state.lock();
            state.progress.done += u64::from(result.is_ok());
            state.progress.failed += u64::from(result.is_err());
            state.progress.bytes += result.unwrap_or(0);
            next = state.queue.pop_front().and_then(|(text, audience)| {
                state.queued_bytes -= text.len();
                Some((Url::parse(&text).ok()?, audience))
            });
            state.progress.active -= u64::from(next.is_none());
            self.room_freed.notify_all();
        }
    }

    /// An origin that says we ask too often gets its pause, and then one more try.
    fn warm_politely(&self, url: &Arc<Url>, audience: Audience) -> Result<u64> {
        self.warm(Arc::clone(url), audience).or_else(|error| {
            let pause =
                error.retry_after.or((error.kind == Kind::Status(429)).then_some(USUAL_PAUSE));
            std::thread::sleep(pause.ok_or(error)?.min(LONGEST_PAUSE));
            self.warm(Arc::clone(url), audience)
        })
    }

    /// Returns the size.
    fn warm(&self, url: Arc<Url>, audience: Audience) -> Result<u64> {
        let request = Request { audience, ..Request::new(Arc::clone(&url), Need::Bytes) }.early();
        let response = self.engine.get(&request, Wait::Until(&Cancel::default()));
        let response = response.map_err(|error| error.into_error(&url))?.successful(&url)?;
        let (object, tiers) = (&response.object, &self.engine.tiers);
        let memory = tiers.usage();
        let fits_memory = object.freshness.storable
            && object.size <= memory.capacity
            && memory.policy != crate::policy::NONE.name;
        let disk = tiers.disk.as_ref().filter(|disk| disk.accepts(object));
        let fits_disk = disk.is_some() && object.size <= tiers.disk_usage().capacity;
        if !fits_memory && !fits_disk {
            let cause = match (object.freshness.is_forbidden && disk.is_none(), &tiers.disk) {
                (true, Some(_)) => "the origin forbids storing it; --record overrides that",
                (true, None) => "the origin forbids storing it; --min-ttl overrides that",
                (false, _) => "the cache cannot hold it",
            };
            return Err(Error::new(Kind::Other, &url, format!("not prefetched: {cause}")));
        }
        disk.inspect(|disk| disk.touch(&object.key));
        let reader = self.engine.inspect(response);
        io::copy(&mut BufReader::with_capacity(BLOCK as usize, reader.blocking()), &mut io::sink())
            .map_err(|error| Error::from_io(error, &url))
    }
}
