//! How long a response may be used without asking again: RFC 9111 and RFC 5861, for a private
//! cache. The time is always passed in.

use std::time::{Duration, SystemTime};

use super::Headers;
use super::directives::{Directives, delta_seconds};

/// How long a 404 that names no lifetime is remembered.
const MISSING_TTL: Duration = Duration::from_secs(5);
const MAX_HEURISTIC: Duration = Duration::from_secs(86_400);

/// The lifetime of a response that names none.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DefaultTtl {
    Fixed(Duration),
    /// A tenth of the time since it last changed, up to a day (RFC 9111, section 4.2.2).
    Heuristic,
}

/// The user's say in freshness.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lifetimes {
    pub default_ttl: DefaultTtl,
    pub min_ttl: Duration,
    pub max_stale: Duration,
}

/// When a request went out, and when its response's headers came in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Exchange {
    pub sent: SystemTime,
    pub received: SystemTime,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Freshness {
    pub storable: bool,
    /// Whether the origin forbids storing it, whatever the user says.
    pub is_forbidden: bool,
    /// Whether it is meant for one user alone.
    pub is_private: bool,
    /// Whether the origin sets other terms for a shared cache.
    pub has_shared_terms: bool,
    pub sent: SystemTime,
    pub received: SystemTime,
    pub(super) initial_age: Duration,
    pub(super) lifetime: Duration,
    /// How far past its lifetime it may be served while it is fetched again in the background.
    pub(super) while_revalidating: Duration,
    /// How far past its lifetime it may be served while the origin is down.
    pub(super) on_error: Duration,
    /// Whether not even a client's wish makes it usable past its lifetime.
    pub(super) never_stale: bool,
}

impl Freshness {
    pub fn of(status: u16, headers: &Headers, exchange: Exchange, user: &Lifetimes) -> Self {
        let directives = Directives::of(headers);
        let date = headers.date("date").unwrap_or(exchange.received);
        let initial_age = initial_age(headers, date, exchange);
        let found = matches!(status, 200..400);
        let missing = matches!(status, 404 | 410);
        let forbidden = is_forbidden(&directives, headers);
        let stated = stated_lifetime(&directives, headers, date);
        // Lifetimes of our own choosing count from arrival, however old the response was by then.
        let mut lifetime = match (stated, user.default_ttl) {
            _ if forbidden || directives.no_cache => Duration::ZERO,
            (Some(stated), _) => stated,
            _ if missing => initial_age + MISSING_TTL,
            (None, DefaultTtl::Fixed(ttl)) => initial_age + ttl,
            (None, DefaultTtl::Heuristic) => guessed_lifetime(headers, date),
        };
        let overridden = found && !user.min_ttl.is_zero();
        if overridden {
            lifetime = lifetime.max(initial_age + user.min_ttl);
        }

        // A stale 404 is never served: an outage must not look like a deletion.
        let never_stale = !found || forbidden || directives.no_cache || directives.must_revalidate;
        let if_allowed = |time: Duration| if never_stale { Duration::ZERO } else { time };
        Self {
            storable: overridden || (!forbidden && (found || missing)),
            is_forbidden: forbidden,
            is_private: directives.private,
            has_shared_terms: directives.s_maxage.is_some() || directives.proxy_revalidate,
            sent: exchange.sent,
            received: exchange.received,
            initial_age,
            lifetime,
            while_revalidating: if_allowed(directives.stale_while_revalidate.unwrap_or_default()),
            on_error: if_allowed(directives.stale_if_error.unwrap_or(user.max_stale)),
            never_stale,
        }
    }

    /// The same, but to be confirmed by the origin before any use.
    pub fn expired(self) -> Self {
        Self {
            lifetime: Duration::ZERO,
            while_revalidating: Duration::ZERO,
            on_error: Duration::ZERO,
            ..self
        }
    }

    pub fn exchange(&self) -> Exchange {
        Exchange { sent: self.sent, received: self.received }
    }

    pub fn age(&self, now: SystemTime) -> Duration {
        match now.duration_since(self.received) {
            Ok(held) => self.initial_age + held,
            // Another thread may have read the clock a moment after ours did.
            Err(early) if early.duration().as_secs() == 0 => self.initial_age,
            // The clock was set back, so the age is unknown.
            Err(_) => self.initial_age.max(self.lifetime),
        }
    }

    pub fn time_left(&self, now: SystemTime) -> Duration {
        if self.storable { self.lifetime.saturating_sub(self.age(now)) } else { Duration::ZERO }
    }

