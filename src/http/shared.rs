//! What RFC 9111 asks of a shared cache beyond a private one, and what a client may ask of it.

use std::time::{Duration, SystemTime};

use reqwest::header::{ACCEPT, CACHE_CONTROL, COOKIE, HeaderMap, PRAGMA};

use super::freshness::{self, Exchange, Freshness};
use super::{Directives, Headers};
use crate::redact;

/// Request headers that cannot make an origin send another document without its saying so.
const ORDINARY_HEADERS: [&str; 9] = [
    "accept-encoding",
    "cache-control",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "pragma",
    "range",
    "user-agent",
    "via",
];

/// How far a response may have been made for the one client that asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Asker {
    /// It asked as the mount does.
    Anybody,
    /// It sent other headers too.
    Particular,
    WithCookie,
    /// With Authorization, or a header such as X-Api-Key.
    LoggedIn,
}

impl Asker {
    pub fn of(request: &HeaderMap) -> Self {
        let each = request.iter().map(|(name, value)| match name.as_str() {
            _ if name == ACCEPT && value == "*/*" => Self::Anybody,
            _ if name == COOKIE => Self::WithCookie,
            name if ORDINARY_HEADERS.contains(&name) => Self::Anybody,
            name if redact::is_secret_header(name) => Self::LoggedIn,
            _ => Self::Particular,
        });
        each.max().unwrap_or(Self::Anybody)
    }

    pub fn is_personal(self) -> bool {
        self >= Self::WithCookie
    }

    /// Whether this response may pass between such a client and the others (section 3.5).
    pub fn may_share(self, response: &Headers) -> bool {
        if !self.is_personal() {
            return true;
        }
        let it = Directives::of(response);
        let has_lifetime = it.max_age.is_some() || response.get("expires").is_some();
        let is_for_all = it.public || it.s_maxage.is_some();
        is_for_all
            || (self == Self::WithCookie && has_lifetime)
            // `max-age=0, must-revalidate` is how frameworks mark a page that is made for one user.
            || (it.must_revalidate && has_lifetime && it.max_age != Some(Duration::ZERO))
    }
}

