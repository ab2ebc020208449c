//! Whether a name is a document or a folder, and what a folder lists. All documents are fetched here,
//! because any of them may turn out to be an index, or the sign of an API.

use std::sync::Arc;
use std::time::Instant;

use url::Url;

use super::apis::{Answer, Apis, Extent};
use super::names::{can_be_folder, may_be_folder, telltale_files};
use super::signs;
use super::source::{Result, Source};
use super::table::{Listing, Listings, Validity};
use crate::engine::{Engine, LookupError, Need, Request, Response, Wait};
use crate::error::{Error, Kind};
use crate::fs::place::{Address, Role};
use crate::http::address;
use crate::http::index::{Format, ListingChoice, Page};

/// No server has this name, so one that redirects it to a folder does so with every name.
const ABSENT_NAME: &str = "webcachefs-absent-folder";

pub(in crate::fs) struct Documents {
    pub engine: Arc<Engine>,
    pub listings: Arc<Listings>,
    pub apis: Arc<Apis>,
}

fn is_success(response: &Response) -> bool {
    response.object.head.status < 300
}

impl Documents {
    fn source<'a>(&'a self, wait: Wait<'a>) -> Source<'a> {
        Source { engine: &self.engine, listings: &self.listings, wait }
    }

    /// A successful response, or why there is none.
    pub fn fetch(&self, url: &Arc<Url>, need: Need, wait: Wait<'_>) -> Result<Response> {
        self.source(wait).fetch(url, need)
    }

    /// The name's document, or `None` if it is a folder.
    pub fn document(
        &self,
        address: &Address,
        name: &[u8],
        need: Need,
        wait: Wait<'_>,
    ) -> Result<Option<Response>> {
        let source = self.source(wait);
        if address.is_in_bucket {
            self.apis.note_bucket(&address.url);
        }
        let may_list =
            can_be_folder(address) && self.apis.choice(&address.url) != Some(ListingChoice::None);
        // Listings leave names out, and a name may be new. So it gets one request, but no more.
        let is_unlisted = self.is_unlisted(address, name);
        let is_stat = may_list && need == Need::Size;
        if is_stat && !is_unlisted && self.is_still_listed_by_api(address, wait)? {
            return Ok(None);
        }
        let is_likely_prefix =
            is_stat && may_be_folder(address, need) && self.apis.known(&address.url).is_some();
        let request = Request::new(Arc::clone(&address.url), need).or_live();
        let first = match is_unlisted {
            true => source.get_unlisted(request),
            false => source.get(request.likely_missing(is_likely_prefix)),
        };
        let is_refused = |it: &Response| matches!(it.object.head.status, 403 | 404 | 410);
        // A name that gains a slash and is forbidden there is a folder which the listing hides.
        let is_hidden = |it: &Response| {
            it.object.head.status == 403 && signs::has_gained_slash(&address.url, &it.object.url)
        };
        let mut is_settled =
            is_unlisted && first.as_ref().is_ok_and(|it| is_refused(it) && !is_hidden(it));
        if may_list && !is_settled {
            match self.ask_apis(address, &first, need, wait)? {
                Answer::Listed(_) | Answer::Exists => return Ok(None),
                Answer::NoSuchFolder => is_settled = true,
                Answer::Refused(_) | Answer::None => {}
            }
        }
        let refusal = first.as_ref().ok().filter(|it| is_refused(it)).cloned();
        let mut url = Arc::clone(&address.url);
        let mut result = first.and_then(|it| Ok(it.successful(&url)?));
        if let Err(LookupError::Failed(error)) = &result
            && let Some(with_slash) = second_try(address, error, need).filter(|_| !is_settled)
        {
            let again = source.get(Request::new(Arc::clone(&with_slash), need).or_live());
            match again.and_then(|it| Ok(it.successful(&with_slash)?)) {
                Err(LookupError::Failed(again))
                    if again.is_missing() || again.kind == Kind::Offline => {}
                again => (url, result) = (with_slash, again),
            }
        }
        if let (Err(LookupError::Failed(_)), Some(refusal)) = (&result, refusal)
            && is_stat
            && !is_settled
            && self.is_folder_without_index(address, &refusal, wait)?
        {
            return Ok(None);
        }
        let response = result?;
        if !may_list || Format::of(&response.object.url, &response.object.head.headers).is_none() {
            return Ok(Some(response));
        }
        let response =
            if need == Need::Bytes { response } else { source.fetch(&url, Need::Bytes)? };
        let listing = self.learn_listing(address, &response, wait)?;
        Ok((!listing.page.is_index).then_some(response))
    }

    /// Whether a name whose document has been read is a folder as well, as a bucket is. `is_wanted` is
    /// asked only where the document points to that, so that an ordinary open pays nothing.
    pub fn is_also_folder(
        &self,
        address: &Address,
        document: &Response,
        is_wanted: impl Fn() -> bool,
        wait: Wait<'_>,
    ) -> Result<bool> {
        if !(can_be_folder(address)
            && signs::is_bucket_page(address, &document.object, Need::Size)
            && is_wanted())
        {
            return Ok(false);
        }
        let answer = self.ask_apis(address, &Ok(document.clone()), Need::Size, wait)?;
        Ok(matches!(answer, Answer::Listed(_) | Answer::Exists))
    }

