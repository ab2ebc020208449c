//! Listings: what the origin says is in a directory. `Documents::listing` is the one place that
//! fetches and parses one, and `table` keeps it. All other documents are fetched here too, because
//! any of them may turn out to be an index, and an index may tell where its names have moved.

mod table;

use std::io::Read;
use std::sync::Arc;

use url::Url;

pub(super) use table::{Listing, Listings};

use super::place::{Address, Role};
use crate::engine::{Engine, LookupError, Need, Request, Response, Wait};
use crate::error::{Error, Kind};
use crate::http::index::{self, Format, Page};
use crate::units::KIB;

type Result<T, E = LookupError> = std::result::Result<T, E>;

/// Of a page past the limit, this much is read to see whether it is an index.
const SAMPLE_BYTES: u64 = 64 * KIB;

pub(super) struct Documents {
    pub engine: Arc<Engine>,
    pub listings: Arc<Listings>,
}

impl Documents {
    /// A successful response, or why there is none.
    pub fn fetch(&self, url: &Arc<Url>, need: Need, wait: Wait<'_>) -> Result<Response> {
        let response = self.engine.get(&Request::new(Arc::clone(url), need), wait)?;
        match response.successful(url) {
            Err(error)
                if error.is_missing()
                    && let Some(moved) = self.relocated(url, wait)? =>
            {
                Ok(self.engine.get(&Request::new(moved, need), wait)?.successful(url)?)
            }
            result => Ok(result?),
        }
    }

    /// A server may redirect `latest/` to `v2/`, and not know `latest/a`. This gives `v2/a` then.
    fn relocated(&self, url: &Url, wait: Wait<'_>) -> Result<Option<Arc<Url>>> {
        let path = url[..url::Position::AfterPath].trim_end_matches('/');
        let Some(slash) = path.rfind('/') else { return Ok(None) };
        let (directory, rest) = url.as_str().split_at(slash + 1);
        let listing = self.listings.get(directory);
        let has_moved = listing.is_some_and(|it| it.page.is_index && it.moved_to.is_some());
        let urls = [directory, directory.trim_end_matches('/')].map(Url::parse);
        let (true, [Ok(slashed), Ok(bare)]) = (has_moved, urls) else { return Ok(None) };
        // Where it leads now, which need not be where it led when it was listed. Another origin is
        // reached only through redirects, since they keep the rules on credentials in force.
        let mut page = self.fetch(&Arc::new(slashed), Need::Size, wait);
        if matches!(&page, Err(LookupError::Failed(error)) if error.is_missing()) {
            page = self.fetch(&Arc::new(bare), Need::Size, wait);
        }
        let moved = page?.object.url.join(&format!("./{rest}")).ok();
        Ok(moved.filter(|it| it.origin() == url.origin()).map(Arc::new))
    }

    /// The name's document, or `None` if that is an index page.
    pub fn document(
        &self,
        address: &Address,
        need: Need,
        wait: Wait<'_>,
    ) -> Result<Option<Response>> {
        let mut url = Arc::clone(&address.url);
        let mut result = self.fetch(&url, need, wait);
        if let Err(LookupError::Failed(error)) = &result
            && let Some(with_slash) = address.second_try(error.kind)
        {
            match self.fetch(&with_slash, need, wait) {
                Err(LookupError::Failed(again))
                    if again.is_missing() || again.kind == Kind::Offline => {}
                again => (url, result) = (with_slash, again),
            }
        }
        let response = result?;
        let object = &response.object;
        let may_be_index = address.role == Role::Name
            && !address.has_query()
            && Format::of(&object.url, &object.head.headers).is_some();
        if !may_be_index {
            return Ok(Some(response));
        }
        let response =
            if need == Need::Bytes { response } else { self.fetch(&url, Need::Bytes, wait)? };
        let listing = self.learn_listing(address, &response, wait)?;
        Ok((!listing.page.is_index).then_some(response))
    }

    /// The page of a name that is opened as a directory, whether or not it is an index.
    pub fn listing(&self, address: &Address, wait: Wait<'_>) -> Result<Arc<Listing>> {
        let prefix = address.prefix();
        if let Some(known) = self.listings.get(&prefix).filter(|known| known.is_fresh()) {
            return Ok(known);
        }
        let Some(url) = address.directory_url() else {
            return Ok(self.listings.put_absent(&prefix));
        };
        match self.fetch(&url, Need::Bytes, wait) {
            // The name may still be a document, or redirect to an index elsewhere.
            Err(LookupError::Failed(error)) if error.is_missing() && address.role == Role::Name => {
                match (self.document(address, Need::Size, wait)?, self.listings.get(&prefix)) {
                    (None, Some(index)) => Ok(index),
                    _ => Ok(self.listings.put_absent(&prefix)),
                }
            }
            response => self.learn_listing(address, &response?, wait),
        }
    }

    /// Makes `response` the listing of `address`. It is parsed only if it is a new version.
    fn learn_listing(
        &self,
        address: &Address,
        response: &Response,
        wait: Wait<'_>,
    ) -> Result<Arc<Listing>> {
        let (object, prefix) = (&response.object, address.prefix());
        let known =
            self.listings.get(&prefix).filter(|known| known.version == Some(object.version));
        let page = match (known, Format::of(&object.url, &object.head.headers)) {
            (Some(known), _) if known.is_fresh() => return Ok(known),
            (Some(known), _) => Arc::clone(&known.page),
            (None, None) => Arc::default(),
            (None, Some(_)) if matches!(wait, Wait::Never) => return Err(LookupError::WouldWait),
            (None, Some(format)) => Arc::new(self.parse(format, response)?),
        };
        Ok(self.listings.put(Listing::new(prefix, page, response)))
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
