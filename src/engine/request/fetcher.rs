//! The fetches that are under way. Callers share one where they may, and stale copies are refreshed
//! in the background.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};

use lru::LruCache;
use parking_lot::Mutex;
use tracing::debug;
use url::Url;

use super::as_file::AsFile;
use super::as_sent::AsSent;
use super::delivery::Delivery;
use super::fetch::{Answer, Fetch, Forwarded};
use super::flight::{Caller, Flight, Flights, Group};
use super::lookup::Lookup;
use super::query::{Queries, Query};
use super::{Client, Request};
use crate::digest::digest;
use crate::engine::object::{Need, Object, Patience};
use crate::engine::read::Response;
use crate::engine::transfer::Transfers;
use crate::error::{Error, Kind, Result};
use crate::http::media::Ending;
use crate::http::negotiation::Codings;
use crate::http::selection;
use crate::origin::Probe;
use crate::redact::masked;
use crate::wait::Cancel;

const MAX_UNSHARED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub struct Fetcher {
    pub queries: Queries,
    pub(super) transfers: Arc<Transfers>,
    flights: Flights,
    /// Digests of the URLs whose last answer through the proxy was of no use to a second client.
    unshared: Mutex<LruCache<u64, ()>>,
}

impl Fetcher {
    pub fn new(queries: Queries, transfers: Arc<Transfers>) -> Arc<Self> {
        let (flights, unshared) = (Flights::default(), Mutex::new(LruCache::new(MAX_UNSHARED)));
        Arc::new(Self { queries, transfers, flights, unshared })
    }

    /// Later requests do not share the fetches that match. Returns whether there were any.
    pub fn detach(&self, matches: &dyn Fn(&Url) -> bool) -> bool {
        self.flights.detach(matches)
    }

    /// Fetches one hop, or shares the fetch that is under way. `known` is an older copy, which memory
    /// may have had no room for.
    pub(super) fn fetch(
        &self,
        query: &Query<'_>,
        known: Option<&Arc<Object>>,
        stale_on_error: bool,
        cancel: &Cancel,
    ) -> Result<(Answer, Forwarded)> {
        match self.lead_or_share(query, known, stale_on_error, cancel)? {
            (Answer::Stored(it), how) if !query.request.takes_live => {
                if it.live().is_some_and(|live| live.ending() == Ending::Never) {
                    let cause = "it is a stream with no end; read it from the mount or the proxy";
                    return Err(Error::new(Kind::Other, &query.hop.url, cause));
                }
                Ok((Answer::Stored(it.ended(Patience::ToTheEnd, cancel)?), how))
            }
            answer => Ok(answer),
        }
    }

    fn lead_or_share(
        &self,
        query: &Query<'_>,
        known: Option<&Arc<Object>>,
        stale_on_error: bool,
        cancel: &Cancel,
    ) -> Result<(Answer, Forwarded)> {
        let (tiers, need, asked) = (&self.transfers.tiers, query.request.need, SystemTime::now());
        // A body of unknown length keeps its flight open, perhaps long past its lifetime.
        let is_fresh = |it: &Object| {
            query.freshness_of(it).satisfies(&query.wishes, asked.max(it.freshness.received))
        };
        let is_usable =
            |it: &Object| is_fresh(it) && query.may_serve(it) && tiers.has_bytes(it, need);
        let Request { demand, takes_live, .. } = *query.request;
        let (mut group, caller) =
            (self.group_of(query), Caller { cancel: cancel.clone(), demand, takes_live });
        loop {
            let (key, mut own) = ((Arc::clone(&query.hop.url), need, group), None);
            let shared = self.flights.share(key, &caller, |flight| {
                let stored = Lookup { tiers, query }.in_memory().or_else(|| known.cloned());
                // A flight may have ended between the caller's look and the start of this one.
                if let Some(stored) = stored.clone().filter(|it| is_usable(it)) {
                    return Ok(Some(Response::of(stored)));
                }
                let (answer, _) = own.insert(self.lead(query, stored, stale_on_error, flight)?);
                Ok(if let Answer::Stored(it) = answer { Some(it.clone()) } else { None })
            })?;
            if let Some(own) = own {
                return Ok(own);
            }
            // Another's fetch may have brought what is private.
            let shared = shared.filter(|it| query.may_serve(&it.object));
            // Opens that have waited for the same headers share them, whatever their lifetime.
            let is_new = |it: &Object| !query.is_proxied() && it.freshness.received >= asked;
            match shared {
                Some(it)
                    if is_new(&it.object)
                        || is_usable(&it.object)
                        || (it.live.is_some() && is_fresh(&it.object)) =>
                {
                    debug!("{}: shared another request's answer", masked(&query.hop.url));
                    let forwarded = Forwarded { is_collapsed: true, ..Forwarded::default() };
                    return Ok((Answer::Stored(it), forwarded));
                }
                // All who came too late share the next one.
                Some(_) if !query.is_proxied() => {}
                _ => group = group.alone(),
            }
        }
    }

