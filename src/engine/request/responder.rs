//! Answering a request: along its redirects, and for each hop from the cache or through a fetch.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tracing::debug;
use url::Url;

use super::lookup::Lookup;
use super::query::Query;
use super::{Answer, Decision, Fetcher, Forwarded, LookupError, Request, Wait};
use crate::engine::object::Object;
use crate::engine::read::Response;
use crate::engine::tiers::Tiers;
use crate::engine::transfer::LargeFile;
use crate::error::{Error, Kind};
use crate::origin::Hop;
use crate::redact::masked;

/// The answer for one hop, and how it came about if that was not from the cache alone.
pub(crate) type Relayed = (Answer, Option<Forwarded>);

type Result<T> = std::result::Result<T, LookupError>;

pub struct Responder {
    pub tiers: Arc<Tiers>,
    pub fetcher: Arc<Fetcher>,
}

impl Responder {
    /// Answers the GET or HEAD of a proxy's client, which follows redirects itself.
    pub fn relay(&self, request: &Request, wait: Wait<'_>) -> Result<Relayed> {
        let queries = &self.fetcher.queries;
        self.step(&queries.of(&queries.first_hop(request)?, request), wait)
    }

    /// Answers a request for a file.
    pub fn follow(&self, request: &Request, wait: Wait<'_>) -> Result<Response> {
        self.walk(self.fetcher.queries.first_hop(request)?, request, wait, true)
    }

    /// With `may_retry`, redirects that were stored or shared, and fail, are asked for anew.
    fn walk(
        &self,
        mut hop: Hop,
        request: &Request,
        wait: Wait<'_>,
        may_retry: bool,
    ) -> Result<Response> {
        let (queries, started) = (&self.fetcher.queries, SystemTime::now());
        let (mut time_left, mut is_stale) = (Duration::MAX, false);
        let (mut took_old_redirect, mut took_temporary_redirect) = (false, false);
        let (mut visited, mut took_cookies) = (Vec::new(), false);
        loop {
            let (Answer::Stored(response), _) = self.step(&queries.of(&hop, request), wait)? else {
                let cause = "internal error: a file was passed through";
                return Err(Error::new(Kind::Other, &hop.url, cause).into());
            };
            time_left = time_left.min(response.time_left);
            is_stale |= response.is_stale;
            let (head, is_new) = (&response.object.head, response.freshness.received >= started);
            if let Some(next) = queries.origin.transport.next_hop(&hop, head)? {
                took_old_redirect |= !is_new;
                took_cookies |= head.login.has_cookies;
                took_temporary_redirect |= !matches!(head.status, 301 | 308);
                visited.push(std::mem::replace(&mut hop, next).url);
                // A server that sends us back, as after a login, has another answer this time.
                if visited.contains(&hop.url) {
                    self.forget_redirects(&hop.url);
                }
                // That answer takes the place of the first, so the way round has no say in its lifetime.
                if hop.url == *request.start() {
                    (time_left, took_temporary_redirect) = (Duration::MAX, false);
                }
                continue;
            }
            // What leads to a document that must always be asked for is asked for too.
            let is_never_fresh = matches!(head.status, 200..300) && time_left.is_zero();
            if took_temporary_redirect && is_new && is_never_fresh {
                self.tiers.expire_redirects(request.start());
            }
            // A step of a sign-on may work only once, and another reader of this URL may have been first.
            // A password that is refused is not tried again, since that could lock the account.
            let is_wrong_password = head.status == 401 && queries.of(&hop, request).logs_in();
            let is_failed_step =
                matches!(head.status, 400..500) && head.status != 404 && !is_wrong_password;
            if is_failed_step && took_cookies && may_retry {
                return self.walk(hop.restart_alone(), request, wait, false);
            }
            // A remembered redirect may lead to a signed URL that has expired since.
            let is_refusal = matches!(head.status, 400..500) && !hop.url.path().ends_with('/');
            if is_refusal && is_new && took_old_redirect && may_retry {
                self.forget_redirects(request.start());
                return self.walk(hop.restart(), request, wait, false);
            }
            return Ok(Response { time_left, is_stale, ..response });
        }
    }

    /// Offline there is nobody to ask anew.
    fn forget_redirects(&self, url: &Arc<Url>) {
        if !self.fetcher.queries.origin.is_offline() {
            debug!(
                "{}: the target of its cached redirects failed, so they are asked for again",
                masked(url)
            );
            self.tiers.forget_redirects(url);
        }
    }

