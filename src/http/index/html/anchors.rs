//! From markup to links, each with its text, the figures beside it, and the row and list that it is in.

use std::borrow::Cow;

use html5gum::StartTag;
use percent_encoding::{CONTROLS, percent_encode};
use url::Url;

use super::words::{self, Figures};
use crate::http::address;

const MAX_TEXTS: usize = 16;
const MAX_TEXT: usize = 4096;

/// Of lists within lists. Deeper ones count as part of the list around them.
const MAX_NESTING: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Anchor {
    /// As it is written, and the URL that it is relative to.
    pub href: Vec<u8>,
    pub base: Option<Url>,
    /// The pieces of its text. Some servers put a whole row in one link.
    pub texts: Vec<Vec<u8>>,
    pub title: Option<Vec<u8>>,
    /// What a screen reader would say for an icon.
    pub description: Option<Vec<u8>>,
    /// Whether it has `rel="next"`.
    pub is_next: bool,
    /// Whether it follows another link and an arrow, as the target of a symbolic link does.
    pub is_link_target: bool,
    pub figures: Figures,
    /// A number for its line or row, and one for its table, list or `<pre>`, which is 0 outside any.
    pub row: usize,
    pub list: usize,
    /// Whether it stands in the page's navigation, header or footer, or in the middle of a sentence.
    pub is_aside: bool,
}

impl Anchor {
    /// Its first piece of text that is more than an icon, or else its first.
    pub fn label(&self) -> &[u8] {
        let has_word =
            |it: &&Vec<u8>| it.iter().any(|it| it.is_ascii_alphanumeric() || *it == b'.');
        self.texts.iter().find(has_word).or(self.texts.first()).map_or(&[], |it| words::trimmed(it))
    }

    /// All that may spell its name.
    pub fn labels(&self) -> impl Iterator<Item = Cow<'_, [u8]>> {
        let whole = (self.texts.len() > 1).then(|| Cow::from(self.texts.concat()));
        self.texts.iter().chain(&self.title).map(Cow::from).chain(whole)
    }
}

/// What a piece of text is part of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Context {
    Link,
    Script,
    /// A style sheet, a drawing or another thing that is not read as text.
    Hidden,
    Text,
}

type Take<'a> = &'a mut dyn FnMut(Anchor);

pub(super) struct Anchors<'a> {
    page: &'a Url,
    base: Option<Url>,
    /// The latest link. It is held back until the text that follows it has been seen.
    current: Option<Anchor>,
    is_in_link: bool,
    /// Those before the first link of the row, where IIS has them.
    leading_figures: Figures,
    /// The first text of the row. If it is a file's name, the link to that file may say only "Download".
    caption: Option<Vec<u8>>,
    is_in_sentence: bool,
    is_after_arrow: bool,
    row: usize,
    /// The lists that are open, each with whether it is a `<pre>`.
    lists: Vec<(usize, bool)>,
    list_count: usize,
    asides: usize,
    /// The element whose content is not text.
    hidden_by: Option<Vec<u8>>,
}

impl<'a> Anchors<'a> {
    pub fn new(page: &'a Url) -> Self {
        Self {
            page,
            base: None,
            current: None,
            is_in_link: false,
            leading_figures: Figures::default(),
            caption: None,
            is_in_sentence: false,
            is_after_arrow: false,
            row: 0,
            lists: Vec::new(),
            list_count: 0,
            asides: 0,
            hidden_by: None,
        }
    }

    pub fn context(&self) -> Context {
        match self.hidden_by.as_deref() {
            Some(b"script") => Context::Script,
            Some(_) => Context::Hidden,
            None if self.is_in_link => Context::Link,
            None => Context::Text,
        }
    }

    pub fn start(&mut self, tag: &StartTag<()>, take: Take<'_>) {
        let name = &tag.name[..];
        let is_next = || {
            let relations = attribute(tag, "rel").unwrap_or_default();
            relations.split_whitespace().any(|it| it.eq_ignore_ascii_case("next"))
        };
        self.note_boundary(name, take);
        match name {
            b"base" if self.base.is_none() => {
                self.base = attribute(tag, "href").and_then(|it| self.page.join(&it).ok());
            }
            b"a" => self.start_link(tag, is_next(), take),
            b"img" if let Some(anchor) = self.current.as_mut().filter(|_| self.is_in_link) => {
                let text = tag.attributes.get(&b"alt"[..]).map(|it| it.to_vec());
                anchor.description = anchor.description.take().or(text);
            }
            b"link" if is_next() => {
                self.start_link(tag, true, take);
                self.end_row(take);
            }
            b"script" | b"style" | b"svg" | b"select" if !tag.self_closing => {
                self.hidden_by.get_or_insert_with(|| name.to_vec());
            }
            _ if is_list(name) && self.lists.len() < MAX_NESTING => {
                self.list_count += 1;
                self.lists.push((self.list_count, name == b"pre"));
            }
            _ if is_aside(name) => self.asides += 1,
            _ => {}
        }
    }

