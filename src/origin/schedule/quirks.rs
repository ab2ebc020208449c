//! What each host has lately proved unable to do, so that it is not asked the same way again.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

use crate::origin::hosts::server_id;
use crate::policy::ServerId;

const MAX_NOTES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const REMEMBERED_FOR: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Quirk {
    /// It ignores or refuses ranges, or its answers cannot be matched to the first.
    BadRanges,
    /// It does not implement HEAD.
    NoHead,
    /// It offers HTTP/2, and then asks for HTTP/1.1.
    NeedsHttp1,
}

pub(crate) struct Quirks(Mutex<LruCache<(ServerId, Quirk), Instant>>);

impl Default for Quirks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_NOTES)))
    }
}

impl Quirks {
    pub fn note(&self, url: &Url, quirk: Quirk) {
        self.0.lock().put((server_id(url), quirk), Instant::now());
    }

    pub fn forget(&self, url: &Url, quirk: Quirk) {
        self.0.lock().pop(&(server_id(url), quirk));
    }

    pub fn has(&self, url: &Url, quirk: Quirk) -> bool {
        let noted = self.0.lock().get(&(server_id(url), quirk)).copied();
        noted.is_some_and(|noted| noted.elapsed() < REMEMBERED_FOR)
    }
}
