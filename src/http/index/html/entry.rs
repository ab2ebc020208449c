//! What one link means to the page that it is on, and the name of the entry that it may be.

use percent_encoding::percent_encode;
use url::Url;

use super::anchors::{Anchor, as_text};
use super::place::Place;
use super::words::{self, NextSign};
use crate::http::index::children::is_legal_name;
use crate::http::index::page::LinkKind;
use crate::http::{address, media};

/// A link such as `mailto:me` is often its own text, and is no file with a colon in its name.
const OTHER_SCHEMES: [&str; 7] =
    ["mailto:", "tel:", "javascript:", "magnet:", "data:", "news:", "xmpp:"];

/// The parameters in which scripts are told the folder to list.
const FOLDER_PARAMETERS: [&str; 4] = ["dir", "directory", "folder", "prefix"];

/// These say how to show a page, so their values name no entry.
const VIEW_PARAMETERS: [&str; 9] =
    ["by", "format", "lang", "layout", "mode", "order", "sort", "sort_by", "view"];

pub(super) enum Meaning {
    Entry(Entry),
    Parent,
    /// It leads to this page, perhaps in another order, or to a folder above it.
    Navigation,
    Next(NextSign, Option<Url>),
    /// It has a name for its text, and cannot be followed.
    Unusable,
    Other,
}

/// How well a link's text and its URL agree.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Naming {
    /// The text spells a name that the URL has too.
    Both,
    ByUrl,
    ByText,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    /// The path below the folder, encoded, with no final slash. It has several names if the page
    /// lists a whole tree.
    pub target: String,
    pub kind: LinkKind,
    /// The link, unless it leads to `target` in the folder.
    pub url: Option<Url>,
    pub naming: Naming,
    /// Whether its text alone shows it to be a file or a folder.
    pub is_marked: bool,
}

/// The URL of a link as a browser reads it.
pub(super) fn as_written(anchor: &Anchor, place: &Place<'_>) -> Option<Url> {
    let link = anchor.base.as_ref().unwrap_or(place.url).join(&as_text(&anchor.href)).ok()?;
    address::followed(place.url, link)
}

/// The URL of a link whose server has not escaped it, if the link ends in its own text and a browser
/// would misread that.
pub(super) fn unescaped(anchor: &Anchor, place: &Place<'_>) -> Option<Url> {
    let is_folder = anchor.href.ends_with(b"/");
    let href = anchor.href.strip_suffix(b"/").unwrap_or(&anchor.href);
    let texts = anchor.texts.iter().flat_map(|it| [&it[..], words::trimmed(it)]);
    let (start, name) = texts.map(|it| it.strip_suffix(b"/").unwrap_or(it)).find_map(|name| {
        let start = href.strip_suffix(name).filter(|it| it.is_empty() || it.ends_with(b"/"))?;
        Some((start, name))
    })?;
    let has_special = |text: &[u8]| text.iter().any(|it| b"?#%\\\t\n".contains(it));
    let is_own_path = start == place.path && has_special(start);
    let is_misread = has_special(name) || name.ends_with(b" ") || name.contains(&b':');
    let is_url = memchr::memmem::find(name, b"//").is_some()
        || OTHER_SCHEMES.iter().any(|it| href.starts_with(it.as_bytes()))
        || (matches!(name.first(), Some(b'?' | b'#')) && !anchor.figures.any())
        || (!is_own_path && start.iter().any(|it| b"?#".contains(it)));
    if is_url || !(is_misread || is_own_path) {
        return None;
    }
    let base = anchor.base.as_ref().unwrap_or(place.url);
    let folder =
        if is_own_path { place.folder.clone() } else { base.join(&as_text(start)).ok()? };
    let link = folder.join(&format!("./{}{}", encoded(name), if is_folder { "/" } else { "" }));
    address::followed(place.url, link.ok()?)
}

/// A path, with each of its names encoded.
fn encoded(path: &[u8]) -> String {
    let names = path.split(|&it| it == b'/');
    Vec::from_iter(names.map(|it| percent_encode(it, address::IN_SEGMENT).to_string())).join("/")
}

