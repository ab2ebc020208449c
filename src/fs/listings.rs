//! The pages of directories, parsed, and what they say about the names in them.

use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use super::Web;
use super::place::Address;
use super::size_ahead::SizeAhead;
use crate::cache::Cache;
use crate::disk::Selects;
use crate::engine::{Response, Stop, Wait};
use crate::error::Error;
use crate::http::index::{self, Format, Page};
use crate::units::KIB;

const LISTING_BYTES: usize = 500;
const LINK_BYTES: usize = 80;

/// `ls -l` goes on asking about a page's names after it has read the page, even a `no-store` one.
const SHORTEST_TRUST: Duration = Duration::from_secs(5);

/// Of a page past the limit, this much is read to see whether it is an index.
const SAMPLE_BYTES: u64 = 64 * KIB;

pub(super) struct Listing {
    pub page: Arc<Page>,
    /// The directory's URL.
    base: String,
    /// Where the page really came from, if that was elsewhere.
    pub moved_to: Option<Arc<Url>>,
    /// Of the response that it was read from. `None` if the origin has no page here.
    version: Option<u64>,
    fresh_until: Instant,
    /// Until then, an index's word on what is a file and what a directory is taken.
    trusted_until: Instant,
    pub size_ahead: SizeAhead,
}

impl Listing {
    pub fn is_fresh(&self) -> bool {
        Instant::now() < self.fresh_until
    }

    pub fn is_absent(&self) -> bool {
        self.version.is_none()
    }

    pub fn trusted_until(&self) -> Option<Instant> {
        (self.page.is_index && Instant::now() < self.trusted_until).then_some(self.trusted_until)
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
pub(super) struct Listings(Mutex<Table>);

struct Table {
    pages: Cache<Arc<str>, Arc<Listing>>,
    /// The latest that would crowd out the others. It is kept beside them, and past the bound.
    largest: Option<(Arc<str>, Arc<Listing>)>,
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
        largest
            .as_ref()
            .filter(|it| *it.0 == *prefix)
            .map(|it| &it.1)
            .or_else(|| pages.get(prefix))
            .cloned()
    }

    /// The listing that `name` is in, and its position there.
    pub fn find(&self, directory: &str, name: &[u8]) -> Option<(Arc<Listing>, usize)> {
        let listing = self.get(directory)?;
        let position = listing.position(name)?;
        Some((listing, position))
    }

    fn put(&self, prefix: &str, listing: Listing) -> Arc<Listing> {
        let (size, listing) = (listing.size(), Arc::new(listing));
        let Table { pages, largest } = &mut *self.0.lock();
        largest.take_if(|it| *it.0 == *prefix);
        if size > pages.capacity() / 2 {
            pages.remove(prefix);
            *largest = Some((prefix.into(), Arc::clone(&listing)));
        } else {
            pages.insert(prefix.into(), Arc::clone(&listing), size);
        }
        listing
    }

    /// Records that the origin has no page for this directory.
    pub fn put_absent(&self, prefix: &str) -> Arc<Listing> {
        self.put(prefix, expired(Arc::default(), prefix.to_owned(), None))
    }

    pub fn expire(&self, selection: &dyn Selects) {
        let is_selected = |url: &str| Url::parse(url).is_ok_and(|url| selection.matches(&url));
        let table = self.0.lock();
        let all = table.pages.iter().map(|(prefix, listing, _)| (prefix, listing));
        let selected: Vec<(Arc<str>, Arc<Listing>)> = all
            .chain(table.largest.iter().map(|it| (&it.0, &it.1)))
            .filter(|(prefix, listing)| {
                is_selected(prefix)
                    || listing.moved_to.as_ref().is_some_and(|url| selection.matches(url))
            })
            .map(|(prefix, listing)| (Arc::clone(prefix), Arc::clone(listing)))
            .collect();
        drop(table);
        for (prefix, old) in selected {
            let expired = expired(Arc::clone(&old.page), old.base.clone(), old.version);
            self.put(&prefix, Listing { moved_to: old.moved_to.clone(), ..expired });
        }
    }
}

fn expired(page: Arc<Page>, base: String, version: Option<u64>) -> Listing {
    let now = Instant::now();
    Listing {
        page,
        base,
        moved_to: None,
        version,
        fresh_until: now,
        trusted_until: now,
        size_ahead: SizeAhead::default(),
    }
}

impl Web {
    /// Makes `response` the listing of `address`. It is parsed only if it is a new version.
    pub(super) fn learn_listing(
        &self,
        address: &Address,
        response: &Response,
        wait: Wait<'_>,
    ) -> Result<Arc<Listing>, Stop> {
        let (object, prefix) = (&response.object, address.prefix());
        let known =
            self.listings.get(&prefix).filter(|known| known.version == Some(object.version));
        let page = match (known, Format::of(&object.url, &object.head.headers)) {
            (Some(known), _) if known.is_fresh() => return Ok(known),
            (Some(known), _) => Arc::clone(&known.page),
            (None, None) => Arc::default(),
            (None, Some(_)) if matches!(wait, Wait::Never) => return Err(Stop::WouldWait),
            (None, Some(format)) => Arc::new(self.parse(format, response)?),
        };
        let mut listing = expired(page, prefix.clone(), Some(object.version));
        listing.moved_to = Some(Arc::clone(&object.url)).filter(|url| url.as_str() != prefix);
        listing.fresh_until += response.time_left;
        listing.trusted_until += response.time_left.max(SHORTEST_TRUST);
        Ok(self.listings.put(&prefix, listing))
    }

    fn parse(&self, format: Format, response: &Response) -> Result<Page, Error> {
        let object = &response.object;
        let is_oversized = object.size > index::MAX_BYTES;
        let reader = self.engine.inspect(response.clone());
        let body = reader.blocking().take(if is_oversized { SAMPLE_BYTES } else { u64::MAX });
        let page = format.read(&object.url, &object.head.headers, body);
        match page.map_err(|error| Error::from_io(error, &object.url))? {
            page if !is_oversized && !page.overflowed => Ok(page),
            page if page.is_index => Err(index::too_large(&object.url)),
            _ => Ok(Page::default()),
        }
    }
}
