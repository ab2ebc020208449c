//! Fuzzing of every rule that reads a header.

use std::time::{Duration, SystemTime};

use reqwest::header::{CONNECTION, HeaderMap, HeaderName, HeaderValue};

use crate::fuzz::{Target, split_first_line};
use crate::http::freshness::{DefaultTtl, Exchange, Freshness, Lifetimes};
use crate::http::negotiation::{self, Codings, Provenance};
use crate::http::range::{self, Extent};
use crate::http::selection::{self, Selection};
use crate::http::shared::Asker;
use crate::http::{Directives, Headers, coding, headers, media, validator};
use crate::redact;

const HOUR: Duration = Duration::from_secs(3600);

/// A status and a size, then headers: `>` of a request, `<` of its response, `+` of a later 304.
pub(crate) const HEADERS: Target = Target {
    name: "headers",
    seeds: &[
        b"200 1000\n>range:bytes=0-9, 20-, -0\n>if-range:\"a\"\n<etag:\"a\"\n+etag:W/\"a\"\n\
          <content-length:1000\n<accept-ranges:none\n+content-length:0",
        b"206 9\n<content-range:bytes 2-5/9\n<transfer-encoding:gzip, chunked\n\
          >if-none-match:W/\"a,b\", *\n>connection:close, te\n>te:x\n<set-cookie:a=b",
        b"200 9\n<date:Sun, 06 Nov 1994 08:49:37 GMT\n<expires:Sunday, 06-Nov-94 09:49:37 GMT\n\
          <last-modified:Sun Nov  6 07:49:37 1994\n<age:5\n<pragma:no-cache\n\
          >if-modified-since:Fri, 31 Dec 9999 23:59:59 GMT",
        b"404 0\n<cache-control:public, max-age=5, s-maxage=\"9\"; stale-if-error=7\n\
          <cache-control:stale-while-revalidate=3, no-cache=\"set-cookie\\\"\"\n\
          >cache-control:max-stale, min-fresh=1, only-if-cached\n>cookie:a\n>authorization:b",
        b"301 0\n<cache-control:private, no-store, must-revalidate, proxy-revalidate, \
          must-understand\n<location:/a?key=\xff\n<vary:*",
        b"200 9\n<vary:Accept-Encoding, accept-language, accept\n>accept:*/*\n\
          >accept-encoding:gzip;q=0, br, zstd, deflate, identity, *;q=0.5\n>accept-language:EN, de\n\
          <content-encoding:x-gzip, br\n<content-type:application/x-gzip; charset=\"utf-8\"\n\
          <content-disposition:attachment; filename=\"a.tar.gz\"",
    ],
    check,
};

fn check(input: &[u8]) {
    let (numbers, lines) = split_first_line(input);
    let numbers = String::from_utf8_lossy(numbers);
    let (status, size) = numbers.split_once(' ').unwrap_or_default();
    let (status, size) = (status.parse().unwrap_or(200), size.parse().ok());
    let (request, response) = (marked(lines, b'>'), stored(&marked(lines, b'<')));

    check_ranges(status, size, &request, &response);
    check_freshness(status, &request, &response);
    check_versions(&response, &stored(&marked(lines, b'+')));
    check_negotiation(&request, &response);
    check_types(&response);

    let mut forwarded = request;
    headers::strip_hop_by_hop(&mut forwarded);
    assert!(!forwarded.contains_key(CONNECTION));
}

/// Only what an HTTP library would let through.
fn marked(lines: &[u8], mark: u8) -> HeaderMap {
    let field = |line: &[u8]| {
        let mut parts = line.strip_prefix(&[mark])?.splitn(2, |&byte| byte == b':');
        let name = HeaderName::from_bytes(parts.next()?).ok()?;
        Some((name, HeaderValue::from_bytes(parts.next()?).ok()?))
    };
    lines.split(|&byte| byte == b'\n').filter_map(field).collect()
}

