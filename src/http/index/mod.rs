//! Index pages: telling them from other pages, and reading the names that they list.

mod html;
mod json;
pub(super) mod page;
#[cfg(test)]
mod tests;

use std::io::{self, Read};

use url::Url;

pub(crate) use page::{Link, Page};

use super::{Headers, media};
use crate::error::{Error, Kind};

pub(crate) const MAX_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Html,
    Json,
}

impl Format {
    /// The format to read this response in, unless it cannot be an index page.
    pub fn of(url: &Url, headers: &Headers) -> Option<Self> {
        if !url.path().ends_with('/') {
            return None;
        }
        match media::essence(headers).as_deref() {
            None | Some("text/html" | "application/xhtml+xml") => Some(Self::Html),
            Some("application/json") => Some(Self::Json),
            Some(_) => None,
        }
    }

    /// Reads the page in one pass. It fails only where reading `body` does.
    pub fn read(self, url: &Url, headers: &Headers, body: impl Read) -> io::Result<Page> {
        match self {
            Self::Html => html::read(url, headers, body),
            Self::Json => json::read(body),
        }
    }
}

pub(crate) fn too_large(url: &Url) -> Error {
    let cause = "the index page is past the limit of 256 MiB or 1,000,000 names";
    Error::new(Kind::TooLarge, url, cause)
}
