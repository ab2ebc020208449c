//! The one place where a request is counted, and where the shadows and the access log hear of it.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use url::Url;

use super::access_log::{AccessLog, Outcome, Row};
use super::{ErrorLog, ShadowQueue, Stats};
use crate::engine::object::{Object, Ranged};
use crate::origin::Timing;
use crate::shadow::{Event, Shadows};

/// How an open went.
pub struct Open {
    pub is_hit: bool,
    pub is_from_disk: bool,
    pub is_stale: bool,
    pub waited: Duration,
}

/// Bytes that have been fetched ahead. They count as wasted if this is dropped.
pub struct Unused {
    reporter: Arc<Reporter>,
    bytes: u64,
}

impl Unused {
    pub fn add(&mut self, bytes: u64) {
        self.reporter.stats.lock().look_ahead_fetched += bytes;
        self.bytes += bytes;
    }

    pub fn count_as_used(mut self) {
        self.reporter.stats.lock().look_ahead_used += std::mem::take(&mut self.bytes);
    }
}

impl Drop for Unused {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.reporter.stats.lock().look_ahead_wasted += self.bytes;
        }
    }
}

pub struct Reporter {
    pub stats: Mutex<Stats>,
    pub errors: Arc<ErrorLog>,
    pub shadows: Arc<ShadowQueue>,
    access_log: Option<AccessLog>,
}

impl Reporter {
    pub fn new(shadows: Shadows, access_log: Option<File>) -> Arc<Self> {
        let errors = Arc::default();
        let access_log = access_log.map(|file| AccessLog::start(file, &errors));
        let shadows = ShadowQueue::new(shadows);
        Arc::new(Self { stats: Mutex::default(), errors, shadows, access_log })
    }

    pub fn count_open(&self, object: &Object, open: &Open) {
        let mut stats = self.stats.lock();
        stats.disk_hits += u64::from(open.is_hit && open.is_from_disk);
        stats.count_open(open.is_hit, open.waited);
        stats.stale_served += u64::from(open.is_stale);
        // The blocks of a large file are counted as they are read.
        if !object.is_ranged() {
            stats.count_bytes(open.is_hit, object.size);
        }
        drop(stats);
        if !object.is_growing() {
            self.log_open(object, open.is_hit);
        }
    }

    /// The rest of the count for a miss whose size was unknown at its open.
    pub fn count_arrival(&self, object: &Object) {
        self.count_passed(object.size);
        self.log_open(object, false);
    }

    /// For a reader's first read of a block.
    pub fn count_block(&self, ranged: &Ranged, index: u64, is_hit: bool) {
        let size = ranged.blocks.length_of(index);
        self.stats.lock().count_bytes(is_hit, size);
        self.shadows.push(Event::Request { label: ranged.label_of(index), size });
    }

    /// Counts bytes that went to a client of the proxy without being stored.
    pub fn count_passed(&self, bytes: u64) {
        self.stats.lock().count_bytes(false, bytes);
    }

    /// Counts an open that failed, or whose answer passes the cache by.
    pub fn count_failed_open(&self, url: &Arc<Url>, waited: Duration) {
        self.stats.lock().count_open(false, waited);
        self.add_row(url, 0, None, Outcome::Uncacheable);
    }

    pub fn unused(self: &Arc<Self>) -> Unused {
        Unused { reporter: Arc::clone(self), bytes: 0 }
    }

    pub fn flush(&self) {
        self.access_log.as_ref().inspect(|log| log.drain());
    }

    fn log_open(&self, object: &Object, is_hit: bool) {
        let outcome = match is_hit {
            _ if !object.freshness.storable => Outcome::Uncacheable,
            true => Outcome::Hit,
            false if object.is_replacement => Outcome::Changed,
            false => Outcome::Miss,
        };
        if outcome != Outcome::Uncacheable && !object.is_ranged() {
            self.shadows.push(Event::Request { label: object.label, size: object.size });
        }
        let timing = (!object.is_ranged()).then_some(&object.timing);
        self.add_row(&object.url, object.size, timing, outcome);
    }

    fn add_row(&self, url: &Arc<Url>, size: u64, timing: Option<&Timing>, outcome: Outcome) {
        if let Some(log) = &self.access_log {
            let (time, url, timing) = (SystemTime::now(), Arc::clone(url), timing.cloned());
            log.add(Row { time, url, size, timing, outcome });
        }
    }
}
