//! What a client's conditions and ranges select of a response (RFC 9110, sections 13 and 14).

use std::ops::Range;

use reqwest::header::{HeaderMap, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};

use super::headers::{lines_of, number};
use super::{Headers, date, validator};

/// A request for more ranges than this gets the whole, as does one whose ranges overlap.
const MAX_RANGES: usize = 256;

#[derive(Debug, PartialEq)]
pub(crate) enum Selection {
    Whole,
    NotModified,
    /// None of them is empty.
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

/// For a successful response. With no `size`, ranges are ignored.
pub(crate) fn select(request: &HeaderMap, response: &Headers, size: Option<u64>) -> Selection {
    if is_not_modified(request, response) {
        return Selection::NotModified;
    }
    let mut lines = lines_of(request, &RANGE);
    match (lines.next(), lines.next(), size) {
        (Some(value), None, Some(size @ 1..)) if is_range_current(request, response) => {
            match parse_ranges(value, size) {
                Some(parts) if parts.is_empty() => Selection::Unsatisfiable,
                Some(parts) => Selection::Parts(parts),
                None => Selection::Whole,
            }
        }
        _ => Selection::Whole,
    }
}

/// The same request, for the whole of whatever version there is.
pub(crate) fn without_conditions(request: &HeaderMap) -> HeaderMap {
    let mut request = request.clone();
    [RANGE, IF_RANGE, IF_NONE_MATCH, IF_MODIFIED_SINCE]
        .iter()
        .for_each(|it| _ = request.remove(it));
    request
}

fn is_not_modified(request: &HeaderMap, response: &Headers) -> bool {
    if request.contains_key(IF_NONE_MATCH) {
        let ours = response.get("etag").map(|tag| tag.trim_start_matches("W/"));
        let mut theirs = lines_of(request, &IF_NONE_MATCH).flat_map(tags);
        return theirs.any(|tag| tag == "*" || Some(tag.trim_start_matches("W/")) == ours);
    }
    let since = lines_of(request, &IF_MODIFIED_SINCE).next();
    let Some(since) = since.and_then(date::parse_exact) else {
        return false;
    };
    response.date("last-modified").or_else(|| response.date("date")).is_some_and(|it| it <= since)
}

/// A tag may hold a comma, and has no escapes.
fn tags(line: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let tags = line.split(move |c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    });
    tags.map(str::trim).filter(|tag| !tag.is_empty())
}

/// A part must not be joined to the rest of another version.
fn is_range_current(request: &HeaderMap, response: &Headers) -> bool {
    let Some(theirs) = request.get(IF_RANGE) else { return true };
    let ours = [validator::strong_tag(response), validator::settled_date(response)];
    ours.into_iter().flatten().any(|ours| theirs == ours)
}

/// The ranges that lie within `size`, which is not 0. `None` if the header is to be ignored.
pub(crate) fn parse_ranges(value: &str, size: u64) -> Option<Vec<Range<u64>>> {
    let (_, list) = value.split_once('=').filter(|it| it.0.trim().eq_ignore_ascii_case("bytes"))?;
    let members: Vec<&str> = list.split(',').map(str::trim).filter(|it| !it.is_empty()).collect();
    if !(1..=MAX_RANGES).contains(&members.len()) {
        return None;
    }
    let mut parts = Vec::<Range<u64>>::new();
    for member in members {
        let part = match member.split_once('-')? {
            ("", length) => size.saturating_sub(number(length)?)..size,
            (first, "") => number(first)?..size,
            (first, last) => {
                let (first, last) = (number(first)?, number(last)?);
                (first <= last).then_some(first..last.saturating_add(1).min(size))?
            }
        };
        if part.is_empty() {
            continue;
        }
        if parts.iter().any(|other| other.start < part.end && part.start < other.end) {
            return None;
        }
        parts.push(part);
    }
    Some(parts)
}

#[cfg(test)]
#[allow(clippy::single_range_in_vec_init)]
mod tests {
    use proptest::prelude::*;

    use super::Selection::*;
    use super::*;
    use crate::http::headers::request_of;

    #[test]
    fn conditions_come_before_ranges() {
        let dated = |text: &str| text.replace('@', "Wed, 01 Jan 2020");
        let response = Headers::of(&dated(
            "etag: \"a,b\"\nlast-modified: @ 11:00:00 GMT\ndate: @ 12:00:00 GMT",
        ));
        for (request, expected) in [
            ("range: bytes=2-4", Parts(vec![2..5])),
            ("range: bytes=8-99999999999999999999999", Parts(vec![8..10])),
            ("range: Bytes=-3, 0-0, 50-", Parts(vec![7..10, 0..1])),
            ("range: bytes=-30", Parts(vec![0..10])),
            ("range: bytes=10-", Unsatisfiable),
            ("range: bytes=-0", Unsatisfiable),
            ("range: bytes=4-2", Whole),
            ("range: bytes=0-5,5-6", Whole),
            ("range: pages=1-2", Whole),
            ("range: bytes=2-4\nif-range: \"a,b\"", Parts(vec![2..5])),
            ("range: bytes=2-4\nif-range: @ 11:00:00 GMT", Parts(vec![2..5])),
            ("range: bytes=2-4\nif-range: W/\"a,b\"", Whole),
            ("range: bytes=2-4\nif-range: @ 11:30:00 GMT", Whole),
            ("range: bytes=2-4\nif-none-match: \"x\", W/\"a,b\"", NotModified),
            ("if-none-match: *", NotModified),
            ("if-none-match: \"a\"\nif-modified-since: @ 11:00:00 GMT", Whole),
            ("if-modified-since: @ 11:00:00 GMT", NotModified),
            ("if-modified-since: @ 10:59:59 GMT", Whole),
            ("if-modified-since: soon", Whole),
        ] {
            let found = select(&request_of(&dated(request)), &response, Some(10));
            assert_eq!(found, expected, "{request}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn parts_lie_within_the_body_and_never_add_up_to_more(
            value in "bytes=(([0-9]{0,3}|9{25})-([0-9]{0,3}|9{25}), ?){0,6}",
            size in 1..900u64,
        ) {
            let parts = parse_ranges(&value, size).unwrap_or_default();
            prop_assert!(parts.iter().all(|part| part.start < part.end && part.end <= size));
            prop_assert!(parts.iter().map(|part| part.end - part.start).sum::<u64>() <= size);
        }
    }
}
