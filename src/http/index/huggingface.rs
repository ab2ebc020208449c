//! The folders below `ORG/NAME/resolve/REVISION` on Hugging Face and its mirrors, from the Hub's tree API.

use std::fmt;
use std::io::BufReader;

use percent_encoding::percent_encode;
use serde::Deserialize;
use serde::de::{Deserializer, SeqAccess, Visitor};
use url::Url;

use super::children::Children;
use super::link_header::next_target;
use super::lister::{BadPart, Lister, Part, Progress};
use super::page::{Details, LinkKind, timestamp};
use crate::http::{Headers, address};
use crate::redact;

/// The kinds of repository. The paths of models have no such first name.
const KINDS: [&str; 3] = ["models", "datasets", "spaces"];

pub(super) struct HuggingFace;

/// The pieces of a folder's path, still encoded.
struct Location {
    /// What a mirror has before the Hub's own paths.
    base: String,
    kind: &'static str,
    repository: String,
    revision: String,
    /// Empty, or with a slash before each name.
    path: String,
}

fn joined(names: &[&str]) -> String {
    names.iter().flat_map(|name| ["/", name]).collect()
}

impl Location {
    fn of(directory: &Url) -> Option<Self> {
        let names: Vec<&str> = directory.path().trim_matches('/').split('/').collect();
        // The oldest repositories have a name and no owner.
        let has_revision = |at: &usize| names.get(*at) == Some(&"resolve") && at + 1 < names.len();
        let at = (2..names.len()).chain([1]).find(has_revision)?;
        let kind_of = |name: &str| KINDS[1..].iter().copied().find(|kind| *kind == name);
        let (before, rest) = (&names[..at], &names[at + 1..]);
        let (base, kind, repository) = match before {
            [base @ .., kind, _, _] if let Some(kind) = kind_of(kind) => (base, kind, 2),
            [base @ .., kind, _] if let Some(kind) = kind_of(kind) => (base, kind, 1),
            [base @ .., _, _] => (base, KINDS[0], 2),
            _ => (&[][..], KINDS[0], 1),
        };
        // The Hub takes these revisions with plain slashes. Any other needs `%2F`.
        let is_reference = matches!(rest, ["refs", "pr" | "convert", _, ..]);
        let (revision, path) = rest.split_at(if is_reference { 3 } else { 1 });
        Some(Self {
            base: joined(base),
            kind,
            repository: joined(&before[at - repository..]),
            revision: revision.join("%2F"),
            path: joined(path),
        })
    }
}

/// The folder that `url` lists, if it is one of the tree API.
pub(super) fn listed_folder(url: &str) -> Option<String> {
    let path = url.split('?').next().filter(|path| path.contains("/tree/"))?;
    let (base, kind, rest) = path.match_indices("/api/").find_map(|(at, api)| {
        let (kind, rest) = path[at + api.len()..].split_once('/')?;
        KINDS.contains(&kind).then_some((&path[..at], kind, rest))
    })?;
    let (repository, rest) = rest.split_once("/tree/")?;
    let kind = if kind == KINDS[0] { String::new() } else { format!("/{kind}") };
    Some(format!("{base}{kind}/{repository}/resolve/{rest}/"))
}

/// The `Link` to store with a page of the tree API, without which the page would pass for the last.
/// A cursor looks like a secret and is none, so parameters are masked only by their names.
pub(crate) fn link_to_store(url: &Url, headers: &Headers) -> Option<String> {
    let target = listed_folder(url.as_str()).and_then(|_| next_target(headers))?;
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let masked = |parameter: &str| {
        let name = parameter.split('=').next().unwrap_or_default();
        let is_secret = redact::url(&format!("?{name}=x")).contains(redact::MASK);
        if is_secret { format!("{name}={}", redact::MASK) } else { parameter.to_owned() }
    };
    let query = Vec::from_iter(query.split('&').map(masked)).join("&");
    let separator = if query.is_empty() { "" } else { "?" };
    Some(format!("<{}{separator}{query}>; rel=\"next\"", redact::url(path)))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    r#type: String,
    path: String,
    size: Option<u64>,
    lfs: Option<Lfs>,
    last_commit: Option<Commit>,
}

#[derive(Deserialize)]
struct Lfs {
    size: Option<u64>,
}

#[derive(Deserialize)]
struct Commit {
    date: Option<String>,
}

struct Entries<'a> {
    /// What the paths in this folder start with.
    prefix: Vec<u8>,
    children: &'a mut Children,
    count: usize,
}

impl<'de> Visitor<'de> for &mut Entries<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a tree")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while let Some(entry) = entries.next_element::<Entry>()? {
            self.count += 1;
            let Some(rest) = entry.path.as_bytes().strip_prefix(&self.prefix[..]) else {
                self.children.note_outside(entry.path.as_bytes(), &self.prefix);
                continue;
            };
            let name = rest.split(|&it| it == b'/').next().unwrap_or_default();
            let target = percent_encode(name, address::IN_SEGMENT).to_string();
            if entry.r#type == "directory" || name.len() < rest.len() {
                self.children.add(&target, LinkKind::Directory, None);
            } else {
                // Some mirrors give the size of the pointer that stands for a large file in git.
                let size = entry.lfs.and_then(|it| it.size).or(entry.size);
                let modified = entry.last_commit.and_then(|it| timestamp(&it.date?));
                let details = size.and_then(|size| Details::new(size, modified));
                self.children.add(&target, LinkKind::File, details);
            }
            self.children.is_index = true;
        }
        Ok(())
    }
}

impl Lister for HuggingFace {
    fn first_url(&self, directory: &Url) -> Option<Url> {
        let Location { base, kind, repository, revision, path } = Location::of(directory)?;
        let mut url = directory.clone();
        url.set_path(&format!("{base}/api/{kind}{repository}/tree/{revision}{path}"));
        Some(url)
    }

    fn read(&self, part: Part<'_>, children: &mut Children) -> Result<Progress, BadPart> {
        let Some(location) = Location::of(part.directory) else { return Ok(Progress::NotAListing) };
        let prefix = address::decoded(format!("{}/", location.path).trim_start_matches('/'));
        let mut entries = Entries { prefix, children, count: 0 };
        let mut json = serde_json::Deserializer::from_reader(BufReader::new(part.body));
        match json.deserialize_seq(&mut entries).and_then(|()| json.end()) {
            Ok(()) => {}
            Err(error) if error.is_io() => return Err(BadPart::Io(error.into())),
            Err(_) if entries.count == 0 => return Ok(Progress::NotAListing),
            Err(_) => {
                return Err(BadPart::Malformed("it is not a complete JSON answer of the tree API"));
            }
        }
        let Some(link) = next_target(part.headers) else { return Ok(Progress::Last) };
        let link = part.url.join(link).map_err(|_| BadPart::Malformed("its Link is no URL"))?;
        // A mirror passes on the Hub's own link. Only the query of that is taken, so that no link can
        // start a request to another host, which would carry the owner's login for that host.
        let mut next = part.asked.clone();
        if link.origin() == next.origin() {
            next.set_path(link.path());
        }
        next.set_query(link.query());
        Ok(Progress::Next(next))
    }
}
