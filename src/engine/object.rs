//! One response, as the cache holds it.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use url::Url;

use super::Need;
use super::access_log::logged_name;
use super::blocks::Ranged;
use super::buffer::Buffer;
use super::growing::Growing;
use crate::digest::digest;
use crate::disk::Mark;
use crate::http::freshness::Freshness;
use crate::http::negotiation::Provenance;
use crate::origin::{Head, Timing, server_id};
use crate::policy::Label;

#[derive(Clone)]
pub(super) enum Content {
    /// A redirect, an error, or what `stat` learned.
    None,
    /// From one response, which may still be arriving.
    Whole(Arc<Buffer>),
    Ranged(Arc<Ranged>),
    /// Only for the proxy. The object's size is 0, and at the end a `Whole` takes its place.
    Growing(Arc<Growing>),
}

pub(crate) struct Object {
    pub url: Arc<Url>,
    /// What it is stored under: one of `variants::keys`.
    pub(super) key: Arc<Url>,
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
    pub(super) provenance: Provenance,
    /// Whether it was fetched with the user's credentials.
    pub(super) logged_in: bool,
    /// Set from the fetch until the open that counts as its miss.
    pub(super) unopened: AtomicBool,
    /// Set from its loading until the open that counts as a hit of the disk.
    pub(super) from_disk: AtomicBool,
    pub(super) refreshing: AtomicBool,
    /// What peers' filters know it by, once that has been worked out.
    pub(super) mark: OnceLock<Option<Mark>>,
}

impl Object {
    /// A new version, with no content yet.
    pub(super) fn new(
        url: &Arc<Url>,
        head: Head,
        freshness: Freshness,
        size: u64,
        timing: Timing,
    ) -> Self {
        Self {
            url: Arc::clone(url),
            key: Arc::clone(url),
            head,
            freshness,
            size,
            // At random, because versions on disk outlive the process. `RandomState` is seeded by the system.
            version: RandomState::new().hash_one(()),
            content: Content::None,
            label: Label { server: server_id(url), key: digest(logged_name(url).as_bytes()) },
            timing,
            is_replacement: false,
            variant: 0,
            provenance: Provenance::default(),
            logged_in: false,
            unopened: false.into(),
            from_disk: false.into(),
            refreshing: false.into(),
            mark: OnceLock::new(),
        }
    }

    /// The same, to be stored under `key`.
    pub(super) fn under(mut self, key: Arc<Url>) -> Self {
        if let Some(fragment) = key.fragment() {
            self.label.key = digest((self.label.key, fragment));
        }
        Self { key, ..self }
    }

    /// The head may be that of a response for a range, although the object is the whole.
    pub fn status(&self) -> u16 {
        if self.head.status == 206 { 200 } else { self.head.status }
    }

    /// `None` while it is unknown.
    pub fn length(&self) -> Option<u64> {
        self.growing().map_or(Some(self.size), |growing| growing.length)
    }

    pub fn is_growing(&self) -> bool {
        self.growing().is_some()
    }

    pub(super) fn growing(&self) -> Option<&Arc<Growing>> {
        if let Content::Growing(growing) = &self.content { Some(growing) } else { None }
    }

    pub(super) fn buffer(&self) -> Option<&Arc<Buffer>> {
        match &self.content {
            Content::Whole(buffer) => Some(buffer),
            Content::Growing(growing) => Some(&growing.buffer),
            Content::None | Content::Ranged(_) => None,
        }
    }

    /// Whether anybody but the mount's owner may be given it.
    pub(super) fn is_shareable(&self) -> bool {
        !(self.needed_login() || self.freshness.is_private || self.freshness.is_forbidden)
    }

    /// Whether the owner's credentials brought it, or a redirect that they brought led to it.
    pub(super) fn needed_login(&self) -> bool {
        self.logged_in || self.provenance.is_behind_owners_login()
    }

    /// Whether enough of it is here.
    pub(super) fn meets(&self, need: Need) -> bool {
        match (&self.content, need) {
            (_, Need::Size) | (Content::Whole(_) | Content::Growing(_), _) => true,
            (Content::Ranged(ranged), _) => {
                ranged.has_blocks_in_memory() || ranged.has_blocks_on_disk()
            }
            (Content::None, _) => !matches!(self.head.status, 200..300),
        }
    }

    /// `meets`, taking the head of a large file for enough. It takes no lock.
    pub(super) fn meets_whole(&self, need: Need) -> bool {
        self.is_ranged() || self.meets(need)
    }

    pub(super) fn has_blocks_only_on_disk(&self) -> bool {
        matches!(&self.content, Content::Ranged(it) if it.has_blocks_on_disk() && !it.has_blocks_in_memory())
    }

    pub fn is_ranged(&self) -> bool {
        matches!(self.content, Content::Ranged(_))
    }

    pub(super) fn claim_first_open(&self) -> bool {
        self.unopened.swap(false, Relaxed)
    }

    /// The same version, with a newer head or held in another way.
    pub(super) fn with(&self, head: Head, freshness: Freshness, content: Content) -> Self {
        Self {
            url: Arc::clone(&self.url),
            key: Arc::clone(&self.key),
            head,
            freshness,
            content,
            timing: Arc::clone(&self.timing),
            unopened: self.unopened.load(Relaxed).into(),
            from_disk: self.from_disk.load(Relaxed).into(),
            refreshing: false.into(),
            mark: OnceLock::new(),
            ..*self
        }
    }
}