    pub fn end(&mut self, name: &[u8], take: Take<'_>) {
        self.hidden_by.take_if(|it| it == name);
        self.note_boundary(name, take);
        match name {
            b"a" => self.is_in_link = false,
            _ if is_list(name) => _ = self.lists.pop(),
            _ if is_aside(name) => self.asides = self.asides.saturating_sub(1),
            _ => {}
        }
    }

    pub fn text(&mut self, text: &[u8], take: Take<'_>) {
        match (self.context(), &mut self.current) {
            (Context::Link, Some(anchor)) if !words::trimmed(text).is_empty() => {
                if !anchor.texts.is_empty() {
                    anchor.figures.note(text);
                }
                if anchor.texts.len() < MAX_TEXTS {
                    anchor.texts.push(text[..text.len().min(MAX_TEXT)].to_vec());
                }
            }
            (Context::Text, _) if self.lists.last().is_some_and(|(_, is_pre)| *is_pre) => {
                for (number, line) in text.split(|&it| it == b'\n').enumerate() {
                    if number > 0 {
                        self.end_row(take);
                    }
                    self.note_text(line);
                }
            }
            (Context::Text, _) => self.note_text(text),
            _ => {}
        }
    }

    pub fn end_row(&mut self, take: Take<'_>) {
        if let Some(anchor) = self.current.take() {
            take(anchor);
        }
        (self.is_in_link, self.is_in_sentence, self.is_after_arrow) = (false, false, false);
        (self.leading_figures, self.caption) = (Figures::default(), None);
        self.row += 1;
    }

    fn start_link(&mut self, tag: &StartTag<()>, is_next: bool, take: Take<'_>) {
        let raw = |name: &str| tag.attributes.get(name.as_bytes()).map(|it| it.to_vec());
        let Some(href) = raw("href") else { return self.is_in_link = false };
        self.is_in_link = true;
        let is_link_target = std::mem::take(&mut self.is_after_arrow) && self.current.is_some();
        // An icon and a name often link to the same file.
        if let Some(current) = self.current.as_mut().filter(|it| it.href == href) {
            return current.is_next |= is_next;
        }
        let is_name = |caption: &mut Vec<u8>| {
            let target = address::decoded(&as_text(&href));
            self.leading_figures.any()
                && target
                    .strip_suffix(&caption[..])
                    .is_some_and(|it| matches!(it.last(), None | Some(b'/' | b'=')))
        };
        let texts = Vec::from_iter(self.caption.take_if(is_name));
        let anchor = Anchor {
            href,
            base: self.base.clone(),
            texts,
            title: raw("title"),
            description: raw("aria-label").or_else(|| raw("title")),
            is_next,
            is_link_target,
            figures: std::mem::take(&mut self.leading_figures),
            row: self.row,
            list: self.lists.last().map_or(0, |(number, _)| *number),
            is_aside: self.asides > 0 || std::mem::take(&mut self.is_in_sentence),
        };
        if let Some(previous) = self.current.replace(anchor) {
            take(previous);
        }
    }

    fn note_boundary(&mut self, name: &[u8], take: Take<'_>) {
        let is_row = matches!(name, b"tr" | b"li");
        let is_line = matches!(name, b"br" | b"p" | b"hr" | b"dt" | b"h1" | b"h2" | b"h3");
        if is_row || is_list(name) || (is_line && !self.is_in_link) {
            self.end_row(take);
        } else if matches!(name, b"td" | b"th" | b"div" | b"title" | b"span" | b"i") {
            (self.is_in_sentence, self.is_after_arrow) = (false, false);
        }
    }

    fn note_text(&mut self, text: &[u8]) {
        let text = words::trimmed(text);
        let Some(last) =
            text.split(u8::is_ascii_whitespace).next_back().filter(|it| !it.is_empty())
        else {
            return;
        };
        if self.current.is_none() && text.len() <= MAX_TEXT {
            self.caption.get_or_insert_with(|| text.to_vec());
        }
        // As in "Powered by" or "See".
        let is_word = last.len() > 1 && last[1..].iter().all(u8::is_ascii_lowercase);
        let is_type =
            matches!(&*words::plain(last), "dir" | "directory" | "file" | "folder" | "bytes");
        self.is_in_sentence = is_word && last[0].is_ascii_alphabetic() && !is_type;
        self.is_after_arrow = last == b"->" || last == "→".as_bytes();
        self.current.as_mut().map_or(&mut self.leading_figures, |it| &mut it.figures).note(text);
    }
}

fn is_list(tag: &[u8]) -> bool {
    matches!(tag, b"table" | b"ul" | b"ol" | b"dl" | b"pre")
}

fn is_aside(tag: &[u8]) -> bool {
    matches!(tag, b"nav" | b"header" | b"footer" | b"address" | b"aside")
}

pub(super) fn attribute<'a>(tag: &'a StartTag<()>, name: &str) -> Option<Cow<'a, str>> {
    tag.attributes.get(name.as_bytes()).map(|value| as_text(value))
}

/// Bytes that are not UTF-8 become `%XX`, which is right for a URL.
pub(super) fn as_text(value: &[u8]) -> Cow<'_, str> {
    str::from_utf8(value).map_or_else(|_| percent_encode(value, CONTROLS).into(), Cow::from)
}
