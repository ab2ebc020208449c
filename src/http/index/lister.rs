//! What every way to list a folder provides. A lister names the URLs and reads the responses. Its caller
//! makes the requests, so that all of them pass the cache, the scheduler and the guards.

use std::io::{self, Read};

use url::Url;

use super::children::Children;
use crate::http::Headers;

/// One successful response of a listing.
pub(crate) struct Part<'a> {
    /// The folder that is being listed. Its path ends in a slash.
    pub directory: &'a Url,
    /// The URL that the lister named, and the one that has answered after any redirects.
    pub asked: &'a Url,
    pub url: &'a Url,
    pub headers: &'a Headers,
    pub body: &'a mut dyn Read,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Progress {
    /// The response is some other document.
    NotAListing,
    /// The listing has ended. If the folder exists, `Children::is_index` is set by now.
    Last,
    /// The lister has made the URL of the next page itself.
    Next(Url),
    /// The response links to the next page. That may be anywhere, so it is followed as a redirect is.
    Link(Url),
}

/// Why a response that is a listing, or stands in place of one, cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BadPart {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the listing is malformed: {0}")]
    Malformed(&'static str),
    #[error("the server reports {0:?} in place of the listing")]
    Reported(String),
}

pub(crate) trait Lister: Sync {
    /// Where the listing of `directory` begins, unless this way cannot list such a path.
    fn first_url(&self, directory: &Url) -> Option<Url> {
        Some(directory.clone())
    }

    /// Where it begins on a server that rejects `first_url` as too new.
    fn older_first_url(&self, _directory: &Url) -> Option<Url> {
        None
    }

    /// Reads one response in one pass, and adds the names in it to `children`.
    fn read(&self, part: Part<'_>, children: &mut Children) -> Result<Progress, BadPart>;
}
