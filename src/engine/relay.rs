//! Answering a client of the proxy: one hop, by the rules of a shared cache.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use reqwest::Method;
use reqwest::header::HeaderValue;
use url::Url;

use super::flight::{Fetched, Lane};
use super::object::Content;
use super::source::Requester;
use super::{Engine, Interest, Object, Request, Response, Stop, Wait, variants};
use crate::digest::digest;
use crate::disk::{Id, Key, Selects};
use crate::error::{Error, Kind, Result};
use crate::http::Directives;
use crate::http::freshness::Freshness;
use crate::http::negotiation::Codings;
use crate::http::shared::Asker;
use crate::origin::{Hop, Reply, Way};

pub(crate) enum Answer {
    /// With its freshness for a shared cache.
    Stored(Response, Freshness),
    /// It is for this client alone, or too large to keep.
    Passing(Box<Reply>),
}

/// What became of a request that the cache could not answer by itself.
#[derive(Default)]
pub(crate) struct Forwarded {
    /// As `Cache-Status` names it (RFC 9211, section 2.2).
    pub reason: &'static str,
    /// The origin's, if it answered this very request.
    pub status: Option<u16>,
    /// Whether another client's request brought the answer.
    pub is_collapsed: bool,
    /// Whether it came from a peer or from Redis.
    pub is_borrowed: bool,
    /// They are for this client alone, and so not in what is stored.
    pub cookies: Vec<HeaderValue>,
}

pub(crate) struct Relayed {
    pub answer: Answer,
    pub forwarded: Option<Forwarded>,
}