    pub(super) fn is_fetching(&self, query: &Query<'_>) -> bool {
        self.flights.has(&(Arc::clone(&query.hop.url), query.request.need, self.group_of(query)))
    }

    /// Whether the host has gone silent. If so, a refresh of `stale` probes it.
    pub(super) fn is_silent(self: &Arc<Self>, query: &Query<'_>, stale: &Arc<Object>) -> bool {
        let probe = |probe| self.refresh_in_background(query, stale, Some(probe));
        self.transfers.origin.transport.health.is_silent(&query.hop.url, probe)
    }

    pub(super) fn refresh_in_background(
        self: &Arc<Self>,
        query: &Query<'_>,
        stale: &Arc<Object>,
        probe: Option<Probe>,
    ) {
        if stale.refreshing.swap(true, Relaxed) {
            return;
        }
        let (fetcher, stale, hop) = (Arc::clone(self), Arc::clone(stale), query.hop.clone());
        let has_bytes = self.transfers.tiers.has_bytes(&stale, Need::Bytes);
        let need = if has_bytes { Need::Bytes } else { Need::Size };
        let headers = selection::without_conditions(&query.request.headers);
        let request = Request { need, headers, ..query.request.clone() }.early();
        self.transfers.threads.run(move || {
            let query = fetcher.queries.of(&hop, &request);
            match fetcher.fetch(&query, Some(&stale), true, &Cancel::default()) {
                // It arrives only while somebody reads it.
                Ok((Answer::Stored(Response { object, .. }), _)) => {
                    object.growing().inspect(|it| _ = io::copy(&mut it.stream(), &mut io::sink()));
                }
                Ok(_) => {}
                Err(error) => fetcher.transfers.reporter.errors.report(&error),
            }
            stale.refreshing.store(false, Relaxed);
            drop(probe);
        });
    }

    fn group_of(&self, query: &Query<'_>) -> Group {
        let group = Group {
            logged_in: query.logs_in(),
            is_private: query.hop.is_private(),
            is_remote: query.request.audience.client() == Some(Client::Remote),
            codings: query.is_proxied().then(|| Codings::accepted_by(&query.request.headers)),
            number: if query.hop.sends_cookies() { query.hop.step_tag() } else { 0 },
        };
        // To wait for an answer that turns out to be another's alone would double the delay.
        let was_unshared = || self.unshared.lock().get(&digest(query.hop.url.as_str())).is_some();
        let is_own = query.is_proxied()
            && (query.asker().is_personal() || query.wishes.no_cache || was_unshared());
        if is_own { group.alone() } else { group }
    }

    fn lead(
        &self,
        query: &Query<'_>,
        stored: Option<Arc<Object>>,
        stale_on_error: bool,
        flight: &Flight,
    ) -> Result<(Answer, Forwarded)> {
        let delivery: &dyn Delivery = match query.is_proxied() {
            true => &AsSent { query: *query, stale_on_error, room: self.transfers.room_for_one() },
            false => &AsFile(*query),
        };
        let fetch = Fetch {
            transfers: &self.transfers,
            query,
            delivery,
            flight,
            started: Instant::now(),
            stored,
            is_stored_remote: false,
            takes_remote_blocks: true,
            may_take_early: true,
        };
        let (answer, forwarded) = fetch.run()?;
        if query.is_proxied() {
            let (name, mut unshared) = (digest(query.hop.url.as_str()), self.unshared.lock());
            match &answer {
                Answer::Stored(it) if query.is_fresh(&it.object) => unshared.pop(&name),
                _ => unshared.put(name, ()),
            };
        }
        Ok((answer, forwarded))
    }
}
