//! The pages of directories, parsed, and what they say about the names in them.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use url::Url;

use super::stamps::{Stamp, Stamps};
use crate::cache::Cache;
use crate::digest::digest;
use crate::disk::Selects;
use crate::engine::Response;
use crate::http::index::{Api, Details, Page};

const LISTING_BYTES: usize = 500;
const LINK_BYTES: usize = 104;

/// `ls -l` goes on asking about a page's names after it has read the page, even a `no-store` one.
const SHORTEST_TRUST: Duration = Duration::from_secs(5);

/// Which responses a listing was read from, and how long they all hold.
#[derive(Clone, Copy)]
pub(super) struct Validity {
    pub responses: usize,
    version: u64,
    fresh_until: Instant,
    /// When the oldest was asked for.
    sent: SystemTime,
}

impl Validity {
    pub fn of(response: &Response) -> Self {
        let (version, fresh_until) = (response.object.version, Instant::now() + response.time_left);
        Self { responses: 1, version, fresh_until, sent: response.freshness.sent }
    }

    pub fn and(self, next: Self) -> Self {
        Self {
            responses: self.responses + next.responses,
            version: digest((self.version, next.version)),
            fresh_until: self.fresh_until.min(next.fresh_until),
            sent: self.sent.min(next.sent),
        }
    }
}

/// By default it has expired.
#[derive(Clone, Default)]
pub(in crate::fs) struct Listing {
    pub page: Arc<Page>,
    /// The directory's URL.
    base: String,
    /// Where the page really came from, if that was elsewhere.
    pub moved_to: Option<Arc<Url>>,
    /// `None` if it is from the directory's own page.
    pub api: Option<Api>,
    /// Of the responses that it was read from. `None` if the origin has no page here.
    pub version: Option<u64>,
    sent: Option<SystemTime>,
    made: Option<Instant>,
    fresh_until: Option<Instant>,
    /// Until then, an index's word on what is a file and what a directory is taken.
    trusted_until: Option<Instant>,
    /// Set once a file has had another size than the listed one.
    has_wrong_size: Arc<AtomicBool>,
}

impl Listing {
    pub(super) fn new(base: String, page: Arc<Page>, validity: Validity) -> Self {
        let (Validity { version, fresh_until, sent, .. }, now) = (validity, Instant::now());
        Self {
            page,
            base,
            version: Some(version),
            sent: Some(sent),
            made: Some(now),
            fresh_until: Some(fresh_until),
            trusted_until: Some(fresh_until.max(now + SHORTEST_TRUST)),
            ..Self::default()
        }
    }

    /// The same, as the page at `url` gave it.
    pub(super) fn at(self, url: &Arc<Url>) -> Self {
        Self { moved_to: Some(Arc::clone(url)).filter(|url| url.as_str() != self.base), ..self }
    }

    pub(super) fn through(self, api: Api) -> Self {
        Self { api: Some(api), ..self }
    }

    pub(super) fn base(&self) -> &str {
        &self.base
    }

    pub fn is_newer_than(&self, moment: Instant) -> bool {
        self.made >= Some(moment)
    }

    /// What it says of a file while that is trusted, with the time at which it was asked for.
    pub fn details(&self, position: usize) -> Option<(Details, SystemTime)> {
        self.trusted_until().filter(|_| !self.has_wrong_size.load(Relaxed))?;
        self.page.links[position].details.zip(self.sent)
    }

    /// Hears of a file's true size. If that is not the listed one, the other files may have changed too.
    pub fn check_size(&self, position: usize, size: u64) {
        if self.page.links[position].details.is_some_and(|it| it.size != size) {
            self.has_wrong_size.store(true, Relaxed);
        }
    }

    pub fn is_fresh(&self) -> bool {
        self.fresh_until.is_some_and(|until| Instant::now() < until)
    }

    pub fn is_absent(&self) -> bool {
        self.version.is_none()
    }

    pub fn trusted_until(&self) -> Option<Instant> {
        self.trusted_until.filter(|&until| self.page.is_index && Instant::now() < until)
    }

    pub fn position(&self, name: &[u8]) -> Option<usize> {
        self.page.links.binary_search_by(|link| (*link.name).cmp(name)).ok()
    }