impl Engine {
    /// Answers a GET or HEAD.
    pub fn relay(self: &Arc<Self>, request: &Request, wait: Wait<'_>) -> Result<Relayed, Stop> {
        let hop = self.first_hop(request)?;
        let (wishes, now) = (Directives::of_request(&request.headers), SystemTime::now());
        let known = self.known(&hop, request, wait)?;
        let stored = known.clone().filter(|object| self.suffices(object, request.need));
        let stored = stored.map(|object| (self.freshness_for(&object, &hop, request), object));
        let from_store = |(freshness, object): &(Freshness, Arc<Object>)| Relayed {
            answer: self.stored_answer(
                Arc::clone(object).into(),
                &hop,
                request,
                !freshness.is_fresh(now),
            ),
            forwarded: None,
        };
        if let Some(stored @ (freshness, object)) = &stored {
            if freshness.satisfies(&wishes, now) || (self.is_offline() && freshness.storable) {
                return Ok(from_store(stored));
            }
            if wishes.leaves_age_open() && freshness.may_serve_while_revalidating(now) {
                self.refresh_in_background(object, &hop, request, None);
                return Ok(from_store(stored));
            }
        }
        if wishes.only_if_cached {
            let cause = "the request says only-if-cached, and no fresh copy is stored";
            return Err(Error::new(Kind::Offline, &hop.url, cause).into());
        }
        let Wait::While(interest) = wait else { return Err(Stop::WouldWait) };

        let reason = match &stored {
            Some((freshness, _)) if freshness.is_fresh(now) => "request",
            Some(_) => "stale",
            None if known.is_none() && self.holds_any(&hop.url) => "vary-miss",
            None => "uri-miss",
        };
        let bridge = stored.filter(|it| wishes.leaves_age_open() && it.0.may_serve_on_error(now));
        let result = match &bridge {
            Some((_, stale)) if self.is_silent(stale, &hop, request) => {
                Err(Error::still_silent(&hop.url))
            }
            _ => self.forward(&hop, request, known, bridge.is_some(), interest),
        };
        match (result, bridge) {
            (Ok((answer, forwarded)), _) => {
                Ok(Relayed { answer, forwarded: Some(Forwarded { reason, ..forwarded }) })
            }
            (Err(error), Some(stale)) if error.is_outage() => {
                self.errors.record(&error.url, &format!("{}; served a stale copy", error.cause));
                let forwarded = Forwarded { reason, ..Forwarded::default() };
                Ok(Relayed { forwarded: Some(forwarded), ..from_store(&stale) })
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    pub(super) fn stored_answer(
        &self,
        fetched: Fetched,
        hop: &Hop,
        request: &Request,
        stale: bool,
    ) -> Answer {
        let Fetched { object, mut opening } = fetched;
        let freshness = self.freshness_for(&object, hop, request);
        let requester = object.is_ranged().then(|| Requester::new(hop, request));
        // A client that joins a download keeps it going when the first one leaves.
        if let Content::Ranged(ranged) = &object.content {
            opening.feed = opening.feed.or_else(|| ranged.feed());
        }
        let time_left = freshness.time_left(SystemTime::now());
        Answer::Stored(Response { object, time_left, stale, opening, requester }, freshness)
    }

    fn holds_any(&self, url: &Arc<Url>) -> bool {
        // That the owner has read something private is not for a client to learn.
        variants::keys(url)
            .any(|key| self.store.lock().get(&key).is_some_and(|it| it.is_shareable()))
    }

    /// Asks the origin, or waits for another client's request if its answer is likely to do.
    fn forward(
        self: &Arc<Self>,
        hop: &Hop,
        request: &Request,
        known: Option<Arc<Object>>,
        has_bridge: bool,
        interest: &Interest,
    ) -> Result<(Answer, Forwarded)> {
        let (wishes, name) = (Directives::of_request(&request.headers), digest(hop.url.as_str()));
        let is_usable = |object: &Object| {
            let freshness = self.freshness_for(object, hop, request);
            let is_fresh = freshness.satisfies(&wishes, SystemTime::now());
            is_fresh && self.fits(object, hop, request) && object.meets(request.need)
        };
        let mut lane = Lane {
            codings: Some(Codings::accepted_by(&request.headers)),
            ..self.lane(hop, request)
        };
        // To wait for an answer that turns out to be another's alone would double the delay.
        if Asker::of(&request.headers).is_personal()
            || wishes.no_cache
            || self.unshared.lock().get(&name).is_some()
        {
            lane = lane.alone();
        }
        loop {
            let mut own = None;
            let key = (Arc::clone(&hop.url), request.need, lane);
            let shared = self.flights.share(key, interest, |flight| {
                let stored = self.stored(hop, request);
                // A flight may have landed between the caller's look and the start of this one.
                if let Some(stored) = stored.clone().filter(|it| is_usable(it)) {
                    return Ok(Some(stored.into()));
                }
                let fetch = self.new_fetch(hop, request, flight, stored.or(known.clone()));
                let (answer, _) = own.insert(fetch.relay(has_bridge)?);
                Ok(match answer {
                    Answer::Stored(it, _) => Some(Fetched {
                        object: Arc::clone(&it.object),
                        opening: it.opening.clone(),
                    }),
                    Answer::Passing(_) => None,
                })
            })?;
            if let Some(own) = own {
                match &own.0 {
                    Answer::Stored(it, _) if !it.time_left.is_zero() => {
                        _ = self.unshared.lock().pop(&name)
                    }
                    _ => _ = self.unshared.lock().put(name, ()),
                }
                return Ok(own);
            }
            if let Some(fetched) = shared.filter(|it| is_usable(&it.object)) {
                let forwarded = Forwarded { is_collapsed: true, ..Forwarded::default() };
                return Ok((self.stored_answer(fetched, hop, request, false), forwarded));
            }
            lane = lane.alone();
        }
    }

    pub(super) fn renew_relayed(
        self: &Arc<Self>,
        stale: &Arc<Object>,
        hop: &Hop,
        request: &Request,
    ) -> Result<()> {
        let (answer, _) =
            self.forward(hop, request, Some(Arc::clone(stale)), true, &Interest::default())?;
        // It arrives only while somebody reads it.
        if let Answer::Stored(response, _) = answer
            && let Some(growing) = response.object.growing()
        {
            _ = io::copy(&mut growing.stream(), &mut io::sink());
        }
        Ok(())
    }

    /// Passes on a request that the cache has no answer to, whatever it holds.
    pub async fn pass(
        &self,
        request: &Request,
        method: Method,
        body: Option<reqwest::Body>,
    ) -> Result<Reply> {
        let headers = request.headers.clone();
        self.origin.relay(&self.first_hop(request)?, method, headers, body).await
    }

    pub async fn way_to(&self, request: &Request) -> Result<Way> {
        self.origin.way_to(&self.first_hop(request)?).await
    }

    /// Forgets every response for a URL that a request has changed (RFC 9111, section 4.4). Unlike
    /// a purge, it costs nothing if there is none.
    pub fn invalidate(&self, url: &Arc<Url>) {
        let keys: Vec<Arc<Url>> = variants::keys(url).collect();
        self.cluster.outdate(url);
        let was_in_flight = self.flights.disown(&|other| other == &**url);
        let is_held =
            |key: &Arc<Url>| self.store.lock().get(key).is_some() || self.may_be_on_disk(key);
        if !was_in_flight && !keys.iter().any(is_held) {
            return;
        }
        let changed = Arc::new(Changed {
            url: Arc::clone(url),
            ids: keys.iter().map(|key| Id::of(key)).collect(),
        });
        if let Some(disk) = &self.disk {
            disk.disown(changed.clone());
            changed.ids.iter().for_each(|id| disk.outdate(Key::head(*id)));
        }
        keys.iter().for_each(|key| self.store.lock().remove(key));
        self.on_forget.get().inspect(|forget| forget(&*changed));
    }
}

struct Changed {
    url: Arc<Url>,
    ids: Vec<Id>,
}

impl Selects for Changed {
    fn matches(&self, url: &Url) -> bool {
        *self.url == *url
    }

    fn matches_stored(&self, id: Id, _: &str) -> bool {
        self.ids.contains(&id)
    }

    fn urls(&self) -> &[Url] {
        std::slice::from_ref(&self.url)
    }
}
