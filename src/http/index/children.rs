//! Gathering the entries of a folder from one response or several, and giving each a legal name.

use std::collections::HashMap;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};
use url::Url;

use super::page::{Coverage, Details, Gap, Link, LinkKind, Location, Page, Scripts};
use crate::digest::digest;
use crate::http::address;
use crate::redact;

/// For all responses of one listing together.
pub(crate) const MAX_BYTES: u64 = 256 << 20;

pub(super) const MAX_ENTRIES: usize = 1_000_000;

/// Longer names do not pass through every kernel.
const MAX_NAME: usize = 1024;

/// Of the folders on a page that lists a whole tree.
const MAX_DEPTH: usize = 64;

/// The entries of one folder by their decoded targets. The links have no names yet.
#[derive(Default)]
struct Folder {
    links: HashMap<Box<[u8]>, Link>,
    /// The folders whose entries stand on the same page, each with its target.
    inline: HashMap<Box<[u8]>, (Box<str>, Folder)>,
}

#[derive(Default)]
pub(crate) struct Children {
    top: Folder,
    /// With those of the inline folders.
    count: usize,
    gap: Option<Gap>,
    /// Whether there are more than `MAX_ENTRIES`, so that some are missing.
    pub overflowed: bool,
    pub is_index: bool,
    /// How many responses have been read before the current one.
    pub earlier_parts: usize,
    pub(super) base: Option<Arc<Url>>,
    pub(super) is_also_file: bool,
    pub(super) looks_generated: bool,
    pub(super) scripts: Scripts,
    pub(super) is_empty_list: bool,
    pub(super) hints_at_webdav: bool,
    /// The decoded path under which a WebDAV server has named the folder on the first page.
    pub(super) collection: Option<Vec<u8>>,
    pub(super) charset: Option<&'static Encoding>,
}

pub(super) fn is_legal_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && !name.contains(&b'/')
        && !name.contains(&0)
        && name.len() <= MAX_NAME
}

impl Children {
    pub fn count(&self) -> usize {
        self.count
    }

    /// For a response that has turned out to be some other document. The earlier pages stand.
    pub(super) fn reject_part(&mut self) {
        if self.earlier_parts == 0 {
            *self = Self::default();
        }
    }

    /// Notes the folder that the first page's URL is in.
    pub(super) fn note_base(&mut self, url: &Url) {
        self.base.get_or_insert_with(|| {
            let mut base = url.clone();
            base.set_path(&format!("{}/", url.path().trim_end_matches('/')));
            base.set_query(None);
            base.set_fragment(None);
            Arc::new(base)
        });
    }

    /// Makes the listing partial. The first reason is the one that is reported.
    pub(super) fn note_gap(&mut self, cause: &str) {
        self.gap.get_or_insert_with(|| Gap::new(cause));
    }

    /// For an entry that the server has, and that no file can stand for.
    pub(super) fn note_nameless(&mut self, entry: &[u8]) {
        let entry = redact::quoted(&String::from_utf8_lossy(entry));
        self.note_gap(&format!("the entry \"{entry}\" cannot be given a file name"));
    }

    /// For an entry whose `path` does not lie below `folder`. The folder itself is often listed too.
    pub(super) fn note_outside(&mut self, path: &[u8], folder: &[u8]) {
        if !folder.starts_with(path) {
            let path = redact::quoted(&String::from_utf8_lossy(path));
            self.note_gap(&format!("the entry \"{path}\" lies outside the folder"));
        }
    }

    /// For an entry at its own name in the folder's URL.
    pub(super) fn add(&mut self, target: &str, kind: LinkKind, details: Option<Details>) {
        self.add_link(&[], Link { target: target.into(), kind, details, ..Link::default() });
    }