    pub fn url_at(&self, position: usize) -> String {
        format!("{}{}", self.base, self.page.links[position].target)
    }

    fn size(&self) -> u64 {
        let links =
            self.page.links.iter().map(|link| LINK_BYTES + link.name.len() + link.target.len());
        (LISTING_BYTES + 2 * self.base.len() + links.sum::<usize>()) as u64
    }
}

/// By the directory's URL. A listing outlives its freshness, because it also says how its names
/// are spelled: `why?.txt` in a listing is a file, and not a query.
pub(in crate::fs) struct Listings(Mutex<Table>);

struct Table {
    pages: Cache<Arc<str>, Arc<Listing>>,
    /// The latest that would crowd out the others. It is kept beside them, and past the bound.
    largest: Option<Arc<Listing>>,
    stamps: Stamps,
}

impl Listings {
    pub fn new(bytes: u64) -> Self {
        Self(Mutex::new(Table {
            pages: Cache::lru(bytes),
            largest: None,
            stamps: Stamps::default(),
        }))
    }

    pub fn set_bound(&self, bytes: u64) {
        self.0.lock().pages.set_capacity(bytes, |_, _| ());
    }

    pub fn get(&self, prefix: &str) -> Option<Arc<Listing>> {
        let Table { pages, largest, .. } = &mut *self.0.lock();
        largest.as_ref().filter(|it| it.base == prefix).or_else(|| pages.get(prefix)).cloned()
    }

    /// The listing that `name` is in, and its position there.
    pub fn find(&self, directory: &str, name: &[u8]) -> Option<(Arc<Listing>, usize)> {
        let listing = self.get(directory)?;
        let position = listing.position(name)?;
        Some((listing, position))
    }

    pub fn put(&self, listing: Listing) -> Arc<Listing> {
        let (size, listing) = (listing.size(), Arc::new(listing));
        let Table { pages, largest, stamps } = &mut *self.0.lock();
        let prefix = listing.base.as_str();
        stamps.note(prefix, &listing.page, SystemTime::now());
        largest.take_if(|it| it.base == prefix);
        if size > pages.capacity() / 2 {
            pages.remove(prefix);
            *largest = Some(Arc::clone(&listing));
        } else {
            pages.insert(prefix.into(), Arc::clone(&listing), size);
        }
        listing
    }

    /// `old` with a page that knows more. It takes its place, unless that has been purged or replaced since.
    pub(super) fn refine(&self, old: &Arc<Listing>, page: Page) -> Arc<Listing> {
        let refined = Listing { page: Arc::new(page), ..Listing::clone(old) };
        let is_current = self.get(&old.base).is_some_and(|it| Arc::ptr_eq(&it, old));
        if is_current { self.put(refined) } else { Arc::new(refined) }
    }

    pub fn stamp(&self, prefix: &str) -> Option<Stamp> {
        self.0.lock().stamps.get(prefix)
    }

    /// Whether the folder had an index when it was last seen.
    pub fn was_listed(&self, prefix: &str) -> bool {
        self.stamp(prefix).is_some_and(|it| it.is_index)
    }

    /// Records that a name which was listed as a folder is one no more.
    pub fn note_gone(&self, prefix: &str) {
        self.0.lock().stamps.note_gone(prefix);
    }

    /// Records that the origin has no page for this directory.
    pub fn put_absent(&self, prefix: &str) -> Arc<Listing> {
        self.put(Listing { base: prefix.to_owned(), ..Listing::default() })
    }

    pub fn expire(&self, selection: &dyn Selects) {
        let is_selected = |listing: &&Arc<Listing>| {
            Url::parse(&listing.base).is_ok_and(|url| selection.matches(&url))
                || listing.moved_to.as_ref().is_some_and(|url| selection.matches(url))
        };
        let table = self.0.lock();
        let all = table.pages.iter().map(|(_, listing, _)| listing).chain(&table.largest);
        let selected: Vec<Arc<Listing>> = all.filter(is_selected).cloned().collect();
        drop(table);
        for old in selected {
            let (made, fresh_until, trusted_until) = (None, None, None);
            self.put(Listing { made, fresh_until, trusted_until, ..Listing::clone(&old) });
        }
    }
}
