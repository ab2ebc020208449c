//! Whether a page is an index, and whether it shows all of its folder.

use html5gum::{StartTag, Token};

use super::anchors::{Anchor, Context, attribute};
use super::entry::{Entry, Meaning, Naming};
use super::place::Place;
use super::words::{self, Columns, Figures, NextSign};
use crate::digest::digest;
use crate::http::index::page::{MADE_BY_SCRIPT, Scripts};
use crate::http::{Headers, address};

const MAX_HEADING: usize = 4096;

/// What a page that is only links is made of.
const PLAIN_TAGS: &str = "a base body br div head hr html li link meta ol p pre title ul";

/// A page with one of these may show, or lead to, more than its text does.
const ACTIVE_TAGS: &str = "embed form frame iframe img input object script";

/// A page counts as bare with this many letters of text outside its rows, and this many other links.
/// That leaves room for a title, a footer and a logo.
const BARE_LETTERS: usize = 300;
const BARE_LINKS: usize = 3;

/// Caddy and Nexus stop at this many names, and do not say so.
const SERVER_LIMIT: usize = 10_000;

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Document,
    /// It has the shape of an index.
    Shaped,
    /// Its title or its markup says that it is one, or it has nothing but its children's names.
    Announced,
}

/// Counts of a page's links.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    /// Those that stand for a file or folder, and how many of them have each trait.
    pub entries: usize,
    children: usize,
    marked: usize,
    dated: usize,
    sized: usize,
    /// Those to children, with some other text than their names.
    unnamed: usize,
    pub other_links: usize,
}

impl Tally {
    pub fn count(&mut self, entry: &Entry, figures: Figures, is_entry: bool) {
        let is_child = entry.url.is_none();
        if is_entry {
            self.entries += 1;
            self.children += usize::from(is_child);
            self.marked += usize::from(entry.is_marked);
            self.note_figures(figures);
        } else if is_child {
            self.unnamed += 1;
        } else {
            self.other_links += 1;
        }
    }

    pub fn note_figures(&mut self, figures: Figures) {
        self.dated += usize::from(figures.has_date);
        self.sized += usize::from(figures.has_size);
    }
}

#[derive(Default)]
struct Signs {
    has_index_title: bool,
    has_server_markup: bool,
    has_caddy_markup: bool,
    /// A page such as that of Go's FileServer is an index by having nothing but its children's names.
    has_list: bool,
    has_more_than_links: bool,
    /// Whether it has a place for rows, and whether it has anything but that and its headings.
    has_container: bool,
    has_content: bool,
    has_parent_link: bool,
    has_sort_links: bool,
    /// Whether a heading has the folder's path in it, or at least its name.
    shows_path: bool,
    shows_name: bool,
    columns: Columns,
    letters: usize,
    has_prose: bool,
    has_script: bool,
    /// Of the names of its scripts. An inline script counts as one with no name, since it may hold a path.
    script_digest: u64,
    has_row_maker: bool,
    has_listing_script: bool,
    has_placeholder: bool,
    says_cut: bool,
    says_error: bool,
    has_next_button: bool,
}

pub(super) struct Shape<'a> {
    place: &'a Place<'a>,
    signs: Signs,
    /// The text so far of the heading that is open.
    heading: Option<Vec<u8>>,
    is_in_button: bool,
    pub hints_at_webdav: bool,
}

impl<'a> Shape<'a> {
    pub fn new(place: &'a Place<'a>) -> Self {
        Self {
            place,
            signs: Signs::default(),
            heading: None,
            is_in_button: false,
            hints_at_webdav: false,
        }
    }

    pub fn announces_index(&self) -> bool {
        self.signs.has_index_title || self.signs.has_server_markup
    }

    pub fn looks_generated(&self) -> bool {
        self.announces_index() || self.signs.has_sort_links
    }

