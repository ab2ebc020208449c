//! What to say of lines and files that cannot be used: their name where it is known, and the way out.

use super::super::entry::Reason;
use super::super::time;
use super::table::{self, Header};
use super::words::{Words, contains, decimal, integer};
use super::{common, proxies, w3c};

pub(in super::super) const UNKNOWN: Reason = "not a line of Common Log Format, JSON or another \
    known log, nor a CSV header; convert it to CSV with the columns `url` and `size`";

pub(super) const NO_KEY: Reason = "it has no field for the URL, or none for the size and the \
    status; name them `url` and `size`";

/// For the first bytes of a file, after any decoding.
pub(in super::super) fn of_binary(start: &[u8]) -> Option<&'static str> {
    // NUL bytes alone are the hole that rotation leaves at the start of a log.
    let controls = start.iter().filter(|byte| matches!(byte, 1..=8 | 14..=25 | 28..=31)).count();
    (controls > 2 && 50 * controls > start.len()).then_some(
        "it is binary, and not libCacheSim's oracleGeneral; \
         libCacheSim's `traceConv` converts its other formats to that",
    )
}

/// For a line that no parser takes.
pub(super) fn of_line(line: &[u8]) -> Reason {
    let words = Vec::from_iter(Words(line).take(12));
    let has = |part| contains(line, part);
    let starts_with_date =
        line.get(..19).is_some_and(|it| it.contains(&b':') && time::parse(it).is_some());
    let commas = line.iter().filter(|&&byte| byte == b',').count();
    match words[..] {
        _ if table::as_header(line).0 == Header::WithoutSize => {
            "it is a CSV header with no column of sizes; add one, in bytes, and name it `size`"
        }
        [b"tls", b"1.0" | b"2.0", ..] => {
            "it is from an AWS Network Load Balancer, which logs connections and no URLs; \
             use the log of the server behind it"
        }
        [_, [b'[', .., b']'], _, route, timers, ..]
            if route.contains(&b'/') && timers.split(|&byte| byte == b'/').count() == 3 =>
        {
            "it is from HAProxy's TCP log, which has no URLs; set `mode http` and `option httplog`"
        }
        [time, b"SWAPOUT" | b"RELEASE" | b"SWAPIN" | b"CREATE", ..] if decimal(time).is_some() => {
            "it is from Squid's store.log; use its access.log"
        }
        [b"*" | b"**", b"<<", ..] => "it is from varnishlog; use the output of varnishncsa",
        [_, _, [b'[', .., b']'], ..] if starts_with_date => {
            "it is from nginx's error log; use its access log"
        }
        [[b'[', ..], month, ..] if time::is_month(month) => {
            "it is from Apache's error log; use its access log"
        }
        _ if starts_with_date && has("| ") => "it is from Squid's cache.log; use its access.log",
        _ if line.starts_with(b"1.0;") || line.starts_with(b"2.0;") => {
            "it is from Azure's classic Storage Analytics; use the JSON of a diagnostic setting"
        }
        _ if has(", W3SVC") => "it is in IIS's own format; choose the W3C format in IIS",
        [date, clock, ..]
            if words.len() == 12
                && time::parse(&[date, b" ", clock].concat()).is_some()
                && has("GET") =>
        {
            "it looks like a W3C extended log without its `#Fields` line; put that line back"
        }
        _ if line.starts_with(b"<?xml") || line.starts_with(b"<!") => {
            "it is XML or HTML; export the requests as CSV or JSON"
        }
        _ if (commas > 0
            && words.len() <= commas + 1
            && line
                .split(|&byte| byte == b',')
                .any(|cell| integer(cell.trim_ascii()).is_some()))
            || (words.len() > 1 && words.iter().all(|word| decimal(word).is_some())) =>
        {
            "it is a row with no header above it that has `size` and `key` or `url`; \
             add a first line such as `time,key,size`"
        }
        [word] if integer(word).is_some() || word.starts_with(b"/") || has("://") => {
            "it has a key and no size; write a CSV with the columns `key` and `size`"
        }
        _ => UNKNOWN,
    }
}

pub(in super::super) fn how_to_log_sizes(format: &str) -> &'static str {
    match format {
        common::PYTHON => "Python's http.server never logs them, so use another server's log",
        common::NAME => "have the server log the bytes that it sends, after the status",
        proxies::HAPROXY => "remove `option logasap`, with which HAProxy logs before it has sent",
        w3c::NAME => "have the field `sc-bytes` logged, which IIS calls Bytes Sent",
        _ => "give each response's bytes in a field named `size`",
    }
}
