//! One version of a response. Its bytes never change.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use url::Url;

use super::{BlockMap, Buffer, Fingerprints, Growing};
use crate::digest::digest;
use crate::disk::{Mark, Record};
use crate::http::freshness::Freshness;
use crate::http::negotiation::Provenance;
use crate::origin::{Head, Timing, server_id};
use crate::policy::Label;
use crate::redact;

/// How much of a response a caller needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Need {
    /// The headers and the true size.
    Size,
    Bytes,
}

#[derive(Clone)]
pub enum Content {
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
    /// What it is stored under: the URL, or one of its variant keys.
    pub(in crate::engine) key: Arc<Url>,
    pub head: Head,
    pub freshness: Freshness,
    pub size: u64,
    /// Names the bytes: two objects of one version have the same content.
    pub version: u64,
    pub(in crate::engine) content: Content,
    pub(in crate::engine) label: Label,
    /// When the lookup or the fetch began that brought it. A later purge keeps it out of the cache.
    pub(in crate::engine) requested: Instant,
    /// Of the fetch that brought it.
    pub(in crate::engine) timing: Timing,
    /// Whether it took the place of another version.
    pub(in crate::engine) is_replacement: bool,
    pub(in crate::engine) variant: u64,
    pub(in crate::engine) provenance: Provenance,
    /// Whether it was fetched with the user's credentials.
    pub(in crate::engine) logged_in: bool,
    /// Set from the fetch until the open that counts as its miss.
    pub(in crate::engine) unopened: AtomicBool,
    /// Set from its loading until the open that counts as a hit of the disk.
    pub(in crate::engine) from_disk: AtomicBool,
    pub(in crate::engine) refreshing: AtomicBool,
    /// For clients of the proxy. It is kept, because to work it out means parsing the headers.
    pub(in crate::engine) shared_freshness: OnceLock<Box<Freshness>>,
    /// What peers' filters know it by, once that has been worked out.
    pub(in crate::engine) mark: OnceLock<Option<Mark>>,
}

impl Object {
    /// A new version, with no content yet.
    pub(in crate::engine) fn new(
        url: &Arc<Url>,
        head: Head,
        freshness: Freshness,
        requested: Instant,
    ) -> Self {
        Self {
            url: Arc::clone(url),
            key: Arc::clone(url),
            head,
            freshness,
            size: 0,
            // At random, because versions on disk outlive the process. `RandomState` is seeded by the system.
            version: RandomState::new().hash_one(()),
            content: Content::None,
            label: Label {
                server: server_id(url),
                key: digest(redact::url_with_tag(url).as_bytes()),
            },
            requested,
            timing: Timing::new(None.into()),
            is_replacement: false,
            variant: 0,
            provenance: Provenance::default(),
            logged_in: false,
            unopened: false.into(),
            from_disk: false.into(),
            refreshing: false.into(),
            shared_freshness: OnceLock::new(),
            mark: OnceLock::new(),
        }
    }

    /// The same, to be stored under `key`.
    pub(in crate::engine) fn under(mut self, key: Arc<Url>) -> Self {
        if let Some(fragment) = key.fragment() {
            self.label.key = digest((self.label.key, fragment));
        }
        Self { key, ..self }
    }

    /// The same version, held in another way.
    pub(in crate::engine) fn with(&self, content: Content) -> Self {
        Self {
            url: Arc::clone(&self.url),
            key: Arc::clone(&self.key),
            head: self.head.clone(),
            content,
            timing: Arc::clone(&self.timing),
            unopened: self.unopened.load(Relaxed).into(),
            from_disk: self.from_disk.load(Relaxed).into(),
            refreshing: false.into(),
            shared_freshness: OnceLock::new(),
            mark: OnceLock::new(),
            ..*self
        }
    }

    /// The head may be that of a response for a range, although the object is the whole.
    pub fn status(&self) -> u16 {
        if self.head.status == 206 { 200 } else { self.head.status }
    }

    /// `None` while it is unknown.
    pub fn length(&self) -> Option<u64> {
        self.growing().map_or(Some(self.size), |growing| growing.length)
    }

    pub fn has_body(&self) -> bool {
        matches!(self.content, Content::Whole(_))
    }

    pub fn is_growing(&self) -> bool {
        self.growing().is_some()
    }

    pub fn is_ranged(&self) -> bool {
        self.ranged().is_some()
    }

    pub(in crate::engine) fn growing(&self) -> Option<&Arc<Growing>> {
        if let Content::Growing(growing) = &self.content { Some(growing) } else { None }
    }

    pub(in crate::engine) fn ranged(&self) -> Option<&Arc<Ranged>> {
        if let Content::Ranged(ranged) = &self.content { Some(ranged) } else { None }
    }

    pub(in crate::engine) fn buffer(&self) -> Option<&Arc<Buffer>> {
        match &self.content {
            Content::Whole(buffer) => Some(buffer),
            Content::Growing(growing) => Some(&growing.buffer),
            Content::None | Content::Ranged(_) => None,
        }
    }

    /// Whether it has a body in one piece that has not all arrived.
    pub(in crate::engine) fn is_incomplete(&self) -> bool {
        self.buffer().is_some_and(|buffer| !buffer.is_complete())
    }

    /// Whether anybody but the mount's owner may be given it.
    pub(in crate::engine) fn is_shareable(&self) -> bool {
        !(self.needed_login() || self.freshness.is_private || self.freshness.is_forbidden)
    }

    /// Whether the owner's credentials brought it, or a redirect that they brought led to it.
    pub fn needed_login(&self) -> bool {
        self.logged_in || self.provenance.is_behind_owners_login()
    }

    /// Whether it has what the caller needs. A large file counts even with none of its blocks.
    pub(in crate::engine) fn has_content(&self, need: Need) -> bool {
        need == Need::Size
            || !matches!((&self.content, self.head.status), (Content::None, 200..300))
    }

    /// A response that has just arrived for `url`, with these header lines and no content.
    #[cfg(test)]
    pub(in crate::engine) fn fake(url: &str, status: u16, lines: &str) -> Self {
        let url = Arc::new(Url::parse(url).unwrap());
        let reply = crate::origin::Reply::fake(&url, status, lines);
        let freshness =
            Freshness::shared(status, &reply.head.headers, reply.exchange, Default::default());
        Self::new(&url, reply.head, freshness, Instant::now())
    }
}

/// The content of a large file, which is fetched by range and cached in blocks. All readers share it.
pub struct Ranged {
    /// Unlike the version, it differs between two loads from the disk.
    pub id: u64,
    /// The object as it was first seen, without content.
    pub object: Object,
    /// What the lower tiers know it by.
    pub record: Arc<Record>,
    pub blocks: BlockMap,
    /// Whether its blocks may come from other machines. After a purge they may not.
    pub takes_remote_blocks: bool,
    /// Set when the origin has replaced this version, or has come to forbid storing it.
    pub is_withdrawn: AtomicBool,
    pub seen: Fingerprints,
}

impl Ranged {
    pub fn new(object: &Object, record: Record, takes_remote_blocks: bool) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            object: object.with(Content::None),
            record: Arc::new(record),
            blocks: BlockMap { size: object.size, ..BlockMap::default() },
            takes_remote_blocks,
            is_withdrawn: false.into(),
            seen: Fingerprints::default(),
        })
    }

    pub fn label_of(&self, index: u64) -> Label {
        Label { key: digest((self.object.label.key, index)), ..self.object.label }
    }
}
