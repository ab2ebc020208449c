//! One URL in words: whether it is cached, until when, or why not.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use humantime::{format_duration, format_rfc3339_seconds};
use url::Url;

use super::Control;
use crate::engine::{Absence, Holding, Object};
use crate::http::freshness::Basis;
use crate::http::validator;
use crate::redact;
use crate::units::format_size;

const MAX_VALUE: usize = 2000;

type Rows = Vec<(&'static str, String)>;

impl Control {
    /// Lines of a name, a tab and a value. `second_try` is what the mount asks for if `url` is missing.
    pub fn explain(&self, url: &Arc<Url>, second_try: Option<&Arc<Url>>) -> String {
        let mut rows = Rows::new();
        match self.engine.holdings(url) {
            Err(refusal) => {
                rows.extend([("cached", "no".into()), ("why", refusal.cause.to_string())])
            }
            Ok(mut chain) => {
                let status = |chain: &[Holding]| Some(chain.last()?.response.as_ref()?.0.status());
                if matches!(status(&chain), Some(404 | 410) | None)
                    && let Some(Ok(other)) = second_try.map(|it| self.engine.holdings(it))
                    && matches!(status(&other), Some(200..300))
                {
                    rows.push(("found at", redact::url(other[0].url.as_str())));
                    chain = other;
                }
                self.describe(&chain, &mut rows);
            }
        }
        let masked = redact::url(url.as_str());
        if let Some(it) = self.engine.errors.latest().iter().rfind(|it| it.subject == masked) {
            rows.push(("last error", format!("{}, {}", it.cause, ago(it.time))));
        }
        let line = |(name, value): &(&str, String)| {
            format!("{name}\t{}\n", redact::one_line(value, MAX_VALUE))
        };
        // In full, since the caller has just spelt it out.
        rows.iter().map(line).fold(format!("url\t{url}\n"), |text, line| text + &line)
    }

    fn describe(&self, chain: &[Holding], rows: &mut Rows) {
        for (from, to) in chain.iter().zip(&chain[1..]) {
            let Some((redirect, _)) = &from.response else { continue };
            let (status, target) = (redirect.status(), redact::url(to.url.as_str()));
            rows.push(("redirect", format!("{status} to {target}; fresh: {}", until(redirect))));
        }
        let Some(end) = chain.last() else { return };
        let places = [("in memory", end.in_memory), ("on disk", end.on_disk)];
        let stored = end.response.as_ref().filter(|_| places.iter().any(|it| it.1.is_some()));
        let Some((object, basis)) = stored else {
            rows.extend([("cached", "no".into()), ("why", self.why_absent(end))]);
            return rows.extend(end.response.as_ref().map(|(it, _)| ("size", size(it.size))));
        };
        let is_whole = |bytes: u64| bytes == object.size;
        let verdict = match places.iter().filter_map(|it| it.1).any(is_whole) {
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
        rows.push(("next open", self.next_open(object).to_owned()));
    }

    fn next_open(&self, object: &Object) -> &'static str {
        let now = SystemTime::now();
        if object.freshness.is_fresh(now) || self.engine.is_offline() {
            "uses the copy"
        } else if object.freshness.may_serve_while_revalidating(now) {
            "uses the copy, and renews it in the background"
        } else if object.status() < 300 && validator::condition(&object.head.headers).is_some() {
            "asks the origin whether it has changed"
        } else {
            "fetches it again"
        }
    }

    fn why_absent(&self, holding: &Holding) -> String {
        let Some((absence, time)) = holding.absence else {
            return match (&holding.response, holding.has_other_forms) {
                (Some(_), _) => "only its size is known: no part of its body is held",
                (_, true) => "it is held only in a form that network clients asked for",
                _ => "it has not been read, or was dropped long ago",
            }
            .to_owned();
        };
        let usage = self.engine.usage();
        let cause: &str = match absence {
            Absence::NoStore => "the origin forbids it with no-store; --min-ttl overrides that",
            Absence::VariesByAll => "the origin forbids it with Vary: *; --min-ttl overrides that",
            Absence::Status(status) => &format!("an answer with status {status} is not kept"),
            Absence::PassedThrough => "it went through the proxy, and was not for a shared cache",
            Absence::PassingRedirect => {
                "it redirects to something that must be asked for each time"
            }
            Absence::TooLarge => &format!(
                "it is larger than the cache of {}; raise --capacity",
                format_size(usage.capacity)
            ),
            Absence::PolicyStoresNothing => "the policy was none, which stores nothing",
            Absence::Outranked => "the cache was full, and the policy valued all in it higher",
            Absence::Unfinished => "its download did not finish, or the origin replaced it",
            Absence::Evicted => {
                "it was evicted to make room; .ctl/shadow shows what more would bring"
            }
            Absence::Purged => "it was purged",
        };
        format!("{cause} ({})", ago(time))
    }
}

fn source_of_lifetime(object: &Object, basis: Basis) -> String {
    let header = |name: &str| object.head.headers.all(name).collect::<Vec<&str>>().join(", ");
    match basis {
        Basis::MinTtl => "from --min-ttl".to_owned(),
        Basis::Header(name) => format!("from {name}: {}", header(name)),
        Basis::Missing => "the usual one for what is missing".to_owned(),
        Basis::DefaultTtl => "from --default-ttl, since the origin names none".to_owned(),
    }
}

fn size(bytes: u64) -> String {
    if bytes < 1024 {
        format!("{bytes} bytes")
    } else {
        format!("{} ({bytes} bytes)", format_size(bytes))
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
