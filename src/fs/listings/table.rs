//! The listings that have been read, and what they say about the names in them.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use parking_lot::Mutex;
use url::{Position, Url};

use super::listing::{Entry, Listing};
use super::stamps::{Stamp, Stamps};
use crate::cache::Cache;
use crate::disk::Selects;
use crate::http::index::Page;

/// Nothing deeper is listed, so no link is looked for there.
const MAX_DEPTH: usize = 128;

/// By the directory's URL. A listing outlives its freshness, because it also says how its names
/// are spelled: `why?.txt` in a listing is a file, and not a query.
pub(in crate::fs) struct Listings {
    table: Mutex<Table>,
    /// Whether any listing has led elsewhere. Most mounts never see one, and skip the search for links.
    has_links: AtomicBool,
}

struct Table {
    pages: Cache<Arc<str>, Arc<Listing>>,
    /// The latest that would crowd out the others. It is kept beside them, and past the bound.
    largest: Option<Arc<Listing>>,
    stamps: Stamps,
}

impl Table {
    fn get(&mut self, prefix: &str) -> Option<Arc<Listing>> {
        let largest = self.largest.as_ref().filter(|it| it.base == prefix);
        largest.or_else(|| self.pages.get(prefix)).cloned()
    }

    fn put(&mut self, listing: &Arc<Listing>, size: u64) {
        let prefix = listing.base.as_str();
        self.largest.take_if(|it| it.base == prefix);
        if size > self.pages.capacity() / 2 {
            self.pages.remove(prefix);
            self.largest = Some(Arc::clone(listing));
        } else {
            self.pages.insert(prefix.into(), Arc::clone(listing), size);
        }
    }
}

/// The URL of the directory that a file or a folder is in, and its own segment with any final slash.
pub(super) fn split(url: &str) -> Option<(&str, &str)> {
    let (directory, rest) = url.split_at(url.strip_suffix('/').unwrap_or(url).rfind('/')? + 1);
    (!directory.ends_with("://") && !url.contains('?')).then_some((directory, rest))
}

/// `url` without the fragment that marks a PROPFIND.
pub(super) fn text_of(url: &Url) -> &str {
    &url[..Position::AfterQuery]
}

impl Listings {
    pub fn new(bytes: u64) -> Self {
        let table = Table { pages: Cache::lru(bytes), largest: None, stamps: Stamps::default() };
        Self { table: Mutex::new(table), has_links: AtomicBool::new(false) }
    }

    pub fn set_bound(&self, bytes: u64) {
        self.table.lock().pages.set_capacity(bytes, |_, _| ());
    }

    pub fn get(&self, prefix: &str) -> Option<Arc<Listing>> {
        self.table.lock().get(prefix)
    }

    /// The listing that `name` is in, and its position there.
    pub fn find(&self, directory: &str, name: &[u8]) -> Option<(Arc<Listing>, usize)> {
        let listing = self.get(directory)?;
        let position = listing.page.position(name)?;
        Some((listing, position))
    }

    /// What the last index of its directory has for this URL, however old that is.
    pub fn entry(&self, url: &Url) -> Option<Entry> {
        let (directory, rest) = split(text_of(url))?;
        entry_in(self.get(directory)?, rest)
    }

    /// Whether a listing has said that this URL, or a folder above it, is found elsewhere. If a listing
    /// has been evicted, its stamp answers for all of its names.
    pub fn may_lead_elsewhere(&self, url: &Url) -> bool {
        let mut url = text_of(url);
        if !self.has_links.load(Relaxed) || url.matches('/').count() > MAX_DEPTH {
            return false;
        }
        let mut table = self.table.lock();
        while let Some((directory, rest)) = split(url) {
            if let Some(listing) = table.get(directory).filter(|it| it.page.is_index()) {
                return entry_in(listing, rest).is_some_and(|it| it.leads_elsewhere());
            } else if table.stamps.get(directory).is_some_and(|it| it.leads_elsewhere) {
                return true;
            }
            url = directory;
        }
        false
    }

    /// An ordinary page never takes the place of an index: it may be a bot filter's, or an error.
    pub(super) fn put(&self, mut listing: Listing) -> Arc<Listing> {
        let (size, leads_elsewhere) = (listing.size(), listing.leads_elsewhere());
        self.has_links.fetch_or(leads_elsewhere, Relaxed);
        let mut table = self.table.lock();
        if !listing.page.is_index() && table.stamps.get(&listing.base).is_some_and(|it| it.is_index)
        {
            return Arc::new(listing);
        }
        // The same sizes are no better for having been listed again.
        let old = table.get(&listing.base);
        if let Some(old) = old.filter(|it| it.page.fingerprint == listing.page.fingerprint) {
            listing.sizes = Arc::clone(&old.sizes);
        }
        let listing = Arc::new(listing);
        table.stamps.note(&listing.base, &listing.page, leads_elsewhere, SystemTime::now());
        table.put(&listing, size);
        listing
    }

    /// `new` takes the place of `old`, unless that has been purged or replaced since.
    pub(super) fn replace(&self, old: &Arc<Listing>, new: Listing) -> Arc<Listing> {
        let (size, new) = (new.size(), Arc::new(new));
        let mut table = self.table.lock();
        if table.get(&old.base).is_some_and(|it| Arc::ptr_eq(&it, old)) {
            table.put(&new, size);
        }
        new
    }

    /// `old` with a page that knows more about the same names.
    pub(super) fn refine(&self, old: &Arc<Listing>, page: Page) -> Arc<Listing> {
        self.replace(old, old.with_page(page))
    }

    pub fn stamp(&self, prefix: &str) -> Option<Stamp> {
        self.table.lock().stamps.get(prefix)
    }

    /// Whether the folder has had an index, and has not been found gone since.
    pub fn was_listed(&self, prefix: &str) -> bool {
        self.stamp(prefix).is_some_and(|it| it.is_index)
    }

    /// Records that a name which was listed as a folder is one no more.
    pub fn note_gone(&self, prefix: &str) {
        self.table.lock().stamps.note_gone(prefix);
        self.put_absent(prefix);
    }

    /// Records that the origin has no page for this directory.
    pub fn put_absent(&self, prefix: &str) -> Arc<Listing> {
        self.put(Listing::absent(prefix.to_owned()))
    }

    /// Returns the pages of other folders that would bring the same names back.
    pub fn expire(&self, selection: &dyn Selects) -> Vec<Arc<Url>> {
        let mut table = self.table.lock();
        let all = table.pages.iter().map(|(_, listing, _)| listing).chain(&table.largest);
        let selected = all.filter(|listing| listing.urls().any(|it| selection.matches(&it)));
        let selected = Vec::from_iter(selected.map(|it| Arc::new(it.expired())));
        selected.iter().for_each(|listing| table.put(listing, listing.size()));
        let outer_pages = selected.iter().filter_map(|listing| listing.outer_page());
        let mut pages = Vec::from_iter(outer_pages.filter(|it| !selection.matches(it)).cloned());
        pages.sort_unstable();
        pages.dedup();
        pages
    }
}

pub(super) fn entry_in(listing: Arc<Listing>, rest: &str) -> Option<Entry> {
    let position = listing.page.position_of_segment(rest.trim_end_matches('/'))?;
    listing.page.is_index().then_some(Entry { listing, position })
}
