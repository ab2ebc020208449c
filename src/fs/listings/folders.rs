//! What a folder lists. A folder that is known to have a listing gives that or an error, and never
//! whatever page the server has sent in its place.

use std::sync::Arc;

use url::Url;

use super::apis::{Answer, Extent};
use super::documents::{Documents, is_success};
use super::listing::{Entry, Listing, Validator};
use super::pages::{self, Read};
use super::source::{ListFolder, Result, Source};
use super::{parents, signs};
use crate::engine::{LookupError, Need, Request, Response, Wait};
use crate::error::{Error, Kind};
use crate::fs::place::{Address, Role};
use crate::http::index::{Coverage, ListingChoice, Page};
use crate::http::validator;

impl ListFolder for Documents {
    fn list_folder(&self, prefix: &str, wait: Wait<'_>) -> Result<Arc<Listing>> {
        match Address::of_folder(prefix) {
            Some(address) => self.listing(&address, b"", wait),
            None => Ok(Arc::default()),
        }
    }
}

impl Documents {
    /// What a name lists that is opened as a directory. If nothing says that it has a listing, that may
    /// be the links of an ordinary page, or nothing.
    pub fn listing(&self, address: &Address, name: &[u8], wait: Wait<'_>) -> Result<Arc<Listing>> {
        let (source, prefix) = (self.source(wait), address.prefix());
        if address.is_in_bucket {
            self.apis.note_bucket(&address.url);
        }
        let is_listed = self.apis.choice(&address.url) != Some(ListingChoice::None);
        let Some(url) = address.directory_url().filter(|_| is_listed) else {
            return Ok(self.listings.put_absent(&prefix));
        };
        let known = self.listings.get(&prefix).filter(|it| it.is_fresh() && !it.is_provisional);
        let result = match known {
            Some(known) => Ok(known),
            None => match source.linked_entry(&url)?.filter(Entry::is_only_inline) {
                Some(entry) => Ok(source.keep(entry.inline_listing().unwrap_or_default())),
                None => self.ask_for_listing(source, address, name, &url),
            },
        };
        match result {
            Ok(listing) if listing.page.is_index() => Ok(self.beside_parent(&url, listing)),
            Err(LookupError::Failed(error)) if error.is_missing() || error.is_forbidden() => {
                self.without_index(source, &url, Err(error))
            }
            Ok(page) => self.without_index(source, &url, Ok(page)),
            Err(error) => Err(error),
        }
    }

    /// Whether the folder has had a listing, or its parent has listed it. What has been read below it is
    /// then no substitute for one.
    pub fn is_known_folder(&self, address: &Address) -> bool {
        let is_in_parent =
            || self.listings.entry(&address.url).is_some_and(|it| it.link().is_directory());
        self.listings.was_listed(&address.prefix()) || is_in_parent()
    }

    /// The listing, with what a comparison with its parent's shows of whether it is complete.
    fn beside_parent(&self, url: &Url, listing: Arc<Listing>) -> Arc<Listing> {
        let parent = self.listings.entry(url).filter(|_| listing.api.is_none());
        match parent.and_then(|it| parents::coverage(&listing, &it)) {
            Some(coverage) => {
                self.listings.refine(&listing, Page { coverage, ..Page::clone(&listing.page) })
            }
            None => listing,
        }
    }

    /// For a folder that has given an ordinary page, or is missing or forbidden.
    fn without_index(
        &self,
        source: Source<'_>,
        url: &Arc<Url>,
        found: Result<Arc<Listing>, Error>,
    ) -> Result<Arc<Listing>> {
        let entry = self.entry_in_parent(source, url)?;
        if let Some(inline) = entry.as_ref().and_then(Entry::inline_listing) {
            return Ok(source.keep(inline));
        }
        let known_by = match entry {
            Some(_) => "its parent lists this folder",
            None if self.listings.was_listed(url.as_str()) => "this folder has had a listing",
            None => return Ok(found?),
        };
        let instead = match found {
            Ok(page) if page.is_absent() => "the server has no page for it".to_owned(),
            // A stored page is the folder's own `index.html`, which may be there to hide its names.
            Ok(list) if list.page.is_empty_list && list.validator() == Validator::None => {
                let page = Page { coverage: Coverage::Complete, ..Page::clone(&list.page) };
                return Ok(source.keep(list.with_page(page)));
            }
            Ok(_) => {
                self.discard_generated_page(source, url);
                "the server sends another page in place of its index".to_owned()
            }
            // To rsync, ENOENT says that the folder has gone, and it would delete its own copy.
            Err(error) if error.is_missing() && entry.is_some() => {
                format!("the server answers {}", error.cause)
            }
            Err(error) => return Err(error.into()),
        };
        Err(Error::new(Kind::Other, url, format!("{known_by}, but {instead}")).into())
    }