/// No value can add a header or hide one, and each can be sent again.
fn stored(sent: &HeaderMap) -> Headers {
    let headers = Headers::new(sent.iter().map(|(name, value)| (name.as_str(), value.as_bytes())));
    let names = sent.iter().map(|(name, _)| name.as_str()).filter(|&name| name != "set-cookie");
    assert!(headers.sendable().map(|(name, _)| name).eq(names));
    for (name, value) in headers.fields() {
        redact::may_hold_secret(name, value);
    }
    headers
}

fn check_ranges(status: u16, size: Option<u64>, request: &HeaderMap, response: &Headers) {
    range::may_be_supported(response);
    if let Some(Extent { bytes, total }) = Extent::of(status, response) {
        assert!(bytes.start <= bytes.end && bytes.end <= total && total <= i64::MAX as u64);
    }
    if let Selection::Parts(mut parts) = selection::select(request, response, size) {
        parts.sort_by_key(|part| part.start);
        assert!(parts.iter().all(|part| !part.is_empty()), "{parts:?}");
        assert!(parts.windows(2).all(|pair| pair[0].end <= pair[1].start), "{parts:?}");
        assert!(parts.last().unwrap().end <= size.unwrap(), "{parts:?}");
    }
    let unconditional = selection::without_conditions(request);
    assert_eq!(selection::select(&unconditional, response, size), Selection::Whole);
}

fn check_freshness(status: u16, request: &HeaderMap, response: &Headers) {
    // The time of the seeds' dates.
    let sent = SystemTime::UNIX_EPOCH + Duration::from_secs(784_111_777);
    let exchange = Exchange { sent, received: sent + Duration::from_millis(1500) };
    let private = |default_ttl| {
        let user = Lifetimes { default_ttl, min_ttl: Duration::ZERO, max_stale: HOUR };
        Freshness::of(status, response, exchange, &user)
    };
    let shared = Freshness::shared(status, response, exchange, HOUR);
    let (asked, said) = (Directives::of_request(request), Directives::of(response));
    assert!(!(said.private && shared.storable));

    for freshness in [private(DefaultTtl::Fixed(HOUR)), private(DefaultTtl::Heuristic), shared] {
        assert!(!(said.no_store && freshness.storable));
        for now in [sent - HOUR, exchange.received, sent + HOUR] {
            let is_usable = freshness.satisfies(&asked, now)
                | freshness.may_serve_on_error(now)
                | freshness.may_serve_while_revalidating(now);
            assert!(!(is_usable && (said.no_store || said.no_cache)));
            assert!(!freshness.is_fresh(now) || freshness.seconds_left(now) >= 0);
            assert!(!freshness.expired().is_fresh(now));
        }
    }
}

fn check_versions(response: &Headers, newer: &Headers) {
    assert_ne!(validator::same_version(response, response), Some(false));
    assert_eq!(validator::same_version(response, newer), validator::same_version(newer, response));
    assert!(!validator::is_strong(response) || validator::condition(response).is_some());
    let updated = response.updated_by(newer, true);
    for name in ["content-length", "content-range", "content-encoding"] {
        assert!(updated.all(name).eq(response.all(name)), "{name}");
    }
}

fn check_negotiation(request: &HeaderMap, response: &Headers) {
    Asker::of(request).may_share(response);
    let (accepted, applied) = (Codings::accepted_by(request), Codings::applied_to(response));
    assert!(Codings::ALL.includes(accepted) && Codings::ALL.includes(applied));
    // A response suits the request that it came for.
    let needs = applied.common(accepted);
    let origin = Provenance { is_verbatim: true, needs, declined: accepted, ..Default::default() };
    assert!(origin.suits(response, request));
    assert!(negotiation::variant(response, request) == 0 || response.get("vary").is_some());
}

fn check_types(response: &Headers) {
    let name = response.get("location").unwrap_or("a.tar.gz");
    media::agrees_with_name(name, response);
    media::ending(response);
    response.get("content-type").map(media::charset);
    let labels = ["content-encoding", "transfer-encoding"].map(|it| response.list(it).count());
    assert!(coding::to_undo(response, &[name]).len() <= labels.iter().sum());
}
