//! Whether a name is a document or a folder. All documents are fetched here, because any of them may
//! turn out to be an index, or the sign of an API.

use std::sync::Arc;
use std::time::Instant;

use url::Url;

use super::apis::{Answer, Apis, Extent};
use super::listing::Entry;
use super::names::{can_be_folder, may_be_folder, telltale_files};
use super::pages::{self, Read};
use super::signs::Strength;
use super::source::{Result, Source};
use super::table::{Listings, split};
use super::{signs, stand_in};
use crate::engine::{Engine, LookupError, Need, Request, Response, Wait};
use crate::error::{Error, Kind};
use crate::fs::place::Address;
use crate::http::index::{Api, Coverage, Format, LinkKind, ListingChoice, Page};
use crate::http::{address, media, validator};

/// No server has this name, so one that redirects it to a folder does so with every name.
const ABSENT_NAME: &str = "webcachefs-absent-folder";

pub(in crate::fs) struct Documents {
    pub engine: Arc<Engine>,
    pub listings: Arc<Listings>,
    pub apis: Arc<Apis>,
}

pub(super) fn is_success(response: &Response) -> bool {
    response.object.head.status < 300
}

/// The error for a name that a listing has and that the server does not find. It is not ENOENT, because
/// rsync would take that to mean that the file has gone, and delete its own copy.
pub(in crate::fs) fn broken_link(url: &Url, missing: &Error) -> Error {
    let cause = format!("its folder lists this name, but the link gives {}", missing.cause);
    Error::new(Kind::Other, url, cause)
}

impl Documents {
    pub(super) fn source<'a>(&'a self, wait: Wait<'a>) -> Source<'a> {
        let Self { engine, listings, .. } = self;
        Source { engine, listings, folders: self, wait, started: Instant::now() }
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
        if !self.may_list(address) {
            return self.ask_for_document(source, address, name, need, Extent::Start);
        }
        let linked = source.linked_entry(&address.url)?;
        if linked.as_ref().is_some_and(|it| it.is_inline()) {
            return Ok(None);
        }
        let found = self.ask_for_document(source, address, name, need, Extent::Start);
        let is_folder = match &found {
            Ok(None) => true,
            Ok(Some(document)) if need == Need::Bytes => {
                stand_in::refuse(source, address, document)?;
                false
            }
            Ok(Some(document)) => self.is_still_folder(source, address, Some(document))?,
            Err(LookupError::Failed(error)) if need == Need::Size && error.is_missing() => {
                self.is_still_folder(source, address, None)?
            }
            Err(_) => false,
        };
        match found {
            _ if is_folder => {
                self.note_folder(address);
                Ok(None)
            }
            Err(LookupError::Failed(error))
                if error.is_missing() && linked.is_some_and(|it| it.has_own_url()) =>
            {
                Err(broken_link(&address.url, &error).into())
            }
            found => found,
        }
    }

    fn may_list(&self, address: &Address) -> bool {
        can_be_folder(address) && self.apis.choice(&address.url) != Some(ListingChoice::None)
    }

    /// Whether a name that has given a document, or is missing, is a folder by what was listed before.
    /// A bot filter's page or a folder's own `index.html` must not turn it into a file.
    fn is_still_folder(
        &self,
        source: Source<'_>,
        address: &Address,
        document: Option<&Response>,
    ) -> Result<bool> {
        let object = document.map(|it| &it.object);
        let has_gained_slash =
            object.is_some_and(|it| signs::has_gained_slash(&address.url, &it.url));
        let is_page = object.map(|it| &it.head.headers).is_some_and(|headers| {
            has_gained_slash || (media::is_html(headers) && !validator::is_present(headers))
        });
        if is_page && self.listings.was_listed(&address.prefix()) {
            return Ok(true);
        }
        let is_folder = |entry: &Entry| entry.link().is_directory() || has_gained_slash;
        // An ordinary file must not cost its folder's requests.
        let is_worth_asking = match self.listings.entry(&address.url) {
            Some(entry) => is_folder(&entry),
            None => object.is_none_or(|it| is_page || media::is_html(&it.head.headers)),
        };
        Ok(is_worth_asking
            && self.entry_in_parent(source, &address.url)?.is_some_and(|it| is_folder(&it)))
    }

