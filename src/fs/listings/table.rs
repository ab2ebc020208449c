//! The pages of directories, parsed, and what they say about the names in them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use crate::cache::Cache;
use crate::disk::Selects;
use crate::engine::Response;
use crate::http::index::Page;

const LISTING_BYTES: usize = 500;
const LINK_BYTES: usize = 80;

/// `ls -l` goes on asking about a page's names after it has read the page, even a `no-store` one.
const SHORTEST_TRUST: Duration = Duration::from_secs(5);

/// By default it has expired.
#[derive(Default)]
pub(in crate::fs) struct Listing {
    pub page: Arc<Page>,
    /// The directory's URL.
    base: String,
    /// Where the page really came from, if that was elsewhere.
    pub moved_to: Option<Arc<Url>>,
    /// Of the response that it was read from. `None` if the origin has no page here.
    pub version: Option<u64>,
    fresh_until: Option<Instant>,
    /// Until then, an index's word on what is a file and what a directory is taken.
    trusted_until: Option<Instant>,
}

impl Listing {
    pub fn new(base: String, page: Arc<Page>, response: &Response) -> Self {
        Self {
            moved_to: Some(Arc::clone(&response.object.url)).filter(|url| url.as_str() != base),
            page,
            base,
            version: Some(response.object.version),
            fresh_until: Some(Instant::now() + response.time_left),
            trusted_until: Some(Instant::now() + response.time_left.max(SHORTEST_TRUST)),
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
}

impl Listings {
    pub fn new(bytes: u64) -> Self {
        Self(Mutex::new(Table { pages: Cache::lru(bytes), largest: None }))
    }

    pub fn set_bound(&self, bytes: u64) {
        self.0.lock().pages.set_capacity(bytes, |_, _| ());
    }

    pub fn get(&self, prefix: &str) -> Option<Arc<Listing>> {
        let Table { pages, largest } = &mut *self.0.lock();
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
        let Table { pages, largest } = &mut *self.0.lock();
        let prefix = listing.base.as_str();
        largest.take_if(|it| it.base == prefix);
        if size > pages.capacity() / 2 {
            pages.remove(prefix);
            *largest = Some(Arc::clone(&listing));
        } else {
            pages.insert(prefix.into(), Arc::clone(&listing), size);
        }
        listing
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
            let (page, base, moved_to) = (old.page.clone(), old.base.clone(), old.moved_to.clone());
            self.put(Listing { page, base, moved_to, version: old.version, ..Listing::default() });
        }
    }
}