    /// Adds `new` to the folder that the targets in `folders` lead to.
    pub(super) fn add_link(&mut self, folders: &[&str], new: Link) {
        let name: Box<[u8]> = address::decoded(&new.target).into();
        let are_legal = || folders.iter().all(|it| is_legal_name(&address::decoded(it)));
        if !is_legal_name(&name) || folders.len() > MAX_DEPTH || !are_legal() {
            let path = [folders, &[&*new.target]].concat().join("/");
            return self.note_nameless(&address::decoded(&path));
        }
        if self.count >= MAX_ENTRIES && !(folders.is_empty() && self.top.links.contains_key(&name))
        {
            self.overflowed = true;
            return;
        }
        let mut folder = &mut self.top;
        for &target in folders {
            let make = || {
                self.count += 1;
                (target.into(), Folder::default())
            };
            folder =
                &mut folder.inline.entry(address::decoded(target).into()).or_insert_with(make).1;
        }
        let (kind, details, has_location) = (new.kind, new.details, new.location.is_some());
        let link = folder.links.entry(name).or_insert_with(|| {
            self.count += 1;
            new
        });
        // The link to a child's own URL outranks others to it, such as those to a viewer.
        if !has_location {
            link.location = None;
        }
        (link.kind, link.details) = (link.kind.max(kind), link.details.or(details));
        // An empty object beside a prefix of the same name only stands for that folder.
        if link.is_directory() && link.details.take().is_some_and(|it| it.size > 0) {
            link.kind = LinkKind::Both;
        }
    }

    /// The entry that this folder already has for the target.
    pub(super) fn get(&self, target: &str) -> Option<&Link> {
        self.top.links.get(&address::decoded(target)[..])
    }

    pub fn into_page(self) -> Page {
        let Self { top, gap, is_index, base, is_also_file, hints_at_webdav, charset, .. } = self;
        let coverage = match gap {
            _ if !is_index => Coverage::NotAFolder,
            Some(gap) => Coverage::Partial(gap),
            None => Coverage::Complete,
        };
        let page = top.into_page(coverage, charset);
        let Self { looks_generated, scripts, is_empty_list, .. } = self;
        Page {
            base,
            is_also_file,
            looks_generated,
            scripts,
            is_empty_list,
            hints_at_webdav,
            ..page
        }
    }

    /// The names so far of a listing that has broken off.
    pub fn into_partial_page(self, gap: Gap) -> Page {
        Self { gap: Some(gap), ..self }.into_page()
    }
}

impl Folder {
    /// What a partial page lacks could be in any of its inline folders, so all share its coverage.
    fn into_page(mut self, mut coverage: Coverage, charset: Option<&'static Encoding>) -> Page {
        for (name, (target, folder)) in self.inline {
            let is_linked = self.links.contains_key(&name);
            let link = self.links.entry(name).or_insert_with(|| Link { target, ..Link::default() });
            let page = Arc::new(folder.into_page(coverage.clone(), charset));
            link.kind = LinkKind::Directory;
            link.location.get_or_insert(Box::new(Location::Inline { page, is_linked }));
        }
        let shown = |name: &[u8]| {
            // `.index` is taken, so a file that is really called so gets another spelling.
            let shown = if name == address::OWN_DOCUMENT.as_bytes() {
                Some(b"%2Eindex".to_vec())
            } else {
                transcoded(name, charset?)
            };
            shown.filter(|shown| !self.links.contains_key(&shown[..]))
        };
        let renamed = self.links.keys().filter_map(|it| Some((it.clone(), shown(it)?)));
        let mut renamed: HashMap<Box<[u8]>, Vec<u8>> = renamed.collect();
        let link =
            |(name, link)| Link { name: renamed.remove(&name).map_or(name, Box::from), ..link };
        let mut links: Vec<Link> = self.links.into_iter().map(link).collect();
        links.sort_unstable_by(|a, b| (&a.name, &a.target).cmp(&(&b.name, &b.target)));
        let count = links.len();
        links.dedup_by(|a, b| a.name == b.name);
        if links.len() < count && coverage == Coverage::Complete {
            coverage = Coverage::partial("two entries have the same name in UTF-8");
        }
        Page { coverage, fingerprint: digest(&links), links, ..Page::default() }
    }
}

/// A name in the page's legacy character set, as UTF-8. Servers often mislabel UTF-8, so a name
/// that is valid as such stays.
fn transcoded(name: &[u8], charset: &'static Encoding) -> Option<Vec<u8>> {
    if charset.output_encoding() == UTF_8 || str::from_utf8(name).is_ok() {
        return None;
    }
    let text = charset.decode_without_bom_handling_and_without_replacement(name)?;
    is_legal_name(text.as_bytes()).then(|| text.as_bytes().to_vec())
}