    /// In whole seconds, and negative once it has expired.
    pub fn seconds_left(&self, now: SystemTime) -> i64 {
        self.lifetime.as_secs() as i64 - self.age(now).as_secs() as i64
    }

    pub fn is_fresh(&self, now: SystemTime) -> bool {
        !self.time_left(now).is_zero()
    }

    pub fn may_serve_while_revalidating(&self, now: SystemTime) -> bool {
        self.age(now) < self.lifetime + self.while_revalidating
    }

    pub fn may_serve_on_error(&self, now: SystemTime) -> bool {
        self.age(now) < self.lifetime + self.on_error
    }
}

/// What decides a response's lifetime.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Basis {
    MinTtl,
    Header(&'static str),
    Missing,
    DefaultTtl,
}

impl Basis {
    pub fn of(status: u16, headers: &Headers, exchange: Exchange, user: &Lifetimes) -> Self {
        let lifetime = |user: &Lifetimes| Freshness::of(status, headers, exchange, user).lifetime;
        let it = Directives::of(headers);
        if lifetime(user) != lifetime(&Lifetimes { min_ttl: Duration::ZERO, ..*user }) {
            Self::MinTtl
        } else if it.no_store || it.no_cache || it.max_age.is_some() {
            Self::Header(headers.get("cache-control").map_or("pragma", |_| "cache-control"))
        } else if is_forbidden(&it, headers) {
            Self::Header("vary")
        } else if headers.get("expires").is_some() {
            Self::Header("expires")
        } else if matches!(status, 404 | 410) {
            Self::Missing
        } else {
            Self::DefaultTtl
        }
    }
}

fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    later.duration_since(earlier).unwrap_or_default()
}

pub(super) fn is_forbidden(directives: &Directives, headers: &Headers) -> bool {
    // A response that varies by `*` depends on something that no request shows.
    directives.no_store || headers.list("vary").any(|name| name == "*")
}

pub(super) fn stated_lifetime(
    directives: &Directives,
    headers: &Headers,
    date: SystemTime,
) -> Option<Duration> {
    // An Expires that is not in a standard form means "already expired" (RFC 9111, section 5.3).
    let expires = || headers.get("expires").map(|it| httpdate::parse_http_date(it).unwrap_or(date));
    directives.max_age.or_else(|| expires().map(|expires| between(date, expires)))
}

pub(super) fn guessed_lifetime(headers: &Headers, date: SystemTime) -> Duration {
    let changed = headers.modified().unwrap_or(date);
    (between(changed, date) / 10).min(MAX_HEURISTIC)
}

