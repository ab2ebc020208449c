//! The words of a line of text, and what they may stand for.

use std::net::{IpAddr, SocketAddr};

use crate::http::address;

/// Splits at spaces and tabs. Text in quotes is one word, which keeps its quotes.
pub(super) struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let text = self.0.trim_ascii_start();
        let (mut end, mut is_quoted) = (0, false);
        while let Some(&byte) = text.get(end) {
            match byte {
                b'\\' if is_quoted => end += 1,
                // A quote within a bare word, as in a URL, opens nothing.
                b'"' if is_quoted || end == 0 || text[end - 1] == b'=' => is_quoted = !is_quoted,
                b' ' | b'\t' if !is_quoted => break,
                _ => {}
            }
            end += 1;
        }
        let (word, rest) = text.split_at(end.min(text.len()));
        self.0 = rest;
        (!word.is_empty()).then_some(word)
    }
}

impl<'a> Words<'a> {
    pub fn array<const N: usize>(&mut self) -> Option<[&'a [u8]; N]> {
        let words = [(); N].map(|()| self.next().unwrap_or_default());
        words.iter().all(|word| !word.is_empty()).then_some(words)
    }
}

/// What is between the quotes, if the word has both.
pub(super) fn quoted(word: &[u8]) -> Option<&[u8]> {
    word.strip_prefix(b"\"")?.strip_suffix(b"\"")
}

pub(super) fn unquoted(word: &[u8]) -> &[u8] {
    quoted(word).unwrap_or(word)
}

/// `None` for the dash that logs write in place of a missing value.
pub(super) fn given(word: &[u8]) -> Option<&[u8]> {
    Some(unquoted(word)).filter(|word| !matches!(*word, b"" | b"-"))
}

pub(super) fn contains(text: &[u8], part: &str) -> bool {
    memchr::memmem::find(text, part.as_bytes()).is_some()
}

pub(super) fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
}

pub(super) fn integer(word: &[u8]) -> Option<u64> {
    str::from_utf8(word).ok()?.parse::<i64>().ok()?.try_into().ok()
}

pub(super) fn decimal(word: &[u8]) -> Option<f64> {
    str::from_utf8(word).ok()?.parse::<f64>().ok().filter(|it| it.is_finite() && *it >= 0.0)
}

pub(super) fn status(word: &[u8]) -> Option<u16> {
    integer(word).filter(|_| word.len() <= 3).map(|status| status as u16)
}

pub(super) fn is_address(word: &[u8]) -> bool {
    str::from_utf8(word).is_ok_and(|word| word.parse::<IpAddr>().is_ok())
}

pub(super) fn is_address_with_port(word: &[u8]) -> bool {
    str::from_utf8(word).is_ok_and(|word| word.parse::<SocketAddr>().is_ok())
}

/// The name in `name` or `name:port`, if it has only the characters of a host's name.
pub(super) fn host_name(word: &[u8]) -> Option<&str> {
    let name = match split_once(word, b':') {
        Some((name, port)) => integer(port).map(|_| name)?,
        None => word,
    };
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_".contains(byte);
    let is_name = name.iter().all(is_allowed) && name.iter().any(u8::is_ascii_alphabetic);
    str::from_utf8(name).ok().filter(|_| is_name)
}

/// Whether a word can hardly be anything but a host's name, wherever it stands.
pub(super) fn is_domain(word: &[u8]) -> bool {
    host_name(word).is_some_and(|name| {
        name == "localhost"
            || (name.trim_matches('.').contains('.')
                && address::looks_like_host(&name.to_ascii_lowercase()))
    })
}
