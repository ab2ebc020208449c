//! The Cache-Control header of a request or a response (RFC 9111, section 5.2).

use std::time::Duration;

use reqwest::header::{CACHE_CONTROL, HeaderMap, PRAGMA};

use super::Headers;
use super::headers::{lines_of, number};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Directives {
    pub no_store: bool,
    pub no_cache: bool,
    /// `no-cache="name"`, for a header other than the cookies, which are never stored.
    pub no_cache_for_some: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub private: bool,
    pub public: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl Directives {
    pub fn of(response: &Headers) -> Self {
        Self::parse(response.all("cache-control"), response.all("pragma"))
    }

    pub fn of_request(request: &HeaderMap) -> Self {
        Self::parse(lines_of(request, &CACHE_CONTROL), lines_of(request, &PRAGMA))
    }

    fn parse<'a>(
        lines: impl Iterator<Item = &'a str>,
        pragmas: impl Iterator<Item = &'a str>,
    ) -> Self {
        let (mut found, mut lines) = (Self::default(), lines.peekable());
        if lines.peek().is_none() {
            let mut pragmas = pragmas.flat_map(|line| line.split(','));
            found.no_cache = pragmas.any(|it| it.trim().eq_ignore_ascii_case("no-cache"));
        }
        for directive in lines.flat_map(split_outside_quotes) {
            let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
            let value = value.trim().trim_matches('"');
            // A number that cannot be read counts as 0, and of two the smaller: when in doubt, ask.
            let set = |slot: &mut Option<Duration>| {
                let seconds = delta_seconds(value).unwrap_or_default();
                *slot = Some(slot.map_or(seconds, |earlier| earlier.min(seconds)));
            };
            match name.trim().to_ascii_lowercase().as_str() {
                "no-store" => found.no_store = true,
                "no-cache" if value.is_empty() => found.no_cache = true,
                "no-cache" => found.no_cache_for_some |= !value.eq_ignore_ascii_case("set-cookie"),
                "must-revalidate" => found.must_revalidate = true,
                "proxy-revalidate" => found.proxy_revalidate = true,
                "must-understand" => found.must_understand = true,
                // With names it is about those headers only. A cache may take it for the whole.
                "private" => found.private = true,
                "public" => found.public = true,
                "only-if-cached" => found.only_if_cached = true,
                "max-age" => set(&mut found.max_age),
                "s-maxage" => set(&mut found.s_maxage),
                "max-stale" if value.is_empty() => found.max_stale = Some(FOR_EVER),
                "max-stale" => set(&mut found.max_stale),
                "min-fresh" => set(&mut found.min_fresh),
                "stale-while-revalidate" => set(&mut found.stale_while_revalidate),
                "stale-if-error" => set(&mut found.stale_if_error),
                _ => {}
            }
        }
        found
    }
}

/// What too large a number counts as (RFC 9111, section 1.2.2).
const FOR_EVER: Duration = Duration::from_secs(1 << 31);

pub(super) fn delta_seconds(text: &str) -> Option<Duration> {
    number(text).map(|seconds| Duration::from_secs(seconds).min(FOR_EVER))
}

fn split_outside_quotes(line: &str) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    line.split(move |c| {
        quoted ^= c == '"' && !escaped;
        escaped = quoted && c == '\\' && !escaped;
        // Only commas are right, but a `no-store` must not be lost to a slip.
        matches!(c, ',' | ';' | ' ' | '\t') && !quoted
    })
}
