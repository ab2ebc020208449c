//! Gathering the signs of an index from a page's markup and text.

use html5gum::{StartTag, Token};

use super::anchors::{Anchor, Context, attribute};
use super::entry::{Entry, Meaning, Naming};
use super::place::Place;
use super::verdict::Signs;
use super::words::{self, Figures, NextSign};
use crate::digest::digest;
use crate::http::address;

const MAX_HEADING: usize = 4096;

/// What a page that is only links is made of.
const PLAIN_TAGS: &str = "a base body br div head hr html li link meta ol p pre title ul";

/// A page with one of these may show, or lead to, more than its text does.
const ACTIVE_TAGS: &str = "embed form frame iframe img input object script";

/// A script with one of these in it may add rows to the page.
const ROW_MAKERS: [&str; 9] = [
    "addRow",
    "ajax",
    "append",
    "document.write",
    "fetch(",
    "getJSON",
    "innerHTML",
    "insertRow",
    "XMLHttpRequest",
];

/// These are in the scripts, or in their URLs, of servers whose pages have nothing else to show.
const LISTING_SCRIPTS: [&str; 4] = ["__dufs_", "CommonPrefixes", "S3BL_", "s3-bucket-listing"];

pub(super) struct Shape<'a> {
    place: &'a Place<'a>,
    pub signs: Signs,
    /// The text so far of the heading that is open.
    heading: Option<Vec<u8>>,
    is_in_button: bool,
}

impl<'a> Shape<'a> {
    pub fn new(place: &'a Place<'a>) -> Self {
        Self { place, signs: Signs::default(), heading: None, is_in_button: false }
    }

    /// As far as the page has been read.
    pub fn is_only_links(&self) -> bool {
        !self.signs.has_more_than_links && !self.signs.announces_index()
    }

    pub fn note(&mut self, token: &Token, context: Context) {
        match token {
            Token::StartTag(tag) => self.note_tag(tag),
            Token::String(text) => self.note_text(text, context),
            Token::EndTag(tag) if *tag.name == *b"button" => self.is_in_button = false,
            Token::EndTag(tag) if is_heading(&tag.name) => {
                self.heading.take().inspect(|heading| self.note_heading(heading));
            }
            _ => {}
        }
    }

    fn note_tag(&mut self, tag: &StartTag<()>) {
        let (signs, name) = (&mut self.signs, &tag.name[..]);
        let has = |name: &str, value: &str| attribute(tag, name).is_some_and(|it| it == value);
        signs.has_more_than_links =
            signs.has_more_than_links || !PLAIN_TAGS.split(' ').any(|it| it.as_bytes() == name);
        signs.has_container |= matches!(name, b"ol" | b"pre" | b"table" | b"ul");
        signs.has_content |= ACTIVE_TAGS.split(' ').any(|it| it.as_bytes() == name)
            || attribute(tag, "http-equiv").is_some_and(|it| it.eq_ignore_ascii_case("refresh"));
        match name {
            b"table" => {
                signs.has_caddy_markup |= has("aria-describedby", "summary");
                // The others are lighttpd's and Apache's.
                signs.has_server_markup |= signs.has_caddy_markup
                    || has("summary", "Directory Listing")
                    || has("id", "indexlist");
            }
            // rclone has this on its pages, both when it serves WebDAV and when it does not.
            b"meta" => signs.hints_at_webdav |= has("content", "notranslate"),
            b"script" => {
                let source = attribute(tag, "src").unwrap_or_default();
                let name = source.split('?').next().and_then(|it| it.rsplit('/').next());
                (signs.has_script, signs.script_digest) =
                    (true, digest((signs.script_digest, name)));
                signs.has_listing_script |= LISTING_SCRIPTS.iter().any(|it| source.contains(it));
            }
            b"button" => self.is_in_button = attribute(tag, "disabled").is_none(),
            b"input" => signs.says_error |= has("type", "password"),
            // An empty folder has only this.
            b"pre" => (signs.has_list, signs.has_pre) = (true, true),
            _ if is_heading(name) => self.heading = Some(Vec::new()),
            _ => {}
        }
    }

