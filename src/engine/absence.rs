//! Why memory has no copy of a URL that was asked for lately.

use std::num::NonZeroUsize;
use std::time::SystemTime;

use lru::LruCache;
use url::Url;

use crate::digest::digest;
use crate::origin::Head;

const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Absence {
    NoStore,
    VariesByAll,
    Status(u16),
    /// A client of the proxy got it, and it was not for a shared cache to keep.
    PassedThrough,
    /// A temporary redirect to what has no lifetime.
    PassingRedirect,
    TooLarge {
        capacity: u64,
    },
    PolicyStoresNothing,
    /// The policy valued it below all that it would have evicted.
    Outranked,
    Unfinished,
    Evicted,
    Purged,
}

impl Absence {
    /// For a response that may not be stored.
    pub(super) fn of(head: &Head, otherwise: Self) -> Self {
        if head.status >= 400 {
            Self::Status(head.status)
        } else if crate::http::Directives::of(&head.headers).no_store {
            Self::NoStore
        } else if head.headers.list("vary").any(|name| name == "*") {
            Self::VariesByAll
        } else {
            otherwise
        }
    }
}

/// By digest, so that a purge leaves no URL behind here.
pub(super) struct Absences(LruCache<u64, (Absence, SystemTime)>);

impl Default for Absences {
    fn default() -> Self {
        Self(LruCache::new(MAX_REMEMBERED))
    }
}

impl Absences {
    pub fn note(&mut self, url: &Url, why: Absence) {
        self.0.put(digest(url.as_str()), (why, SystemTime::now()));
    }

    pub fn forget(&mut self, url: &Url) {
        self.0.pop(&digest(url.as_str()));
    }

    pub fn of(&self, url: &Url) -> Option<(Absence, SystemTime)> {
        self.0.peek(&digest(url.as_str())).copied()
    }
}
