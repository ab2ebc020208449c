//! Opens: the one place where a request is counted, and the policies hear of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use url::Url;

use super::access_log::{Outcome, Row};
use super::{Engine, Object, Reader, Response};
use crate::shadow::Event;

impl Engine {
    /// Starts reading a response to `Need::Bytes`, as one request: a hit or a miss.
    /// `waited` is how long the caller took to get it.
    pub fn open(self: &Arc<Self>, response: Response, waited: Duration) -> Reader {
        let object = &response.object;
        let is_hit = !object.claim_first_open();
        let is_disk_hit = object.from_disk.swap(false, Relaxed) || object.has_blocks_only_on_disk();
        // For memory's policy, what has just come from the disk is a newcomer.
        if is_hit && !is_disk_hit {
            self.store.lock().touch(object);
        }
        if let Some(disk) = self.disk.as_ref().filter(|_| is_hit) {
            disk.touch(&self.disk_key(&object.key));
        }
        let mut stats = self.stats.lock();
        stats.disk_hits += u64::from(is_hit && is_disk_hit);
        stats.count_open(is_hit, waited);
        stats.stale_served += u64::from(response.stale);
        // The blocks of a large file are counted as they are read.
        if !object.is_ranged() {
            stats.count_bytes(is_hit, object.size);
        }
        drop(stats);
        if !object.is_growing() {
            self.publish_open(object, is_hit);
        }
        Reader::new(self, response, true)
    }

    /// The rest of the count for a miss whose size was unknown at its open.
    pub(super) fn count_arrival(&self, object: &Object) {
        self.stats.lock().count_bytes(false, object.size);
        self.publish_open(object, false);
    }

    /// Counts bytes that went to a client of the proxy without being stored.
    pub fn count_passed(&self, bytes: u64) {
        self.stats.lock().count_bytes(false, bytes);
    }

    /// Counts an open that failed, or whose answer passes the cache by.
    pub fn count_failed_open(&self, url: &Arc<Url>, waited: Duration) {
        self.stats.lock().count_open(false, waited);
        if let Some(log) = &self.access_log {
            log.add(Row {
                time: SystemTime::now(),
                url: Arc::clone(url),
                size: 0,
                timing: None,
                outcome: Outcome::Uncacheable,
            });
        }
    }

    /// Tells the shadows and the access log.
    fn publish_open(&self, object: &Object, is_hit: bool) {
        let outcome = match is_hit {
            _ if !object.freshness.storable => Outcome::Uncacheable,
            true => Outcome::Hit,
            false if object.is_replacement => Outcome::Changed,
            false => Outcome::Miss,
        };
        if outcome != Outcome::Uncacheable && !object.is_ranged() {
            self.advisor.tell(Event::Request { label: object.label, size: object.size });
        }
        if let Some(log) = &self.access_log {
            let timing = (!object.is_ranged()).then(|| Arc::clone(&object.timing));
            log.add(Row {
                time: SystemTime::now(),
                url: Arc::clone(&object.url),
                size: object.size,
                timing,
                outcome,
            });
        }
    }
}