    /// A bot filter may let the next try through.
    fn discard_generated_page(&self, source: Source<'_>, url: &Arc<Url>) {
        let cached = Source { wait: Wait::Never, ..source }.fetch(url, Need::Size);
        if let Some(page) = cached.ok().filter(|it| !validator::is_present(&it.object.head.headers))
        {
            source.discard(&page.object.url);
        }
    }

    fn ask_for_listing(
        &self,
        source: Source<'_>,
        address: &Address,
        name: &[u8],
        url: &Arc<Url>,
    ) -> Result<Arc<Listing>> {
        let is_chosen = self.apis.choice(url).is_some();
        let refusal = match self.apis.ask(source, url, (true, &[]), Extent::Whole)? {
            Answer::Listed(listing) => return Ok(listing),
            // A gateway to a file system lists an empty folder in its parent, and has no key for it.
            Answer::NoKeys if self.is_folder_by_api(source, url)? => {
                return Ok(Arc::new(Listing::empty(url.to_string())));
            }
            Answer::NoKeys | Answer::NoSuchFolder => {
                return self.without_page(source, address, name, url);
            }
            Answer::Refused(error) if is_chosen || error.kind == Kind::Status(401) => {
                return Err(error.into());
            }
            Answer::Refused(error) => Some(error).filter(Error::is_forbidden),
            Answer::Exists | Answer::None => None,
        };
        let request = Request::new(Arc::clone(url), Need::Bytes);
        let is_unlisted = self.is_unlisted(address, name);
        let response = if is_unlisted { source.get_unlisted(request) } else { source.get(request) };
        let ask_by = |signs: &[_]| self.apis.ask(source, url, (false, signs), Extent::Whole);
        if let Err(LookupError::Failed(error)) = &response
            && let Some(signs) = signs::of_failure(error)
            && let Answer::Listed(listing) = ask_by(&signs)?
        {
            return Ok(listing);
        }
        let response = response?;
        let page = self.page_in(source, url, &response)?;
        let is_absent = page.is_none() && is_unlisted;
        if !is_absent && !page.as_ref().is_some_and(|it| pages::is_conclusive(&it.page, url)) {
            let hints_at_webdav = page.as_ref().is_some_and(|it| it.page.hints_at_webdav);
            if let Answer::Listed(it) =
                ask_by(&signs::of_folder(&response.object, hints_at_webdav))?
            {
                return Ok(it);
            }
        }
        let head = &response.object.head;
        // In a bucket that may be read and not listed, the page is at best the marker of a folder.
        match (page, refusal) {
            (Some(page), refusal) if refusal.is_none() || !page.page.links.is_empty() => {
                pages::keep(source, &self.apis, url, page, &head.headers)
            }
            (_, Some(refusal)) => Err(refusal.into()),
            _ if matches!(head.status, 404 | 410) => self.without_page(source, address, name, url),
            _ => Err(Error::status(url, head.status).into()),
        }
    }

    fn page_in(
        &self,
        source: Source<'_>,
        url: &Arc<Url>,
        response: &Response,
    ) -> Result<Option<Listing>> {
        if !is_success(response) {
            return Ok(None);
        }
        Ok(match pages::read(source, &self.apis, url, response, Extent::Whole)? {
            Read::Whole(listing) => Some(listing),
            Read::Begun(_) => None,
        })
    }

    fn is_folder_by_api(&self, source: Source<'_>, url: &Url) -> Result<bool> {
        let entry = self.entry_in_parent(source, url)?;
        Ok(entry.is_some_and(|it| it.listing.api.is_some() && it.link().is_directory()))
    }

    /// For a folder whose listing is not found.
    fn without_page(
        &self,
        source: Source<'_>,
        address: &Address,
        name: &[u8],
        url: &Url,
    ) -> Result<Arc<Listing>> {
        if address.role != Role::Name || self.is_unlisted(address, name) {
            return Err(Error::status(url, 404).into());
        }
        // The name may still be a document, or redirect to an index elsewhere.
        let document = self.ask_for_document(source, address, name, Need::Size, Extent::Whole)?;
        match (document, self.listings.get(url.as_str())) {
            (None, Some(index)) if index.is_fresh() || index.is_newer_than(source.started) => {
                Ok(index)
            }
            _ => Ok(self.listings.put_absent(url.as_str())),
        }
    }
}
