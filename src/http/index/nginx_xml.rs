//! nginx's index in XML. Any other shape is an ordinary document.

use percent_encoding::percent_encode;

use super::children::Children;
use super::link_header;
use super::lister::{BadPart, Lister, Part, Progress};
use super::page::{Details, LinkKind, timestamp};
use super::xml;
use crate::http::address;

pub(super) struct NginxXml;

impl Lister for NginxXml {
    fn read(&self, part: Part<'_>, children: &mut Children) -> Result<Progress, BadPart> {
        let mut has_other_shape = false;
        let read = xml::read(&mut *part.body, None, &["list"], |element| {
            let modified = element.attribute("mtime").and_then(|it| timestamp(&it));
            let size = element.attribute("size").and_then(|it| it.parse().ok());
            let kind = match (element.path, modified, size) {
                ("list", ..) => return Ok(()),
                ("list/directory", Some(_), None) => LinkKind::Directory,
                ("list/file", Some(_), Some(_)) | ("list/other", Some(_), None) => LinkKind::File,
                _ => {
                    has_other_shape = true;
                    return Err(BadPart::Malformed("it is not in the shape of nginx's index"));
                }
            };
            let target = percent_encode(element.bytes, address::IN_SEGMENT).to_string();
            children.add(&target, kind, size.and_then(|size| Details::new(size, modified)));
            children.is_index = true;
            Ok(())
        });
        match read {
            Ok(true) => {
                // Any API may answer with an empty list.
                let server = part.headers.get("server");
                children.is_index |= server.is_some_and(|it| it.starts_with("nginx"));
            }
            Err(error @ BadPart::Io(_)) => return Err(error),
            Err(error) if children.is_index && !has_other_shape => return Err(error),
            _ => {
                children.reject_part();
                return Ok(Progress::NotAListing);
            }
        }
        children.note_base(part.url);
        if children.is_index { link_header::progress(&part) } else { Ok(Progress::NotAListing) }
    }
}