/// The same request, less its client's logins and wishes, so that it can be made for any other.
pub(crate) fn for_anybody(request: &HeaderMap) -> HeaderMap {
    let fields = request.iter().filter(|(name, _)| {
        !(redact::is_secret_header(name.as_str()) || [CACHE_CONTROL, PRAGMA].contains(name))
    });
    fields.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// RFC 9110, section 15.1.
fn is_cacheable_by_default(status: u16) -> bool {
    matches!(status, 200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}

/// These tell of one request's headers, not of the resource.
fn is_about_the_request(status: u16) -> bool {
    matches!(status, ..200 | 304 | 401 | 407 | 408 | 411..=413 | 415..=417 | 421 | 431)
}

impl Freshness {
    /// For a shared cache. `max_stale` is how long an expired copy may bridge an outage.
    pub fn shared(status: u16, headers: &Headers, exchange: Exchange, max_stale: Duration) -> Self {
        let it = Directives::of(headers);
        let date = headers.date("date").unwrap_or(exchange.received);
        let is_forbidden = freshness::is_forbidden(&it, headers);
        let stated = it.s_maxage.or_else(|| freshness::stated_lifetime(&it, headers, date));
        let guessed = || freshness::guessed_lifetime(headers, date);
        let lifetime = stated.or((is_cacheable_by_default(status) || it.public).then(guessed));
        let is_known = reqwest::StatusCode::from_u16(status)
            .is_ok_and(|status| status.canonical_reason().is_some());
        let storable = lifetime.is_some()
            && !(is_forbidden || it.private || is_about_the_request(status))
            && !super::status::is_rate_limit(status, headers)
            && (is_known || !it.must_understand);

        let always_asks = !storable || it.no_cache || it.no_cache_for_some;
        let lifetime = lifetime.filter(|_| !always_asks).unwrap_or_default();
        let never_stale = always_asks || it.must_revalidate || it.proxy_revalidate || status >= 400;
        // `s-maxage` forbids stale use too, unless the origin names a time for it.
        let usual =
            if lifetime.is_zero() || it.s_maxage.is_some() { Duration::ZERO } else { max_stale };
        let if_allowed = |time: Duration| if never_stale { Duration::ZERO } else { time };
        Self {
            storable,
            is_forbidden,
            is_private: it.private,
            has_shared_terms: true,
            sent: exchange.sent,
            received: exchange.received,
            initial_age: freshness::initial_age(headers, date, exchange),
            lifetime,
            while_revalidating: if_allowed(it.stale_while_revalidate.unwrap_or_default()),
            on_error: if_allowed(it.stale_if_error.unwrap_or(usual)),
            never_stale,
        }
    }

    /// Whether it may answer a request with these directives, with no word from the origin.
    pub fn satisfies(&self, request: &Directives, now: SystemTime) -> bool {
        let age = self.age(now);
        let tolerated = request.max_stale.filter(|_| !self.never_stale).unwrap_or_default();
        self.storable
            && !request.no_cache
            && request.max_age.is_none_or(|max_age| age < max_age)
            && age + request.min_fresh.unwrap_or_default() < self.lifetime + tolerated
    }
}

impl Directives {
    /// Whether a request leaves it to the cache when to use an expired copy.
    pub fn leaves_age_open(&self) -> bool {
        !self.no_cache && self.max_age.is_none() && self.min_fresh.is_none()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::headers::request_of;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_577_880_000 + seconds)
    }

    fn shared(status: u16, directives: &str) -> Freshness {
        let headers = Headers::of(&format!("cache-control: {directives}"));
        let exchange = Exchange { sent: at(0), received: at(0) };
        Freshness::shared(status, &headers, exchange, Duration::from_secs(1000))
    }

    #[test]
    fn what_is_stored_for_how_long_and_how_long_it_bridges_an_outage() {
        for (status, directives, expected) in [
            (200, "", Some((0, 0))),
            (200, "max-age=9", Some((9, 1009))),
            (200, "max-age=9, s-maxage=5", Some((5, 5))),
            (200, "s-maxage=5, stale-if-error=2", Some((5, 7))),
            (200, "max-age=9, proxy-revalidate", Some((9, 9))),
            (200, "max-age=9, no-cache=\"set-cookie\"", Some((9, 1009))),
            (200, "max-age=9, no-cache=\"x-user\"", Some((0, 0))),
            (200, "max-age=9, private=\"x-user\"", None),
            (302, "", None),
            (500, "max-age=9", Some((9, 9))),
            (401, "max-age=9", None),
            (599, "max-age=9, must-understand", None),
        ] {
            let it = shared(status, directives);
            let bridged = (0..).find(|&time| !it.may_serve_on_error(at(time))).unwrap();
            let found = it.storable.then(|| (it.time_left(at(0)).as_secs(), bridged));
            assert_eq!(found, expected, "{status} {directives}");
        }
    }

    #[test]
    fn a_client_can_ask_for_a_younger_or_accept_an_older_copy() {
        for (response, request, usable_for) in [
            ("max-age=10", "", 10),
            ("max-age=10", "cache-control: max-age=4", 4),
            ("max-age=10", "cache-control: max-age=0", 0),
            ("max-age=10", "cache-control: min-fresh=3", 7),
            ("max-age=10", "cache-control: max-stale=5", 15),
            ("max-age=10, must-revalidate", "cache-control: max-stale", 10),
            ("max-age=10", "pragma: no-cache", 0),
        ] {
            let (it, wishes) =
                (shared(200, response), Directives::of_request(&request_of(request)));
            let end = (0..99).find(|&time| !it.satisfies(&wishes, at(time)));
            assert_eq!(end, Some(usable_for), "{response}; {request}");
        }
    }

    #[test]
    fn what_is_made_for_one_client_is_shared_only_if_it_says_so() {
        for (request, directives, is_shared) in [
            ("accept: text/csv", "", true),
            ("cookie: a=b", "", false),
            ("cookie: a=b", "max-age=9", true),
            ("authorization: x", "max-age=9", false),
            ("x-api-key: x", "max-age=9", false),
            ("private-token: x", "max-age=9", false),
            ("authorization: x", "max-age=0, must-revalidate", false),
            ("authorization: x", "max-age=9, must-revalidate", true),
            ("authorization: x", "public", true),
        ] {
            let response = Headers::of(&format!("cache-control: {directives}"));
            let asker = Asker::of(&request_of(request));
            assert_eq!(asker.may_share(&response), is_shared, "{request}; {directives}");
        }
        assert_eq!(Asker::of(&request_of("accept: */*\nuser-agent: curl")), Asker::Anybody);
        assert_eq!(Asker::of(&request_of("x-tenant: 7")), Asker::Particular);
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn nothing_that_either_side_says_makes_a_private_response_usable(
            response in "((s-maxage|max-age|public|stale-if-error)(=[0-9]{0,25})?,){0,4}",
            request in "((max-stale|max-age|min-fresh)(=[0-9]{0,25})?,){0,3}",
            later in 0..1u64 << 33,
        ) {
            let wishes = Directives::of_request(&request_of(&format!("cache-control: {request}")));
            _ = shared(200, &response).satisfies(&wishes, at(later));
            let it = shared(200, &format!("{response}private"));
            prop_assert!(!it.satisfies(&wishes, at(later)) && !it.may_serve_on_error(at(later)));
        }
    }
}
