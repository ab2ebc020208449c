//! Which of a page's links are entries of its folder. A link to a child that its text names always is.
//! Any other waits for the end of the page, since it is judged by the list that it stands in.

use std::collections::{HashMap, HashSet};

use percent_encoding::percent_encode;
use url::Url;

use super::anchors::Anchor;
use super::candidate::Candidate;
use super::entry::{self, Entry, Meaning, Naming};
use super::place::Place;
use super::shape::Shape;
use super::verdict::{Tally, Verdict};
use super::words::{self, Figures, NextSign};
use crate::http::address;
use crate::http::index::children::{Children, MAX_BYTES, MAX_ENTRIES};
use crate::http::index::page::{Link, LinkKind, Location};
use crate::redact;

/// A link that is no entry, though it has a date beside it.
struct Unused {
    label: Vec<u8>,
    has_size: bool,
    row: usize,
    list: usize,
}

const MAX_UNUSED: usize = 10_000;

pub(super) struct Entries<'a> {
    place: &'a Place<'a>,
    children: &'a mut Children,
    /// Of the entries that are in `children` already.
    tally: Tally,
    candidates: Vec<Candidate>,
    candidate_bytes: usize,
    /// The lists that have an entry of which there is no doubt.
    lists: HashSet<usize>,
    /// The row, the name and the kind of the latest entry that its text names.
    latest: Option<(usize, Vec<u8>, LinkKind)>,
    /// The text of the first link in a row with figures that cannot be followed.
    unusable: Option<Vec<u8>>,
    /// The rows that have given an entry, and the links in dated rows that have given none.
    used_rows: HashSet<usize>,
    unused: Vec<Unused>,
    has_child_file: bool,
    next: Option<(NextSign, Option<Url>)>,
    has_unescaped_links: bool,
}

impl<'a> Entries<'a> {
    pub fn new(place: &'a Place<'a>, children: &'a mut Children) -> Self {
        Self {
            place,
            children,
            tally: Tally::default(),
            candidates: Vec::new(),
            candidate_bytes: 0,
            lists: HashSet::new(),
            latest: None,
            unusable: None,
            used_rows: HashSet::new(),
            unused: Vec::new(),
            has_child_file: false,
            next: None,
            has_unescaped_links: false,
        }
    }

    pub fn take(&mut self, anchor: Anchor, shape: &mut Shape<'_>) {
        let (link, if_unescaped) = self.link_of(&anchor, shape.is_only_links());
        // Beside a name stand links to its hash, its viewer or its archive. They are part of its row.
        let latest = self.latest.as_ref();
        let is_row_taken = latest.is_some_and(|(row, ..)| *row == anchor.row);
        let is_in_folder =
            latest.is_some_and(|(.., kind)| *kind == LinkKind::Directory) && !is_row_taken;
        let is_action =
            latest.zip(link.as_ref()).is_some_and(|((_, name, _), it)| entry::mentions(it, name));
        let meaning = entry::meaning(&anchor, link, self.place);
        shape.note_link(&anchor, &meaning);
        let entry = match meaning {
            Meaning::Entry(entry) => entry,
            Meaning::Next(sign, link) => return self.note_next(sign, link),
            Meaning::Unusable if anchor.figures.any() && !anchor.is_aside => {
                self.unusable.get_or_insert_with(|| anchor.label().to_vec());
                return;
            }
            Meaning::Other if is_row_taken && words::is_cut_short(anchor.label()) => {
                return self.tally.note_figures(anchor.figures);
            }
            Meaning::Unusable | Meaning::Other => {
                let Anchor { figures, row, list, .. } = anchor;
                if !anchor.is_aside && !is_row_taken && !anchor.label().is_empty() {
                    self.note_unused(anchor.label(), figures, (row, list));
                }
                return self.tally.other_links += usize::from(!is_action);
            }
            Meaning::Parent | Meaning::Navigation => return,
        };
        let is_same_name = |entry: &Entry| {
            latest.is_some_and(|(_, name, _)| *name == address::decoded(&entry.target))
        };
        let is_extra = match entry.naming {
            // As in `a.zip (View contents)`, where the second link has a final slash.
            Naming::ByUrl if is_row_taken && is_same_name(&entry) => true,
            _ if entry.url.is_none() => false,
            _ if anchor.is_link_target && is_row_taken => true,
            Naming::Both if words::is_cut_short(anchor.label()) => is_row_taken && is_action,
            Naming::Both if is_in_folder => false,
            Naming::Both => is_action && entry.kind == LinkKind::Unmarked && !anchor.figures.any(),
            Naming::ByText => is_row_taken && (is_action || !entry.is_marked),
            Naming::ByUrl => is_row_taken && is_action,
        };
        if is_extra {
            return self.tally.note_figures(anchor.figures);
        }
        if entry.naming == Naming::Both {
            // Such links may also stand before the name.
            let is_extra = |it: &mut Candidate| {
                let is_action = it.entry.naming == Naming::ByUrl && it.entry.target == entry.target;
                let is_unnamed = it.entry.naming == Naming::ByText && !it.is_sure();
                it.row == anchor.row && (is_action || is_unnamed)
            };
            while self.candidates.pop_if(is_extra).is_some() {}
            self.latest = Some((anchor.row, address::decoded(&entry.target), entry.kind));
        }
        let if_unescaped =
            match if_unescaped.map(|it| entry::meaning(&anchor, Some(it), self.place)) {
                Some(Meaning::Entry(entry)) => Some(Box::new(entry)),
                _ => None,
            };
        let Anchor { figures, row, list, is_aside, .. } = anchor;
        let candidate = Candidate { entry, if_unescaped, figures, row, list, is_aside };
        self.consider(candidate, shape.signs.announces_index());
    }

