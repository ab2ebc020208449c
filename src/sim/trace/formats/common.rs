//! The Common Log Format, `client ident user [time] "GET /path HTTP/1.1" status size`, with what
//! servers add to it. Envoy's and Amazon S3's logs have the same outline.

use super::super::entry::{Entry, Reason};
use super::super::time;
use super::aws;
use super::words::{self, Words, decimal, given, integer, is_domain, quoted, unquoted};

pub(super) const NAME: &str = "Common Log Format";
pub(super) const PYTHON: &str = "Python's http.server";

const NO_SIZE: Reason = "what follows its status is not a size; \
    have the server write the Combined Log Format, or JSON";
const UNKNOWN_PREFIX: Reason = "it has more before its time than a host, a client and a user; \
    if that names the site, several sites count as one";

/// The parts of `before [time] between "request" status after`.
struct Outline<'a> {
    before: &'a [u8],
    time: &'a [u8],
    between: &'a [u8],
    request: &'a [u8],
    status: u16,
    after: &'a [u8],
}

impl<'a> Outline<'a> {
    fn of(line: &'a [u8]) -> Option<Self> {
        // The first quote after a closing bracket that a method follows, or else the first of all.
        let mut quotes = memchr::memchr_iter(b'"', line)
            .filter(|&at| line[..at].ends_with(b" ") && line[..at].contains(&b']'))
            .take(8);
        let is_method = |word: &[u8]| word.len() > 2 && word.iter().all(u8::is_ascii_uppercase);
        let first = quotes.clone().next()?;
        let is_request = |&at: &usize| {
            words::split_once(&line[at + 1..], b' ').is_some_and(|it| is_method(it.0))
        };
        let opening =
            quotes.find(is_request).filter(|_| !line[..first].ends_with(b"] ")).unwrap_or(first);
        let (head, rest) = (&line[..opening], &line[opening + 1..]);
        // Old servers did not escape quotes, so the request ends at the quote that a status follows.
        let (closing, status, after) = memchr::memchr_iter(b'"', rest).find_map(|at| {
            let mut words = Words(rest[at + 1..].strip_prefix(b" ")?);
            let status = words::status(words.0.get(..3).and(words.next())?)?;
            (!rest[..at].ends_with(b"\\") || rest[..at].ends_with(b"\\\\"))
                .then_some((at, status, words.0))
        })?;
        let brackets = memchr::memchr_iter(b'[', head).take(8).filter_map(|at| {
            let (time, between) = words::split_once(&head[at + 1..], b']')?;
            Some((&head[..at], time, between))
        });
        // An IPv6 address and an upstream's name may be in brackets too.
        let has_date = |(_, time, _): &(_, &[u8], _)| time.contains(&b'/') && time.contains(&b':');
        let (before, time, between) = brackets.clone().find(has_date).or(brackets.last())?;
        Some(Self { before, time, between, request: &rest[..closing], status, after })
    }
}

pub(super) fn parse(line: &[u8]) -> Option<Result<Entry<'_>, Reason>> {
    let outline = Outline::of(line)?;
    let entry = Entry {
        status: Some(outline.status),
        time: time::parse(outline.time),
        ..Entry::of_request_line(NAME, outline.request)
    };
    if let Some(operation) = aws::s3_operation(outline.between) {
        return aws::s3(entry, outline.before, operation, outline.after).map(Ok);
    }
    if outline.before.is_empty() && outline.time.get(10) == Some(&b'T') && has_flags(outline.after)
    {
        return envoy(entry, outline.after).map(Ok);
    }
    let mut after = Words(outline.after);
    let size = match unquoted(after.next()?) {
        b"-" => None,
        size if let Some(size) = integer(size) => Some(size),
        _ => return Some(Err(NO_SIZE)),
    };
    let is_python = outline.time.get(11) == Some(&b' ') && size.is_none();
    let format = if is_python { PYTHON } else { NAME };
    let mut entry = Entry { format, size, ends_in_value: after.0.is_empty(), ..entry };
    let before: Vec<&[u8]> = Words(outline.before).map(unquoted).collect();
    let between = || Words(outline.between).map(unquoted).find(|word| is_domain(word));
    entry.host = host_before(&before).or_else(between).map(Into::into);
    if entry.host.is_none() && has_unknown_prefix(&before) {
        entry.warnings.push(UNKNOWN_PREFIX);
    }
    Some(Ok(with_additions(entry, after)))
}

