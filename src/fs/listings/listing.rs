//! One folder's listing: its page, the responses that it was read from, and how long it is trusted.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use url::Url;

use super::sizes::ListedSizes;
use crate::digest::digest;
use crate::engine::Response;
use crate::http::index::{Api, Coverage, Details, Link, LinkKind, Location, Page};
use crate::http::{Headers, validator};
use crate::origin::{LinkTarget, Referrer};

const LISTING_BYTES: usize = 700;

/// `ls -l` goes on asking about a page's names after it has read the page, even a `no-store` one.
const SHORTEST_TRUST: Duration = Duration::from_secs(5);

/// A file on a server has a stronger validator than a page that the server generates.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Validator {
    None,
    Date,
    Tag,
}

impl Validator {
    fn of(headers: &Headers) -> Self {
        match headers.get("etag") {
            Some(_) => Self::Tag,
            None if validator::is_present(headers) => Self::Date,
            None => Self::None,
        }
    }
}

/// Which responses a listing was read from, and how long they all hold.
#[derive(Clone)]
pub(super) struct Responses {
    pub count: usize,
    /// Where the first came from, after any redirects.
    url: Arc<Url>,
    version: u64,
    fresh_until: Instant,
    /// When the oldest was asked for.
    pub sent: SystemTime,
    pub referrer: Referrer,
    validator: Validator,
}

impl Responses {
    pub fn of(directory: &Url, response: &Response) -> Self {
        let object = &response.object;
        Self {
            count: 1,
            url: Arc::clone(&object.url),
            version: object.version,
            fresh_until: Instant::now() + response.time_left,
            sent: response.freshness.sent,
            referrer: Referrer::of(directory, &object.url, &object.head, object.needed_login()),
            validator: Validator::of(&object.head.headers),
        }
    }

    pub fn and(self, next: Self) -> Self {
        Self {
            count: self.count + next.count,
            version: digest((self.version, next.version)),
            fresh_until: self.fresh_until.min(next.fresh_until),
            sent: self.sent.min(next.sent),
            referrer: self.referrer.or(next.referrer),
            ..self
        }
    }

    /// For a listing that has broken off. The next use must try again, even if these are still fresh.
    pub fn cut_short(self) -> Self {
        Self { version: digest(self.version), fresh_until: Instant::now(), ..self }
    }
}

/// By default it has expired.
#[derive(Clone, Default)]
pub(in crate::fs) struct Listing {
    pub page: Arc<Page>,
    /// The directory's URL.
    pub(super) base: String,
    /// `None` if it is from the directory's own page.
    pub api: Option<Api>,
    /// `None` if the origin has no page here.
    responses: Option<Responses>,
    /// Whether it stands on the page of a folder above it.
    is_inline: bool,
    /// Set for a page that was read as a file, so that no API has been asked for a better listing.
    pub(super) is_provisional: bool,
    made: Option<Instant>,
    fresh_until: Option<Instant>,
    /// Until then, an index's word on what is a file and what a directory is taken.
    trusted_until: Option<Instant>,
    pub sizes: Arc<ListedSizes>,
}

impl Listing {
    pub(super) fn new(base: String, page: Arc<Page>, api: Option<Api>, from: Responses) -> Self {
        let (fresh_until, now) = (from.fresh_until, Instant::now());
        Self {
            sizes: Arc::new(ListedSizes::new(&page, api)),
            page,
            base,
            api,
            responses: Some(from),
            made: Some(now),
            fresh_until: Some(fresh_until),
            trusted_until: Some(fresh_until.max(now + SHORTEST_TRUST)),
            ..Self::default()
        }
    }

    /// For a directory of which the origin has no page.
    pub(super) fn absent(base: String) -> Self {
        Self { base, ..Self::default() }
    }

    /// For a directory that is known to have no entries.
    pub(super) fn empty(base: String) -> Self {
        let page = Arc::new(Page { coverage: Coverage::Complete, ..Page::default() });
        Self { page, ..Self::absent(base) }
    }

    pub(super) fn expired(&self) -> Self {
        Self { made: None, fresh_until: None, trusted_until: None, ..self.clone() }
    }

    pub(super) fn with_page(&self, page: Page) -> Self {
        Self { page: Arc::new(page), ..self.clone() }
    }

    pub fn is_newer_than(&self, moment: Instant) -> bool {
        self.made >= Some(moment)
    }

    /// What it says of a file while that is trusted, with the time at which it was asked for.
    pub fn details(&self, position: usize) -> Option<(Details, SystemTime)> {
        self.trusted_until().filter(|_| !self.sizes.are_wrong())?;
        Some((self.page.links[position].details?, self.responses.as_ref()?.sent))
    }

    pub fn is_fresh(&self) -> bool {
        self.fresh_until.is_some_and(|until| Instant::now() < until)
    }

    pub fn is_absent(&self) -> bool {
        self.responses.is_none()
    }

