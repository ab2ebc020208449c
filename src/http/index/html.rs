//! Index pages in HTML.

use std::borrow::Cow;
use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use html5gum::{DefaultEmitter, IoReader, StartTag, Token, Tokenizer};
use percent_encoding::{CONTROLS, percent_encode};
use url::Url;

use super::page::{Children, Page};
use crate::http::{Headers, address, media};

/// HTML requires a `<meta>` that names the character set to stand within this many bytes.
const PRESCAN: u64 = 1024;
const MAX_HEADING: usize = 4096;

pub(super) fn read(url: &Url, headers: &Headers, mut body: impl Read) -> io::Result<Page> {
    let mut start = Vec::new();
    body.by_ref().take(PRESCAN).read_to_end(&mut start)?;
    let charset = charset(headers, &start);
    // Bytes that are not the UTF-8 they should be are a name's own, so they pass through.
    let text = DecodeReaderBytesBuilder::new()
        .encoding(Some(charset).filter(|&it| it != UTF_8))
        .utf8_passthru(true)
        .build(start.chain(body));
    let mut emitter = DefaultEmitter::default();
    // So that markup quoted in a script is not taken for links.
    emitter.naively_switch_states(true);

    let mut is_index = false;
    let mut base = None;
    let mut heading = None::<Vec<u8>>;
    let mut children = Children::default();
    let directory = address::decoded(url.path());
    for token in Tokenizer::new_with_emitter(IoReader::new(text), emitter) {
        match token? {
            Token::StartTag(tag) => {
                is_index |= is_index_markup(&tag);
                let href = attribute(&tag, "href");
                let link = href.and_then(|href| base.as_ref().unwrap_or(url).join(&href).ok());
                match (&tag.name[..], link) {
                    (b"base", link) if base.is_none() => base = link,
                    (b"a", Some(link)) if is_same_site(&link, url) => {
                        add_if_child(&mut children, &link, &directory);
                    }
                    (name, _) if is_heading(name) => heading = Some(Vec::new()),
                    _ => {}
                }
            }
            Token::String(text) => {
                // IIS has no other mark.
                is_index |= &text[..] == b"[To Parent Directory]";
                if let Some(heading) = heading.as_mut().filter(|so_far| so_far.len() < MAX_HEADING)
                {
                    heading.extend_from_slice(&text);
                }
            }
            Token::EndTag(tag) if is_heading(&tag.name) => {
                is_index |= heading.take().is_some_and(|text| announces_index(&text, url));
            }
            _ => {}
        }
    }
    Ok(children.into_page(is_index, charset))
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

fn add_if_child(children: &mut Children, link: &Url, directory: &[u8]) {
    let is_directory = link.path().ends_with('/');
    // A folder's link may carry the page's sort order. A file's query could mean anything.
    if link.query().is_some() && !is_directory {
        return;
    }
    let path = link.path().strip_suffix('/').unwrap_or(link.path());
    let (parent, target) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
    if address::decoded(parent) == directory {
        children.add(target, is_directory);
    }
}