fn host_before<'a>(before: &[&'a [u8]]) -> Option<&'a [u8]> {
    let is_host = |word: &[u8]| is_domain(word) || words::is_address_with_port(word);
    match *before {
        // Apache's `vhost_combined`. A dash would be the ident, before a user's name with a space.
        [host, client, _, _, ..]
            if client != b"-" && (words::host_name(host).is_some() || is_host(host)) =>
        {
            Some(host)
        }
        // lighttpd has the host in place of the ident.
        [_, host, _] if is_host(host) || words::is_address(host) => Some(host),
        [_, host, _, _] if is_host(host) => Some(host),
        _ => None,
    }
}

/// A list of forwarded addresses and a user's name with a space are known.
fn has_unknown_prefix(before: &[&[u8]]) -> bool {
    let is_client = |word: &[u8]| words::is_address(word.strip_suffix(b",").unwrap_or(word));
    before.len() > 3 && before[1] != b"-" && !is_client(before[0])
}

/// Reads what follows the referrer and the user agent. Traefik and ingress-nginx log no host, but
/// they log the route that the host chose, which keeps sites apart as well.
fn with_additions<'a>(mut entry: Entry<'a>, mut after: Words<'a>) -> Entry<'a> {
    let mut combined = Words(after.0);
    if combined.array::<2>().is_some_and(|pair| pair.iter().all(|it| it.starts_with(b"\""))) {
        after = combined;
    }
    let additions: Vec<&[u8]> = after.take(64).collect();
    let (format, route, milliseconds) = match additions[..] {
        [count, router, _, time]
            if integer(count).is_some()
                && let Some(time) = time.strip_suffix(b"ms") =>
        {
            ("Traefik", quoted(router).and_then(given), decimal(time))
        }
        [length, time, [b'[', upstream @ .., b']'], ..] if integer(length).is_some() => {
            ("ingress-nginx", given(upstream), decimal(time).map(|seconds| 1e3 * seconds))
        }
        _ => (entry.format, None, None),
    };
    let host = additions.iter().find_map(|word| match words::split_once(word, b'=') {
        Some((b"host" | b"vhost" | b"http_host" | b"server_name" | b"sn", host)) => given(host),
        _ => Some(unquoted(word)).filter(|word| is_domain(word) && route != Some(word)),
    });
    entry.host = entry.host.or(host.or(route).map(Into::into));
    Entry { format, ..entry }.took(milliseconds)
}

/// Whether Envoy's response flags follow the status, and not a size or a dash that stands for one.
fn has_flags(after: &[u8]) -> bool {
    let mut words = Words(after);
    words.next().is_some_and(|flags| integer(flags).is_none())
        && words.next().is_some_and(|next| !next.starts_with(b"\""))
}

/// `flags received sent duration upstream-time "forwarded-for" "agent" "id" "authority"`. Istio has
/// up to three more words after the flags.
fn envoy<'a>(entry: Entry<'a>, after: &'a [u8]) -> Option<Entry<'a>> {
    let mut words = Words(after);
    words.by_ref().take(6).find(|word| integer(word).is_some())?;
    let [sent, duration, _, _, _, _, authority] = words.array()?;
    let host = given(quoted(authority)?).map(Into::into);
    Some(
        Entry { format: "Envoy", size: Some(integer(sent)?), host, ..entry }
            .took(decimal(duration)),
    )
}
