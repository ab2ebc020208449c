//! Index pages in HTML. `anchors` turns the markup into links with their surroundings, `entry` says what
//! one link means, `entries` chooses those that belong to the listing, `shape` gathers the signs of an index,
//! and `verdict` judges them. `words` has the wording and the figures that servers print.

mod anchors;
mod candidate;
mod entries;
mod entry;
mod place;
mod shape;
#[cfg(test)]
mod tests;
mod verdict;
mod words;

use std::io::Read;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use html5gum::{DefaultEmitter, IoReader, Token, Tokenizer};

use super::children::Children;
use super::link_header;
use super::lister::{BadPart, Lister, Part, Progress};
use crate::http::{Headers, media};
use anchors::Anchors;
use entries::Entries;
use place::Place;
use shape::Shape;
use verdict::Verdict;

/// HTML requires a `<meta>` that names the character set to stand within this many bytes.
const PRESCAN: u64 = 1024;

pub(super) struct Html {
    /// Set by the user, in place of what the page shows.
    pub is_index: bool,
}

impl Lister for Html {
    fn read(&self, part: Part<'_>, children: &mut Children) -> Result<Progress, BadPart> {
        let mut start = Vec::new();
        part.body.take(PRESCAN).read_to_end(&mut start)?;
        let charset = charset(part.headers, &start);
        // Bytes that are not the UTF-8 they should be are a name's own, so they pass through.
        let text = DecodeReaderBytesBuilder::new()
            .encoding(Some(charset).filter(|&it| it != UTF_8))
            .utf8_passthru(true)
            .build(start.chain(&mut *part.body));
        let mut emitter = DefaultEmitter::default();
        // So that markup quoted in a script is not taken for links.
        emitter.naively_switch_states(true);

        let place = Place::new(part.url, part.headers, children);
        children.charset = Some(charset);
        children.base.get_or_insert_with(|| Arc::new(place.folder.clone()));
        let (mut anchors, mut shape) = (Anchors::new(part.url), Shape::new(&place));
        let mut entries = Entries::new(&place, children);
        for token in Tokenizer::new_with_emitter(IoReader::new(text), emitter) {
            let token = token?;
            let mut take = |anchor| entries.take(anchor, &mut shape);
            match &token {
                Token::StartTag(tag) => anchors.start(tag, &mut take),
                Token::String(text) => anchors.text(text, &mut take),
                Token::EndTag(tag) => anchors.end(&tag.name, &mut take),
                _ => {}
            }
            shape.note(&token, anchors.context());
        }
        anchors.end_row(&mut |anchor| entries.take(anchor, &mut shape));

        let (signs, tally) = (shape.signs, entries.tally());
        let verdict =
            if self.is_index { Verdict::Announced } else { signs.verdict(&place, &tally) };
        if verdict == Verdict::Document {
            entries.finish_document();
            children.is_empty_list = signs.is_empty_list(&tally);
            children.hints_at_webdav |= signs.hints_at_webdav;
            return Ok(Progress::NotAListing);
        }
        let (tally, next) = entries.finish_index(verdict);
        if !children.is_index {
            children.is_index = true;
            children.is_also_file = verdict == Verdict::Shaped || !part.url.path().ends_with('/');
            children.hints_at_webdav = signs.hints_at_webdav;
            children.looks_generated = self.is_index || signs.looks_generated();
            children.scripts = signs.scripts(&tally);
        }
        let progress = match link_header::progress(&part)? {
            Progress::Last => next.map_or(Progress::Last, Progress::Link),
            by_header => by_header,
        };
        if progress == Progress::Last
            && let Some(cause) = signs.gap(&place, &tally, part.headers)
        {
            children.note_gap(cause);
        }
        Ok(progress)
    }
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
