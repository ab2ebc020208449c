//! Fetching a URL that a reader is expected to want, without touching the cache.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use reqwest::Method;
use reqwest::header::HeaderMap;
use tracing::debug;
use url::Url;

use super::lookup::Lookup;
use super::query::Query;
use super::{Fetcher, Request};
use crate::disk::Holds;
use crate::engine::object::{MAX_WHOLE, Need, Object};
use crate::engine::transfer::early::{Filling, GRACE, Slot};
use crate::http::negotiation::Provenance;
use crate::http::{Headers, status, validator};
use crate::origin::{Call, Demand, Head, Hop, LinkTarget, Quirk, Reply};
use crate::redact::masked;

const LONGEST_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Occasion {
    /// No reader has named the URL.
    Guess,
    /// A `stat` waits for the headers, and an open may follow.
    Stat,
    /// The open will follow at once, so it may have even a reply that is never fresh.
    StatOfCopier,
}

pub(crate) struct Ahead<'a> {
    pub url: &'a Arc<Url>,
    pub link: Option<LinkTarget>,
    pub need: Need,
    pub occasion: Occasion,
    pub demand: &'a dyn Fn() -> Demand,
    /// Asked before more bytes of a body are taken.
    pub may_take: &'a dyn Fn(u64) -> bool,
}

pub(crate) enum Outcome {
    /// A whole body, from the end of the redirects.
    Body(Arc<Url>, Headers, Bytes),
    /// There is no body to show, as when the cache has it or the request failed.
    Other,
    Missing,
    TooLarge,
    /// The answer could not be used later, since it is never fresh.
    Futile,
}

