//! Answering a request: along its redirects, and for each hop from the cache or through a fetch.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tracing::debug;
use url::Url;

use super::fetch::{Forwarded, Obtained};
use super::flight::Fetched;
use super::lookup::Lookup;
use super::query::Query;
use super::{Decision, Fetcher, LookupError, Request, Wait};
use crate::engine::object::Object;
use crate::engine::read::Response;
use crate::engine::tiers::Tiers;
use crate::engine::transfer::{LargeFile, Requester};
use crate::error::{Error, Kind};
use crate::http::freshness::Freshness;
use crate::origin::Reply;
use crate::redact::masked;

pub(crate) enum Answer {
    /// With its freshness for the client.
    Stored(Response, Freshness),
    /// It is for this client alone, or too large to keep.
    Passing(Box<Reply>),
}

/// The answer for one hop.
pub(crate) struct Relayed {
    pub answer: Answer,
    pub forwarded: Option<Forwarded>,
}

pub struct Responder {
    pub tiers: Arc<Tiers>,
    pub fetcher: Arc<Fetcher>,
}

impl Responder {
    /// Answers a request for a file, following redirects.
    pub fn get(&self, request: &Request, wait: Wait<'_>) -> Result<Response, LookupError> {
        self.follow(request, wait, true)
    }

    /// Answers the GET or HEAD of a proxy's client, which follows redirects itself.
    pub fn relay(&self, request: &Request, wait: Wait<'_>) -> Result<Relayed, LookupError> {
        let queries = &self.fetcher.queries;
        self.step(&queries.of(&queries.first_hop(request)?, request), wait)
    }

    fn follow(
        &self,
        request: &Request,
        wait: Wait<'_>,
        may_forget: bool,
    ) -> Result<Response, LookupError> {
        let (queries, started) = (&self.fetcher.queries, SystemTime::now());
        let mut hop = queries.first_hop(request)?;
        let (mut time_left, mut is_stale) = (Duration::MAX, false);
        let (mut took_old_redirect, mut took_temporary_redirect) = (false, false);
        let mut visited = Vec::new();
        loop {
            let Answer::Stored(response, _) = self.step(&queries.of(&hop, request), wait)?.answer
            else {
                return Err(Error::new(
                    Kind::Other,
                    &hop.url,
                    "internal error: a file was passed through",
                )
                .into());
            };
            (time_left, is_stale) =
                (time_left.min(response.time_left), is_stale || response.is_stale);
            let (head, is_new) =
                (&response.object.head, response.object.freshness.received >= started);
            if let Some(next) = queries.origin.next_hop(&hop, head)? {
                took_old_redirect |= !is_new;
                took_temporary_redirect |= !matches!(head.status, 301 | 308);
                visited.push(std::mem::replace(&mut hop, next).url);
                // A server that sends us back, as after a login, has another answer this time.
                if visited.contains(&hop.url) {
                    self.forget_redirects(&hop.url);
                }
                continue;
            }
            // What leads to a document that must always be asked for is asked for too.
            if took_temporary_redirect
                && is_new
                && matches!(head.status, 200..300)
                && time_left.is_zero()
            {
                self.tiers.expire_redirects(&request.url);
            }
            // A remembered redirect may lead to a signed URL that has expired since.
            let is_refusal = matches!(head.status, 400..500) && !hop.url.path().ends_with('/');
            if is_refusal && is_new && took_old_redirect && may_forget {
                self.forget_redirects(&request.url);
                return self.follow(request, wait, false);
            }
            return Ok(Response { time_left, is_stale, ..response });
        }
    }

    /// Offline there is nobody to ask anew.
    fn forget_redirects(&self, url: &Arc<Url>) {
        if !self.fetcher.queries.origin.is_offline() {
            debug!("{}: its stored redirects lead nowhere, and are asked for again", masked(url));
            self.tiers.forget_redirects(url);
        }
    }

