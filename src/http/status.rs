//! What a status says about the body that comes with it (RFC 9110, section 15.3), and about asking again.

use std::time::{Duration, UNIX_EPOCH};

use super::Headers;
use super::headers::number;

/// A smaller `x-ratelimit-reset` counts from now, and not from 1970.
const FIRST_EPOCH_SECONDS: u64 = 1_000_000_000;

/// Whether the body is the resource or a part of it. With 204 the resource is empty.
pub(crate) fn carries_resource(status: u16) -> bool {
    matches!(status, 200 | 203 | 204 | 206)
}

/// A success whose body is something else, such as a bot filter's 202 or a receipt with 201.
pub(crate) fn is_success_without_resource(status: u16) -> bool {
    matches!(status, 200..300) && !carries_resource(status)
}

/// Whether the server says that we ask too often. GitHub says that with a 403 and a time to come back.
pub(crate) fn is_rate_limit(status: u16, headers: &Headers) -> bool {
    // Some CDNs put `Retry-After: 0` on every error of their own.
    let names_a_time = || headers.get("retry-after").is_some_and(|it| number(it) != Some(0));
    status == 429 || (status == 403 && (names_a_time() || until_reset(headers).is_some()))
}

/// How long the server asks to be left alone.
pub(crate) fn retry_after(status: u16, headers: &Headers) -> Option<Duration> {
    let seconds = headers.get("retry-after").and_then(number).map(Duration::from_secs);
    let date = || headers.date("retry-after")?.duration_since(headers.date("date")?).ok();
    // The last answer within a quota says too that nothing is left of it.
    let reset = || until_reset(headers).filter(|_| matches!(status, 403 | 429));
    seconds.or_else(date).or_else(reset)
}

/// The time until a quota that is used up is renewed, by the server's own clock.
fn until_reset(headers: &Headers) -> Option<Duration> {
    if headers.get("x-ratelimit-remaining")? != "0" {
        return None;
    }
    let reset = match number(headers.get("x-ratelimit-reset")?)? {
        seconds @ ..FIRST_EPOCH_SECONDS => return Some(Duration::from_secs(seconds)),
        seconds if seconds < 1000 * FIRST_EPOCH_SECONDS => Duration::from_secs(seconds),
        milliseconds => Duration::from_millis(milliseconds),
    };
    Some(reset.saturating_sub(headers.date("date")?.duration_since(UNIX_EPOCH).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_403_is_a_rate_limit_if_it_names_a_time_to_come_back() {
        let spent = "x-ratelimit-remaining: 0\nx-ratelimit-reset";
        for (status, lines, is_limit, seconds) in [
            (403, String::new(), false, None),
            (403, "retry-after: 7".into(), true, Some(7)),
            (403, "retry-after: 0".into(), false, Some(0)),
            (403, "retry-after: Wed, 1 Jan 2020 00:00:07 UTC".into(), true, Some(7)),
            (403, format!("{spent}: 1577836807"), true, Some(7)),
            (403, format!("{spent}: 1577836807000"), true, Some(7)),
            (403, format!("{spent}: 1577836700"), true, Some(0)),
            (403, format!("{spent}: 1577836807\nretry-after: 3"), true, Some(3)),
            (403, "x-ratelimit-remaining: 9\nx-ratelimit-reset: 7".into(), false, None),
            (429, format!("{spent}: 7"), true, Some(7)),
            (404, format!("{spent}: 7"), false, None),
        ] {
            let headers = Headers::of(&format!("date: Wed, 01 Jan 2020 00:00:00 GMT\n{lines}"));
            assert_eq!(is_rate_limit(status, &headers), is_limit, "{status} {lines}");
            assert_eq!(retry_after(status, &headers).map(|it| it.as_secs()), seconds, "{lines}");
        }
    }
}