    /// Whether a trusted listing of its directory lacks the name.
    fn is_unlisted(&self, address: &Address, name: &[u8]) -> bool {
        let directory = address.directory.as_ref().filter(|_| can_be_folder(address));
        directory.and_then(|it| self.listings.get(it)).is_some_and(|listing| {
            let decoded = || address::decoded(address::file_name(&address.url));
            listing.trusted_until().is_some()
                && listing.position(name).or_else(|| listing.position(&decoded())).is_none()
        })
    }

    /// A folder that an API has listed before is asked for there at once. That spares a request, and a
    /// stale copy of its listing answers while the origin is down.
    fn is_still_listed_by_api(&self, address: &Address, wait: Wait<'_>) -> Result<bool> {
        let was_listed = self.listings.get(&address.prefix()).is_some_and(|it| it.api.is_some());
        let Some(directory) = address.directory_url().filter(|_| was_listed) else {
            return Ok(false);
        };
        let answer = self.apis.ask(&directory, (true, &[]), Extent::Start, wait)?;
        Ok(matches!(answer, Answer::Listed(_) | Answer::Exists))
    }

    /// Asks whether the name is a folder, if the answer to its own URL leaves that open.
    fn ask_apis(
        &self,
        address: &Address,
        first: &Result<Response>,
        need: Need,
        wait: Wait<'_>,
    ) -> Result<Answer> {
        let signs = match first {
            // This spares an ordinary read all the rest.
            Ok(it) if is_success(it) && need == Need::Bytes => None,
            Ok(it) => signs::of_name(address, &it.object, need, self.apis.known(&address.url)),
            Err(LookupError::Failed(error)) if error.kind == Kind::Offline => Some(Vec::new()),
            Err(_) => None,
        };
        let Some((signs, directory)) = signs.and_then(|it| Some((it, address.directory_url()?)))
        else {
            return Ok(Answer::None);
        };
        match self.apis.ask(&directory, (true, &signs), Extent::Start, wait) {
            // It was readable before its API was asked, and stays so.
            Err(LookupError::Failed(_)) if first.as_ref().is_ok_and(is_success) => Ok(Answer::None),
            answer => answer,
        }
    }

