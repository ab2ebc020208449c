//! PROPFIND (RFC 4918, section 9.1) as a URL, so that its answer is cached, stored and guarded like a file.
//!
//! A folder's URL with the fragment `propfind` stands for the properties of its members. No path, no
//! redirect and no network client can name a fragment, so such a URL is never confused with a GET.

use reqwest::header::{self, HeaderMap, HeaderValue};
use reqwest::{Method, StatusCode};
use url::Url;

const FRAGMENT: &str = "propfind";

pub(crate) const BODY: &str = concat!(
    r#"<?xml version="1.0" encoding="utf-8"?><propfind xmlns="DAV:"><prop>"#,
    "<resourcetype/><getcontentlength/><getlastmodified/></prop></propfind>"
);

pub(crate) fn url_for(directory: &Url) -> Url {
    let mut url = directory.clone();
    url.set_fragment(Some(FRAGMENT));
    url
}

pub(crate) fn is_meant_by(url: &Url) -> bool {
    url.fragment() == Some(FRAGMENT)
}

/// The folder that `url` lists, if it stands for a PROPFIND.
pub(crate) fn listed_folder(url: &str) -> Option<&str> {
    url.strip_suffix(FRAGMENT)?.strip_suffix('#')
}

/// Adds the headers of the request, and gives its method.
pub(crate) fn prepare(headers: &mut HeaderMap) -> Method {
    headers.insert("depth", HeaderValue::from_static("1"));
    headers
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml; charset=utf-8"));
    Method::from_bytes(b"PROPFIND").unwrap_or_default()
}

/// The status that the answer has as a file. Its validators are dropped, because they are those of the
/// collection's own page, and PROPFIND knows neither ranges nor 304.
pub(crate) fn as_file(status: StatusCode, fields: &mut HeaderMap) -> StatusCode {
    for name in [header::ETAG, header::LAST_MODIFIED, header::ACCEPT_RANGES] {
        fields.remove(name);
    }
    match status {
        StatusCode::MULTI_STATUS => StatusCode::OK,
        // Many applications answer every method as they would a GET.
        _ if status.is_success() => StatusCode::METHOD_NOT_ALLOWED,
        _ => status,
    }
}