/// RFC 9111, section 4.2.3.
pub(super) fn initial_age(headers: &Headers, date: SystemTime, exchange: Exchange) -> Duration {
    // Date has whole seconds, so a fraction of one says nothing.
    let apparent = Duration::from_secs(between(date, exchange.received).as_secs());
    let stated = headers.list("age").next().and_then(delta_seconds).unwrap_or_default();
    apparent.max(stated + between(exchange.sent, exchange.received))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const USER: Lifetimes = Lifetimes {
        default_ttl: DefaultTtl::Fixed(Duration::from_secs(60)),
        min_ttl: Duration::ZERO,
        max_stale: Duration::from_secs(3600),
    };

    /// Seconds after 2020-01-01 12:00:00, when each response arrives.
    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_577_880_000 + seconds)
    }

    fn freshness(status: u16, headers: &str, user: Lifetimes) -> Freshness {
        let headers = Headers::of(&headers.replace('@', "Wed, 01 Jan 2020"));
        Freshness::of(status, &headers, Exchange { sent: at(0), received: at(0) }, &user)
    }

    fn seconds_left(status: u16, headers: &str, user: Lifetimes) -> u64 {
        freshness(status, headers, user).time_left(at(0)).as_secs()
    }

    #[test]
    fn lifetimes() {
        for (headers, left) in [
            ("", 60),
            ("age: 5000", 60),
            ("last-modified: @ 02:00:00 GMT", 60),
            ("cache-control: max-age=100", 100),
            ("cache-control: private, MAX-AGE=\"100\", s-maxage=1", 100),
            ("cache-control: max-age=100\ncache-control: max-age=7", 7),
            ("cache-control: x=\"no-store, max-age=1\", max-age=100", 100),
            ("cache-control: max-age=-1", 0),
            ("cache-control: max-age=99999999999999999999999", 1 << 31),
            ("cache-control: max-age=100, no-cache", 0),
            ("cache-control: max-age=100, no-cache=\"set-cookie\"", 100),
            ("cache-control: max-age=100, No-Store", 0),
            ("cache-control: max-age=100\nvary: accept, *", 0),
            ("cache-control: max-age=100\nage: 30, 90", 70),
            ("cache-control: max-age=100\nage: soon", 100),
            ("cache-control: max-age=100\ndate: @ 11:59:00 GMT\nage: 30", 40),
            ("cache-control: max-age=100\nexpires: 0\npragma: no-cache", 100),
            ("pragma: no-cache", 0),
            ("cache-control: private; no-store", 0),
            ("cache-control: public max-age=2", 2),
            ("expires: @ 12:05:00 GMT", 300),
            ("expires: @ 13:05:00 GMT\ndate: @ 13:00:00 GMT", 300),
            ("expires: @ 11:00:00 GMT", 0),
            ("expires: 0", 0),
        ] {
            assert_eq!(seconds_left(200, headers, USER), left, "{headers}");
        }
    }

    #[test]
    fn only_answers_and_absences_are_stored() {
        for (status, left) in [(301, 60), (404, 5), (410, 5), (403, 0), (500, 0)] {
            assert_eq!(seconds_left(status, "", USER), left, "{status}");
        }
        assert!(freshness(200, "cache-control: no-cache", USER).storable);
        assert!(!freshness(200, "cache-control: no-store", USER).storable);
    }

    #[test]
    fn the_heuristic_is_a_tenth_of_the_time_unchanged() {
        let user = Lifetimes { default_ttl: DefaultTtl::Heuristic, ..USER };
        assert_eq!(seconds_left(200, "last-modified: @ 02:00:00 GMT", user), 3600);
        let ancient = "last-modified: Sat, 01 Jan 2000 00:00:00 GMT";
        assert_eq!(seconds_left(200, ancient, user), 86_400);
        assert_eq!(seconds_left(200, "", user), 0);
    }

    #[test]
    fn min_ttl_overrides_the_origin_but_not_a_404() {
        let user = Lifetimes { min_ttl: Duration::from_secs(500), ..USER };
        assert_eq!(seconds_left(200, "cache-control: no-store\nage: 900", user), 500);
        assert_eq!(seconds_left(200, "cache-control: max-age=900", user), 900);
        assert_eq!(seconds_left(404, "", user), 5);
    }

    #[test]
    fn stale_use_ends_where_the_response_says() {
        for (directives, revalidating, on_error) in [
            ("", 10, 3610),
            ("stale-while-revalidate=5, stale-if-error=20", 15, 30),
            ("stale-while-revalidate=5, must-revalidate", 10, 10),
        ] {
            let it = freshness(200, &format!("cache-control: max-age=10, {directives}"), USER);
            let end = |allowed: &dyn Fn(SystemTime) -> bool| (0..).find(|&t| !allowed(at(t)));
            assert_eq!(end(&|now| it.is_fresh(now)), Some(10));
            assert_eq!(end(&|now| it.may_serve_while_revalidating(now)), Some(revalidating));
            assert_eq!(end(&|now| it.may_serve_on_error(now)), Some(on_error));
        }
        assert!(!freshness(200, "cache-control: no-cache", USER).may_serve_on_error(at(0)));
        assert!(!freshness(404, "", USER).may_serve_on_error(at(5)));
    }

    #[test]
    fn a_clock_set_back_does_not_prolong_a_response() {
        assert!(!freshness(200, "", USER).is_fresh(at(0) - Duration::from_secs(3600)));
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn time_left_only_falls_and_no_store_always_holds(
            directives in "((max-age|stale-if-error|no-cache|x)(=[-0-9a-z]{0,25})?,){0,4}",
            junk in "[ -~é]{0,20}",
            later in 0..1u64 << 33,
        ) {
            let headers = format!("cache-control: {directives}{junk}\nage: {junk}\ndate: {junk}");
            let it = freshness(200, &headers, USER);
            prop_assert!(it.time_left(at(later)) <= it.time_left(at(0)));
            prop_assert!(!it.is_fresh(at(later)) || it.may_serve_on_error(at(later)));
            let forbidden = format!("{headers}\ncache-control: {directives}no-store");
            prop_assert!(!freshness(200, &forbidden, USER).storable);
        }
    }
}