    fn note_text(&mut self, text: &[u8], context: Context) {
        let (signs, trimmed) = (&mut self.signs, words::trimmed(text));
        if let Some(heading) = self.heading.as_mut().filter(|it| it.len() < MAX_HEADING) {
            heading.extend_from_slice(text);
        }
        // IIS has no other mark.
        signs.has_server_markup |= text == b"[To Parent Directory]";
        match context {
            Context::Script => {
                let has = |word: &&str| memchr::memmem::find(text, word.as_bytes()).is_some();
                // Cloudflare adds a script of its own to any page.
                signs.has_row_maker |= ROW_MAKERS.iter().any(has) && !has(&"/cdn-cgi/");
                signs.has_listing_script |= LISTING_SCRIPTS.iter().any(has);
            }
            Context::Text if !trimmed.is_empty() => {
                signs.has_more_than_links |= trimmed != self.place.path;
                let (words, mut figures) = (words::plain(trimmed), Figures::default());
                figures.note(trimmed);
                if !figures.any() && !signs.columns.note(&words) {
                    signs.letters += words::count_letters(trimmed);
                    signs.has_content |= self.heading.is_none() && trimmed != self.place.path;
                }
                signs.shows_path |= words == "index of" || trimmed.starts_with(b"Index of /");
                signs.has_prose |= words::is_sentence(trimmed);
                // A folder's own name may have any words in it.
                let path = &self.place.path_words;
                signs.says_cut |= words::says_cut(&words, path)
                    || (self.place.number == 1 && words::counts_more(trimmed));
                signs.says_error |= words::says_error(&words, path);
                signs.has_next_button |= self.is_in_button
                    && words::next_sign(trimmed, self.place.number) == Some(NextSign::Word);
                signs.hints_at_webdav |= words.contains("webdav");
            }
            _ => {}
        }
    }

    fn note_heading(&mut self, heading: &[u8]) {
        let (signs, path) = (&mut self.signs, &self.place.path);
        signs.has_index_title |= is_index_title(heading, self.place);
        let has = |part: &[u8]| memchr::memmem::find(heading, part).is_some();
        let (without_slash, heading) = (&path[..path.len() - 1], words::trimmed(heading));
        let name = without_slash.rsplit(|&it| it == b'/').next().unwrap_or_default();
        let has_name = !name.is_empty() && has(name);
        signs.shows_name |= has_name;
        signs.shows_path |= heading.ends_with(b"/") || (has_name && has(&[b"/", name].concat()));
    }

    pub fn note_link(&mut self, anchor: &Anchor, meaning: &Meaning) {
        let (signs, label) = (&mut self.signs, anchor.label());
        let has_in_link = |part: &[u8]| memchr::memmem::find(&anchor.href, part).is_some();
        signs.has_content |= !matches!(meaning, Meaning::Parent | Meaning::Navigation);
        match meaning {
            Meaning::Entry(entry) if entry.url.is_none() && !entry.target.contains('/') => {
                let text = label.strip_suffix(b"/").unwrap_or(label).trim_ascii();
                signs.has_list = true;
                signs.has_more_than_links |= text != address::decoded(&entry.target).trim_ascii();
            }
            _ => signs.has_more_than_links |= !matches!(label, b".." | b"../"),
        }
        match meaning {
            Meaning::Entry(Entry { naming: Naming::Both, .. }) => {
                signs.has_placeholder |= has_in_link(b"{{") && has_in_link(b"}}");
            }
            Meaning::Parent => signs.has_parent_link = true,
            Meaning::Navigation => {
                signs.has_sort_links |=
                    signs.columns.note(&words::plain(label)) && has_in_link(b"?");
            }
            _ => {}
        }
    }
}

fn is_heading(tag: &[u8]) -> bool {
    matches!(tag, b"title" | b"h1" | b"h2" | b"h3")
}

fn is_index_title(heading: &[u8], place: &Place<'_>) -> bool {
    let heading = String::from_utf8_lossy(heading).to_lowercase();
    let heading = heading.split_whitespace().collect::<Vec<&str>>().join(" ");
    // "Index of /pub" is one, and "Index of Economic Freedom" is not.
    let folder = place.path.rsplit(|&it| it == b'/').nth(1).unwrap_or_default();
    let names_a_path = |rest: &str| {
        rest.contains('/') || rest.is_empty() || folder.eq_ignore_ascii_case(rest.trim().as_bytes())
    };
    heading.split_once("index of").is_some_and(|(before, rest)| {
        rest.trim_start().starts_with('/') || (before.is_empty() && names_a_path(rest))
    }) || heading.strip_prefix("directory listing").is_some_and(|rest| {
        // "Directory listing denied" is not one either.
        let rest = rest.trim_start();
        !rest.starts_with(char::is_alphabetic)
            || rest.contains('/')
            || ["for ", "of "].iter().any(|it| rest.starts_with(it))
    }) || ["listing directory /", "directory: /"].iter().any(|words| heading.starts_with(words))
        || place.url.host_str().is_some_and(|host| heading.starts_with(&format!("{host} - /")))
}
