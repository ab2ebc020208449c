//! nginx's index in JSON. Any other shape is an ordinary document.

use std::fmt;
use std::io::BufReader;

use percent_encoding::percent_encode;
use serde::Deserialize;
use serde::de::{self, Deserializer, SeqAccess, Visitor};

use super::children::Children;
use super::link_header;
use super::lister::{BadPart, Lister, Part, Progress};
use super::page::{Details, LinkKind};
use crate::http::address;

pub(super) struct NginxJson;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: RawName,
    r#type: Type,
    mtime: String,
    size: Option<u64>,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Type {
    File,
    Directory,
    Other,
}

/// nginx writes a name's bytes as they are, even when they are not UTF-8.
struct RawName(Vec<u8>);

impl<'de> Deserialize<'de> for RawName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(RawName(Vec::new()))
    }
}

impl Visitor<'_> for RawName {
    type Value = RawName;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_bytes<E>(self, name: &[u8]) -> Result<RawName, E> {
        Ok(RawName(name.to_vec()))
    }
}

impl<'de> Visitor<'de> for &mut Children {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an index")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while let Some(Entry { name, r#type, mtime, size }) = entries.next_element()? {
            let modified = httpdate::parse_http_date(&mtime).ok();
            if size.is_some() != (r#type == Type::File) || modified.is_none() {
                return Err(de::Error::custom("not nginx's shape"));
            }
            self.is_index = true;
            let target = percent_encode(&name.0, address::IN_SEGMENT).to_string();
            let kind = if r#type == Type::Directory { LinkKind::Directory } else { LinkKind::File };
            self.add(&target, kind, size.and_then(|size| Details::new(size, modified)));
        }
        Ok(())
    }
}

impl Lister for NginxJson {
    fn read(&self, part: Part<'_>, children: &mut Children) -> Result<Progress, BadPart> {
        let mut json = serde_json::Deserializer::from_reader(BufReader::new(&mut *part.body));
        match json.deserialize_seq(&mut *children).and_then(|()| json.end()) {
            Ok(()) => {}
            Err(error) if error.is_io() => return Err(BadPart::Io(error.into())),
            Err(error) if error.is_eof() && children.is_index => {
                return Err(BadPart::Malformed("it ends before its last bracket"));
            }
            Err(_) => {
                children.reject_part();
                return Ok(Progress::NotAListing);
            }
        }
        children.note_base(part.url);
        children.is_empty_list = !children.is_index;
        if children.is_index { link_header::progress(&part) } else { Ok(Progress::NotAListing) }
    }
}
