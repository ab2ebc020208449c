//! What syslog, the journal and container runtimes write before a line.

use super::super::time;
use super::words::{self, Words, integer, split_once};

/// The line without those that have no time, and without any.
pub(super) fn strip(line: &[u8]) -> (&[u8], &[u8]) {
    let steps = [octet_count, priority, compose, kubectl];
    let line = steps.iter().fold(line.trim_ascii_start(), |line, step| {
        step(line).map_or(line, <[u8]>::trim_ascii_start)
    });
    (line, timestamp(line).map_or(line, <[u8]>::trim_ascii_start))
}

/// The length that comes before `<134>` on a TCP connection, and in Heroku's and Fastly's logplex.
fn octet_count(line: &[u8]) -> Option<&[u8]> {
    let (count, rest) = split_once(line, b' ')?;
    integer(count).and(priority(rest)).and(Some(rest))
}

/// `<134>`, and the header of RFC 5424: `1 time host program process message-id [data]`. Logplex
/// leaves the data out.
fn priority(line: &[u8]) -> Option<&[u8]> {
    let (number, rest) = split_once(line.strip_prefix(b"<")?, b'>')?;
    integer(number)?;
    let Some(header) = rest.strip_prefix(b"1 ") else { return Some(rest) };
    let mut words = Words(header);
    words.array::<5>()?;
    let message = match words.0.trim_ascii_start() {
        [b'-', rest @ ..] => rest,
        // Envoy's own time is in brackets too.
        data @ [b'[', ..] if Words(data).next().and_then(time::parse).is_none() => {
            &data[memchr::memmem::find(data, b"] ")? + 1..]
        }
        message => message,
    };
    let message = message.trim_ascii_start();
    Some(message.strip_prefix(b"\xef\xbb\xbf").unwrap_or(message))
}

/// `web-1  | `, from `docker compose logs`.
fn compose(line: &[u8]) -> Option<&[u8]> {
    let mut words = Words(line);
    (words.array::<2>()?[1] == b"|").then_some(words.0)
}

/// `[pod/name/container] `, from `kubectl logs --prefix`.
fn kubectl(line: &[u8]) -> Option<&[u8]> {
    Some(split_once(line.strip_prefix(b"[pod/")?, b']')?.1)
}

/// A time, and then syslog's `host program[1]:`, CRI's `stdout F`, or nothing. Where a message names no
/// program, syslog leaves two spaces after the host.
fn timestamp(line: &[u8]) -> Option<&[u8]> {
    let mut words = Words(line);
    let first = words.next()?;
    if time::is_month(first) {
        words
            .array::<2>()
            .filter(|[day, clock]| integer(day).is_some() && clock.contains(&b':'))?;
    } else if first.get(10) != Some(&b'T') || time::parse(first).is_none() {
        return None;
    }
    let mut rest = Words(words.0);
    match rest.next()? {
        program if is_program(program) => return Some(rest.0),
        b"stdout" | b"stderr" => return rest.next().map(|_| rest.0),
        [b'{', ..] => return Some(words.0),
        host if rest.0.starts_with(b"  ") && is_host(host) => return Some(rest.0),
        _ => {}
    }
    Some(if rest.next().is_some_and(is_program) { rest.0 } else { words.0 })
}

fn is_host(word: &[u8]) -> bool {
    words::is_address(word) || words::host_name(word).is_some()
}

/// An IPv6 address may end in two colons.
fn is_program(word: &[u8]) -> bool {
    word.ends_with(b":") && !word.ends_with(b"::")
}
