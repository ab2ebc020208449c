//! nginx's index in JSON. Any other shape is an ordinary document.

use std::fmt;
use std::io::{self, BufReader, Read};

use encoding_rs::UTF_8;
use percent_encoding::percent_encode;
use serde::Deserialize;
use serde::de::{self, Deserializer, SeqAccess, Visitor};

use super::page::{Children, Page};
use crate::http::address;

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

impl<'de> Visitor<'de> for Children {
    type Value = Page;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an index")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut entries: A) -> Result<Page, A::Error> {
        let mut is_index = false;
        while let Some(entry) = entries.next_element::<Entry>()? {
            let has_right_size = entry.size.is_some() == (entry.r#type == Type::File);
            if !has_right_size || httpdate::parse_http_date(&entry.mtime).is_err() {
                return Err(de::Error::custom("not nginx's shape"));
            }
            is_index = true;
            let target = percent_encode(&entry.name.0, address::IN_SEGMENT).to_string();
            self.add(&target, entry.r#type == Type::Directory);
        }
        Ok(self.into_page(is_index, UTF_8))
    }
}

pub(super) fn read(body: impl Read) -> io::Result<Page> {
    let mut json = serde_json::Deserializer::from_reader(BufReader::new(body));
    match json.deserialize_seq(Children::default()).and_then(|page| json.end().map(|()| page)) {
        Ok(page) => Ok(page),
        Err(error) if error.is_io() => Err(error.into()),
        Err(_) => Ok(Page::default()),
    }
}