    /// As far as the page has been read.
    pub fn is_only_links(&self) -> bool {
        !self.signs.has_more_than_links && !self.announces_index()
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
            b"meta" => self.hints_at_webdav |= has("content", "notranslate"),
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
            b"pre" => signs.has_list = true,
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
                signs.has_row_maker |= ROW_MAKERS.iter().any(has);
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
                self.hints_at_webdav |= words.contains("webdav");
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

    pub fn verdict(&self, tally: &Tally) -> Verdict {
        let is_announced =
            self.announces_index() || (self.signs.has_list && !self.signs.has_more_than_links);
        // Where the URL is not even a folder's, an article about indexes must not pass for an empty one.
        let is_article = tally.entries == 0
            && !self.place.url.path().ends_with('/')
            && !self.signs.has_parent_link
            && (self.signs.letters > BARE_LETTERS || !self.announces_index());
        if is_announced && !is_article {
            Verdict::Announced
        } else if self.has_shape(tally) || (self.place.number > 1 && tally.entries > 0) {
            Verdict::Shaped
        } else {
            Verdict::Document
        }
    }

    /// Whether it is what a plain index, or one in a theme, would print for an empty folder.
    pub fn is_empty_list(&self, tally: &Tally) -> bool {
        let signs = &self.signs;
        let is_themed =
            signs.has_parent_link && tally.entries + tally.unnamed == 0 && !signs.has_script;
        signs.has_container && !signs.says_error && (!signs.has_content || is_themed)
    }

    pub fn scripts(&self, tally: &Tally) -> Scripts {
        let signs = &self.signs;
        let may_make_rows = signs.has_row_maker || (signs.has_script && tally.entries == 0);
        let is_printed = signs.has_server_markup || signs.has_sort_links;
        Scripts { digest: signs.script_digest, may_make_rows: may_make_rows && !is_printed }
    }

    /// Any page may link to some files by their names. An index also has what only a server prints, or
    /// else has little but those links.
    fn has_shape(&self, tally: &Tally) -> bool {
        let Tally { entries, children, marked, dated, sized, unnamed, other_links } = *tally;
        let Signs { has_parent_link, has_sort_links, shows_path, columns, letters, .. } =
            self.signs;
        let (others, has_columns) = (unnamed + other_links, columns.are_all_there());
        let is_bare = others <= BARE_LINKS + entries / 4 && letters <= BARE_LETTERS + 20 * entries;
        let has_prose = self.signs.has_prose;
        if entries == 0 {
            let is_blank = others == 0 && letters <= BARE_LETTERS / 3 && !has_prose;
            return (self.signs.has_listing_script && is_bare)
                || (has_columns && (has_parent_link || has_sort_links))
                || (has_parent_link && (is_blank || (shows_path && is_bare)));
        }
        let is_mostly = |count: usize| 2 * count >= entries;
        // Some servers print figures only for files.
        let has_rows = (is_mostly(dated.max(sized)) && (marked > 0 || sized > 0))
            || (marked > 0 && dated.min(sized) >= marked && is_mostly(children));
        let is_generated_table = has_columns
            && (has_parent_link
                || (has_sort_links && (is_bare || is_mostly(children)))
                || (columns.modified && is_mostly(children)));
        // A short page with a few downloads is bare too, but it talks about them.
        let is_bare = is_bare && (!has_prose || is_mostly(children));
        let is_named = shows_path || self.signs.shows_name;
        let is_uniform = is_mostly(children) || (marked == entries && others == 0);
        is_generated_table
            || (has_parent_link && (has_rows || (entries >= unnamed && (marked > 0 || is_bare))))
            || (shows_path && is_mostly(children) && has_rows && entries >= unnamed)
            || (is_bare && has_rows)
            || (is_bare
                && is_mostly(marked)
                && (is_named || (entries > 1 && others <= 1 && is_uniform)))
    }

    /// Why the last page of an index may not show all that is left.
    pub fn gap(&self, tally: &Tally, headers: &Headers) -> Option<&'static str> {
        let signs = &self.signs;
        let server = headers.get("server").unwrap_or_default();
        let has_limit = ["Caddy", "Nexus"].iter().any(|it| server.starts_with(it))
            || (signs.has_caddy_markup && !self.hints_at_webdav);
        // Themes have scripts too. Their empty folders still have the frame that the server has printed.
        let has_frame =
            signs.has_parent_link && (signs.columns.are_all_there() || self.place.marks_folders);
        let is_printed =
            signs.has_server_markup || signs.has_sort_links || (has_frame && !signs.has_row_maker);
        let is_empty = tally.entries == 0 && self.place.number == 1;
        let lacks_rows = is_empty && (signs.has_listing_script || !is_printed);
        if signs.has_script && (signs.has_placeholder || lacks_rows) && !signs.says_error {
            Some(MADE_BY_SCRIPT)
        } else if (is_empty || signs.has_placeholder) && signs.says_error {
            Some("the page has no names, and speaks of an error or a login")
        } else if signs.has_next_button {
            Some("its next page is behind a button, which only a browser can press")
        } else if has_limit && tally.entries == SERVER_LIMIT {
            Some("it has 10,000 names, which is where this server cuts its list")
        } else {
            signs.says_cut.then_some("the page says that it shows only some of the names")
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
