//! Folders whose large files are opened only for their first bytes, as by `file *` or `head *`.
//!
//! A request for a whole file moves megabytes before we can hang up. So the next is asked for by range.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

use crate::digest::digest;
use crate::http::{address, media};

const MAX_FOLDERS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const REMEMBERED_FOR: Duration = Duration::from_secs(5);

pub struct PrefixReads(Mutex<LruCache<u64, Instant>>);

/// Gives one key for all files that have the same folder and extension.
fn kind_of(url: &Url) -> u64 {
    let name = address::file_name(url);
    digest((url.as_str().strip_suffix(name), media::extension(name)))
}

impl Default for PrefixReads {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_FOLDERS)))
    }
}

impl PrefixReads {
    pub fn note(&self, url: &Url) {
        self.0.lock().put(kind_of(url), Instant::now());
    }

    pub fn forget(&self, url: &Url) {
        self.0.lock().pop(&kind_of(url));
    }

    pub fn is_expected(&self, url: &Url) -> bool {
        let noted = self.0.lock().get(&kind_of(url)).copied();
        url.query().is_none() && noted.is_some_and(|noted| noted.elapsed() < REMEMBERED_FOR)
    }
}
