//! The native logs of Squid and HAProxy.

use super::super::entry::{self, Entry, Reason};
use super::super::time;
use super::words::{self, Words, contains, decimal, integer, quoted, split_once};

const STRIPPED: Reason = "Squid cut the query off the URL, so different objects count as one; \
    set `strip_query_terms off` in squid.conf";
const ABORTED: Reason = "the transfer was broken off, so its size is not the object's";
const TRUNCATED: Reason = "HAProxy cut its request short; raise `len` on the `log` line";
const NO_HOST: Reason = "HAProxy logs the host only for HTTP/2, so one object may count as two; \
    add `capture request header Host len 64`";
pub(super) const HAPROXY: &str = "HAProxy";

/// `time milliseconds client result/status size method URL`, and whatever follows.
pub(super) fn squid(line: &[u8]) -> Option<Entry<'_>> {
    let mut words = Words(line);
    let time = words.next().filter(|time| decimal(time).is_some())?;
    let [elapsed, _, result, size, method, url] = words.array()?;
    let (elapsed, (result, status)) = (integer(elapsed)?, split_once(result, b'/')?);
    let entry = Entry {
        format: "Squid",
        method: Some(method.into()),
        status: Some(words::status(status)?),
        target: url.into(),
        size: Some(integer(size)?),
        time: time::parse(time),
        defect: contains(result, "ABORTED").then_some(ABORTED),
        warnings: Vec::from_iter(url.ends_with(b"?").then_some(STRIPPED)),
        ends_in_value: words.0.is_empty(),
        ..Entry::default()
    };
    // The time of one of Squid's own hits says nothing about the origin.
    let is_fetch = contains(result, "MISS") || contains(result, "_MODIFIED");
    Some(entry.took(is_fetch.then_some(elapsed as f64)))
}

/// `client:port [time] frontend backend/server timers status bytes cookie cookie state connections
/// queues {request headers} {response headers} "request"`.
pub(super) fn haproxy(line: &[u8]) -> Option<Entry<'_>> {
    let mut words = Words(line);
    let time = words.by_ref().take(3).skip(1).find(|word| word.starts_with(b"["))?;
    let time = time.strip_suffix(b"]").and(Some(time))?;
    let [frontend, route, timers, status, size, _, _, state, _, _] = words.array()?;
    let (backend, server) = split_once(route, b'/')?;
    let total_time = timers.split(|&byte| byte == b'/').nth(4)?;
    // HAProxy encodes the quotes in captured headers, so the first one opens the request.
    let (captures, request) = words.0.split_at(memchr::memchr(b'"', words.0)?);
    let request = Words(request).next().and_then(quoted);
    let headers = split_once(captures, b'{').and_then(|(_, rest)| split_once(rest, b'}'));
    let host = headers.and_then(|(headers, _)| {
        let mut headers = headers.split(|&byte| byte == b'|');
        headers.find(|it| words::is_domain(it) || words::is_address_with_port(it))
    });
    let defect = match request {
        Some(_) => (!state.starts_with(b"--") && state.get(1) == Some(&b'D')).then_some(ABORTED),
        None => Some(TRUNCATED),
    };
    let entry = Entry {
        status: Some(if status == b"-1" { 0 } else { words::status(status)? }),
        // With `option logasap` a plus marks the bytes so far, which are only the headers.
        size: if size.starts_with(b"+") { None } else { Some(integer(size)?) },
        time: time::parse(time),
        is_https: frontend.ends_with(b"~"),
        host: Some(host.unwrap_or(backend).into()),
        defect,
        ..Entry::of_request_line(HAPROXY, request.unwrap_or(b"GET"))
    };
    let is_fetch = server != b"<CACHE>" && !total_time.starts_with(b"+");
    let is_mixed = host.is_none() && entry::server(&entry.target).is_some();
    let warnings = Vec::from_iter(is_mixed.then_some(NO_HOST));
    Some(Entry { warnings, ..entry }.took(decimal(total_time).filter(|_| is_fetch)))
}
