//! Index pages in HTML.

use std::borrow::Cow;
use std::io::Read;

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use html5gum::{DefaultEmitter, IoReader, StartTag, Token, Tokenizer};
use percent_encoding::{CONTROLS, percent_encode};
use url::Url;

use super::lister::{BadPart, Lister, Part, Progress};
use super::page::{Children, LinkKind};
use crate::http::{Headers, address, media};

/// HTML requires a `<meta>` that names the character set to stand within this many bytes.
const PRESCAN: u64 = 1024;
const MAX_HEADING: usize = 4096;

/// The pages that these servers generate have a slash after every folder.
const MARKING_SERVERS: [&str; 6] =
    ["nginx", "Apache", "lighttpd", "Caddy", "SimpleHTTP", "Microsoft-IIS"];

/// What a page that is only links is made of.
const PLAIN_TAGS: &str = "a base body br div head hr html li link meta ol p pre title ul";

pub(super) struct Html;

impl Lister for Html {
    fn read(&self, part: Part<'_>, children: &mut Children) -> Result<Progress, BadPart> {
        let (Part { url, headers, body, .. }, mut start) = (part, Vec::new());
        body.take(PRESCAN).read_to_end(&mut start)?;
        let charset = charset(headers, &start);
        // Bytes that are not the UTF-8 they should be are a name's own, so they pass through.
        let text = DecodeReaderBytesBuilder::new()
            .encoding(Some(charset).filter(|&it| it != UTF_8))
            .utf8_passthru(true)
            .build(start.chain(body));
        let mut emitter = DefaultEmitter::default();
        // So that markup quoted in a script is not taken for links.
        emitter.naively_switch_states(true);

        children.charset = Some(charset);
        let mut scan = Scan {
            url,
            directory: address::decoded(url.path()),
            marks_folders: marks_folders(headers),
            children,
            base: None,
            heading: None,
            anchor: None,
            has_list: false,
            has_more_than_links: false,
        };
        for token in Tokenizer::new_with_emitter(IoReader::new(text), emitter) {
            match token? {
                Token::StartTag(tag) => scan.start(&tag),
                Token::String(text) => scan.text(&text),
                Token::EndTag(tag) => scan.end(&tag.name),
                _ => {}
            }
        }
        scan.end_anchor();
        let is_only_links = scan.has_list && !scan.has_more_than_links;
        children.is_index |= is_only_links;
        Ok(if children.is_index { Progress::Last } else { Progress::NotAListing })
    }
}

/// One pass over a page.
struct Scan<'a> {
    url: &'a Url,
    /// Its decoded path.
    directory: Vec<u8>,
    marks_folders: bool,
    children: &'a mut Children,
    base: Option<Url>,
    /// The text so far of the heading that is open.
    heading: Option<Vec<u8>>,
    /// The link that is open, and its text so far.
    anchor: Option<(Url, Vec<u8>)>,
    /// A page such as that of Go's FileServer is an index by having nothing but its children's names.
    has_list: bool,
    has_more_than_links: bool,
}

impl Scan<'_> {
    fn start(&mut self, tag: &StartTag<()>) {
        self.children.is_index |= is_index_markup(tag);
        // rclone has this on its pages, both when it serves WebDAV and when it does not.
        self.children.hints_at_webdav |= &tag.name[..] == b"meta"
            && attribute(tag, "content").is_some_and(|it| it == "notranslate");
        self.has_more_than_links = self.has_more_than_links
            || !PLAIN_TAGS.split(' ').any(|it| it.as_bytes() == &tag.name[..]);
        let href = attribute(tag, "href");
        let link = href.and_then(|href| self.base.as_ref().unwrap_or(self.url).join(&href).ok());
        match (&tag.name[..], link) {
            (b"base", link) if self.base.is_none() => self.base = link,
            (b"a", link) => {
                self.end_anchor();
                self.anchor = link.map(|link| (link, Vec::new()));
            }
            // An empty folder has only this.
            (b"pre", _) => self.has_list = true,
            (name, _) if is_heading(name) => self.heading = Some(Vec::new()),
            _ => {}
        }
    }

    fn text(&mut self, text: &[u8]) {
        // IIS has no other mark.
        self.children.is_index |= text == b"[To Parent Directory]";
        let is_filler = text.trim_ascii().is_empty() || text.trim_ascii() == self.directory;
        self.has_more_than_links |= self.anchor.is_none() && !is_filler;
        let open = self.heading.iter_mut().chain(self.anchor.as_mut().map(|(_, so_far)| so_far));
        open.filter(|so_far| so_far.len() < MAX_HEADING).for_each(|it| it.extend_from_slice(text));
    }

    fn end(&mut self, tag: &[u8]) {
        if tag == b"a" {
            self.end_anchor();
        } else if let Some(heading) = self.heading.take_if(|_| is_heading(tag)) {
            self.children.is_index |= announces_index(&heading, self.url);
        }
    }

    fn end_anchor(&mut self) {
        let Some((link, text)) = self.anchor.take() else { return };
        let text = text.trim_ascii();
        let Some(target) = self.child(&link) else {
            self.has_more_than_links |= !matches!(text, b".." | b"../");
            return;
        };
        let is_plain_so_far = !self.has_more_than_links && !self.children.is_index;
        let mended = is_plain_so_far.then(|| with_ampersands(target, text)).flatten();
        let target = mended.as_deref().unwrap_or(target);
        let name = address::decoded(target);
        let is_named = text.strip_suffix(b"/").unwrap_or(text).trim_ascii() == name.trim_ascii();
        let kind = match link.path().ends_with('/') || (is_named && text.ends_with(b"/")) {
            true => LinkKind::Directory,
            false if self.marks_folders || is_surely_a_file(target) => LinkKind::File,
            false => LinkKind::Unmarked,
        };
        self.children.add(target, kind, None);
        self.has_list = true;
        self.has_more_than_links |= !is_named;
    }

    /// The last segment of a link to a direct child.
    fn child<'l>(&self, link: &'l Url) -> Option<&'l str> {
        let path = link.path().strip_suffix('/');
        // A folder's link may carry the page's sort order. A file's query could mean anything.
        let path = path.or_else(|| link.query().is_none().then(|| link.path()))?;
        let (parent, target) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
        let is_child = is_same_site(link, self.url) && address::decoded(parent) == self.directory;
        is_child.then_some(target)
    }
}

