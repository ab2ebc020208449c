//! The Cache-Control header of a response, as a private cache reads it (RFC 9111, section 5.2).

use std::time::Duration;

use super::Headers;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Directives {
    pub no_store: bool,
    pub no_cache: bool,
    pub must_revalidate: bool,
    pub max_age: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl Directives {
    pub fn of(headers: &Headers) -> Self {
        let mut found = Self::default();
        for directive in headers.all("cache-control").flat_map(split_outside_quotes) {
            let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
            let value = value.trim().trim_matches('"');
            // A number that cannot be read counts as 0, and of two the smaller: when in doubt, ask.
            let set = |slot: &mut Option<Duration>| {
                let seconds = delta_seconds(value).unwrap_or_default();
                *slot = Some(slot.map_or(seconds, |earlier| earlier.min(seconds)));
            };
            match name.trim().to_ascii_lowercase().as_str() {
                "no-store" => found.no_store = true,
                // With a value it is about the named headers, which we never pass on.
                "no-cache" => found.no_cache |= value.is_empty(),
                "must-revalidate" => found.must_revalidate = true,
                "max-age" => set(&mut found.max_age),
                "stale-while-revalidate" => set(&mut found.stale_while_revalidate),
                "stale-if-error" => set(&mut found.stale_if_error),
                _ => {}
            }
        }
        if headers.get("cache-control").is_none() {
            found.no_cache = headers.list("pragma").any(|p| p.eq_ignore_ascii_case("no-cache"));
        }
        found
    }
}

/// Digits only. Too large a number counts as 2^31 (RFC 9111, section 1.2.2).
pub(super) fn delta_seconds(text: &str) -> Option<Duration> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| Duration::from_secs(text.parse().unwrap_or(u64::MAX).min(1 << 31)))
}

fn split_outside_quotes(line: &str) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    line.split(move |c| {
        quoted ^= c == '"' && !escaped;
        escaped = quoted && c == '\\' && !escaped;
        // Only commas are right, but a `no-store` must not be lost to a slip.
        matches!(c, ',' | ';' | ' ') && !quoted
    })
}
