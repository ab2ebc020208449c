//! A response's headers in one allocation, since the cache holds very many of them, and the rules
//! that hold for any message's headers.

use std::borrow::Cow;
use std::time::SystemTime;

use percent_encoding::{CONTROLS, percent_encode};
use reqwest::header::{CONNECTION, HeaderMap, HeaderName, HeaderValue};

use super::date;

/// These are about one connection (RFC 9110, section 7.6.1).
const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Those lines of a header that are text.
pub(crate) fn lines_of<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a str> + use<'a> {
    headers.get_all(name).into_iter().filter_map(|value| str::from_utf8(value.as_bytes()).ok())
}

/// Digits only. A number that is too large counts as the largest.
pub(super) fn number(text: &str) -> Option<u64> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u64::MAX))
}

/// Text as a header's value. The conversions from `str` refuse all that is not ASCII.
pub(crate) fn value_of(text: &str) -> Option<HeaderValue> {
    HeaderValue::from_bytes(text.as_bytes()).ok()
}

pub(crate) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let named = lines_of(headers, &CONNECTION).flat_map(|line| line.split(','));
    let named: Vec<&str> = named.map(str::trim).collect();
    let is_for_this_hop = |name: &&HeaderName| {
        HOP_BY_HOP.contains(&name.as_str())
            || named.iter().any(|it| it.eq_ignore_ascii_case(name.as_str()))
    };
    let unwanted: Vec<HeaderName> = headers.keys().filter(is_for_this_hop).cloned().collect();
    unwanted.into_iter().for_each(|name| _ = headers.remove(name));
}

/// From lines of `name: value`.
#[cfg(test)]
pub(crate) fn request_of(lines: &str) -> HeaderMap {
    let fields = lines.lines().filter_map(|line| line.split_once(':'));
    fields.map(|(name, value)| (name.parse().unwrap(), value.trim().parse().unwrap())).collect()
}

/// Lines of `name:value`, with names in lower case.
#[derive(Clone, Debug, Default)]
pub(crate) struct Headers(Box<str>);

impl Headers {
    /// Cookies are left out: they are secrets, and only for the client that asked.
    pub fn new<'a>(fields: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Self {
        let mut text = String::new();
        for (name, value) in fields.into_iter().filter(|&(name, _)| name != "set-cookie") {
            // Bytes that are not UTF-8 are kept as `%XX`, which is right for a Location.
            let value = str::from_utf8(value)
                .map_or_else(|_| percent_encode(value, CONTROLS).into(), Cow::from);
            text.extend([name, ":", value.trim(), "\n"]);
        }
        Self(text.into())
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.lines().filter_map(|line| line.split_once(':'))
    }

    /// The fields, to be sent again.
    pub fn sendable(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        self.fields().filter_map(|(name, value)| Some((name.parse().ok()?, value_of(value)?)))
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.fields().filter(move |field| field.0 == name).map(|field| field.1)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// The members of a comma-separated list, over all of its lines.
    pub fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        let members = self.all(name).flat_map(|line| line.split(','));
        members.map(str::trim).filter(|member| !member.is_empty())
    }

    /// A header's date, if that is exact to the second.
    pub fn date(&self, name: &str) -> Option<SystemTime> {
        date::parse_exact(self.get(name)?)
    }

    /// When the file was changed, however roughly the server says that.
    pub fn modified(&self) -> Option<SystemTime> {
        date::parse(self.get("last-modified")?)
    }

    /// These headers, brought up to date by a 304 (RFC 9111, section 3.2).
    /// Scripts often give a 304 their default type, so `takes_type` is only for the proxy's clients.
    pub fn updated_by(&self, newer: &Headers, takes_type: bool) -> Headers {
        // These describe the stored body, which does not change.
        let replaces = |name: &str| match name {
            "content-length" | "content-range" | "content-encoding" | "content-md5" => false,
            // A server gives the tag of the uncompressed file, which must not come to name these bytes.
            "etag" => !self.get("etag").is_some_and(|tag| tag.starts_with("W/")),
            "content-type" => takes_type,
            _ => true,
        };
        // The old age must not count against the new response.
        let outdated = |name: &str| {
            matches!(name, "age" | "date") || (replaces(name) && newer.get(name).is_some())
        };
        let kept = self.fields().filter(|(name, _)| !outdated(name));
        let fields = kept.chain(newer.fields().filter(|(name, _)| replaces(name)));
        Headers::new(fields.map(|(name, value)| (name, value.as_bytes())))
    }

    /// From lines of `name: value`.
    #[cfg(test)]
    pub fn of(lines: &str) -> Self {
        let fields = lines.lines().filter_map(|line| line.split_once(':'));
        Self::new(fields.map(|(name, value)| (name, value.as_bytes())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hop_by_hop_headers_include_those_that_connection_names() {
        let mut headers =
            request_of("connection: A, close\nconnection: b\na: 1\nb: 1\nc: 1\nte: x");
        strip_hop_by_hop(&mut headers);
        assert_eq!(headers, request_of("c: 1"));
    }

    #[test]
    fn a_304_replaces_all_but_what_describes_the_body() {
        let stored = Headers::of("a: 1\na: 2\nb: 1\nage: 50\ncontent-length: 9\nset-cookie: s=1");
        let updated = stored.updated_by(&Headers::of("a: 3\ncontent-length: 0"), false);
        assert_eq!(&*updated.0, "b:1\ncontent-length:9\na:3\n");
    }

    #[test]
    fn a_value_that_is_not_ascii_is_sent_again() {
        let value = "attachment; filename=\"año.txt\"".as_bytes();
        let sent: HeaderMap = Headers::new([("content-disposition", value)]).sendable().collect();
        assert_eq!(sent["content-disposition"].as_bytes(), value);
    }
}