    /// Answers one hop, from the cache if it can.
    fn step(&self, query: &Query<'_>, wait: Wait<'_>) -> Result<Relayed> {
        let (lookup, url) = (Lookup { tiers: &self.tiers, query }, &query.hop.url);
        let mut known = lookup.in_memory_or_on_disk(wait)?;
        let with_content = known.as_ref().filter(|it| it.has_content(query.request.need));
        if !query.is_proxied() && !with_content.is_some_and(|it| query.is_fresh(it)) {
            known = lookup.decoded_copy(&self.fetcher.transfers, with_content, wait)?.or(known);
        }
        let stored = known.as_ref().filter(|it| lookup.is_readable(it));
        let decision = query.decide(stored.map(Arc::as_ref), SystemTime::now());
        if let (Decision::Fetch { .. }, Wait::Never) = (decision, wait) {
            return Err(LookupError::WouldWait);
        }
        debug!("{}: {decision}: {}", masked(url), self.reason(query, known.as_deref(), stored));
        let (Decision::Fetch { stale_on_error }, Wait::Until(cancel)) = (decision, wait) else {
            let stored = stored.filter(|_| decision != Decision::Unavailable);
            let stored = stored.ok_or_else(|| unavailable(query))?;
            if decision == Decision::StaleWhileRevalidate {
                self.fetcher.refresh_in_background(query, stored, None);
            }
            let response = Response::of(Arc::clone(stored));
            return Ok((self.for_client(query, response, decision != Decision::Fresh), None));
        };

        let reason = match stored {
            Some(stored) if query.is_fresh(stored) => "request",
            Some(_) => "stale",
            _ if query.is_proxied() && known.is_none() && lookup.has_any_variant() => "vary-miss",
            _ => "uri-miss",
        };
        let stale = stored.filter(|_| stale_on_error);
        let fetched = match stale {
            Some(stale) if self.fetcher.is_silent(query, stale) => Err(Error::still_silent(url)),
            _ => self.fetcher.fetch(query, known.as_ref(), stale_on_error, cancel),
        };
        let (answer, forwarded) = match (fetched, stale) {
            (Ok((Answer::Stored(it), how)), _) => (self.for_client(query, it, false), how),
            (Err(error), Some(stale)) if error.is_outage() => {
                let cause = format!("{}; served a stale copy", error.cause);
                self.fetcher.transfers.reporter.errors.record(&error.url, &cause);
                (self.for_client(query, Response::of(stale.clone()), true), Forwarded::default())
            }
            (other, _) => other?,
        };
        Ok((answer, Some(Forwarded { reason, ..forwarded })))
    }

    fn for_client(&self, query: &Query<'_>, response: Response, is_stale: bool) -> Answer {
        let transfers = &self.fetcher.transfers;
        let file =
            response.object.ranged().map(|it| LargeFile::new(transfers, it, query.requester()));
        let freshness = query.freshness_of(&response.object);
        let left = response.live.is_none().then(|| freshness.time_left(SystemTime::now()));
        let time_left = left.unwrap_or_default();
        Answer::Stored(Response { freshness, time_left, is_stale, file, ..response })
    }

    /// What a decision rests on, for the log.
    fn reason(
        &self,
        query: &Query<'_>,
        known: Option<&Object>,
        stored: Option<&Arc<Object>>,
    ) -> String {
        let left = stored.map(|it| query.freshness_of(it).seconds_left(SystemTime::now()));
        match (left, self.tiers.memory().not_cached.of(&query.hop.url)) {
            (Some(left @ 1..), _) => format!("the copy is fresh for {left} s"),
            (Some(left), _) => format!("the copy expired {} s ago", -left),
            (None, Some((why, _))) => why.to_string(),
            (None, None) if known.is_some() => "only its size is stored".to_owned(),
            (None, None) => "no copy is stored for this reader".to_owned(),
        }
    }
}

fn unavailable(query: &Query<'_>) -> Error {
    if query.wishes.only_if_cached {
        let cause = "the request says only-if-cached, and no fresh copy is stored";
        Error::new(Kind::Offline, &query.hop.url, cause)
    } else if query.is_anonymous && query.hop.client.is_none() {
        // One error for both cases keeps other users from learning what the owner has stored.
        let cause = "offline, and it is not stored, or only from behind a login; \
                     with --allow-other, that needs --share-credentials";
        Error::new(Kind::Offline, &query.hop.asked, cause)
    } else {
        Error::offline(&query.hop.asked)
    }
}
