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
const RENDERED: &str = "adoc ipynb markdown md mht org py rb rst";

/// A page has one of these within its first bytes.
const PAGE_STARTS: [&str; 6] = ["<!doctype html", "<html", "<head", "<body", "<script", "<title"];
const START_BYTES: usize = 1024;
const SAMPLE_BYTES: u64 = 16 * 1024;

/// Fails if the response to an open of a listed file is such a page.
pub(super) fn refuse(source: Source<'_>, address: &Address, response: &Response) -> Result<()> {
    let (object, url) = (&response.object, &address.url);
    let is_page = media::is_html(&object.head.headers) && response.live().is_none();
    let entry = is_page.then(|| source.listings.entry(url)).flatten();
    let Some(entry) = entry.filter(|it| may_be_stand_in(it, response)) else { return Ok(()) };
    // Scripts often send a file with their default type, so only the bytes can tell.
    let (Wait::Until(_), mut start) = (source.wait, Vec::new()) else {
        return Err(LookupError::WouldWait);
    };
    let reader = source.engine.inspect(response.clone());
    let read = reader.blocking().take(SAMPLE_BYTES).read_to_end(&mut start);
    read.map_err(|it| Error::from_io(it, url))?;
    let start = String::from_utf8_lossy(&start).to_ascii_lowercase();
    let start = start.trim_start_matches('\u{feff}').trim_start();
    let is_early = |mark: &&str| start.find(mark).is_some_and(|at| at < START_BYTES);
    let is_markup = start.starts_with('<') && PAGE_STARTS.iter().any(is_early);
    if !is_markup || !(is_never_a_page(&entry) || is_interstitial(&entry, response, start)) {
        return Ok(());
    }
    source.discard(&object.url);
    let cause = "its folder lists this file, but the server sends a web page in its place";
    Err(Error::new(Kind::Other, url, cause).into())
}

fn may_be_stand_in(entry: &Entry, response: &Response) -> bool {
    let (link, object, headers) = (entry.link(), &response.object, &response.object.head.headers);
    // A listed `.html` file is doubted only if it comes with `no-store`, as a bot filter's page does.
    let is_static_name = matches!(media::extension(&link.target).as_deref(), Some("htm" | "html"));
    let is_uncached = headers.get("cache-control").is_some_and(|it| it.contains("no-store"));
    let may_be_page = link.is_directory()
        || (media::is_page_name(&link.target) && !(is_static_name && is_uncached));
    let is_the_file = headers.get("content-disposition").is_some()
        || link.details.is_some_and(|it| it.size == object.size)
        || (validator::is_present(headers)
            && object.url.query().is_none()
            && address::decoded(address::file_name(&object.url)) == address::decoded(&link.target));
    !may_be_page && !is_the_file
}

fn is_never_a_page(entry: &Entry) -> bool {
    let link = entry.link();
    let is_rendered = |it: String| RENDERED.split(' ').any(|known| known == it);
    if media::is_page_name(&link.target) {
        return false;
    }
    entry.has_own_url()
        || (!media::extension(&link.target).is_some_and(is_rendered)
            && (link.details.is_some() || media::is_surely_a_file(&link.target)))
}

/// For a name that a server may show as a page. A bot filter's page or a login form is generated, has a
/// script or a form, is short or at another URL, and does not have the name in its title.
/// `start` is in lower case.
fn is_interstitial(entry: &Entry, response: &Response, start: &str) -> bool {
    let (name, url) = (&entry.link().name, &response.object.url);
    let answered = url.path().trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let has_moved = address::decoded(answered) != **name;
    let title = start.split_once("<title").and_then(|(_, rest)| rest.split_once("</title"));
    let name = String::from_utf8_lossy(name).to_ascii_lowercase();
    let is_named = title.is_some_and(|(title, _)| title.contains(&name));
    let is_active = ["<script", "<form"].iter().any(|it| start.contains(it));
    let is_short = response.object.size < SAMPLE_BYTES;
    let is_generated = !validator::is_present(&response.object.head.headers);
    is_generated
        && is_active
        && !is_named
        && (has_moved || is_short)
        && (entry.listing.page.looks_generated || entry.link().details.is_some())
}