impl Ahead<'_> {
    pub(in crate::engine) fn fetch(&self, fetcher: &Fetcher) -> Outcome {
        let request = Request::new(Arc::clone(self.url), self.need).via(self.link.clone());
        let transport = &fetcher.transfers.origin.transport;
        let mut next = fetcher.queries.first_hop(&request).ok();
        while let Some(hop) = next {
            let head = match self.fetch_hop(fetcher, &fetcher.queries.of(&hop, &request)) {
                Ok(redirect) => redirect,
                Err(outcome) => return outcome,
            };
            // The steps of a sign-on may work only once.
            next = transport.next_hop(&hop, &head).ok().flatten().filter(|it| !it.sends_cookies());
        }
        Outcome::Other
    }

    /// Gives a head that may lead on, or ends with the outcome.
    fn fetch_hop(&self, fetcher: &Fetcher, query: &Query<'_>) -> Result<Head, Outcome> {
        let (transfers, hop, is_own) =
            (&fetcher.transfers, query.hop, self.occasion != Occasion::Guess);
        let stored = stored(fetcher, query);
        if let Some(stored) = stored.as_ref().filter(|it| is_own || query.is_fresh(it)) {
            return query.is_fresh(stored).then(|| stored.head.clone()).ok_or(Outcome::Other);
        }
        let confirmable = stored.filter(|it| matches!(it.head.status, 200..300));
        let condition = confirmable.as_ref().and_then(|it| validator::condition(&it.head.headers));
        let slot = Slot::new(hop, query.logs_in(), self.need, condition.clone());
        // In this order, a reader's fetch either finds the slot, or is seen here, or has ended.
        let mut filling = transfers.early.begin(Arc::clone(&slot)).ok_or(Outcome::Other)?;
        if fetcher.is_fetching(query)
            || in_memory(fetcher, query).is_some_and(|it| query.is_fresh(&it))
        {
            return Err(Outcome::Other);
        }

        let demand = || if slot.awaited().is_some() { Demand::Reader } else { (self.demand)() };
        let mut call =
            Call { is_tried_once: true, ..Call::get(HeaderMap::from_iter(condition), &demand) };
        match self.need {
            Need::Size if transfers.origin.transport.quirks.has(&hop.url, Quirk::NoHead) => {
                call = call.for_range(&(0..1))
            }
            Need::Size => call.method = Method::HEAD,
            Need::Bytes => {}
        }
        debug!("{}: looking ahead", masked(&hop.url));
        let reply = transfers.origin.send(hop, &call).inspect_err(|error| slot.set_failure(error));
        let reply = reply.map_err(|_| Outcome::Other)?;
        let head = reply.head.clone();
        let is_answer =
            status::carries_resource(head.status) || head.is_redirect() || head.status == 304;
        // A file that is missing now may be there by the time that a reader asks.
        let is_kept = is_answer || (is_own && matches!(head.status, 404 | 410));
        if !is_kept {
            return Err(if matches!(head.status, 401 | 403 | 404 | 410) && !head.is_rate_limit() {
                Outcome::Missing
            } else {
                Outcome::Other
            });
        }
        let (now, time_left) = (Instant::now(), time_left(query, &reply, confirmable.as_deref()));
        if is_own {
            slot.set_head(&reply, now + GRACE);
            let kept_for =
                if self.occasion == Occasion::Stat { GRACE.min(time_left) } else { GRACE };
            if !kept_for.is_zero() {
                filling.finish(reply, now + kept_for);
            }
        } else if self.need == Need::Size {
            slot.set_head(&reply, now + time_left.max(GRACE));
        } else if time_left.is_zero() {
            return Err(Outcome::Futile);
        } else {
            slot.set_head(&reply, now + time_left);
            self.take_body(&mut filling, hop, reply, now + time_left)?;
        }
        Some(head).filter(Head::is_redirect).ok_or(Outcome::Other)
    }

    fn take_body(
        &self,
        filling: &mut Filling<'_>,
        hop: &Hop,
        mut reply: Reply,
        until: Instant,
    ) -> Result<(), Outcome> {
        let (slot, length) = (Arc::clone(&filling.slot), reply.body.length);
        let is_taken_over = || {
            slot.awaited() == Some(Need::Bytes) || (length.is_none() && slot.awaited().is_some())
        };
        if reply.head.status >= 300 || is_taken_over() {
            filling.finish(reply, until);
            return Ok(());
        }
        if length.is_some_and(|length| length > MAX_WHOLE) {
            return Err(Outcome::TooLarge);
        }
        let has_room = |filling: &mut Filling<'_>, total: u64, more: u64| {
            total <= MAX_WHOLE && (self.may_take)(more) && filling.reserve(total)
        };
        if !has_room(filling, length.unwrap_or(0), length.unwrap_or(0)) {
            return Err(Outcome::Other);
        }
        let mut goes_on = |total, more| {
            let is_wanted = filling.is_listed()
                && (slot.awaited().is_some() || (self.demand)() != Demand::Nobody);
            is_wanted && !is_taken_over() && (length.is_some() || has_room(filling, total, more))
        };
        let taken =
            reply.body.read_early(&mut goes_on).inspect_err(|error| slot.set_failure(error));
        filling.count_fetched(reply.body.received());
        match taken {
            Ok(Some(body)) => {
                let outcome = Outcome::Body(Arc::clone(&hop.url), reply.head.headers.clone(), body);
                filling.finish(reply, until);
                return Err(outcome);
            }
            Ok(None) if is_taken_over() => filling.finish(reply, Instant::now() + GRACE),
            _ => {}
        }
        Ok(())
    }
}

fn in_memory(fetcher: &Fetcher, query: &Query<'_>) -> Option<Arc<Object>> {
    let tiers = &fetcher.transfers.tiers;
    Lookup { tiers, query }.in_memory().filter(|it| tiers.has_bytes(it, query.request.need))
}

/// What memory or the disk has that would do, if it were fresh. Nothing is loaded.
fn stored(fetcher: &Fetcher, query: &Query<'_>) -> Option<Arc<Object>> {
    let (tiers, need) = (&fetcher.transfers.tiers, query.request.need);
    in_memory(fetcher, query).or_else(|| {
        let disk = tiers.disk.as_ref().filter(|_| tiers.may_be_on_disk(&query.hop.url))?;
        let record = disk.record(&query.hop.url)?;
        let has_content =
            need == Need::Size || record.status >= 300 || record.holds != Holds::Nothing;
        let object = query.object_of(&record, Instant::now());
        (has_content && query.may_serve(&object)).then(|| Arc::new(object))
    })
}

/// How long the reply may wait for its reader.
fn time_left(query: &Query<'_>, reply: &Reply, stored: Option<&Object>) -> Duration {
    let renewed = stored.filter(|_| reply.head.status == 304).map(|stored| Head {
        headers: stored.head.headers.updated_by(&reply.head.headers, false),
        ..stored.head.clone()
    });
    let head = renewed.as_ref().unwrap_or(&reply.head);
    let freshness = query.freshness_to_store(head, reply.exchange, Provenance::default());
    freshness.time_left(SystemTime::now()).min(LONGEST_WAIT)
}
