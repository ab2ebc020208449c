//! Asking the engine for the documents of the mount, wherever a listing says that they are.
//!
//! A path always stands for the same URL, by which the nodes, the history and a purge know it. Where a
//! listing links that name to another URL, the request starts there, as if it had been redirected.

use std::sync::Arc;
use std::time::Instant;

use url::Url;

use super::listing::{Entry, Listing, Responses};
use super::paging::{Fetched, Gathered, PageBody, gather};
use super::table::{Listings, entry_in, split, text_of};
use crate::engine::{Engine, LookupError, Need, Request, Response, Wait};
use crate::error::{Error, Kind};
use crate::http::index::Lister;
use crate::origin::LinkTarget;

pub(super) type Result<T, E = LookupError> = std::result::Result<T, E>;

/// Lists the folder at a URL. A link is only as good as its listing, so an expired one is read again.
pub(super) trait ListFolder {
    fn list_folder(&self, prefix: &str, wait: Wait<'_>) -> Result<Arc<Listing>>;
}

#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub engine: &'a Engine,
    pub listings: &'a Listings,
    pub folders: &'a dyn ListFolder,
    pub wait: Wait<'a>,
    /// Before any of its requests.
    pub started: Instant,
}

fn is_missing(response: &Response) -> bool {
    matches!(response.object.head.status, 404 | 410)
}

