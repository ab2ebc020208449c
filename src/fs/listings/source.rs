//! Asking the engine for the documents of the mount, wherever an index says that they have moved.

use std::io::Read;
use std::sync::Arc;

use url::Url;

use super::table::Listings;
use crate::engine::{Engine, LookupError, Need, Request, Response, Wait};
use crate::error::Error;
use crate::http::index::{self, Format, Page};
use crate::units::KIB;

pub(super) type Result<T, E = LookupError> = std::result::Result<T, E>;

/// Of a page past the limit, this much is read to see whether it is an index.
const SAMPLE_BYTES: u64 = 64 * KIB;

#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub engine: &'a Engine,
    pub listings: &'a Listings,
    pub wait: Wait<'a>,
}

impl Source<'_> {
    /// A successful response, or why there is none.
    pub fn fetch(self, url: &Arc<Url>, need: Need) -> Result<Response> {
        Ok(self.get(Request::new(Arc::clone(url), need))?.successful(url)?)
    }

    /// A response of any status.
    pub fn get(self, request: Request) -> Result<Response> {
        let response = self.engine.get(&request, self.wait)?;
        if matches!(response.object.head.status, 404 | 410)
            && let Some(moved) = self.relocated(&request.url)?
        {
            return self.engine.get(&Request::new(moved, request.need), self.wait);
        }
        Ok(response)
    }

    /// As `get`, for a name that the listing of its directory lacks. If the name is missing, that takes one
    /// request, even where the index was redirected and the name could be in either place.
    pub fn get_unlisted(self, request: Request) -> Result<Response> {
        let request = request.likely_missing(true);
        let Some(moved) = self.beside_index(&request.url) else {
            return self.engine.get(&request, self.wait);
        };
        let is_missing = |it: &Response| matches!(it.object.head.status, 404 | 410);
        if let Some(cached) =
            self.engine.get(&request, Wait::Never).ok().filter(|it| !is_missing(it))
        {
            return Ok(cached);
        }
        let there = Request::new(Arc::new(moved), Need::Size).likely_missing(true);
        match self.engine.get(&there, self.wait) {
            Ok(response) if is_missing(&response) => Ok(response),
            Err(LookupError::WouldWait) => Err(LookupError::WouldWait),
            _ => self.get(request),
        }
    }

    /// The same name beside the redirected index of its directory, if that stands for the whole directory.
    /// One further down does not: a host whose root leads to `/pub/` still has its own `/robots.txt`.
    fn beside_index(self, url: &Url) -> Option<Url> {
        let (directory, rest) = split(url)?;
        let listing = self.listings.get(directory).filter(|it| !it.page.links.is_empty())?;
        let index = listing.moved_to.as_ref().filter(|it| !it.as_str().starts_with(directory))?;
        index.join(&format!("./{rest}")).ok().filter(|it| it.origin() == url.origin())
    }

    /// The head of a URL that is probably not there, in one request if it is not.
    pub fn probe(self, url: Url) -> Result<Response> {
        self.get(Request::new(Arc::new(url), Need::Size).likely_missing(true))
    }

    /// A server may redirect `latest/` to `v2/`, and not know `latest/a`. This gives `v2/a` then.
    fn relocated(self, url: &Url) -> Result<Option<Arc<Url>>> {
        let Some((directory, rest)) = split(url) else { return Ok(None) };
        let listing = self.listings.get(directory);
        let has_moved = listing.is_some_and(|it| it.page.is_index && it.moved_to.is_some());
        let urls = [directory, directory.trim_end_matches('/')].map(Url::parse);
        let (true, [Ok(slashed), Ok(bare)]) = (has_moved, urls) else { return Ok(None) };
        // Where it leads now, which need not be where it led when it was listed. Another origin is
        // reached only through redirects, since they keep the rules on credentials in force.
        let mut page = self.fetch(&Arc::new(slashed), Need::Size);
        if matches!(&page, Err(LookupError::Failed(error)) if error.is_missing()) {
            page = self.fetch(&Arc::new(bare), Need::Size);
        }
        let moved = page?.object.url.join(&format!("./{rest}")).ok();
        Ok(moved.filter(|it| it.origin() == url.origin()).map(Arc::new))
    }

    /// The links of a response to `Need::Bytes`.
    pub fn parse(self, format: Format, response: &Response) -> Result<Page> {
        let (object, Wait::Until(_)) = (&response.object, self.wait) else {
            return Err(LookupError::WouldWait);
        };
        let is_oversized = object.size > index::MAX_BYTES;
        let reader = self.engine.inspect(response.clone());
        let body = reader.blocking().take(if is_oversized { SAMPLE_BYTES } else { u64::MAX });
        match format.read(&object.url, &object.head.headers, body) {
            Ok(page) if !is_oversized && !page.overflowed => Ok(page),
            Ok(page) if !page.is_index => Ok(Page::default()),
            // The sample of an index ends too early by its nature.
            Err(error) if !is_oversized || error.kind() != std::io::ErrorKind::InvalidData => {
                Err(Error::from_io(error, &object.url).into())
            }
            _ => Err(index::too_large(&object.url).into()),
        }
    }
}

/// The URL of the directory, and what follows it.
fn split(url: &Url) -> Option<(&str, &str)> {
    let path = url[..url::Position::AfterPath].trim_end_matches('/');
    Some(url.as_str().split_at(path.rfind('/')? + 1))
}
