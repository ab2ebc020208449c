//! The members of a WebDAV collection, from the answer to a PROPFIND (RFC 4918, sections 9.1 and 14).

use std::time::SystemTime;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use url::Url;

use super::children::Children;
use super::link_header;
use super::lister::{BadPart, Lister, Part, Progress};
use super::page::{Details, LinkKind};
use super::propfind;
use super::xml::{self, Element};
use crate::http::address;

/// An href has no query or fragment, so a server that leaves these as they are means part of a name.
const IN_HREF: &AsciiSet = &CONTROLS.add(b' ').add(b'?').add(b'#').add(b'\\');

pub(super) struct WebDav;

#[derive(Clone, Copy, Default)]
struct Properties {
    is_collection: bool,
    size: Option<u64>,
    modified: Option<SystemTime>,
}

/// One `response` element, as far as it has been read.
#[derive(Default)]
struct Member {
    href: Option<String>,
    /// Its own, which it has in place of properties.
    status: Option<u16>,
    found: Properties,
    /// Those of the current `propstat`, which count only if its status is a success.
    pending: Properties,
    has_pending_failed: bool,
}

impl Member {
    fn take(&mut self, path: &str, element: &Element<'_>) {
        let (text, pending) = (element.text(), &mut self.pending);
        let status = || text.split_whitespace().nth(1).and_then(|it| it.parse::<u16>().ok());
        match path {
            "href" => {
                self.href = Some(percent_encode(element.bytes.trim_ascii(), IN_HREF).to_string());
            }
            "status" => self.status = status(),
            "propstat/prop/resourcetype/collection" => pending.is_collection = true,
            "propstat/prop/getcontentlength" => pending.size = text.parse().ok(),
            "propstat/prop/getlastmodified" => {
                pending.modified = crate::http::date::parse(text);
            }
            "propstat/status" => self.has_pending_failed = status().is_some_and(|it| it >= 300),
            "propstat" => {
                let (new, found) = (std::mem::take(pending), &mut self.found);
                if !std::mem::take(&mut self.has_pending_failed) {
                    found.is_collection |= new.is_collection;
                    found.size = found.size.or(new.size);
                    found.modified = found.modified.or(new.modified);
                }
            }
            _ => {}
        }
    }
}

fn add(member: Member, url: &Url, children: &mut Children) -> Result<(), BadPart> {
    let href = member.href.ok_or(BadPart::Malformed("a member has no href"))?;
    // Only its path is used, since a server behind a proxy names its own host.
    let link = url.join(&href).or_else(|_| url.join(&format!("./{href}")));
    let link = link.map_err(|_| BadPart::Malformed("an href is no URL"))?;
    let path = link.path().trim_end_matches('/');
    let (parent, target) = path.rsplit_once('/').unwrap_or_default();
    let (own, parent) = (address::decoded(path), address::decoded(parent));
    let Properties { is_collection, size, modified } = member.found;
    let is_collection = is_collection || (link.path().ends_with('/') && size.is_none());
    // Behind a proxy its path may be another too. The collection itself comes first, and shows which.
    let asked = address::decoded(url.path().trim_end_matches('/'));
    let first = || if parent == asked { asked.clone() } else { own.clone() };
    let folder = children.collection.get_or_insert_with(first).clone();
    match member.status {
        // RFC 5323 and RFC 6578 use this status for a result that was cut short.
        Some(507) => return Err(BadPart::Reported("507 Insufficient Storage".to_owned())),
        Some(404 | 410) => {}
        _ if own == folder => children.is_index |= is_collection,
        _ if parent == folder && is_collection => {
            children.add(target, LinkKind::Directory, None);
            children.is_index = true;
        }
        _ if parent == folder => {
            children.add(target, LinkKind::File, size.and_then(|it| Details::new(it, modified)));
            children.is_index = true;
        }
        // A server that ignores the depth lists what lies further down too.
        _ if parent.starts_with(&[&folder[..], b"/"].concat()) => {}
        _ => children.note_outside(&own, &folder),
    }
    Ok(())
}

impl Lister for WebDav {
    fn first_url(&self, directory: &Url) -> Option<Url> {
        Some(propfind::url_for(directory))
    }

    fn read(&self, part: Part<'_>, children: &mut Children) -> Result<Progress, BadPart> {
        let mut member = Member::default();
        let is_listing = xml::read(&mut *part.body, Some("DAV:"), &["multistatus"], |element| {
            match element.path.strip_prefix("multistatus/response") {
                Some("") => add(std::mem::take(&mut member), part.url, children)?,
                Some(rest) if let Some(path) = rest.strip_prefix('/') => {
                    member.take(path, &element)
                }
                _ => {}
            }
            Ok(())
        })?;
        children.note_base(part.url);
        if is_listing { link_header::progress(&part) } else { Ok(Progress::NotAListing) }
    }
}