/// Go's FileServer escapes a link's text and not its href, where a name such as `a&amp;b` then turns into
/// another. This gives the target by the text, if the two part at an ampersand.
fn with_ampersands(target: &str, text: &[u8]) -> Option<String> {
    let (name, text) = (address::decoded(target), text.strip_suffix(b"/").unwrap_or(text));
    let before = &text[..text.iter().position(|&it| it == b'&')?];
    let after = text.rsplit(|it| !it.is_ascii_alphanumeric()).next().unwrap_or_default();
    let is_garbled = name.len() < text.len()
        && name.starts_with(before)
        && (name.ends_with(after) || text.ends_with(&[b"&", after].concat()));
    is_garbled.then(|| percent_encode(text, address::IN_SEGMENT).to_string())
}

/// A page with a validator may be a file that somebody wrote, whatever server sends it.
fn marks_folders(headers: &Headers) -> bool {
    let server = headers.get("server").unwrap_or_default();
    MARKING_SERVERS.iter().any(|name| server.starts_with(name)) && headers.get("etag").is_none()
}

/// Whether it has a known extension, or is one of the names that files have by convention.
fn is_surely_a_file(name: &str) -> bool {
    const USUAL: &str = "AUTHORS CHANGELOG COPYING Dockerfile LICENSE Makefile NOTICE README";
    media::agrees_with_name(name, &Headers::default())
        || name.ends_with("SUMS")
        || USUAL.split(' ').any(|it| it == name)
}

fn charset(headers: &Headers, start: &[u8]) -> &'static Encoding {
    let named = |text: &str| Encoding::for_label(media::charset(text)?.as_bytes());
    let in_meta = || {
        let start = String::from_utf8_lossy(start).to_ascii_lowercase();
        // A page that can be read this far as ASCII is not the UTF-16 that it may claim to be.
        start.split("<meta").skip(1).find_map(named).map(Encoding::output_encoding)
    };
    let by_mark = Encoding::for_bom(start).map(|(encoding, _)| encoding);
    by_mark.or_else(|| named(headers.get("content-type")?)).or_else(in_meta).unwrap_or(UTF_8)
}

fn attribute<'a>(tag: &'a StartTag<()>, name: &str) -> Option<Cow<'a, str>> {
    let value = tag.attributes.get(name.as_bytes())?;
    Some(str::from_utf8(value).map_or_else(|_| percent_encode(value, CONTROLS).into(), Cow::from))
}

fn is_heading(tag: &[u8]) -> bool {
    matches!(tag, b"title" | b"h1" | b"h2" | b"h3")
}

fn announces_index(heading: &[u8], url: &Url) -> bool {
    let heading = String::from_utf8_lossy(heading).to_lowercase();
    let heading = heading.split_whitespace().collect::<Vec<&str>>().join(" ");
    // "Index of /pub" is one, and "Index of Economic Freedom" is not.
    let folder =
        address::decoded(url.path().trim_end_matches('/').rsplit('/').next().unwrap_or_default());
    let names_a_path = |rest: &str| {
        rest.contains('/') || rest.is_empty() || folder.eq_ignore_ascii_case(rest.trim().as_bytes())
    };
    heading.split_once("index of").is_some_and(|(before, rest)| {
        rest.trim_start().starts_with('/') || (before.is_empty() && names_a_path(rest))
    }) || ["directory listing", "listing directory /", "directory: /"]
        .iter()
        .any(|words| heading.starts_with(words))
        || url.host_str().is_some_and(|host| heading.starts_with(&format!("{host} - /")))
}

fn is_index_markup(tag: &StartTag<()>) -> bool {
    let has = |name: &str, value: &str| attribute(tag, name).is_some_and(|it| it == value);
    // lighttpd, Apache and Caddy.
    &tag.name[..] == b"table"
        && (has("summary", "Directory Listing")
            || has("id", "indexlist")
            || has("aria-describedby", "summary"))
}

/// A server behind a TLS front often writes its own links with the other scheme.
fn is_same_site(link: &Url, page: &Url) -> bool {
    matches!(link.scheme(), "http" | "https")
        && link.host() == page.host()
        && link.port() == page.port()
}
