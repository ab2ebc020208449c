//! Telling versions apart by ETag and Last-Modified (RFC 9110, section 8.8).

use std::time::Duration;

use reqwest::header::{HeaderName, HeaderValue, IF_MODIFIED_SINCE, IF_NONE_MATCH};

use super::Headers;
use super::headers::value_of;

/// A file that somebody has stored comes with a validator. A page that is generated mostly has none.
pub(crate) fn is_present(headers: &Headers) -> bool {
    ["etag", "last-modified"].iter().any(|name| headers.get(name).is_some())
}

/// Last-Modified, unless the file could have changed again within that same second.
pub(super) fn settled_date(headers: &Headers) -> Option<&str> {
    let modified = headers.date("last-modified")?;
    let settled = headers.date("date").is_some_and(|date| modified < date);
    headers.get("last-modified").filter(|_| settled)
}

pub(super) fn strong_tag(headers: &Headers) -> Option<&str> {
    headers.get("etag").filter(|tag| !tag.is_empty() && !tag.starts_with("W/"))
}

/// Whether a later response can be proven to have the same bytes as this one.
pub(crate) fn is_strong(headers: &Headers) -> bool {
    strong_tag(headers).or_else(|| settled_date(headers)).is_some()
}

/// Whether the file had been changed within a day of the response, and so may well change again.
pub(crate) fn is_recent(headers: &Headers) -> bool {
    let dates = headers.modified().zip(headers.date("date"));
    dates.is_some_and(|(modified, date)| modified + Duration::from_secs(24 * 3600) > date)
}

/// The header that asks "has it changed?" about a stored response.
pub(crate) fn condition(stored: &Headers) -> Option<(HeaderName, HeaderValue)> {
    let by_tag = stored.get("etag").filter(|tag| !tag.is_empty()).map(|tag| (IF_NONE_MATCH, tag));
    let (name, value) = by_tag.or_else(|| Some((IF_MODIFIED_SINCE, settled_date(stored)?)))?;
    Some((name, value_of(value)?))
}

/// Whether two responses are of one version. `None` when they have no validator in common.
pub(crate) fn same_version(a: &Headers, b: &Headers) -> Option<bool> {
    let tags = a.get("etag").zip(b.get("etag"));
    // Servers weaken a tag when they compress, and give the plain one in a 304.
    let tags = tags.map(|(a, b)| a.trim_start_matches("W/") == b.trim_start_matches("W/"));
    let dates = a.date("last-modified").zip(b.date("last-modified")).map(|(a, b)| a == b);
    tags.into_iter().chain(dates).reduce(|a, b| a && b)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: &str = "Wed, 01 Jan 2020 12:00:00 GMT";
    const LATER: &str = "Wed, 01 Jan 2020 12:00:01 GMT";

    #[test]
    fn a_date_validates_only_once_its_second_is_over() {
        let young = Headers::of(&format!("last-modified: {NOON}\ndate: {NOON}\netag: W/\"1\""));
        assert!(!is_strong(&young));
        assert_eq!(condition(&young), Some(IF_NONE_MATCH).zip(value_of("W/\"1\"")));
        let settled = Headers::of(&format!("last-modified: {NOON}\ndate: {LATER}"));
        assert!(is_strong(&settled));
        assert_eq!(condition(&settled), Some(IF_MODIFIED_SINCE).zip(value_of(NOON)));
    }

    #[test]
    fn every_shared_validator_must_agree() {
        let stored = Headers::of(&format!("etag: \"1\"\nlast-modified: {NOON}"));
        let compare = |other: &str| same_version(&stored, &Headers::of(other));
        assert_eq!(compare("etag: \"1\""), Some(true));
        assert_eq!(compare("etag: \"2\""), Some(false));
        assert_eq!(compare(&format!("etag: \"1\"\nlast-modified: {LATER}")), Some(false));
        assert_eq!(compare(&format!("etag: W/\"1\"\nlast-modified: {LATER}")), Some(false));
        assert_eq!(compare(""), None);
    }

    #[test]
    fn a_tag_that_is_not_ascii_validates() {
        let (_, tag) = condition(&Headers::of("etag: \"ñ\"")).unwrap();
        assert_eq!(tag.as_bytes(), "\"ñ\"".as_bytes());
    }
}
