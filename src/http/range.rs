//! Byte ranges (RFC 9110, section 14).

use std::ops::Range;

use super::Headers;

/// Which bytes of an object a response carries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub bytes: Range<u64>,
    pub total: u64,
}

impl Extent {
    /// By the response's own word, never by what was asked. `None` when it does not say.
    pub fn of(status: u16, headers: &Headers) -> Option<Self> {
        let whole = |total: u64| Self { bytes: 0..total, total };
        let is_framed = headers.get("transfer-encoding").is_none();
        let length = headers.list("content-length").next().and_then(offset).filter(|_| is_framed);
        let stated = headers.get("content-range").and_then(parse_content_range);
        match (status, stated) {
            (204, _) => Some(whole(0)),
            (206, stated) => stated,
            // Some servers send a range with the status 200.
            (_, Some(part)) if length.is_none_or(|it| it == part.bytes.end - part.bytes.start) => {
                Some(part)
            }
            _ => length.map(whole),
        }
    }

    pub fn is_whole(&self) -> bool {
        self.bytes == (0..self.total)
    }
}

/// Servers need not advertise ranges, so only a "none" rules them out.
pub(crate) fn may_be_supported(headers: &Headers) -> bool {
    !headers.list("accept-ranges").any(|unit| unit.eq_ignore_ascii_case("none"))
}

fn parse_content_range(value: &str) -> Option<Extent> {
    let (unit, rest) = value.split_once([' ', '='])?;
    let (bytes, total) = rest.split_once('/')?;
    let (first, last) = bytes.split_once('-')?;
    let (first, last, total) = (offset(first)?, offset(last)?, offset(total)?);
    let valid = unit.eq_ignore_ascii_case("bytes") && first <= last && last < total;
    valid.then_some(Extent { bytes: first..last + 1, total })
}

/// No file offset is larger than `i64::MAX`.
fn offset(text: &str) -> Option<u64> {
    text.trim().parse::<i64>().ok()?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_response_says_what_it_carries() {
        for (status, headers, expected) in [
            (200, "content-length: 9\ncontent-range: bytes 1-2/9", Some((0..9, 9))),
            (200, "content-length: 9\ntransfer-encoding: chunked", None),
            (200, "content-length: 18446744073709551615", None),
            (200, "content-length: 2\ncontent-range: bytes 1-2/9", Some((1..3, 9))),
            (204, "", Some((0..0, 0))),
            (206, "content-range: bytes 2-5/9", Some((2..6, 9))),
            (206, "content-range: bytes 2-5/*", None),
            (206, "content-range: items 2-5/9", None),
            (206, "content-length: 4", None),
        ] {
            let expected = expected.map(|(bytes, total)| Extent { bytes, total });
            assert_eq!(Extent::of(status, &Headers::of(headers)), expected, "{headers}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn an_extent_lies_within_its_object(value in "bytes -?[0-9]{0,20}-[0-9]{0,20}/[0-9*]{0,20}") {
            if let Some(Extent { bytes, total }) = parse_content_range(&value) {
                prop_assert!(bytes.start < bytes.end && bytes.end <= total);
            }
        }
    }
}
