//! The names that a listing has, whatever its format.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use encoding_rs::{Encoding, UTF_8};

use crate::digest::digest;
use crate::http::address;

const MAX_ENTRIES: usize = 1_000_000;

/// Longer names do not pass through every kernel.
const MAX_NAME: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum LinkKind {
    /// Its link has no final slash, on a page that may leave that out for folders too.
    Unmarked,
    #[default]
    File,
    Directory,
    /// A bucket, or a key that other keys lie below. It is a folder that also has content of its own.
    Both,
}

/// What a listing says of a file, where it gives exact figures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Details {
    pub size: u64,
    /// In whole seconds since 1970, as `Last-Modified` would give it.
    seconds: Option<u32>,
}

impl Details {
    /// `None` for a size that no file can have.
    pub(super) fn new(size: u64, modified: Option<SystemTime>) -> Option<Self> {
        let seconds = || modified?.duration_since(UNIX_EPOCH).ok()?.as_secs().try_into().ok();
        i64::try_from(size).is_ok().then(|| Self { size, seconds: seconds() })
    }

    pub fn modified(&self) -> Option<SystemTime> {
        self.seconds.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds.into()))
    }
}

/// A time such as `2020-01-01T12:00:00.000Z`.
pub(super) fn timestamp(text: &str) -> Option<SystemTime> {
    text.is_ascii().then(|| humantime::parse_rfc3339(text.trim()).ok())?
}

/// A direct child of the page's directory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Link {
    /// A legal file name, unique within the page.
    pub name: Box<[u8]>,
    /// The child's URL relative to the directory, exactly as the page spells it, with no slash.
    pub target: Box<str>,
    pub kind: LinkKind,
    pub details: Option<Details>,
}

impl Link {
    pub fn is_directory(&self) -> bool {
        self.kind >= LinkKind::Directory
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Page {
    /// Whether the origin says that this is what a folder holds.
    pub is_index: bool,
    /// In order of name.
    pub links: Vec<Link>,
    /// Whether it has more than `MAX_ENTRIES` links, so that some are missing.
    pub overflowed: bool,
    /// Whether it looks like the page of a server that also speaks WebDAV.
    pub hints_at_webdav: bool,
    /// The same for two pages that list the same.
    pub fingerprint: u64,
}

/// Gathers links from one response or several, each target once.
#[derive(Default)]
pub(crate) struct Children {
    /// The links have no names yet.
    by_decoded_target: HashMap<Box<[u8]>, Link>,
    pub overflowed: bool,
    pub is_index: bool,
    pub(super) hints_at_webdav: bool,
    pub(super) charset: Option<&'static Encoding>,
}

impl Children {
    pub fn count(&self) -> usize {
        self.by_decoded_target.len()
    }

    pub(super) fn add(&mut self, target: &str, kind: LinkKind, details: Option<Details>) {
        let name: Box<[u8]> = address::decoded(target).into();
        let is_legal = !matches!(&name[..], b"" | b"." | b"..")
            && !name.contains(&b'/')
            && !name.contains(&0)
            && name.len() <= MAX_NAME;
        let known = &mut self.by_decoded_target;
        if is_legal && (known.len() < MAX_ENTRIES || known.contains_key(&name)) {
            let new = || Link { target: target.into(), kind, ..Link::default() };
            let link = known.entry(name).or_insert_with(new);
            (link.kind, link.details) = (link.kind.max(kind), link.details.or(details));
            // An empty object beside a prefix of the same name only stands for that folder.
            if link.is_directory() && link.details.take().is_some_and(|it| it.size > 0) {
                link.kind = LinkKind::Both;
            }
        } else if is_legal {
            self.overflowed = true;
        }
    }

    pub fn into_page(self) -> Page {
        let Self { by_decoded_target, overflowed, is_index, hints_at_webdav, charset } = self;
        let shown = |name: &[u8]| {
            // `.index` is taken, so a file that is really called so gets another spelling.
            let shown = if name == address::OWN_DOCUMENT.as_bytes() {
                Some(b"%2Eindex".to_vec())
            } else {
                transcoded(name, charset?)
            };
            shown.filter(|shown| !by_decoded_target.contains_key(&shown[..]))
        };
        let renamed = by_decoded_target.keys().filter_map(|it| Some((it.clone(), shown(it)?)));
        let mut renamed: HashMap<Box<[u8]>, Vec<u8>> = renamed.collect();
        let link =
            |(name, link)| Link { name: renamed.remove(&name).map_or(name, Box::from), ..link };
        let mut links: Vec<Link> = by_decoded_target.into_iter().map(link).collect();
        links.sort_unstable_by(|a, b| (&a.name, &a.target).cmp(&(&b.name, &b.target)));
        links.dedup_by(|a, b| a.name == b.name);
        Page { is_index, fingerprint: digest(&links), links, overflowed, hints_at_webdav }
    }
}

/// A name in the page's legacy character set, as UTF-8. Servers often mislabel UTF-8, so a name
/// that is valid as such stays.
fn transcoded(name: &[u8], charset: &'static Encoding) -> Option<Vec<u8>> {
    if charset.output_encoding() == UTF_8 || str::from_utf8(name).is_ok() {
        return None;
    }
    let text = charset.decode_without_bom_handling_and_without_replacement(name)?;
    (text.len() <= MAX_NAME && !text.contains(['/', '\0'])).then(|| text.as_bytes().to_vec())
}
