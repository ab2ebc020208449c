//! Why memory has no copy of a URL that was asked for lately.

use std::num::NonZeroUsize;
use std::time::SystemTime;

use lru::LruCache;
use url::Url;

use crate::digest::digest;
use crate::origin::Head;
use crate::units::format_size;

const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NotCachedReason {
    #[error("the origin forbids it with no-store; --min-ttl overrides that")]
    NoStore,
    #[error("the origin forbids it with Vary: *; --min-ttl overrides that")]
    VariesByAll,
    #[error("this answer with status {0} is not kept")]
    Status(u16),
    #[error("it was fetched through the proxy, which may not store it")]
    PassedThrough,
    #[error("it redirects to something that must be asked for each time")]
    TemporaryRedirect,
    #[error("it was larger than the cache of {}; raise --capacity", format_size(*capacity))]
    TooLarge { capacity: u64 },
    #[error("the policy was none, which stores nothing")]
    PolicyStoresNothing,
    #[error("the cache was full, and the policy ranked every entry above it")]
    Outranked,
    #[error("its download did not finish, or the origin replaced it")]
    Unfinished,
    #[error("it was evicted to make room; .ctl/shadow shows what a larger cache would gain")]
    Evicted,
    #[error("it was read as a stream, and did not end or was too large to keep")]
    Stream,
    #[error("it was purged")]
    Purged,
}

impl NotCachedReason {
    /// For a response that may not be stored.
    pub fn of(head: &Head) -> Self {
        if head.status >= 400 {
            Self::Status(head.status)
        } else if crate::http::Directives::of(&head.headers).no_store {
            Self::NoStore
        } else if head.headers.list("vary").any(|name| name == "*") {
            Self::VariesByAll
        } else {
            Self::PassedThrough
        }
    }
}

/// By digest, so that a purge leaves no URL behind here.
pub struct NotCachedLog(LruCache<u64, (NotCachedReason, SystemTime)>);

impl Default for NotCachedLog {
    fn default() -> Self {
        Self(LruCache::new(MAX_REMEMBERED))
    }
}

impl NotCachedLog {
    pub fn note(&mut self, url: &Url, why: NotCachedReason) {
        self.0.put(digest(url.as_str()), (why, SystemTime::now()));
    }

    pub fn forget(&mut self, url: &Url) {
        self.0.pop(&digest(url.as_str()));
    }

    pub fn of(&self, url: &Url) -> Option<(NotCachedReason, SystemTime)> {
        self.0.peek(&digest(url.as_str())).copied()
    }
}