    /// What its parent lists for the URL now, if the parent has listed it before, or may have.
    pub(super) fn entry_in_parent(&self, source: Source<'_>, url: &Url) -> Result<Option<Entry>> {
        let is_evicted =
            |(parent, _)| self.listings.get(parent).is_none() && self.listings.was_listed(parent);
        if self.listings.entry(url).is_none() && !split(url.as_str()).is_some_and(is_evicted) {
            return Ok(None);
        }
        match source.current_entry(url) {
            Err(LookupError::Failed(error)) if error.is_missing() => Ok(None),
            entry => entry,
        }
    }

    /// Servers list a symbolic link to a folder as a file. A listing of its own would outrank that, but
    /// one that cannot be listed must still stop being pinned as a file.
    fn note_folder(&self, address: &Address) {
        let has_listing =
            || self.listings.get(&address.prefix()).is_some_and(|it| it.trusted_until().is_some());
        if let Some(Entry { listing, position }) = self.listings.entry(&address.url)
            && listing.page.links[position].kind == LinkKind::File
            && !has_listing()
        {
            let mut page = Page::clone(&listing.page);
            page.links[position].kind = LinkKind::Directory;
            self.listings.refine(&listing, page);
        }
    }

    /// `document`, by what the origin says of the name itself. If it is an index, `extent` of that is read.
    pub(super) fn ask_for_document(
        &self,
        source: Source<'_>,
        address: &Address,
        name: &[u8],
        need: Need,
        extent: Extent,
    ) -> Result<Option<Response>> {
        if address.is_in_bucket {
            self.apis.note_bucket(&address.url);
        }
        let may_list = self.may_list(address);
        // Listings leave names out, and a name may be new. So it gets one request, but no more.
        let is_unlisted = self.is_unlisted(address, name);
        let is_stat = may_list && need == Need::Size;
        if is_stat && !is_unlisted && self.is_still_listed_by_api(source, address)? {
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
            match self.ask_apis(source, address, &first, need)? {
                Answer::Listed(_) | Answer::Exists => return Ok(None),
                Answer::NoSuchFolder | Answer::NoKeys => is_settled = true,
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
            && self.is_folder_without_index(source, address, &refusal)?
        {
            return Ok(None);
        }
        let response = result?;
        match address.directory_url().filter(|_| may_list) {
            Some(directory) => {
                self.unless_folder(source, address, (&url, &directory), response, (need, extent))
            }
            None => Ok(Some(response)),
        }
    }

    /// The successful response from `url`, unless it is the page of a folder. A page that is an index only
    /// by its shape is a folder to `stat`, and a file to an open.
    fn unless_folder(
        &self,
        source: Source<'_>,
        address: &Address,
        (url, directory): (&Arc<Url>, &Arc<Url>),
        mut response: Response,
        (need, extent): (Need, Extent),
    ) -> Result<Option<Response>> {
        let (object, is_stat) = (Arc::clone(&response.object), need == Need::Size);
        let headers = &object.head.headers;
        let has_slash = Format::of(&object.url, headers).is_some();
        let is_linked_page = || {
            let may_be_folder = |it: Entry| it.has_own_url() && it.link().kind != LinkKind::File;
            media::is_html(headers) && self.listings.entry(&address.url).is_some_and(may_be_folder)
        };
        let mut hints_at_webdav = false;
        if has_slash
            || (is_stat
                && response.live().is_none()
                && (signs::may_be_folders_page(address, &object) || is_linked_page()))
        {
            if is_stat {
                response = source.fetch(url, Need::Bytes)?;
            }
            let page = self.learn_listing(source, directory, &response, extent)?;
            if page.is_index() && (is_stat || !page.is_also_file) {
                return Ok(None);
            }
            hints_at_webdav = page.hints_at_webdav;
        }
        let sign = is_stat.then(|| signs::of_document(address, &response.object, hints_at_webdav));
        let Some(sign) = sign.flatten().filter(|_| response.live().is_none()) else {
            return Ok(Some(response));
        };
        let is_share = self.apis.known(directory) == Some(Api::WebDav);
        match self.apis.ask(source, directory, (is_share, &[sign]), extent) {
            Ok(Answer::Listed(_) | Answer::Exists) => Ok(None),
            // If a share does not answer, this may well be a folder, whose notice must not pass for a file.
            Err(LookupError::Failed(_)) if !is_share && sign.1 == Strength::Weak => {
                Ok(Some(response))
            }
            Err(error) => Err(error),
            Ok(_) => Ok(Some(response)),
        }
    }

    /// Whether a name that an open has found to be a document, or has been refused, may be a folder to
    /// `stat`. It does no I/O, so that an ordinary open pays nothing.
    pub fn may_hide_folder(&self, address: &Address, found: Result<&Response, &Error>) -> bool {
        can_be_folder(address)
            && match found {
                Ok(document) => signs::may_hide_folder(address, &document.object),
                Err(error) => matches!(error.kind, Kind::Status(403 | 404)),
            }
    }

    /// Whether a trusted and complete listing of its directory lacks the name.
    pub(super) fn is_unlisted(&self, address: &Address, name: &[u8]) -> bool {
        let directory = address.directory.as_ref().filter(|_| can_be_folder(address));
        directory.and_then(|it| self.listings.get(it)).is_some_and(|listing| {
            let decoded = || address::decoded(address::file_name(&address.url));
            let page = &listing.page;
            listing.trusted_until().is_some()
                && page.coverage == Coverage::Complete
                && page.position(name).or_else(|| page.position(&decoded())).is_none()
        })
    }

    /// A folder that an API has listed before is asked for there at once. That spares a request, and a
    /// stale copy of its listing answers while the origin is down.
    fn is_still_listed_by_api(&self, source: Source<'_>, address: &Address) -> Result<bool> {
        let was_listed = self.listings.get(&address.prefix()).is_some_and(|it| it.api.is_some());
        let Some(directory) = address.directory_url().filter(|_| was_listed) else {
            return Ok(false);
        };
        let answer = self.apis.ask(source, &directory, (true, &[]), Extent::Start)?;
        Ok(matches!(answer, Answer::Listed(_) | Answer::Exists))
    }

    /// Asks whether the name is a folder, if the answer to its own URL leaves that open.
    fn ask_apis(
        &self,
        source: Source<'_>,
        address: &Address,
        first: &Result<Response>,
        need: Need,
    ) -> Result<Answer> {
        let signs = match first {
            // This spares an ordinary read all the rest.
            Ok(it) if is_success(it) && need == Need::Bytes => None,
            Ok(it) => signs::of_name(address, &it.object, need, self.apis.known(&address.url)),
            Err(LookupError::Failed(error)) => signs::of_failure(error),
            Err(LookupError::WouldWait) => None,
        };
        let Some((signs, directory)) = signs.and_then(|it| Some((it, address.directory_url()?)))
        else {
            return Ok(Answer::None);
        };
        match self.apis.ask(source, &directory, (true, &signs), Extent::Start) {
            // It was readable before its API was asked, and stays so.
            Err(LookupError::Failed(_)) if first.as_ref().is_ok_and(is_success) => Ok(Answer::None),
            answer => answer,
        }
    }

    /// For a name that is refused or not found, and that nothing lists.
    fn is_folder_without_index(
        &self,
        source: Source<'_>,
        address: &Address,
        refusal: &Response,
    ) -> Result<bool> {
        let shows = |relative: &str, is_it: &dyn Fn(&Url, &Response) -> bool| {
            let Some(url) = address.directory_url().and_then(|it| it.join(relative).ok()) else {
                return Ok(false);
            };
            match source.probe(url.clone()) {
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

    /// Makes `response` the listing of `directory`, unless it has more pages than `extent`.
    fn learn_listing(
        &self,
        source: Source<'_>,
        directory: &Arc<Url>,
        response: &Response,
        extent: Extent,
    ) -> Result<Arc<Page>> {
        let known = self.listings.get(directory.as_str());
        if let Some(known) = known.filter(|it| it.is_from(response) && it.is_fresh()) {
            return Ok(Arc::clone(&known.page));
        }
        let (mut listing, object) =
            match pages::read(source, &self.apis, directory, response, extent)? {
                Read::Whole(listing) => (listing, &response.object),
                Read::Begun(page) => return Ok(Arc::new(page)),
            };
        let page = Arc::clone(&listing.page);
        if page.is_index() || object.url.path().ends_with('/') {
            listing.is_provisional = !pages::is_conclusive(&page, directory);
            pages::keep(source, &self.apis, directory, listing, &object.head.headers)?;
        }
        Ok(page)
    }
}

/// The URL to try next, after the name's own has failed.
fn second_try(address: &Address, error: &Error, need: Need) -> Option<Arc<Url>> {
    let with_dot =
        || (error.is_missing() && may_be_folder(address, need)).then(|| address.directory_url());
    address.second_try(error.kind).or_else(|| with_dot()?)
}
