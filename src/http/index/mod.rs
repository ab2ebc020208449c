//! Listings: telling them from other responses, and reading the names in them. Each way to list is one
//! file behind the trait `Lister`. An index page is the folder's own document, in some `Format`. The others
//! are an `Api`, with URLs of its own.

#[cfg(test)]
mod api_tests;
mod children;
mod html;
mod huggingface;
mod json;
mod link_header;
mod lister;
mod nginx_xml;
mod page;
pub(crate) mod propfind;
mod s3;
#[cfg(test)]
mod tests;
mod webdav;
mod xml;

use url::Url;

pub(crate) use children::{Children, MAX_BYTES};
pub(crate) use huggingface::link_to_store;
pub(crate) use link_header::next_page;
pub(crate) use lister::{BadPart, Lister, Part, Progress};
pub(crate) use page::{Coverage, Details, Link, LinkKind, Location, Page};
pub(crate) use s3::S3;

use super::{Headers, media};
use crate::error::{Error, Kind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Html,
    Json,
    Xml,
}

impl Format {
    /// The format to read this response in, if it is the page of a folder's URL.
    pub fn of(url: &Url, headers: &Headers) -> Option<Self> {
        if !url.path().ends_with('/') {
            return None;
        }
        match media::essence(headers).as_deref() {
            None | Some("text/html" | "application/xhtml+xml") => Some(Self::Html),
            Some("application/json") => Some(Self::Json),
            Some("text/xml" | "application/xml") => Some(Self::Xml),
            Some(_) => None,
        }
    }
}

/// Lists a folder from its own page, in whichever `Format` that comes.
pub(crate) struct OwnPage {
    /// Whether the user has said that this page is an index, whatever it looks like.
    pub is_index: bool,
}

impl Lister for OwnPage {
    fn read(&self, part: Part<'_>, children: &mut Children) -> Result<Progress, BadPart> {
        let html = html::Html { is_index: self.is_index };
        let lister: &dyn Lister = match Format::of(part.url, part.headers) {
            Some(Format::Json) => &json::NginxJson,
            Some(Format::Xml) => &nginx_xml::NginxXml,
            Some(Format::Html) => &html,
            // A folder's link may lead to a page such as `catalog.html`.
            None if media::is_html(part.headers) => &html,
            None => return Ok(Progress::NotAListing),
        };
        lister.read(part, children)
    }
}

/// One response of a folder's own page, by itself.
#[cfg(any(test, fuzzing))]
pub(crate) fn read_page(
    url: &Url,
    headers: &Headers,
    mut body: &[u8],
) -> Result<(Progress, Page), BadPart> {
    let mut children = Children::default();
    let part = Part { directory: url, asked: url, url, headers, body: &mut body };
    Ok((OwnPage { is_index: false }.read(part, &mut children)?, children.into_page()))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Api {
    /// With its style, once that is known.
    S3(Option<S3>),
    WebDav,
    HuggingFace,
}

impl Api {
    /// For the hosts that are known by their names.
    pub fn of_host(host: &str) -> Option<Self> {
        let hub = matches!(host, "huggingface.co" | "hf.co").then_some(Self::HuggingFace);
        hub.or_else(|| S3::of_host(host).map(|style| Self::S3(Some(style))))
    }

    pub fn lister(self) -> &'static dyn Lister {
        match self {
            Self::S3(Some(S3::VirtualHosted)) => &S3::VirtualHosted,
            Self::S3(_) => &S3::PathStyle,
            Self::WebDav => &webdav::WebDav,
            Self::HuggingFace => &huggingface::HuggingFace,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::S3(_) => "S3",
            Self::WebDav => "WebDAV",
            Self::HuggingFace => "Hugging Face",
        }
    }
}

/// What `listing` in a host's settings says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ListingChoice {
    Api(Api),
    /// Index pages alone, and every page in HTML is one.
    Html,
    None,
}

#[derive(Debug, thiserror::Error)]
#[error(r#"expected "s3", "webdav", "huggingface", "html" or "none""#)]
pub(crate) struct UnknownListing;

impl std::str::FromStr for ListingChoice {
    type Err = UnknownListing;

    fn from_str(text: &str) -> Result<Self, UnknownListing> {
        match text.trim().to_ascii_lowercase().as_str() {
            "s3" => Ok(Self::Api(Api::S3(None))),
            "webdav" => Ok(Self::Api(Api::WebDav)),
            "huggingface" => Ok(Self::Api(Api::HuggingFace)),
            "html" => Ok(Self::Html),
            "none" => Ok(Self::None),
            _ => Err(UnknownListing),
        }
    }
}

/// The URL of the folder that `url` lists, if that is a request of some `Api`. It may have masks in it.
pub(crate) fn listed_folder(url: &str) -> Option<String> {
    let of_webdav = propfind::listed_folder(url).map(str::to_owned);
    of_webdav.or_else(|| s3::listed_folder(url)).or_else(|| huggingface::listed_folder(url))
}

pub(crate) fn too_large(url: &Url) -> Error {
    let cause = "the index page is past the limit of 256 MiB or 1,000,000 names";
    Error::new(Kind::TooLarge, url, cause)
}
