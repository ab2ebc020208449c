//! What syslog, the journal and container runtimes write before a line.

use super::super::time;
use super::words::{Words, integer, split_once};

/// The line without those that have no time, and without any.
pub(super) fn strip(line: &[u8]) -> (&[u8], &[u8]) {
    let steps = [priority, compose, kubectl];
    let line = steps.iter().fold(line.trim_ascii_start(), |line, step| {
        step(line).map_or(line, <[u8]>::trim_ascii_start)
    });
    (line, timestamp(line).map_or(line, <[u8]>::trim_ascii_start))
}

/// `<134>`, and the header of RFC 5424: `1 time host program process message-id [data]`.
fn priority(line: &[u8]) -> Option<&[u8]> {
    let (number, rest) = split_once(line.strip_prefix(b"<")?, b'>')?;
    integer(number)?;
    let Some(header) = rest.strip_prefix(b"1 ") else { return Some(rest) };
    let mut words = Words(header);
    words.array::<5>()?;
    match words.0.trim_ascii_start() {
        [b'-', rest @ ..] => Some(rest),
        data => Some(&data[memchr::memmem::find(data, b"] ")? + 1..]),
    }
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

/// A time, and then syslog's `host program[1]:`, CRI's `stdout F`, or nothing.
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
        _ => {}
    }
    Some(if rest.next().is_some_and(is_program) { rest.0 } else { words.0 })
}

/// An IPv6 address may end in two colons.
fn is_program(word: &[u8]) -> bool {
    word.ends_with(b":") && !word.ends_with(b"::")
}