    /// For a name that is refused or not found, and that nothing lists.
    fn is_folder_without_index(
        &self,
        address: &Address,
        refusal: &Response,
        wait: Wait<'_>,
    ) -> Result<bool> {
        let shows = |relative: &str, is_it: &dyn Fn(&Url, &Response) -> bool| {
            let Some(url) = address.directory_url().and_then(|it| it.join(relative).ok()) else {
                return Ok(false);
            };
            match self.source(wait).probe(url.clone()) {
                Err(LookupError::WouldWait) => Err(LookupError::WouldWait),
                result => Ok(result.is_ok_and(|response| is_it(&url, &response))),
            }
        };
        let is_redirected = |url: &Url, it: &Response| signs::has_gained_slash(url, &it.object.url);
        if is_redirected(&address.url, refusal)
            && (refusal.object.head.status == 403
                || !shows(&format!("../{ABSENT_NAME}"), &is_redirected)?)
        {
            return Ok(true);
        }
        for file in telltale_files(address) {
            if shows(file, &|_, response| is_success(response))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// What a name lists that is opened as a directory. That may be the links of an ordinary page, or nothing.
    pub fn listing(&self, address: &Address, name: &[u8], wait: Wait<'_>) -> Result<Arc<Listing>> {
        let prefix = address.prefix();
        if let Some(known) = self.listings.get(&prefix).filter(|known| known.is_fresh()) {
            return Ok(known);
        }
        if address.is_in_bucket {
            self.apis.note_bucket(&address.url);
        }
        let choice = self.apis.choice(&address.url);
        let Some(url) = address.directory_url().filter(|_| choice != Some(ListingChoice::None))
        else {
            return Ok(self.listings.put_absent(&prefix));
        };
        let refusal = match self.apis.ask(&url, (true, &[]), Extent::Whole, wait)? {
            Answer::Listed(listing) => return Ok(listing),
            Answer::NoSuchFolder => return self.without_listing(address, name, &url, wait),
            Answer::Refused(error) if choice.is_some() || error.kind == Kind::Status(401) => {
                return Err(error.into());
            }
            Answer::Refused(error) => Some(error).filter(Error::is_forbidden),
            Answer::Exists | Answer::None => None,
        };
        let request = Request::new(Arc::clone(&url), Need::Bytes);
        let is_unlisted = self.is_unlisted(address, name);
        let response = match is_unlisted {
            true => self.source(wait).get_unlisted(request)?,
            false => self.source(wait).get(request)?,
        };
        let page =
            is_success(&response).then(|| self.page_of(address, &response, wait)).transpose()?;
        let is_absent = !is_success(&response) && is_unlisted;
        if !is_absent && !page.as_ref().is_some_and(|it| it.is_index) {
            let signs = signs::of_folder(&response.object);
            if let Answer::Listed(it) = self.apis.ask(&url, (false, &signs), Extent::Whole, wait)? {
                return Ok(it);
            }
        }
        // In a bucket that may be read and not listed, the page is at best the marker of a folder.
        match (page, refusal) {
            (Some(page), None) => self.keep(address, page, &response, wait),
            (Some(page), _) if !page.links.is_empty() => self.keep(address, page, &response, wait),
            (_, Some(refusal)) => Err(refusal.into()),
            _ if matches!(response.object.head.status, 404 | 410) => {
                self.without_listing(address, name, &url, wait)
            }
            _ => Err(Error::status(&url, response.object.head.status).into()),
        }
    }

    /// For a folder whose listing is not found.
    fn without_listing(
        &self,
        address: &Address,
        name: &[u8],
        url: &Url,
        wait: Wait<'_>,
    ) -> Result<Arc<Listing>> {
        if address.role != Role::Name || self.is_unlisted(address, name) {
            return Err(Error::status(url, 404).into());
        }
        let (prefix, parent) = (address.prefix(), address.directory.as_deref());
        // A gateway to a file system lists an empty folder in its parent, and has no key for it.
        let in_parent = parent.and_then(|it| self.listings.find(it, name));
        if in_parent.is_some_and(|(it, position)| {
            it.api.is_some()
                && it.trusted_until().is_some()
                && it.page.links[position].is_directory()
        }) {
            return Ok(self.listings.put_absent(&prefix));
        }
        // The name may still be a document, or redirect to an index elsewhere.
        let started = Instant::now();
        match (self.document(address, name, Need::Size, wait)?, self.listings.get(&prefix)) {
            (None, Some(index)) if index.is_fresh() || index.is_newer_than(started) => Ok(index),
            _ => Ok(self.listings.put_absent(&prefix)),
        }
    }

    /// Makes `response` the listing of `address`.
    fn learn_listing(
        &self,
        address: &Address,
        response: &Response,
        wait: Wait<'_>,
    ) -> Result<Arc<Listing>> {
        let is_same = |it: &Arc<Listing>| it.version == Some(response.object.version);
        match self.listings.get(&address.prefix()).filter(|it| is_same(it) && it.is_fresh()) {
            Some(known) => Ok(known),
            None => self.keep(address, self.page_of(address, response, wait)?, response, wait),
        }
    }

    /// It is parsed only if it is a new version.
    fn page_of(&self, address: &Address, response: &Response, wait: Wait<'_>) -> Result<Arc<Page>> {
        let (object, known) = (&response.object, self.listings.get(&address.prefix()));
        let known = known.filter(|known| known.version == Some(object.version));
        match (known, Format::of(&object.url, &object.head.headers)) {
            (Some(known), _) => Ok(Arc::clone(&known.page)),
            (None, None) => Ok(Arc::default()),
            (None, Some(format)) => {
                let mut page = self.source(wait).parse(format, response)?;
                let is_chosen = self.apis.choice(&address.url) == Some(ListingChoice::Html);
                page.is_index |= is_chosen && format == Format::Html;
                Ok(Arc::new(page))
            }
        }
    }

    /// Keeps the page as the folder's listing, unless an API has a better one.
    fn keep(
        &self,
        address: &Address,
        page: Arc<Page>,
        response: &Response,
        wait: Wait<'_>,
    ) -> Result<Arc<Listing>> {
        let prefix = address.prefix();
        if let Some(url) = address.directory_url().filter(|_| page.is_index) {
            let signs = signs::of_index(&response.object.head.headers, page.hints_at_webdav);
            match self.apis.ask(&url, (true, &signs), Extent::Whole, wait) {
                Ok(Answer::Listed(listing)) => return Ok(listing),
                Err(LookupError::WouldWait) => return Err(LookupError::WouldWait),
                _ => {}
            }
        }
        let listing = Listing::new(prefix, page, Validity::of(response)).at(&response.object.url);
        // To read the ordinary page of a folder does not undo what its API has listed.
        let through_api = self.listings.get(listing.base()).filter(|it| it.api.is_some());
        match through_api.filter(|it| it.trusted_until().is_some() && !listing.page.is_index) {
            Some(_) => Ok(Arc::new(listing)),
            None => Ok(self.listings.put(listing)),
        }
    }
}

/// The URL to try next, after the name's own has failed.
fn second_try(address: &Address, error: &Error, need: Need) -> Option<Arc<Url>> {
    let with_dot =
        || (error.is_missing() && may_be_folder(address, need)).then(|| address.directory_url());
    address.second_try(error.kind).or_else(|| with_dot()?)
}
