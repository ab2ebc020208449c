//! Reading XML in one pass, for the listings that are written in it. No DTD is read, and no entity but
//! the five of XML itself is resolved.

use std::io::{self, BufReader, Read};
use std::sync::Arc;

use encoding_rs::X_USER_DEFINED;
use encoding_rs_io::DecodeReaderBytesBuilder;
use quick_xml::NsReader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::name::{Namespace, ResolveResult};

use super::lister::BadPart;

const MAX_DEPTH: usize = 32;
const MAX_TEXT: usize = 64 << 10;
const MAX_EVENT: u64 = 1 << 20;

/// An element that has just ended.
pub(super) struct Element<'a> {
    /// The local names from the root down, with slashes between. One in a foreign namespace is `*`.
    pub path: &'a str,
    /// What it holds after its last child.
    pub bytes: &'a [u8],
    start: &'a BytesStart<'a>,
}

impl Element<'_> {
    /// For numbers, dates and words, which space may surround.
    pub fn text(&self) -> &str {
        str::from_utf8(self.bytes).unwrap_or_default().trim()
    }

    pub fn attribute(&self, name: &str) -> Option<String> {
        Some(self.start.try_get_attribute(name).ok()??.value.into_owned())
    }
}

/// Calls `on_end` for each element, if the root is one of `roots`. Returns whether it is. With a
/// `namespace`, only the elements in that are known by their names.
pub(super) fn read(
    body: &mut dyn Read,
    namespace: Option<&str>,
    roots: &[&str],
    mut on_end: impl FnMut(Element<'_>) -> Result<(), BadPart>,
) -> Result<bool, BadPart> {
    // Servers write the bytes of a name even if they are not UTF-8. In this encoding each byte is one
    // character, whose lowest eight bits give it back.
    let mut decoder = DecodeReaderBytesBuilder::new();
    let text = decoder.encoding(Some(X_USER_DEFINED)).bom_sniffing(false).build(body);
    let mut reader = NsReader::from_reader(BufReader::new(text.take(0)));
    reader.config_mut().expand_empty_elements = true;
    let (mut buffer, mut path, mut bytes) = (Vec::new(), String::new(), Vec::new());
    // The elements that are open, each with the length of its parent's path.
    let mut open: Vec<(BytesStart<'static>, usize)> = Vec::new();
    loop {
        buffer.clear();
        // The parser holds a tag or a text whole. Past this, the document seems to it to have ended.
        reader.get_mut().get_mut().set_limit(MAX_EVENT);
        match reader.read_resolved_event_into(&mut buffer) {
            Err(quick_xml::Error::Io(error)) => {
                let error = Arc::try_unwrap(error).unwrap_or_else(io::Error::other);
                return Err(error.into());
            }
            Err(_) | Ok((_, Event::Eof)) if open.is_empty() => return Ok(false),
            Err(_) => return Err(BadPart::Malformed("it is not well-formed XML")),
            Ok((_, Event::Eof)) => return Err(BadPart::Malformed("it ends before its last tag")),
            Ok((bound, Event::Start(start))) => {
                let is_own =
                    namespace.is_none_or(|it| bound == ResolveResult::Bound(Namespace(it)));
                let name = if is_own { start.local_name().into_inner() } else { "*" };
                if open.is_empty() && !roots.contains(&name) {
                    return Ok(false);
                } else if open.len() == MAX_DEPTH {
                    return Err(BadPart::Malformed("its elements are more than 32 deep"));
                }
                let parent = path.len();
                path.extend([if open.is_empty() { "" } else { "/" }, name]);
                open.push((start.into_owned(), parent));
                bytes.clear();
            }
            Ok(_) if open.is_empty() => {}
            Ok((_, Event::End(_))) => {
                let Some((start, parent)) = open.pop() else { continue };
                on_end(Element { path: &path, bytes: &bytes, start: &start })?;
                if open.is_empty() {
                    return Ok(true);
                }
                path.truncate(parent);
                bytes.clear();
            }
            Ok((_, Event::Text(text))) => bytes.extend(text.chars().map(|it| it as u8)),
            Ok((_, Event::CData(text))) => bytes.extend(text.chars().map(|it| it as u8)),
            Ok((_, Event::GeneralRef(reference))) => bytes.extend(resolved(&reference)?.bytes()),
            Ok(_) => {}
        }
        if bytes.len() > MAX_TEXT {
            return Err(BadPart::Malformed("an element has more than 64 KiB of text"));
        }
    }
}

fn resolved(reference: &BytesRef<'_>) -> Result<String, BadPart> {
    match reference.resolve_char_ref() {
        Ok(Some(character)) => Ok(character.into()),
        Ok(None) => resolve_xml_entity(reference)
            .map(str::to_owned)
            .ok_or(BadPart::Malformed("it uses an entity that XML does not predefine")),
        Err(_) => Err(BadPart::Malformed("it refers to a character that does not exist")),
    }
}
