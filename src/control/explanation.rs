//! One URL in words: whether it is cached, until when, or why not.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use humantime::{format_duration, format_rfc3339_seconds};
use url::Url;

use super::Control;
use crate::engine::{CacheStatus, Decision, Object, OtherUse};
use crate::error::{Kind, Result};
use crate::http::freshness::Basis;
use crate::http::validator;
use crate::redact;
use crate::units::format_size;

const MAX_VALUE: usize = 2000;

type Rows = Vec<(&'static str, String)>;
type SecondTry<'a> = &'a dyn Fn(Kind) -> Option<Arc<Url>>;

impl Control {
    /// Lines of a name, a tab and a value. `second_try` gives what the mount asks for after a failure.
    pub fn explain(&self, url: &Arc<Url>, second_try: SecondTry<'_>) -> String {
        let mut rows = Rows::new();
        let masked = redact::url(url.as_str());
        let failure = self.engine.errors.latest().into_iter().rfind(|it| it.subject == masked);
        match self.chain_of(url, second_try) {
            Ok(chain) => self.describe(&chain, failure.is_some(), &mut rows),
            Err(error) => rows.extend([("cached", "no".into()), ("why", error.cause.to_string())]),
        }
        rows.extend(failure.map(|it| ("last error", format!("{}, {}", it.cause, ago(it.time)))));
        let line = |(name, value): &(&str, String)| {
            format!("{name}\t{}\n", redact::one_line(value, MAX_VALUE))
        };
        // In full, since the caller has just spelt it out.
        rows.iter().map(line).fold(format!("url\t{url}\n"), |text, line| text + &line)
    }

    /// The redirects from `url`, and then those of the second try, if that ends in a success.
    fn chain_of(&self, url: &Arc<Url>, second_try: SecondTry<'_>) -> Result<Vec<CacheStatus>> {
        let mut chain = self.engine.explain(url)?;
        let status = |chain: &[CacheStatus]| Some(chain.last()?.response.as_ref()?.0.status());
        let offline = self.engine.origin.is_offline().then_some(Kind::Offline);
        let second_url = status(&chain).map(Kind::Status).or(offline).and_then(second_try);
        let second = second_url.and_then(|it| self.engine.explain(&it).ok()).unwrap_or_default();
        if matches!(status(&second), Some(200..300)) {
            chain.extend(second);
        }
        Ok(chain)
    }

    fn describe(&self, chain: &[CacheStatus], has_failed: bool, rows: &mut Rows) {
        let Some((end, way)) = chain.split_last() else { return };
        for (from, to) in way.iter().zip(&chain[1..]) {
            let target = redact::url(to.url.as_str());
            rows.push(match &from.response {
                Some((it, _)) if it.head.is_redirect() => {
                    ("redirect", format!("{} to {target}; fresh: {}", it.status(), until(it)))
                }
                _ => ("found at", target),
            });
        }
        let places = [("in memory", end.in_memory), ("on disk", end.on_disk)];
        let stored = end.response.as_ref().filter(|_| places.iter().any(|it| it.1.is_some()));
        let Some((object, basis)) = stored else {
            let (verdict, why) = match end.other_use {
                Some(OtherUse::Offline) => (
                    "only for offline use",
                    "the origin forbids storing it, or it leads to a signed URL".into(),
                ),
                Some(OtherUse::Clients) => (
                    "in another form",
                    "a network client fetched it, perhaps compressed; an open uses that if it can"
                        .into(),
                ),
                None => ("no", why_not_cached(end, has_failed)),
            };
            rows.extend([("cached", verdict.into()), ("why", why)]);
            return rows.extend(end.response.as_ref().map(|(it, _)| ("size", size(it.size))));
        };
        let is_whole = |bytes: u64| bytes == object.size;
        let is_all_here = places.iter().filter_map(|it| it.1).any(is_whole);
        let verdict = match is_all_here {
            _ if end.is_arriving => "still arriving",
            true => "yes",
            false => "in part",
        };
        let places = places.map(|(place, bytes)| match bytes? {
            bytes if is_whole(bytes) => Some(place.to_owned()),
            bytes => Some(format!("{} {place}", format_size(bytes))),
        });
        let places: Vec<String> = places.into_iter().flatten().collect();
        rows.push(("cached", format!("{verdict}: {}", places.join(" and "))));
        rows.push(match object.status() {
            200..300 => ("size", size(object.size)),
            status => ("status", status.to_string()),
        });
        rows.push(("fetched", ago(object.freshness.received)));
        rows.extend([("fresh", until(object)), ("lifetime", source_of_lifetime(object, *basis))]);
        rows.push(("next open", self.next_open(way, end.decision, object, is_all_here).to_owned()));
    }

    fn next_open(
        &self,
        way: &[CacheStatus],
        end: Decision,
        object: &Object,
        is_all_here: bool,
    ) -> &'static str {
        let is_asked_again = |it: &CacheStatus| {
            it.response.is_some() && matches!(it.decision, Decision::Fetch { .. })
        };
        let can_be_confirmed =
            object.status() < 300 && validator::condition(&object.head.headers).is_some();
        match end {
            _ if way.iter().any(is_asked_again) => "asks the origin again where it leads",
            Decision::Fetch { .. } if can_be_confirmed => "asks the origin whether it has changed",
            Decision::Fetch { .. } | Decision::Unavailable => "fetches it again",
            _ if !is_all_here && self.engine.origin.is_offline() => {
                "can read only the blocks that are here"
            }
            _ if !is_all_here => "uses the blocks that are here, and fetches the others",
            Decision::Fresh | Decision::Stale => "uses the copy",
            Decision::StaleWhileRevalidate => "uses the copy, and renews it in the background",
        }
    }
}

fn why_not_cached(status: &CacheStatus, has_failed: bool) -> String {
    let Some((cause, time)) = status.not_cached else {
        return match status.response {
            Some(_) => "only its size is known: no part of its body is held",
            None if has_failed => "no copy has arrived; see the last error",
            None => "it has not been read yet, is still being fetched, or was dropped long ago",
        }
        .to_owned();
    };
    format!("{cause} ({})", ago(time))
}

fn source_of_lifetime(object: &Object, basis: Basis) -> String {
    let header = |name: &str| object.head.headers.all(name).collect::<Vec<&str>>().join(", ");
    match basis {
        Basis::MinTtl => "from --min-ttl".to_owned(),
        Basis::Header(name) => format!("from {name}: {}", header(name)),
        Basis::Missing => "the default for a missing file".to_owned(),
        Basis::DefaultTtl => "from --default-ttl, since the origin names none".to_owned(),
    }
}

fn size(bytes: u64) -> String {
    match bytes {
        ..1024 => format!("{bytes} bytes"),
        _ => format!("{} ({bytes} bytes)", format_size(bytes)),
    }
}

/// In its two largest units.
fn roughly(time: Duration) -> String {
    let text = format_duration(Duration::from_secs(time.as_secs())).to_string();
    text.split(' ').take(2).collect::<Vec<&str>>().join(" ")
}

fn ago(time: SystemTime) -> String {
    format!("{} ago", roughly(time.elapsed().unwrap_or_default()))
}

fn until(object: &Object) -> String {
    /// A date that is much later cannot be written.
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    let now = SystemTime::now();
    match object.freshness.time_left(now).min(CENTURY) {
        Duration::ZERO => "no".to_owned(),
        left => format!("until {} (for {})", format_rfc3339_seconds(now + left), roughly(left)),
    }
}
