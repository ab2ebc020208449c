//! Finds the URLs in a line of a plain list, or in a cell of a table.

use url::Url;

use crate::http::address::{self, InvalidUrl};

/// What may stand on either side of a URL.
const QUOTES: [(char, char); 7] =
    [('"', '"'), ('\'', '\''), ('<', '>'), ('“', '”'), ('‘', '’'), ('„', '“'), ('`', '`')];

#[derive(Debug, thiserror::Error)]
pub(super) enum NotAUrl {
    #[error("not a URL; if it names a host, write http:// or https:// before it")]
    Word,
    #[error(transparent)]
    Invalid(#[from] InvalidUrl),
}

/// Without spaces of any kind, and without the invisible marks that copying from a page leaves.
pub(super) fn trimmed(text: &str) -> &str {
    let is_invisible = |c| matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' | '\x1a');
    text.trim_matches(|c: char| c.is_whitespace() || is_invisible(c))
}

/// What is between the quotes that the text starts with.
pub(super) fn quoted(text: &str) -> Option<&str> {
    let inner = |(open, close): &(char, char)| {
        let rest = text.strip_prefix(*open)?;
        // An apostrophe may be part of a URL, so the closing quote is one that ends a word.
        let ends_word = |at: &usize| {
            !rest[at + close.len_utf8()..]
                .starts_with(|c: char| c.is_alphanumeric() || "._-/)".contains(c))
        };
        Some(trimmed(&rest[..rest.match_indices(*close).map(|(at, _)| at).find(ends_word)?]))
    };
    QUOTES.iter().find_map(inner)
}

pub(super) fn has_scheme(text: &str) -> bool {
    let text = trimmed(text);
    let start = quoted(text).unwrap_or(text).split_once('/');
    start.is_some_and(|(first, _)| address::scheme(first).is_some())
}

/// Whether it is meant as a URL, though it may be an invalid one.
pub(super) fn is_url(text: &str) -> bool {
    pieces(text).iter().any(|piece| has_scheme(piece) || starts_with_host(piece))
}

/// Unlike a path below the mount, a list also holds titles, names of files and numbers. So a host
/// without a scheme must be an address, `localhost`, a name with a known ending, or have a port.
fn starts_with_host(text: &str) -> bool {
    let (authority, path) = text.split_at(text.find(['/', '?']).unwrap_or(text.len()));
    let Some(origin) = address::origin(None, authority) else { return false };
    let Some(name) = origin.domain().filter(|name| *name != "localhost") else { return true };
    // In capitals, `looks_like_host` also rules out the endings that files share, as in README.md.
    let name = if path.is_empty() { name.to_uppercase() } else { name.to_owned() };
    (authority.contains(':') && !path.is_empty())
        || (name.trim_end_matches('.').contains('.') && address::looks_like_host(&name))
}

/// The ending of the file that a URL without a query names.
pub(super) fn file_ending(url: &str) -> Option<&str> {
    let (_, path) = url.split_once("://").map_or(url, |(_, rest)| rest).split_once('/')?;
    let (_, ending) = path.rsplit_once('.').filter(|_| !path.contains('?'))?;
    let is_ending = ending.len() <= 8
        && ending.contains(|c: char| c.is_ascii_alphabetic())
        && ending.chars().all(|c| c.is_ascii_alphanumeric());
    is_ending.then_some(ending)
}

/// The URLs without the quotes, comments and words around them, or else the whole text.
fn pieces(text: &str) -> Vec<&str> {
    let text = trimmed(text);
    if let Some(inner) = quoted(text) {
        return vec![inner];
    }
    let comment =
        text.match_indices('#').find(|(at, _)| text[..*at].ends_with(char::is_whitespace));
    let text = trimmed(&text[..comment.map_or(text.len(), |(at, _)| at)]);
    let words = Vec::from_iter(text.split_whitespace().map(trimmed));
    let urls = Vec::from_iter(
        words.iter().filter(|word| has_scheme(word)).map(|it| quoted(it).unwrap_or(it)),
    );
    match words[..] {
        // A bullet, a number or a checksum may come first. A label such as `Source:` starts a title.
        [first, second, ..] if !has_scheme(first) && !starts_with_host(first) => {
            if has_scheme(second) && !first.ends_with(':') { urls } else { vec![text] }
        }
        [_, _, ..] if urls.len() > 1 => urls,
        // A space may be part of a file's name, but not after the name's ending or in a run.
        [first, .., last]
            if file_ending(first).is_some() && file_ending(&format!("a/{last}")).is_none() =>
        {
            vec![first]
        }
        _ => vec![text.split("  ").next().unwrap_or(text)],
    }
}

pub(super) fn urls(text: &str) -> Vec<Result<Url, NotAUrl>> {
    let parse = |piece: &str| {
        // Another scheme, or a password, gets the message that names it.
        let is_meant = has_scheme(piece) || starts_with_host(piece);
        match address::parse(piece) {
            Err(cause) if is_meant || piece.contains("://") => Err(cause.into()),
            Ok(url) if is_meant => Ok(url),
            _ => Err(NotAUrl::Word),
        }
    };
    pieces(text).into_iter().map(parse).collect()
}
