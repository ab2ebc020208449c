//! The challenges in `WWW-Authenticate`. They are read as bytes, because a realm may be in any
//! encoding and is hashed as it came. Like curl, this forgives missing quotes and commas.

use reqwest::header::{HeaderMap, WWW_AUTHENTICATE};

/// For one line of the header.
const MAX_LINE_BYTES: usize = 4096;

/// One way to log in that a server offers.
pub(super) struct Offer<'a> {
    scheme: &'a [u8],
    /// The values are without their quotes and escapes.
    parameters: Vec<(&'a [u8], Vec<u8>)>,
}

impl Offer<'_> {
    pub fn has_scheme(&self, scheme: &str) -> bool {
        self.scheme.eq_ignore_ascii_case(scheme.as_bytes())
    }

    /// Of several with one name, the last counts.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        let found = self.parameters.iter().rfind(|it| it.0.eq_ignore_ascii_case(name.as_bytes()));
        found.map(|(_, value)| &value[..])
    }

    pub fn is_true(&self, name: &str) -> bool {
        self.get(name).is_some_and(|value| value.eq_ignore_ascii_case(b"true"))
    }
}

pub(super) fn offers(fields: &HeaderMap) -> impl Iterator<Item = Offer<'_>> {
    let lines = fields.get_all(WWW_AUTHENTICATE).into_iter().map(|line| line.as_bytes());
    lines.filter(|line| line.len() <= MAX_LINE_BYTES).flat_map(offers_in)
}

/// A word with `=` after it is a parameter, and any other starts the next offer.
fn offers_in(mut line: &[u8]) -> Vec<Offer<'_>> {
    let mut offers = Vec::<Offer<'_>>::new();
    while let Some(start) = line.iter().position(|byte| !b" \t,".contains(byte)) {
        let (word, rest) = split_before(&line[start..], b" \t,=");
        line = rest.trim_ascii_start();
        let Some(rest) = line.strip_prefix(b"=") else {
            offers.push(Offer { scheme: word, parameters: Vec::new() });
            continue;
        };
        let (value, rest) = value(rest.trim_ascii_start());
        line = rest;
        if let Some(offer) = offers.last_mut() {
            offer.parameters.push((word, value));
        }
    }
    offers
}

/// The value that `text` starts with, and the rest.
fn value(text: &[u8]) -> (Vec<u8>, &[u8]) {
    let Some(quoted) = text.strip_prefix(b"\"") else {
        let (value, rest) = split_before(text, b",");
        return (value.trim_ascii_end().to_vec(), rest);
    };
    let (mut value, mut bytes) = (Vec::new(), quoted.iter());
    while let Some(&byte) = bytes.next() {
        match byte {
            b'"' => break,
            b'\\' => value.extend(bytes.next()),
            _ => value.push(byte),
        }
    }
    (value, bytes.as_slice())
}

fn split_before<'a>(text: &'a [u8], ends: &[u8]) -> (&'a [u8], &'a [u8]) {
    text.split_at(text.iter().position(|byte| ends.contains(byte)).unwrap_or(text.len()))
}