pub(super) fn meaning(anchor: &Anchor, link: Option<Url>, place: &Place<'_>) -> Meaning {
    if anchor.is_next {
        return Meaning::Next(NextSign::Relation, link);
    }
    let label = anchor.label();
    let Some(link) = link else {
        let is_name = media::is_surely_a_file(&String::from_utf8_lossy(label));
        return if is_name || label.ends_with(b"/") { Meaning::Unusable } else { Meaning::Other };
    };
    let child = as_child(anchor, &link, place);
    if let Some(entry) = child.clone().filter(|it| it.naming == Naming::Both) {
        return Meaning::Entry(entry);
    }
    let is_below = place.below(&link).or(place.below_first(&link)).is_some();
    let is_step = place.is_stepped_by(&link) && !anchor.figures.has_size;
    let wording =
        if label.is_empty() { anchor.description.as_deref().unwrap_or(label) } else { label };
    let may_be_next = |sign: &NextSign| {
        let is_row =
            anchor.figures.has_size || (anchor.figures.has_date && *sign != NextSign::Word);
        (is_below && !is_row) || is_step || place.is_same_path(&link)
    };
    let sign = words::next_sign(wording, place.number).filter(may_be_next);
    let sign = sign.max(
        (is_step && place.is_same_path(&link) && !anchor.figures.any())
            .then_some(NextSign::Parameter),
    );
    // A number is also the name of many a folder, so only a pager's own wording in the link counts.
    let is_pager = || link.as_str().contains("page") || !is_named_in_query(anchor, &link, true);
    if anchor.href.starts_with(b"#/") && label != b"/" && anchor.figures.has_date {
        // Only a script can follow it.
        Meaning::Other
    } else if child.is_none()
        && anchor.texts.iter().any(|it| words::is_parent_label(words::trimmed(it)))
    {
        Meaning::Parent
    } else if place.is_at_or_above(&link) || is_own_dataset(anchor, &link, place) {
        Meaning::Navigation
    } else if let Some(sign) = sign.filter(|_| is_pager()) {
        Meaning::Next(sign, Some(link))
    } else if let Some(entry) = as_named(anchor, &link, place).or(child) {
        Meaning::Entry(entry)
    } else if place.is_same_path(&link) && !anchor.figures.any() {
        Meaning::Navigation
    } else {
        as_opaque(anchor, link, place).map_or(Meaning::Other, Meaning::Entry)
    }
}

/// A link to a direct child of the folder. Its name is the one in its URL.
fn as_child(anchor: &Anchor, link: &Url, place: &Place<'_>) -> Option<Entry> {
    let in_first = place.below_first(link).filter(|it| !it.trim_end_matches('/').contains('/'));
    let rest = in_first.or_else(|| place.below(link))?;
    let (target, is_folder) = rest.strip_suffix('/').map_or((rest, false), |it| (it, true));
    if target.is_empty() || target.contains('/') || link == place.url {
        return None;
    }
    let name = address::decoded(target);
    let label = anchor.labels().find(|it| words::spells(it, &name));
    // A folder's link may carry the page's sort order. A file's query could mean anything, and is kept.
    let has_query = !is_folder && link.query().is_some();
    if has_query && label.is_none() && media::is_page_name(target) {
        return None;
    }
    let is_elsewhere = has_query || (in_first.is_none() && place.first_folder.is_some());
    let has_slash = label.as_ref().is_some_and(|it| words::trimmed(it).ends_with(b"/"));
    let is_file = media::is_surely_a_file(target);
    let kind = match is_folder || has_slash {
        true => LinkKind::Directory,
        false if is_file || (place.marks_folders && !has_query) => LinkKind::File,
        false => LinkKind::Unmarked,
    };
    Some(Entry {
        target: target.to_owned(),
        kind,
        url: is_elsewhere.then(|| link.clone()),
        naming: if label.is_some() { Naming::Both } else { Naming::ByUrl },
        is_marked: has_slash || (is_file && !is_folder),
    })
}

/// The values in the link's query, or only those that name a folder, without their final slashes.
fn query_values(link: &Url, of_folders: bool) -> impl Iterator<Item = Vec<u8>> {
    let parameters = link.query().into_iter().flat_map(|it| it.split(['&', ';']));
    let parameters = parameters.map(|it| it.split_once('=').unwrap_or(("", it)));
    let is_view = |(name, value): &(&str, &str)| {
        VIEW_PARAMETERS.contains(name) && !value.contains(['.', '/'])
    };
    parameters.filter(move |it| !is_view(it)).flat_map(move |(name, value)| {
        // Some scripts write a space as a plus, and others leave a plus as it is.
        let values = [value, &value.replace('+', " ")].map(address::decoded);
        let is_folder = FOLDER_PARAMETERS.contains(&name) || values[0].ends_with(b"/");
        let values = values.into_iter().filter(move |_| is_folder || !of_folders);
        values.map(|mut value| {
            value.pop_if(|it| *it == b'/');
            value
        })
    })
}

fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&it| it == b'/').next().unwrap_or_default()
}

fn is_named_in_query(anchor: &Anchor, link: &Url, as_folder: bool) -> bool {
    let mut values = query_values(link, as_folder);
    values.any(|value| anchor.labels().any(|label| words::spells(&label, last_name(&value))))
}

