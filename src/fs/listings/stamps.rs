//! When the listing of each folder last changed, which is the folder's mtime. A stamp is small, so that
//! it outlives the listing itself.

use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use lru::LruCache;

use crate::digest::digest;
use crate::http::index::Page;

const MAX_FOLDERS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(in crate::fs) struct Stamp {
    pub fingerprint: u64,
    pub is_index: bool,
    /// Whether some of its entries are found through links, so that it must be listed to open them.
    pub leads_elsewhere: bool,
    /// `None` while it is the first listing that was seen. `tar` would take a folder whose time changes
    /// with its first listing for one that changed while it was being read.
    pub changed: Option<SystemTime>,
}

pub(super) struct Stamps(LruCache<u64, Stamp>);

impl Default for Stamps {
    fn default() -> Self {
        Self(LruCache::sparse(MAX_FOLDERS))
    }
}

impl Stamps {
    pub fn get(&mut self, prefix: &str) -> Option<Stamp> {
        self.0.get(&digest(prefix)).copied()
    }

    /// The time stays, so that it still advances if the folder comes back.
    pub fn note_gone(&mut self, prefix: &str) {
        if let Some(stamp) = self.0.get_mut(&digest(prefix)) {
            (stamp.is_index, stamp.leads_elsewhere) = (false, false);
        }
    }

    pub fn note(&mut self, prefix: &str, page: &Page, leads_elsewhere: bool, now: SystemTime) {
        let (fingerprint, is_index) = (page.fingerprint, page.is_index());
        let changed = match self.get(prefix) {
            None if !is_index && page.links.is_empty() => return,
            None => None,
            Some(old) if old.fingerprint == fingerprint => old.changed,
            // Some programs compare whole seconds.
            Some(old) => Some(old.changed.map_or(now, |it| now.max(it + SECOND))),
        };
        self.0.put(digest(prefix), Stamp { fingerprint, is_index, leads_elsewhere, changed });
    }
}
