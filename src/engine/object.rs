//! One response, as the cache holds it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use url::Url;

use super::blocks::Ranged;
use super::buffer::Buffer;
use super::{Need, Request};
use crate::http::freshness::{self, Freshness};
use crate::origin::{Head, Timing};
use crate::policy::Label;

#[derive(Clone)]
pub(super) enum Content {
    /// A redirect, an error, or what `stat` learned.
    None,
    /// From one response, which may still be arriving.
    Whole(Arc<Buffer>),
    Ranged(Arc<Ranged>),
}

pub(crate) struct Object {
    pub url: Arc<Url>,
    pub head: Head,
    pub freshness: Freshness,
    pub size: u64,
    /// Names the bytes: two objects of one version have the same content.
    pub version: u64,
    pub(super) content: Content,
    pub(super) label: Label,
    /// Of the fetch that brought it.
    pub(super) timing: Timing,
    /// Whether it took the place of another version.
    pub(super) is_replacement: bool,
    pub(super) variant: u64,
    /// Whether it was fetched with the user's credentials.
    pub(super) logged_in: bool,
    /// Set from the fetch until the open that counts as its miss.
    pub(super) unopened: AtomicBool,
    pub(super) refreshing: AtomicBool,
}

pub(super) fn new_version() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

impl Object {
    pub(super) fn answers(&self, request: &Request, logged_in: bool) -> bool {
        self.logged_in == logged_in
            && self.variant == freshness::variant(&self.head.headers, &request.headers)
    }

    /// Whether enough of it is here.
    pub(super) fn meets(&self, need: Need) -> bool {
        match (&self.content, need) {
            (_, Need::Size) | (Content::Whole(_), _) => true,
            (Content::Ranged(ranged), _) => ranged.has_blocks(),
            (Content::None, _) => !matches!(self.head.status, 200..300),
        }
    }

    pub(super) fn is_ranged(&self) -> bool {
        matches!(self.content, Content::Ranged(_))
    }

    pub(super) fn claim_first_open(&self) -> bool {
        self.unopened.swap(false, Relaxed)
    }

    /// The same version, with a newer head or held in another way.
    pub(super) fn with(&self, head: Head, freshness: Freshness, content: Content) -> Self {
        Self {
            url: Arc::clone(&self.url),
            head,
            freshness,
            content,
            timing: Arc::clone(&self.timing),
            unopened: self.unopened.load(Relaxed).into(),
            refreshing: false.into(),
            ..*self
        }
    }
}