/// Whether the link has `name` in its path or its query, as the links to a file's hash or viewer do.
pub(super) fn mentions(link: &Url, name: &[u8]) -> bool {
    address::decoded(link.path()).rsplit(|&it| it == b'/').take(2).any(|it| it == name)
        || query_values(link, false).any(|value| last_name(&value) == name)
}

/// A link that leads elsewhere, and has its text somewhere in its URL.
fn as_named(anchor: &Anchor, link: &Url, place: &Place<'_>) -> Option<Entry> {
    let path = address::decoded(link.path());
    let (path, is_folder) = path.strip_suffix(b"/").map_or((&path[..], false), |it| (it, true));
    let label = anchor.label();
    let has_slash = label.ends_with(b"/");
    let is_spelled = |name: &[u8]| anchor.labels().any(|label| words::spells(&label, name));
    let tree_path =
        label.strip_prefix(b"./").or(label.strip_prefix(&place.path[..])).unwrap_or(label);
    let tree_path = tree_path.strip_suffix(b"/").unwrap_or(tree_path);
    let is_tree = tree_path.contains(&b'/')
        && path.strip_suffix(tree_path).is_some_and(|start| start.ends_with(b"/"));
    // The name may be followed by one more, as in `a.zip/download` or `s/catalog.html`.
    let mut names = path.rsplit(|&it| it == b'/');
    let (last, before) = (names.next()?, names.next().unwrap_or_default());
    // A word in a file's own query, as in `a.txt?view`, is an action and names no other entry.
    let is_one_word = !is_folder && link.query().is_some_and(|it| !it.contains('='));
    let is_of_file = (is_one_word || media::is_surely_a_file(&as_text(last)))
        && !media::is_page_name(&as_text(last));
    let in_query = query_values(link, false)
        .find(|value| is_spelled(last_name(value)) && (!is_of_file || value.contains(&b'.')));
    let (name, is_folder) = match &in_query {
        _ if is_tree => (tree_path, is_folder),
        Some(value) => (last_name(value), is_named_in_query(anchor, link, true)),
        None if is_spelled(last) => (last, is_folder),
        None if is_spelled(before) => (before, media::is_page_name(&as_text(last))),
        None => return None,
    };
    let is_plain = is_tree
        && link.query().is_none()
        && place.first_folder.is_none()
        && place.below(link).is_some()
        && path.len() == place.path.len() + tree_path.len();
    let entry = linked(name, is_folder || has_slash, link.clone(), Naming::Both, place);
    let has_path = || link.query_pairs().any(|it| it.0 == "path") && place.is_same_path(link);
    let is_marked = has_slash
        || entry.kind == LinkKind::File
        || (in_query.is_some() && (is_folder || has_path()));
    Some(Entry { is_marked, url: entry.url.filter(|_| !is_plain), ..entry })
}

/// A link whose URL says nothing, such as `get?id=17`.
fn as_opaque(anchor: &Anchor, link: Url, place: &Place<'_>) -> Option<Entry> {
    let label = anchor.label();
    let (name, is_folder) = label.strip_suffix(b"/").map_or((label, false), |it| (it, true));
    let is_host = link.host_str().is_some_and(|it| it.as_bytes().ends_with(name));
    let is_name = is_legal_name(name) && !words::is_cut_short(name) && !is_host;
    is_name.then(|| linked(name, is_folder, link, Naming::ByText, place))
}

fn linked(path: &[u8], is_folder: bool, link: Url, naming: Naming, place: &Place<'_>) -> Entry {
    let target = encoded(path);
    let kind = match media::is_surely_a_file(target.rsplit('/').next().unwrap_or_default()) {
        _ if is_folder => LinkKind::Directory,
        true => LinkKind::File,
        false => LinkKind::Unmarked,
    };
    let (url, kind) = match thredds_file(&link, &target, place).filter(|_| !is_folder) {
        Some(file) => (file, LinkKind::File),
        None => (link, kind),
    };
    Entry { target, kind, url: Some(url), naming, is_marked: kind != LinkKind::Unmarked }
}

/// THREDDS begins a folder's rows with one for the folder itself.
fn is_own_dataset(anchor: &Anchor, link: &Url, place: &Place<'_>) -> bool {
    let name = last_name(&place.path[..place.path.len() - 1]);
    !anchor.figures.any() && anchor.label() == name && thredds_file(link, "", place).is_some()
}

/// THREDDS links each file to a page about it. The file itself has the same path below `fileServer`.
fn thredds_file(link: &Url, target: &str, place: &Place<'_>) -> Option<Url> {
    let is_dataset = place.is_same_path(link) && link.query()?.starts_with("dataset=");
    let (server, folder) = place.folder.path().split_once("/catalog/").filter(|_| is_dataset)?;
    place.folder.join(&format!("{server}/fileServer/{folder}{target}")).ok()
}