impl Source<'_> {
    /// A successful response, or why there is none.
    pub fn fetch(self, url: &Arc<Url>, need: Need) -> Result<Response> {
        Ok(self.get(Request::new(Arc::clone(url), need))?.successful(url)?)
    }

    /// A response of any status.
    pub fn get(self, request: Request) -> Result<Response> {
        let entry = self.linked_entry(&request.url)?;
        if let Some((link, entry)) = entry.and_then(|it| Some((it.target_for(&request.url)?, it))) {
            return match self.follow(request.clone(), link) {
                // A recording may have a moved folder's file under the URL of its path.
                Err(LookupError::Failed(it))
                    if it.kind == Kind::Offline && !entry.has_own_url() =>
                {
                    self.engine.get(&request, self.wait)
                }
                result => result,
            };
        }
        let response = self.engine.get(&request, self.wait)?;
        // A server may redirect `latest/` to `v2/`, and have a name there that its index does not show.
        if is_missing(&response)
            && let Some((directory, rest)) = split(request.url.as_str())
            && self.listings.get(directory).is_some_and(|it| it.moved_to().is_some())
            && let Some(link) = self.trusted_listing(directory)?.moved_link(rest)
        {
            return self.follow(request, link);
        }
        Ok(response)
    }

    /// A purge of the path does not reach the link's own URL, so a copy from before it is revalidated.
    fn follow(self, request: Request, link: LinkTarget) -> Result<Response> {
        let request = request.via(Some(link));
        let (response, url) = (self.engine.get(&request, self.wait)?, &*request.url);
        if !self.engine.tiers.purges.read().overtook_remote([url, url], response.freshness.sent) {
            return Ok(response);
        }
        drop(response);
        self.engine.get(&request.revalidated(), self.wait)
    }

    /// As `get`, for a name that the listing of its directory lacks. If the name is missing, that takes one
    /// request, even where the index was redirected and the name could be in either place.
    pub fn get_unlisted(self, request: Request) -> Result<Response> {
        let request = request.likely_missing(true);
        let Some(moved) = self.beside_index(&request.url) else {
            return self.engine.get(&request, self.wait);
        };
        if let Some(cached) =
            self.engine.get(&request, Wait::Never).ok().filter(|it| !is_missing(it))
        {
            return Ok(cached);
        }
        let there = Request::new(Arc::clone(&request.url), Need::Size).likely_missing(true);
        match self.follow(there, moved) {
            Ok(response) if is_missing(&response) => Ok(response),
            Err(LookupError::WouldWait) => Err(LookupError::WouldWait),
            _ => self.get(request),
        }
    }

    /// The same name beside the redirected index of its directory, if that stands for the whole directory.
    /// One further down does not: a host whose root leads to `/pub/` still has its own `/robots.txt`.
    fn beside_index(self, url: &Url) -> Option<LinkTarget> {
        let (directory, rest) = split(url.as_str())?;
        let listing = self.listings.get(directory).filter(|it| !it.page.links.is_empty())?;
        listing.moved_to().filter(|it| !it.as_str().starts_with(directory))?;
        listing.moved_link(rest).filter(|it| it.url.origin() == url.origin())
    }

    /// The head of a URL that is probably not there, in one request if it is not.
    pub fn probe(self, url: Url) -> Result<Response> {
        self.get(Request::new(Arc::new(url), Need::Size).likely_missing(true))
    }

    fn trusted_listing(self, directory: &str) -> Result<Arc<Listing>> {
        match self.listings.get(directory).filter(|it| it.trusted_until().is_some()) {
            Some(listing) => Ok(listing),
            None => self.folders.list_folder(directory, self.wait),
        }
    }

    /// What its directory lists for this URL now. That may take the directory's requests.
    pub fn current_entry(self, url: &Url) -> Result<Option<Entry>> {
        let Some((directory, rest)) = split(text_of(url)) else { return Ok(None) };
        let listing = self.trusted_listing(directory)?;
        match (listing.page.gap(url), entry_in(listing, rest)) {
            (Some(gap), None) if gap.is_outage() => Err(gap.into()),
            (_, entry) => Ok(entry),
        }
    }

    /// `current_entry`, but only where the listings so far say that the URL may lead elsewhere.
    pub fn linked_entry(self, url: &Url) -> Result<Option<Entry>> {
        if self.listings.may_lead_elsewhere(url) { self.current_entry(url) } else { Ok(None) }
    }

    /// Reads the pages of one listing, of which the caller may have the `first` already.
    pub fn gather(
        self,
        lister: &dyn Lister,
        directory: &Arc<Url>,
        mut first: Option<Response>,
        wanted_pages: usize,
    ) -> (Result<Gathered, Error>, Option<Responses>) {
        let (mut responses, mut last) = (None::<Responses>, None);
        let gathered = gather(lister, directory, wanted_pages, &mut |url, is_link| {
            let request = Request::new(Arc::clone(url), Need::Bytes);
            let response = match (first.take(), &responses) {
                (Some(first), _) => Ok(first),
                (_, Some(earlier)) if is_link => self.next_page(directory, url, earlier),
                _ if text_of(url) == directory.as_str() => self.get(request),
                _ => self.engine.get(&request, self.wait),
            };
            last = Some(Arc::clone(url));
            let response = response.map_err(|it| it.into_error(url))?.successful(url)?;
            let own = Responses::of(directory, &response);
            responses = Some(responses.take().map_or(own.clone(), |earlier| earlier.and(own)));
            let object = Arc::clone(&response.object);
            let body = PageBody::Cached(self.engine.inspect(response));
            let (url, headers) = (Arc::clone(&object.url), object.head.headers.clone());
            Ok(Fetched { url, headers, size: object.size, body })
        });
        if let Err(error) | Ok(Gathered::BrokenOff(_, error)) = &gathered
            && let Some(last) = last.filter(|_| error.kind == Kind::Other)
        {
            self.discard(&last);
        }
        let is_cut_short = matches!(gathered, Ok(Gathered::BrokenOff(..)));
        (gathered, responses.map(|it| if is_cut_short { it.cut_short() } else { it }))
    }

    /// Names move from one numbered page to the next as the folder changes. So a page that is older than
    /// the first could repeat some names, and lack others.
    fn next_page(
        self,
        directory: &Arc<Url>,
        url: &Arc<Url>,
        earlier: &Responses,
    ) -> Result<Response> {
        let link = LinkTarget { url: Arc::clone(url), referrer: earlier.referrer };
        let request = Request::new(Arc::clone(directory), Need::Bytes).via(Some(link));
        let response = self.engine.get(&request, self.wait)?;
        if response.freshness.sent >= earlier.sent {
            return Ok(response);
        }
        drop(response);
        self.engine.get(&request.revalidated(), self.wait)
    }

    /// An error with the status 200 would otherwise stay in the cache, and fail each try until it expires.
    pub fn discard(self, url: &Arc<Url>) {
        if !self.engine.origin.is_offline() {
            self.engine.invalidate(url);
        }
    }

    /// Makes it the listing of its directory. If a purge has come since the first request, only the
    /// caller, who was there before the purge, may use it.
    pub fn keep(self, listing: Listing) -> Arc<Listing> {
        let listing = self.listings.put(listing);
        // In this order, a purge either finds the listing in the table or is seen here.
        let is_purged = |url: &Url| self.engine.tiers.purges.read().overtook(url, self.started);
        if listing.urls().any(|url| is_purged(&url)) {
            self.listings.replace(&listing, listing.expired());
        }
        listing
    }
}
