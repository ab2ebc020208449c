//! Whether a stored response may be used: the one freshness decision, for every front and for `explain`.

use std::fmt;
use std::time::SystemTime;

use crate::http::Directives;
use crate::http::freshness::Freshness;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Decision {
    Fresh,
    /// It has expired, and is served because we are offline or the client allows that.
    Stale,
    /// It is served, and revalidated in the background.
    StaleWhileRevalidate,
    /// The origin is asked. With `stale_on_error`, the copy is served if the origin is down.
    Fetch {
        stale_on_error: bool,
    },
    /// There is no usable copy, and the origin may not be asked.
    Unavailable,
}

impl fmt::Display for Decision {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Fresh => "hit",
            Self::Stale => "stale hit, because the mount is offline or the client allows it",
            Self::StaleWhileRevalidate => "stale hit, revalidating in the background",
            Self::Fetch { .. } => "fetching",
            Self::Unavailable => "unavailable, because the origin may not be asked",
        })
    }
}

/// `stored` is the freshness of the copy for this client, and `wishes` are the client's directives.
pub(super) fn decide(
    stored: Option<&Freshness>,
    wishes: &Directives,
    is_offline: bool,
    now: SystemTime,
) -> Decision {
    let may_be_stale = stored.filter(|_| wishes.leaves_age_open());
    let stale_on_error = may_be_stale.is_some_and(|it| it.may_serve_on_error(now));
    let while_revalidating = may_be_stale.is_some_and(|it| it.may_serve_while_revalidating(now));
    match stored.filter(|it| is_offline || it.satisfies(wishes, now)) {
        Some(it) if it.is_fresh(now) => Decision::Fresh,
        Some(_) => Decision::Stale,
        None if while_revalidating => Decision::StaleWhileRevalidate,
        None if is_offline || wishes.only_if_cached => Decision::Unavailable,
        None => Decision::Fetch { stale_on_error },
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Decision::*;
    use super::*;
    use crate::http::Headers;
    use crate::http::freshness::Exchange;
    use crate::http::headers::request_of;

    #[test]
    fn the_table_of_decisions() {
        let (fetch, fetch_or_stale) =
            (Fetch { stale_on_error: false }, Fetch { stale_on_error: true });
        // The stored Cache-Control, its age, the request's Cache-Control, and the decision online and offline.
        for (stored, age, request, online, offline) in [
            (None, 0, "", fetch, Unavailable),
            (None, 0, "only-if-cached", Unavailable, Unavailable),
            (Some("max-age=60"), 59, "", Fresh, Fresh),
            (Some("max-age=60"), 60, "", fetch_or_stale, Stale),
            (Some("max-age=60"), 3660, "", fetch, Stale),
            (Some("max-age=60, must-revalidate"), 60, "", fetch, Stale),
            (Some("max-age=60, must-revalidate"), 60, "max-stale", fetch, Stale),
            (Some("max-age=60, no-cache"), 0, "", fetch, Stale),
            (Some("max-age=60, stale-if-error=10"), 69, "", fetch_or_stale, Stale),
            (Some("max-age=60, stale-if-error=10"), 70, "", fetch, Stale),
            (Some("max-age=60, stale-while-revalidate=10"), 69, "", StaleWhileRevalidate, Stale),
            (Some("max-age=60, stale-while-revalidate=10"), 70, "", fetch_or_stale, Stale),
            (Some("max-age=60, stale-while-revalidate=10"), 69, "max-age=100", fetch, Stale),
            (Some("max-age=60"), 10, "no-cache", fetch, Fresh),
            (Some("max-age=60"), 10, "max-age=10", fetch, Fresh),
            (Some("max-age=60"), 10, "min-fresh=50", fetch, Fresh),
            (Some("max-age=60"), 69, "max-stale=10", Stale, Stale),
            (Some("max-age=60"), 10, "only-if-cached", Fresh, Fresh),
            (Some("max-age=60"), 60, "only-if-cached", Unavailable, Stale),
        ] {
            let (received, max_stale) = (SystemTime::UNIX_EPOCH, Duration::from_secs(3600));
            let freshness = stored.map(|it| {
                let headers = Headers::of(&format!("cache-control: {it}"));
                Freshness::shared(200, &headers, Exchange { sent: received, received }, max_stale)
            });
            let wishes = Directives::of_request(&request_of(&format!("cache-control: {request}")));
            let now = received + Duration::from_secs(age);
            let decisions = [false, true].map(|it| decide(freshness.as_ref(), &wishes, it, now));
            assert_eq!(decisions, [online, offline], "{stored:?} at {age} s, for {request:?}");
        }
    }
}