    /// The link's URL, and the one that it has if the rest of the page shows that nothing is escaped.
    fn link_of(&mut self, anchor: &Anchor, is_only_links: bool) -> (Option<Url>, Option<Url>) {
        let written = entry::as_written(anchor, self.place);
        self.has_unescaped_links |= anchor.href.contains(&b' ');
        let Some(unescaped) = entry::unescaped(anchor, self.place) else {
            let mended = written.as_ref().filter(|_| is_only_links);
            return (mended.and_then(|it| with_ampersands(it, anchor.label())).or(written), None);
        };
        // Some servers print the escaped link as its text.
        let decodes = address::decoded(&String::from_utf8_lossy(&anchor.href)) != anchor.href;
        if decodes && !anchor.href.iter().any(|it| b"?#\\ ".contains(it)) {
            return (written, Some(unescaped));
        }
        self.has_unescaped_links |= Some(&unescaped) != written.as_ref();
        (Some(unescaped), None)
    }

    fn note_unused(&mut self, label: &[u8], figures: Figures, (row, list): (usize, usize)) {
        if figures.has_date && self.unused.len() < MAX_UNUSED {
            let label = label[..label.len().min(100)].to_vec();
            self.unused.push(Unused { label, has_size: figures.has_size, row, list });
        }
    }

    fn note_next(&mut self, sign: NextSign, link: Option<Url>) {
        // A page may name the folder beside its own as the next, as the chapters of a book do.
        let is_another_folder = link.as_ref().is_some_and(|it| {
            let is_within = self.place.below(it).or(self.place.below_first(it)).is_some();
            self.place.is_on_site(it)
                && it.query().is_none()
                && it.path().ends_with('/')
                && !is_within
        });
        let is_this_page = link.as_ref() == Some(self.place.url);
        if !is_another_folder && !is_this_page && self.next.as_ref().is_none_or(|it| it.0 < sign) {
            self.next = Some((sign, link));
        }
    }

