//! The names that an index page lists, whatever its format.

use std::collections::HashMap;

use encoding_rs::{Encoding, UTF_8};

use crate::http::address;

const MAX_ENTRIES: usize = 1_000_000;

/// Longer names do not pass through every kernel.
const MAX_NAME: usize = 1024;

/// A direct child of the page's directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    /// A legal file name, unique within the page.
    pub name: Box<[u8]>,
    /// The child's URL relative to the directory, exactly as the page spells it, with no slash.
    pub target: Box<str>,
    pub is_directory: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Page {
    /// Whether the page says that it is an index.
    pub is_index: bool,
    /// In order of name.
    pub links: Vec<Link>,
    /// Whether it has more than `MAX_ENTRIES` links, so that some are missing.
    pub overflowed: bool,
}

/// Gathers links, each target once.
#[derive(Default)]
pub(super) struct Children {
    by_decoded_target: HashMap<Vec<u8>, (Box<str>, bool)>,
    overflowed: bool,
}

impl Children {
    pub fn add(&mut self, target: &str, is_directory: bool) {
        let name = address::decoded(target);
        let is_legal = !matches!(&name[..], b"" | b"." | b"..")
            && !name.contains(&b'/')
            && !name.contains(&0)
            && name.len() <= MAX_NAME;
        let known = &mut self.by_decoded_target;
        if is_legal && (known.len() < MAX_ENTRIES || known.contains_key(&name)) {
            known.entry(name).or_insert_with(|| (target.into(), false)).1 |= is_directory;
        } else if is_legal {
            self.overflowed = true;
        }
    }

    pub fn into_page(self, is_index: bool, charset: &'static Encoding) -> Page {
        let link = |(name, (target, is_directory)): (&Vec<u8>, &(Box<str>, bool))| {
            // `.index` is taken, so a file that is really called so gets another spelling.
            let shown = if name == address::OWN_DOCUMENT.as_bytes() {
                Some(b"%2Eindex".to_vec())
            } else {
                transcoded(name, charset)
            };
            let shown = shown.filter(|shown| !self.by_decoded_target.contains_key(shown));
            let name = shown.unwrap_or_else(|| name.clone()).into();
            Link { name, target: target.clone(), is_directory: *is_directory }
        };
        let mut links: Vec<Link> = self.by_decoded_target.iter().map(link).collect();
        links.sort_unstable_by(|a, b| (&a.name, &a.target).cmp(&(&b.name, &b.target)));
        links.dedup_by(|a, b| a.name == b.name);
        Page { is_index, links, overflowed: self.overflowed }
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