    /// Whether it was read from this response alone.
    pub(super) fn is_from(&self, response: &Response) -> bool {
        self.responses.as_ref().is_some_and(|it| it.version == response.object.version)
            && !self.is_inline
    }

    /// Whether the URL of its first page has one.
    pub(super) fn has_query(&self) -> bool {
        self.responses.as_ref().is_some_and(|it| it.url.query().is_some())
    }

    /// That of its first page, unless it is from an API.
    pub(super) fn validator(&self) -> Validator {
        let of_page = self.responses.as_ref().filter(|_| self.api.is_none());
        of_page.map_or(Validator::None, |it| it.validator)
    }

    pub fn trusted_until(&self) -> Option<Instant> {
        self.trusted_until.filter(|&until| self.page.is_index() && Instant::now() < until)
    }

    /// The URL that the entry's path stands for. The server may have it elsewhere.
    pub fn url_at(&self, position: usize) -> String {
        format!("{}{}", self.base, self.page.links[position].target)
    }

    /// Where the server has the entries, if a redirect or a link has led to another folder.
    pub(super) fn moved_to(&self) -> Option<&Arc<Url>> {
        self.page.base.as_ref().filter(|it| self.page.is_index() && it.as_str() != self.base)
    }

    /// The link to `rest`, a name with or without a slash, in the folder that this one has moved to.
    pub(super) fn moved_link(&self, rest: &str) -> Option<LinkTarget> {
        self.link_to(self.moved_to()?.join(&format!("./{rest}")).ok()?)
    }

    fn link_to(&self, url: Url) -> Option<LinkTarget> {
        Some(LinkTarget { url: Arc::new(url), referrer: self.responses.as_ref()?.referrer })
    }

    /// Whether some entry is not at the URL that its path stands for.
    pub(super) fn leads_elsewhere(&self) -> bool {
        self.moved_to().is_some() || self.page.links.iter().any(|link| link.location.is_some())
    }

    /// Those by which a purge can name it: its directory's, and that of its page.
    pub(super) fn urls(&self) -> impl Iterator<Item = Arc<Url>> {
        let of_page = self.responses.as_ref().map(|it| Arc::clone(&it.url));
        Url::parse(&self.base).ok().map(Arc::new).into_iter().chain(of_page)
    }

    /// The page of a folder above, if that is where its names are from.
    pub(super) fn outer_page(&self) -> Option<&Arc<Url>> {
        self.responses.as_ref().filter(|_| self.is_inline).map(|it| &it.url)
    }

    pub(super) fn size(&self) -> u64 {
        (LISTING_BYTES + 3 * self.base.len() + self.page.size()) as u64
    }
}

/// A name in an index.
#[derive(Clone)]
pub(in crate::fs) struct Entry {
    pub listing: Arc<Listing>,
    pub position: usize,
}

impl Entry {
    pub fn link(&self) -> &Link {
        &self.listing.page.links[self.position]
    }

    pub(super) fn leads_elsewhere(&self) -> bool {
        self.link().location.is_some() || self.listing.moved_to().is_some()
    }

    /// Whether the page has a link for it that is not simply its name.
    pub(super) fn has_own_url(&self) -> bool {
        matches!(self.link().location.as_deref(), Some(Location::Url(_)))
    }

    /// Where a request for `url`, the entry's with or without a slash, has to go instead.
    pub fn target_for(&self, url: &Url) -> Option<LinkTarget> {
        let (link, has_slash) = (self.link(), url.path().ends_with('/'));
        let mut target = match link.location.as_deref() {
            Some(Location::Url(_)) if has_slash && link.kind == LinkKind::File => return None,
            Some(Location::Url(own)) => self.listing.link_to(Url::parse(own).ok()?),
            _ if has_slash || link.is_directory() => {
                self.listing.moved_link(&format!("{}/", link.target))
            }
            _ => self.listing.moved_link(&link.target),
        }?;
        // A PROPFIND stays one.
        Arc::make_mut(&mut target.url).set_fragment(url.fragment());
        Some(target)
    }

    /// Whether it is a folder whose names stand on the same page.
    pub(super) fn is_inline(&self) -> bool {
        matches!(self.link().location.as_deref(), Some(Location::Inline { .. }))
    }

    /// Whether it is such a folder, and has no page of its own.
    pub(super) fn is_only_inline(&self) -> bool {
        matches!(self.link().location.as_deref(), Some(Location::Inline { is_linked: false, .. }))
    }

    /// The folder's listing, if its names stand on the same page.
    pub(super) fn inline_listing(&self) -> Option<Listing> {
        let (parent, link) = (&self.listing, self.link());
        let Location::Inline { page, .. } = link.location.as_deref()? else { return None };
        let moved_to = parent.moved_link(&format!("{}/", link.target)).map(|it| it.url);
        let page = Page { base: moved_to, ..Page::clone(page) };
        let base = format!("{}/", parent.url_at(self.position));
        Some(Listing { base, is_inline: true, sizes: Arc::default(), ..parent.with_page(page) })
    }
}