    /// On a page that says that it is an index, every link to a child counts, and none need wait.
    fn consider(&mut self, mut candidate: Candidate, is_announced: bool) {
        // A page that draws a tree has the path in each link, and only the last name in its text.
        if let Some(path) = candidate.path_in_tree(self.place).filter(|_| !candidate.is_aside)
            && let Some((top, _)) = path.split_once('/')
            && self.children.get(top).is_some_and(|it| it.is_directory() && it.location.is_none())
        {
            let target = path.to_owned();
            candidate.entry = Entry { target, url: None, is_marked: true, ..candidate.entry };
        }
        let is_sure = candidate.is_sure();
        if is_sure && candidate.list != 0 {
            self.lists.insert(candidate.list);
        }
        if candidate.is_child() && candidate.if_unescaped.is_none() && (is_sure || is_announced) {
            self.tally.count(&candidate.entry, candidate.figures, is_sure);
            self.has_child_file |= is_sure && candidate.entry.kind == LinkKind::File;
            self.used_rows.insert(candidate.row);
            return self.children.add(&candidate.entry.target, candidate.entry.kind, None);
        }
        let Entry { target, url, .. } = &candidate.entry;
        self.candidate_bytes += target.len() + url.as_ref().map_or(0, |it| it.as_str().len());
        match self.candidates.len() < MAX_ENTRIES && self.candidate_bytes as u64 <= MAX_BYTES {
            true => self.candidates.push(candidate),
            false => self.children.overflowed = true,
        }
    }

    /// What the page's links say about its being an index.
    pub fn tally(&self) -> Tally {
        let mut tally = self.tally;
        for candidate in &self.candidates {
            let is_entry = candidate.is_sure()
                || (candidate.entry.naming == Naming::Both && self.is_in_listing(candidate));
            tally.count(&candidate.entry, candidate.figures, is_entry);
            // As `a.zip/download` does.
            let leads_below = |url: &Url| self.place.below(url).is_some();
            let is_below = is_entry && candidate.entry.url.as_ref().is_some_and(leads_below);
            tally.below += usize::from(is_below);
        }
        tally
    }

    fn is_in_listing(&self, candidate: &Candidate) -> bool {
        !candidate.is_aside && self.lists.contains(&candidate.list)
    }

    /// An ordinary page lists only its links to direct children.
    pub fn finish_document(self) {
        let is_listed = |it: &&Candidate| it.is_child() && self.place.number == 1;
        for Candidate { entry, .. } in self.candidates.iter().filter(is_listed) {
            self.children.add(&entry.target, entry.kind, None);
        }
    }

    /// Adds the entries that have waited. Gives the final tally, and the next page if there is one.
    pub fn finish_index(mut self, verdict: Verdict) -> (Tally, Option<Url>) {
        let (mut tally, candidates) = (self.tally(), std::mem::take(&mut self.candidates));
        let (mut rows_of_names, mut last_row) = (HashMap::new(), None);
        let place = self.place;
        let sure = || candidates.iter().filter(|it| it.is_sure());
        let stores: HashSet<String> =
            sure().filter_map(|it| it.store(place)).map(Into::into).collect();
        // Links into one folder may all be downloads. Into several, or beside files, they draw a tree.
        let branches = sure().filter_map(|it| it.path_in_tree(place)?.rsplit_once('/'));
        let branches: HashSet<&str> = branches.map(|(folder, _)| folder).collect();
        let is_tree = branches.len() > 1 || self.has_child_file;
        // An index with no other entry is about whatever files it names.
        let has_no_other = tally.entries == 0 && verdict == Verdict::Announced;
        for mut candidate in candidates {
            let Candidate { entry, figures, row, .. } = &candidate;
            let is_in_row = figures.any() && !candidate.is_aside;
            let is_entry = match entry.naming {
                _ if candidate.is_child() && verdict == Verdict::Announced => true,
                Naming::Both => {
                    candidate.is_sure()
                        || candidate.is_child()
                        || candidate.is_child_with_query(place)
                        || self.is_in_listing(&candidate)
                        || candidate
                            .store(place)
                            .is_some_and(|it| has_no_other || stores.contains(it))
                }
                // Beside a table, a link in a header or a README may lead to a file that is not there.
                Naming::ByUrl => {
                    is_in_row
                        || (!candidate.is_aside && (candidate.list != 0 || self.lists.is_empty()))
                }
                // Of such links only the first in a row is the file's.
                Naming::ByText => {
                    let is_listed =
                        self.is_in_listing(&candidate) && (is_in_row || entry.is_marked);
                    let is_on_site = entry.url.as_ref().is_some_and(|it| place.is_on_site(it));
                    let is_listed = is_listed
                        || (has_no_other && entry.is_marked && is_on_site && !candidate.is_aside);
                    candidate.is_sure() || (is_listed && last_row != Some(*row))
                }
            };
            if !is_entry {
                if !candidate.is_aside {
                    self.note_unused(
                        &address::decoded(&entry.target),
                        *figures,
                        (*row, candidate.list),
                    );
                }
                continue;
            }
            last_row = Some(*row);
            self.used_rows.insert(*row);
            if let Some(path) = candidate.path_in_tree(place).filter(|_| is_tree) {
                (candidate.entry.target, candidate.entry.url) = (path.to_owned(), None);
            }
            self.add(candidate, &mut rows_of_names);
        }
        let is_lost = |it: &&Unused| {
            (it.has_size || self.lists.contains(&it.list)) && !self.used_rows.contains(&it.row)
        };
        if let Some(lost) = self.unused.iter().find(is_lost) {
            let label = redact::quoted(&String::from_utf8_lossy(&lost.label));
            self.children.note_gap(&format!("the row of \"{label}\" gives no name with a link"));
        }
        if has_no_other {
            tally.entries += rows_of_names.len();
        }
        if let Some(name) = &self.unusable {
            let name = redact::quoted(&String::from_utf8_lossy(name));
            self.children.note_gap(&format!("the link of \"{name}\" is no http or https URL"));
        }
        let next = match self.next {
            Some((NextSign::Relation, None)) => {
                self.children.note_gap("the link to its next page is no http or https URL");
                None
            }
            // A pager may offer a next page even after the last name.
            Some((sign, next)) if sign == NextSign::Relation || tally.entries > 0 => next,
            _ => None,
        };
        (tally, next)
    }

