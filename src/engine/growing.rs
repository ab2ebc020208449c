//! Bodies for the proxy that are read while they arrive, and get their size only at their end.

use std::io;
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;

use parking_lot::Mutex;

use super::blocking::Blocking;
use super::buffer::Buffer;
use super::download::{CHUNK, LEAD, REST, too_large};
use super::fetch::Fetch;
use super::object::Content;
use super::{Engine, Need, Object};
use crate::error::{Error, Kind, Result};
use crate::origin::{Body, Reply};

pub(super) struct Growing {
    pub buffer: Arc<Buffer>,
    /// If the origin has stated it.
    pub length: Option<u64>,
    /// Each reader holds a clone.
    pub readers: Arc<()>,
    /// Set if it outgrew the cache: what follows the buffer, for the first reader to get there.
    rest: OnceLock<Mutex<Option<Body>>>,
}

impl Growing {
    /// For a reader at the end of the buffer. `None` if the body ends there too.
    pub fn take_rest(&self, object: &Object, limit: u64) -> Result<Option<Body>> {
        let what = "a body of unknown length that several clients share";
        let taken = || too_large(&object.url, what, "--max-unsized", limit);
        self.rest.get().map(|rest| rest.lock().take().ok_or_else(taken)).transpose()
    }

    pub fn stream(&self) -> impl io::Read {
        Blocking::new(|offset: u64, length: u64| {
            let buffer = Arc::clone(&self.buffer);
            move |waker: &Waker| buffer.poll_some(offset..offset + length, waker)
        })
    }
}

pub(super) fn start(fetch: &Fetch<'_>, reply: Reply) -> Arc<Object> {
    let (buffer, length) = (
        fetch.engine.new_buffer(&fetch.hop.url, reply.body.length.unwrap_or(0)),
        reply.body.length,
    );
    let growing =
        Arc::new(Growing { buffer, length, readers: Arc::default(), rest: OnceLock::new() });
    let object = fetch.keep(fetch.object(&reply, 0, Content::Growing(Arc::clone(&growing))));
    let mut pump = Pump {
        engine: Arc::clone(fetch.engine),
        pattern: object.with(object.head.clone(), object.freshness, Content::None),
        growing: Arc::downgrade(&growing),
        is_stored: false,
    };
    fetch.engine.transfers.run(move || {
        if let Err(error) = pump.run(reply.body) {
            pump.fail(error);
        }
    });
    object
}

/// Fills the buffer for as long as a reader holds it.
struct Pump {
    engine: Arc<Engine>,
    /// The object, without content.
    pattern: Object,
    growing: Weak<Growing>,
    is_stored: bool,
}

impl Pump {
    fn run(&mut self, mut body: Body) -> Result<()> {
        let readers = self.growing.clone();
        // This thread holds it too while it reads.
        body.read_only_while(move || readers.strong_count() > 1);
        let (room, mut size) = (self.engine.room_for_one(), 0);
        while let Some(growing) = self.growing.upgrade() {
            let buffer = &growing.buffer;
            let wanted = buffer.progress().wanted;
            if size > room {
                // From now on nobody joins, so a lone reader can have the connection to itself.
                self.discard();
                if Arc::strong_count(&growing.readers) <= 2
                    || size > self.engine.settings.max_unsized
                {
                    _ = growing.rest.set(Mutex::new(Some(body)));
                    buffer.finish(Ok(()));
                    break;
                }
            }
            if size >= wanted.as_ref().map_or(0, |wanted| wanted.end) + LEAD {
                buffer.wait_for_demand(&wanted, REST);
                continue;
            }
            let data = match body.receive(CHUNK) {
                // A reader may have come since. Only letting go of the buffer tells.
                Err(error) if error.kind == Kind::Abandoned => continue,
                data => data?,
            };
            let end = size + data.len() as u64;
            let is_last = data.is_empty() || Some(end) == growing.length;
            // Before its end is readable, so that whoever has read it finds it stored.
            let whole = (is_last && end <= room).then(|| self.store(buffer, end)).flatten();
            buffer.write(0, size, &data)?;
            size = end;
            if is_last {
                buffer.finish(Ok(()));
                whole.inspect(|whole| self.settle(whole));
                break;
            }
        }
        Ok(())
    }

    /// Unless it has been purged or replaced meanwhile.
    fn store(&self, buffer: &Arc<Buffer>, size: u64) -> Option<Arc<Object>> {
        let pattern = &self.pattern;
        let content = Content::Whole(Arc::clone(buffer));
        let whole = pattern.with(pattern.head.clone(), pattern.freshness, content);
        let whole = Arc::new(Object { size, unopened: false.into(), ..whole });
        self.engine.steer(Some(&whole));
        let mut store = self.engine.store.lock();
        store.is_arriving(&whole.key, whole.version).then(|| store.put(&whole))?;
        Some(whole)
    }

    fn settle(&mut self, whole: &Object) {
        self.is_stored = true;
        self.engine.store.lock().settle(&whole.key, whole.version);
        self.engine.count_arrival(whole);
        self.engine.write_through(whole, Need::Bytes);
        self.engine.publish_now(whole, false);
    }

    fn discard(&self) {
        self.engine.store.lock().discard(&self.pattern.key, self.pattern.version);
    }

    fn fail(&self, error: Error) {
        self.discard();
        self.growing.upgrade().inspect(|growing| growing.buffer.finish(Err(error)));
    }
}

/// One that was abandoned, or that panicked, leaves nothing half done behind.
impl Drop for Pump {
    fn drop(&mut self) {
        if !self.is_stored {
            self.fail(Error::new(Kind::Other, &self.pattern.url, "the download stopped"));
        }
    }
}
