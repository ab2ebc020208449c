//! Whether a page is an index, and whether it shows all of its folder.

use super::entry::Entry;
use super::place::Place;
use super::words::{Columns, Figures};
use crate::http::Headers;
use crate::http::index::page::{MADE_BY_SCRIPT, Scripts};

/// A page counts as bare with this many letters of text outside its rows, and this many other links.
/// That leaves room for a title, a footer and a logo.
const BARE_LETTERS: usize = 300;
const BARE_LINKS: usize = 3;

/// Caddy and Nexus stop at this many names, and do not say so.
const SERVER_LIMIT: usize = 10_000;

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
    /// Those that lead below the folder, but not to the child itself.
    pub below: usize,
    /// Those whose text shows them to be a file or a folder, by an extension or a slash.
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
pub(super) struct Signs {
    pub has_index_title: bool,
    pub has_server_markup: bool,
    pub has_caddy_markup: bool,
    /// A page such as that of Go's FileServer is an index by having nothing but its children's names.
    pub has_list: bool,
    pub has_more_than_links: bool,
    /// Whether it has a list, a table or a `<pre>`.
    pub has_container: bool,
    /// Whether it has any text, link or script besides its headings and its navigation.
    pub has_content: bool,
    pub has_pre: bool,
    pub has_parent_link: bool,
    pub has_sort_links: bool,
    /// Whether a heading has the folder's path in it, or at least its name.
    pub shows_path: bool,
    pub shows_name: bool,
    pub columns: Columns,
    pub letters: usize,
    pub has_prose: bool,
    pub has_script: bool,
    /// Of the names of its scripts. An inline script counts as one with no name, since it may hold a path.
    pub script_digest: u64,
    /// Whether a script has a call that could add rows, such as `insertRow`.
    pub has_row_maker: bool,
    /// Whether it loads a script that is known to make a whole listing.
    pub has_listing_script: bool,
    /// Whether a link is an unfilled template, such as `{{name}}`.
    pub has_placeholder: bool,
    pub says_cut: bool,
    pub says_error: bool,
    pub has_next_button: bool,
    pub hints_at_webdav: bool,
}

impl Signs {
    pub fn announces_index(&self) -> bool {
        self.has_index_title || self.has_server_markup
    }

    pub fn looks_generated(&self) -> bool {
        self.announces_index() || self.has_sort_links
    }

    pub fn verdict(&self, place: &Place<'_>, tally: &Tally) -> Verdict {
        let is_announced = self.announces_index() || (self.has_list && !self.has_more_than_links);
        // Where the URL is not even a folder's, an article about indexes must not pass for an empty one.
        let is_article = tally.entries == 0
            && !place.url.path().ends_with('/')
            && !self.has_parent_link
            && (self.letters > BARE_LETTERS || !self.announces_index());
        if is_announced && !is_article {
            Verdict::Announced
        } else if self.has_shape(tally) || (place.number > 1 && tally.entries > 0) {
            Verdict::Shaped
        } else {
            Verdict::Document
        }
    }

    /// Whether it is what a plain index, or one in a theme, would print for an empty folder.
    pub fn is_empty_list(&self, tally: &Tally) -> bool {
        let is_themed =
            self.has_parent_link && tally.entries + tally.unnamed == 0 && !self.has_script;
        self.has_container && !self.says_error && (!self.has_content || is_themed)
    }

    pub fn scripts(&self, tally: &Tally) -> Scripts {
        let may_make_rows = self.has_row_maker || (self.has_script && tally.entries == 0);
        let is_printed = self.has_server_markup || self.has_sort_links || tally.dated > 0;
        Scripts { digest: self.script_digest, may_make_rows: may_make_rows && !is_printed }
    }

    /// Any page may link to some files by their names. An index also has what only a server prints, or
    /// else has little but those links.
    fn has_shape(&self, tally: &Tally) -> bool {
        let Tally { entries, children, below, marked, dated, sized, unnamed, other_links } = *tally;
        let Self { has_parent_link, has_sort_links, shows_path, columns, letters, .. } = *self;
        let (others, has_columns) = (unnamed + other_links, columns.are_all_there());
        let is_bare = others <= BARE_LINKS + entries / 4 && letters <= BARE_LETTERS + 20 * entries;
        let has_prose = self.has_prose;
        if entries == 0 {
            let is_blank = others == 0 && letters <= BARE_LETTERS / 3 && !has_prose;
            return (self.has_listing_script && is_bare)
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
                || (columns.modified && is_mostly(children + below)));
        // A short page with a few downloads is bare too, but it talks about them.
        let is_bare = is_bare && (!has_prose || is_mostly(children));
        let is_named = shows_path || self.shows_name;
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
    pub fn gap(&self, place: &Place<'_>, tally: &Tally, headers: &Headers) -> Option<&'static str> {
        let server = headers.get("server").unwrap_or_default();
        let has_limit = ["Caddy", "Nexus"].iter().any(|it| server.starts_with(it))
            || (self.has_caddy_markup && !self.hints_at_webdav);
        // Themes have scripts too. Their empty folders still have the frame that the server has printed.
        let has_frame = self.has_parent_link
            && (self.columns.are_all_there() || self.has_pre || place.marks_folders);
        let is_printed =
            self.has_server_markup || self.has_sort_links || (has_frame && !self.has_row_maker);
        let is_empty = tally.entries == 0 && place.number == 1;
        let lacks_rows = is_empty && (self.has_listing_script || !is_printed);
        if self.has_script && (self.has_placeholder || lacks_rows) && !self.says_error {
            Some(MADE_BY_SCRIPT)
        } else if (is_empty || self.has_placeholder) && self.says_error {
            Some("the page has no names, and speaks of an error or a login")
        } else if self.has_next_button {
            Some("its next page is behind a button, which only a browser can press")
        } else if has_limit && tally.entries == SERVER_LIMIT {
            Some("it has 10,000 names, which is where this server cuts its list")
        } else {
            self.says_cut.then_some("the page says that it shows only some of the names")
        }
    }
}