    /// Answers one hop, from the cache if it can.
    fn step(&self, query: &Query<'_>, wait: Wait<'_>) -> Result<Relayed, LookupError> {
        let (lookup, need, url) =
            (Lookup { tiers: &self.tiers, query }, query.request.need, &query.hop.url);
        let mut known = lookup.in_memory_or_on_disk(wait)?;
        let with_content = known.as_ref().filter(|it| it.has_content(need));
        if !query.is_proxied() && !with_content.is_some_and(|it| query.is_fresh(it)) {
            known = lookup.decoded_copy(&self.fetcher.transfers, with_content, wait)?.or(known);
        }
        let stored = known.as_ref().filter(|it| lookup.is_readable(it));
        let decision = query.decide(stored.map(Arc::as_ref), SystemTime::now());
        let log = || {
            debug!(
                "{}: {}",
                masked(url),
                self.describe(query, decision, known.as_deref(), stored.is_some())
            )
        };
        let (stale_on_error, cancel) = match (decision, stored, wait) {
            (Decision::Fetch { .. }, _, Wait::Never) => return Err(LookupError::WouldWait),
            (Decision::Fetch { stale_on_error }, _, Wait::Until(cancel)) => {
                (stale_on_error, cancel)
            }
            (Decision::Unavailable, ..) | (_, None, _) => {
                log();
                let cause = "the request says only-if-cached, and no fresh copy is stored";
                return Err(LookupError::Failed(match query.wishes.only_if_cached {
                    true => Error::new(Kind::Offline, url, cause),
                    false => Error::offline(&query.hop.asked),
                }));
            }
            (_, Some(stored), _) => {
                log();
                if decision == Decision::StaleWhileRevalidate {
                    self.fetcher.refresh_in_background(query, stored, None);
                }
                let answer = self.stored_answer(
                    query,
                    Arc::clone(stored).into(),
                    decision != Decision::Fresh,
                );
                return Ok(Relayed { answer, forwarded: None });
            }
        };
        log();
        let reason = match stored {
            Some(stored) if query.is_fresh(stored) => "request",
            Some(_) => "stale",
            None if query.is_proxied() && known.is_none() && lookup.has_any_variant() => {
                "vary-miss"
            }
            None => "uri-miss",
        };
        let stale = stored.filter(|_| stale_on_error);
        let fetched = match stale {
            Some(stale) if self.fetcher.is_silent(query, stale) => Err(Error::still_silent(url)),
            _ => self.fetcher.fetch(query, known.as_ref(), stale_on_error, cancel),
        };
        let (answer, forwarded) = match (fetched, stale) {
            (Ok((Obtained::Stored(it), forwarded)), _) => {
                (self.stored_answer(query, it, false), forwarded)
            }
            (Ok((Obtained::Passing(reply), forwarded)), _) => (Answer::Passing(reply), forwarded),
            (Err(error), Some(stale)) if error.is_outage() => {
                let cause = format!("{}; served a stale copy", error.cause);
                self.fetcher.reporter.errors.record(&error.url, &cause);
                (self.stored_answer(query, Arc::clone(stale).into(), true), Forwarded::default())
            }
            (Err(error), _) => return Err(error.into()),
        };
        Ok(Relayed { answer, forwarded: Some(Forwarded { reason, ..forwarded }) })
    }

    fn stored_answer(
        &self,
        query: &Query<'_>,
        Fetched { object, mut opening }: Fetched,
        is_stale: bool,
    ) -> Answer {
        let blocks = object.ranged().map(|ranged| {
            let file = LargeFile {
                transfers: Arc::clone(&self.fetcher.transfers),
                fills: Arc::clone(&self.fetcher.fills),
                ranged: Arc::clone(ranged),
                requester: Requester::new(query.hop, &query.request.headers),
            };
            // A client that joins a download keeps it going when the first one leaves.
            if query.is_proxied() && opening.fill.is_none() {
                opening.fill = file.sequential_fill();
            }
            (file, opening)
        });
        let freshness = query.freshness_of(&object);
        let time_left = freshness.time_left(SystemTime::now());
        Answer::Stored(Response { object, time_left, is_stale, blocks }, freshness)
    }

    /// A decision and its reason, for the log.
    fn describe(
        &self,
        query: &Query<'_>,
        decision: Decision,
        known: Option<&Object>,
        is_readable: bool,
    ) -> String {
        let left = known.map(|it| query.freshness_of(it).seconds_left(SystemTime::now()));
        let reason = match (left, self.tiers.why_not_cached(&query.hop.url)) {
            (Some(left @ 1..), _) if is_readable && matches!(decision, Decision::Fetch { .. }) => {
                format!("the client wants a newer copy than one that is fresh for {left} s")
            }
            (Some(left), _) if decision == Decision::Fresh => {
                format!("the copy is fresh for {left} s")
            }
            (Some(left), _) if is_readable => format!("the copy expired {} s ago", -left),
            (_, Some((why, _))) => why.to_string(),
            (Some(_), None) => "only its size is stored".to_owned(),
            (None, None) => "no copy is stored for this reader".to_owned(),
        };
        let outcome = match decision {
            Decision::Fresh => "hit",
            Decision::Stale if query.is_offline => "stale hit while offline",
            Decision::Stale => "stale hit, as the client allows",
            Decision::StaleWhileRevalidate => "stale hit, revalidating in the background",
            Decision::Fetch { .. } => "fetching",
            Decision::Unavailable => "unavailable without the origin",
        };
        format!("{outcome}: {reason}")
    }
}
