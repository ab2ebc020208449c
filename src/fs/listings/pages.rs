//! A folder's own page as its listing.

use std::sync::Arc;

use url::Url;

use super::apis::{Answer, Apis, Extent};
use super::listing::{Listing, Responses};
use super::paging::Gathered;
use super::signs;
use super::source::{Result, Source};
use crate::engine::{LookupError, Response, Wait};
use crate::http::Headers;
use crate::http::index::{Format, ListingChoice, OwnPage, Page};

pub(super) enum Read {
    /// It may be that of an ordinary page.
    Whole(Listing),
    /// The start of an index that has more pages than were wanted.
    Begun(Page),
}

/// What a response to `Need::Bytes` lists. It is parsed only if it is a new version.
pub(super) fn read(
    source: Source<'_>,
    apis: &Apis,
    directory: &Arc<Url>,
    response: &Response,
    extent: Extent,
) -> Result<Read> {
    let (object, own) = (&response.object, Responses::of(directory, response));
    let whole = |page, from| Ok(Read::Whole(Listing::new(directory.to_string(), page, None, from)));
    if let Some(known) = source.listings.get(directory.as_str()).filter(|it| it.is_from(response)) {
        return whole(Arc::clone(&known.page), own);
    }
    let Wait::Until(_) = source.wait else { return Err(LookupError::WouldWait) };
    let is_folders_page = Format::of(&object.url, &object.head.headers).is_some();
    let is_index = is_folders_page && apis.choice(directory) == Some(ListingChoice::Html);
    let (gathered, from) =
        source.gather(&OwnPage { is_index }, directory, Some(response.clone()), extent.pages());
    let page = match gathered? {
        Gathered::Whole(page) | Gathered::BrokenOff(page, _) => page,
        Gathered::Begun(page) => return Ok(Read::Begun(page)),
        // A page such as a login form, to which the folder was redirected, has no links of the folder.
        Gathered::NotAListing(page) if !is_folders_page => {
            Page { hints_at_webdav: page.hints_at_webdav, ..Page::default() }
        }
        Gathered::NotAListing(page) => page,
        Gathered::NoSuchFolder | Gathered::Failed(_) => Page::default(),
    };
    whole(Arc::new(page), from.unwrap_or(own))
}

/// Whether the page leaves no doubt that it is the folder's listing.
pub(super) fn is_conclusive(page: &Page, directory: &Url) -> bool {
    page.is_index()
        && !page.is_also_file
        && !(page.links.is_empty() && page.gap(directory).is_some())
}

/// Keeps the page as the folder's listing, unless an API has a better one.
pub(super) fn keep(
    source: Source<'_>,
    apis: &Apis,
    directory: &Arc<Url>,
    listing: Listing,
    headers: &Headers,
) -> Result<Arc<Listing>> {
    if listing.page.is_index() && !listing.is_provisional {
        let signs = signs::of_index(headers, listing.page.hints_at_webdav);
        match apis.ask(source, directory, (true, &signs), Extent::Whole) {
            Ok(Answer::Listed(listing)) => return Ok(listing),
            Err(LookupError::WouldWait) => return Err(LookupError::WouldWait),
            _ => {}
        }
    }
    // To read the page of a folder does not undo what its API has listed.
    let through_api = source.listings.get(directory.as_str()).filter(|it| it.api.is_some());
    match through_api.is_some() && listing.is_provisional {
        true => Ok(Arc::new(listing)),
        false => Ok(source.keep(listing)),
    }
}
