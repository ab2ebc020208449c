//! Noticing that the server has sent a web page in place of a file that it has listed, as a bot filter,
//! a login form or a download site does. A copy would otherwise have that page under the file's name.

use std::io::Read;

use super::listing::Entry;
use super::source::{Result, Source};
use crate::engine::{LookupError, Response, Wait};
use crate::error::{Error, Kind};
use crate::fs::place::Address;
use crate::http::{address, media, validator};

/// Servers show the files with these extensions as pages on purpose.
const RENDERED: &str = "adoc ipynb markdown md mht org py rb rst svg xml xsl xslt";

/// A page has one of these within its first bytes.
const PAGE_STARTS: [&str; 6] = ["<!doctype html", "<html", "<head", "<body", "<script", "<title"];
const SAMPLE_BYTES: u64 = 1024;

/// Fails if the response to an open of a listed file is such a page.
pub(super) fn refuse(source: Source<'_>, address: &Address, response: &Response) -> Result<()> {
    let (object, url) = (&response.object, &address.url);
    let is_page = media::is_html(&object.head.headers) && response.live().is_none();
    if !is_page || !source.listings.entry(url).is_some_and(|it| is_unexpected(&it, response)) {
        return Ok(());
    }
    // Scripts often send a file with their default type, so only the bytes can tell.
    let (Wait::Until(_), mut start) = (source.wait, Vec::new()) else {
        return Err(LookupError::WouldWait);
    };
    let reader = source.engine.inspect(response.clone());
    let read = reader.blocking().take(SAMPLE_BYTES).read_to_end(&mut start);
    read.map_err(|it| Error::from_io(it, url))?;
    let start = String::from_utf8_lossy(&start).to_ascii_lowercase();
    let start = start.trim_start_matches('\u{feff}').trim_start();
    if !(start.starts_with('<') && PAGE_STARTS.iter().any(|it| start.contains(it))) {
        return Ok(());
    }
    source.discard(&object.url);
    let cause = "its folder lists this file, but the server sends a web page in its place";
    Err(Error::new(Kind::Other, url, cause).into())
}

fn is_unexpected(entry: &Entry, response: &Response) -> bool {
    let (link, object, headers) = (entry.link(), &response.object, &response.object.head.headers);
    let is_rendered = |it: String| RENDERED.split(' ').any(|known| known == it);
    let may_be_page = link.is_directory()
        || media::is_page_name(&link.target)
        || (!entry.has_own_url() && media::extension(&link.target).is_some_and(is_rendered));
    let is_the_file = headers.get("content-disposition").is_some()
        || link.details.is_some_and(|it| it.size == object.size)
        || (validator::is_present(headers)
            && object.url.query().is_none()
            && address::decoded(address::file_name(&object.url)) == address::decoded(&link.target));
    let is_surely_a_file =
        entry.has_own_url() || link.details.is_some() || media::is_surely_a_file(&link.target);
    is_surely_a_file && !may_be_page && !is_the_file
}
