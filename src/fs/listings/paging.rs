//! Following the pages of one listing to its end, within limits.

use std::collections::HashSet;
use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use url::Url;

use crate::digest::digest;
use crate::engine::Reader;
use crate::error::{Error, Kind};
use crate::http::Headers;
use crate::http::index::{self, BadPart, Children, Lister, Page, Part, Progress};
use crate::units::KIB;

const MAX_PAGES: usize = 10_000;

/// S3 sends pages without keys where many have been deleted.
const MAX_EMPTY_PAGES: usize = 1_000;

/// Of a page past the limit, this much is read to see whether it is an index.
const SAMPLE_BYTES: u64 = 64 * KIB;

/// A successful response.
pub(in crate::fs) struct Fetched {
    /// At the end of the redirects.
    pub url: Arc<Url>,
    pub headers: Headers,
    pub size: u64,
    pub body: PageBody,
}

pub(in crate::fs) enum PageBody {
    Cached(Reader),
    /// It was fetched ahead, and is not in the cache.
    Early(Bytes),
}

impl PageBody {
    fn reader(&self) -> Box<dyn Read + '_> {
        match self {
            Self::Cached(reader) => Box::new(reader.blocking()),
            Self::Early(bytes) => Box::new(&bytes[..]),
        }
    }
}

pub(in crate::fs) enum Gathered {
    /// The first request has failed.
    Failed(Error),
    /// With the links that an ordinary page has.
    NotAListing(Page),
    NoSuchFolder,
    /// The folder exists, and has more pages than were wanted. The page has the names so far.
    Begun(Page),
    /// All pages have been read. They may still lack names, which the page then says.
    Whole(Page),
    /// The names so far, and why there are no more.
    BrokenOff(Page, Error),
}

/// Gets a URL, and is told whether that is a link in the page before.
pub(in crate::fs) type Fetch<'a> = &'a mut dyn FnMut(&Arc<Url>, bool) -> Result<Fetched, Error>;

/// Lists `directory`, or stops after `wanted_pages` once the folder is known to exist. An error means
/// that the server speaks this API, and that the listing has broken off with no name to show.
pub(in crate::fs) fn gather(
    lister: &dyn Lister,
    directory: &Url,
    wanted_pages: usize,
    fetch: Fetch<'_>,
) -> Result<Gathered, Error> {
    let mut children = Children::default();
    match read_pages(lister, directory, wanted_pages, fetch, &mut children) {
        Err(error)
            if children.is_index
                && children.count() > 0
                && !matches!(error.kind, Kind::TooLarge | Kind::Abandoned) =>
        {
            Ok(Gathered::BrokenOff(children.into_partial_page(error.clone().into()), error))
        }
        result => result,
    }
}

fn read_pages(
    lister: &dyn Lister,
    directory: &Url,
    wanted_pages: usize,
    fetch: Fetch<'_>,
    children: &mut Children,
) -> Result<Gathered, Error> {
    let Some(mut url) = lister.first_url(directory).map(Arc::new) else {
        return Ok(Gathered::NotAListing(Page::default()));
    };
    let mut first = fetch(&url, false);
    if first.as_ref().is_err_and(|it| matches!(it.kind, Kind::Status(400 | 501) | Kind::Offline))
        && let Some(older) = lister.older_first_url(directory)
    {
        url = Arc::new(older);
        first = fetch(&url, false);
    }
    let mut fetched = match first {
        Ok(fetched) => fetched,
        Err(error) => return Ok(Gathered::Failed(error)),
    };
    let mut asked = HashSet::from([digest(url.as_str())]);
    let (mut bytes, mut empty_pages) = (0_u64, 0);
    let fail = |kind: Kind, cause: &str| Err(Error::new(kind, directory, cause));
    loop {
        let (count, Fetched { headers, body, .. }) = (children.count(), &fetched);
        bytes = bytes.saturating_add(fetched.size);
        let mut body =
            body.reader().take(if bytes > index::MAX_BYTES { SAMPLE_BYTES } else { u64::MAX });
        let part = Part { directory, asked: &url, url: &fetched.url, headers, body: &mut body };
        let progress = lister.read(part, children);
        drop(body);
        children.earlier_parts += 1;
        let is_too_large = children.overflowed || bytes > index::MAX_BYTES;
        let is_link = matches!(progress, Ok(Progress::Link(_)));
        url = match progress {
            Ok(Progress::NotAListing) if asked.len() == 1 => {
                let page = (!is_too_large).then(|| std::mem::take(children).into_page());
                return Ok(Gathered::NotAListing(page.unwrap_or_default()));
            }
            _ if is_too_large => return Err(index::too_large(directory)),
            Ok(Progress::NotAListing) => {
                return fail(
                    Kind::Other,
                    &format!("page {} is not in the listing's format", asked.len()),
                );
            }
            Ok(Progress::Last) if children.is_index => {
                return Ok(Gathered::Whole(std::mem::take(children).into_page()));
            }
            Ok(Progress::Last) => return Ok(Gathered::NoSuchFolder),
            Ok(Progress::Next(next) | Progress::Link(next)) => Arc::new(next),
            Err(BadPart::Io(error)) => {
                return Err(broken_off(Error::from_io(error, &url), directory));
            }
            Err(error) => return fail(Kind::Other, &error.to_string()),
        };
        empty_pages = if children.count() == count { empty_pages + 1 } else { 0 };
        if asked.len() >= wanted_pages && children.is_index {
            return Ok(Gathered::Begun(std::mem::take(children).into_page()));
        } else if asked.len() == MAX_PAGES || empty_pages > MAX_EMPTY_PAGES {
            let cause = "the listing is past the limit of 10,000 pages, or 1,000 with no new name";
            return fail(Kind::TooLarge, cause);
        } else if !asked.insert(digest(url.as_str())) {
            return fail(Kind::Other, "the listing's next page is one that was already fetched");
        }
        // A response holds a slot of its host until it is dropped.
        drop(fetched);
        fetched = fetch(&url, is_link).map_err(|error| broken_off(error, directory))?;
    }
}

/// A later page that is missing, forbidden or not stored must not make the folder look so.
fn broken_off(error: Error, directory: &Url) -> Error {
    let is_an_answer = matches!(error.kind, Kind::Status(_) | Kind::Offline) && !error.is_outage();
    let kind = if is_an_answer { Kind::Other } else { error.kind };
    Error::new(kind, directory, format!("the listing broke off: {}", error.cause))
}