    fn add(&mut self, candidate: Candidate, rows_of_names: &mut HashMap<String, usize>) {
        let if_unescaped = candidate.if_unescaped.filter(|_| self.has_unescaped_links);
        let Entry { target, kind, url, .. } = if_unescaped.map_or(candidate.entry, |it| *it);
        let names = Vec::from_iter(target.split('/'));
        let Some((name, folders)) = names.split_last() else { return };
        if let Some(url) = &url {
            let first_row = *rows_of_names.entry(target.clone()).or_insert(candidate.row);
            let known = self.children.get(&target).and_then(|it| it.location.as_deref());
            let is_another =
                matches!(known, Some(Location::Url(known)) if **known != *url.as_str());
            if is_another && first_row != candidate.row {
                let name = redact::quoted(&target);
                self.children.note_gap(&format!("two entries have the name \"{name}\""));
            }
            if self.children.get(&target).is_some() {
                return;
            }
        }
        let location = url.map(|it| Box::new(Location::Url(it.as_str().into())));
        // Only a request could tell, and a page that lists a tree shows its folders by their entries.
        let kind =
            if kind == LinkKind::Unmarked && !folders.is_empty() { LinkKind::File } else { kind };
        let link = Link { target: (*name).into(), kind, location, ..Link::default() };
        self.children.add_link(folders, link);
    }
}

/// Go's FileServer escapes a link's text and not its href, where a name such as `a&amp;b` then turns into
/// another. This gives the link by the text, if the two part at an ampersand.
fn with_ampersands(link: &Url, text: &[u8]) -> Option<Url> {
    let (path, text) = (link.path().trim_end_matches('/'), words::trimmed(text));
    let (name, text) =
        (address::decoded(path.rsplit('/').next()?), text.strip_suffix(b"/").unwrap_or(text));
    let before = &text[..text.iter().position(|&it| it == b'&')?];
    let after = text.rsplit(|it| !it.is_ascii_alphanumeric()).next().unwrap_or_default();
    let is_garbled = name.len() < text.len()
        && name.starts_with(before)
        && (name.ends_with(after) || text.ends_with(&[b"&", after].concat()));
    let target = percent_encode(text, address::IN_SEGMENT);
    let relative =
        if link.path().ends_with('/') { format!("../{target}/") } else { format!("./{target}") };
    link.join(&relative).ok().filter(|_| is_garbled)
}
