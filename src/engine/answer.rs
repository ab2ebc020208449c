//! Answering a request: along its redirects, and for each hop from memory, the disk or the origin.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use url::Url;

use super::flight::Fetched;
use super::source::Requester;
use super::{Absence, Client, Engine, Interest, Need, Object, Request, Response, Stop, Wait};
use crate::error::Error;
use crate::http::selection;
use crate::origin::{Hop, Probe};

impl Engine {
    /// Answers a request, following redirects. It counts no hit or miss: `open` does.
    pub fn get(self: &Arc<Self>, request: &Request, wait: Wait<'_>) -> Result<Response, Stop> {
        self.follow(request, wait, true)
    }

    fn follow(
        self: &Arc<Self>,
        request: &Request,
        wait: Wait<'_>,
        may_forget: bool,
    ) -> Result<Response, Stop> {
        let started = SystemTime::now();
        let mut hop = self.first_hop(request)?;
        let (mut time_left, mut stale) = (Duration::MAX, false);
        let (mut took_old_redirect, mut took_temporary_redirect) = (false, false);
        let mut visited = Vec::new();
        loop {
            let (Fetched { object, opening }, was_stale) = self.step(&hop, request, wait)?;
            time_left = time_left
                .min(self.freshness_for(&object, &hop, request).time_left(SystemTime::now()));
            stale |= was_stale;
            let is_new = object.freshness.received >= started;
            if let Some(next) = self.origin.next_hop(&hop, &object.head)? {
                took_old_redirect |= !is_new;
                took_temporary_redirect |= !matches!(object.head.status, 301 | 308);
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
                && matches!(object.head.status, 200..300)
                && time_left.is_zero()
            {
                self.expire_redirect(&request.url);
            }
            // A remembered redirect may lead to a signed URL that has expired since.
            let is_refusal =
                matches!(object.head.status, 400..500) && !hop.url.path().ends_with('/');
            if is_refusal && is_new && took_old_redirect && may_forget {
                self.forget_redirects(&request.url);
                return self.follow(request, wait, false);
            }
            let requester = object.is_ranged().then(|| Requester::new(&hop, request));
            return Ok(Response { object, time_left, stale, opening, requester });
        }
    }

    /// `forget_redirects`, but the disk keeps its copy for offline use.
    fn expire_redirect(&self, url: &Arc<Url>) {
        let first = self.store.lock().get(url);
        self.store.lock().forget_redirects(url);
        self.store.lock().absences.note(url, Absence::PassingRedirect);
        first.inspect(|redirect| self.retire_on_disk(redirect));
    }

    /// Has the chain that starts at `url` asked for anew. Offline there is nobody to ask.
    fn forget_redirects(&self, url: &Arc<Url>) {
        if !self.is_offline() {
            self.store.lock().forget_redirects(url);
            self.disk.as_ref().inspect(|disk| disk.remove(self.disk_key(url), None));
        }
    }

    /// Answers one hop, from the store if it can. The flag says that the answer is stale.
    fn step(
        self: &Arc<Self>,
        hop: &Hop,
        request: &Request,
        wait: Wait<'_>,
    ) -> Result<(Fetched, bool), Stop> {
        let mut known = self.known(hop, request, wait)?;
        let freshness_of = |object: &Object| self.freshness_for(object, hop, request);
        let is_fresh = |it: &Arc<Object>| {
            it.meets_whole(request.need) && freshness_of(it).is_fresh(SystemTime::now())
        };
        if !known.as_ref().is_some_and(is_fresh) {
            let with_body = known.as_ref().filter(|it| it.meets_whole(request.need));
            known = self.decoded_copy(hop, request, with_body, wait)?.or(known);
        }
        let stored = known.clone().filter(|object| self.suffices(object, request.need));
        if self.is_offline() {
            let object = stored.ok_or_else(|| Error::offline(&hop.asked))?;
            let is_stale = !freshness_of(&object).is_fresh(SystemTime::now());
            return Ok((object.into(), is_stale));
        }
        if let Some(object) = &stored {
            let (freshness, now) = (freshness_of(object), SystemTime::now());
            if freshness.is_fresh(now) {
                return Ok((Arc::clone(object).into(), false));
            }
            if freshness.may_serve_while_revalidating(now) {
                self.refresh_in_background(object, hop, request, None);
                return Ok((Arc::clone(object).into(), true));
            }
        }
        let Wait::While(interest) = wait else { return Err(Stop::WouldWait) };
        let stale = stored.filter(|it| freshness_of(it).may_serve_on_error(SystemTime::now()));
        let fetched = match &stale {
            Some(stale) if self.is_silent(stale, hop, request) => {
                Err(Error::still_silent(&hop.url))
            }
            _ => self.fetch_once(hop, request, known.as_ref(), interest),
        };
        match (fetched, stale) {
            (Ok(fetched), _) => Ok((fetched, false)),
            (Err(error), Some(object)) if error.is_outage() => {
                self.errors.record(&error.url, &format!("{}; served a stale copy", error.cause));
                Ok((object.into(), true))
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    /// Offline, the head of a large file is all that an open can ask for.
    pub(super) fn suffices(&self, object: &Object, need: Need) -> bool {
        object.meets(need) || (self.is_offline() && object.is_ranged())
    }

    pub(super) fn first_hop(&self, request: &Request) -> Result<Hop, Error> {
        let hop = Hop::first(&request.url, self.origin.guard())?;
        Ok(match request.audience.client() {
            Some(client) => hop.for_client(client == Client::Remote, request.audience.is_proxied()),
            None => hop,
        })
    }

    /// Whether the host has gone silent. If so, a refresh of `stale` probes it.
    pub(super) fn is_silent(
        self: &Arc<Self>,
        stale: &Arc<Object>,
        hop: &Hop,
        request: &Request,
    ) -> bool {
        let probe = |probe| self.refresh_in_background(stale, hop, request, Some(probe));
        self.origin.health.is_silent(&hop.url, probe)
    }

    pub(super) fn refresh_in_background(
        self: &Arc<Self>,
        stale: &Arc<Object>,
        hop: &Hop,
        request: &Request,
        probe: Option<Probe>,
    ) {
        if stale.refreshing.swap(true, Relaxed) {
            return;
        }
        let (engine, stale, hop) = (Arc::clone(self), Arc::clone(stale), hop.clone());
        let need = if stale.meets(Need::Bytes) { Need::Bytes } else { Need::Size };
        let headers = selection::without_conditions(&request.headers);
        let request = Request { need, headers, is_early: true, ..request.clone() };
        self.transfers.run(move || {
            let result = match request.audience.is_proxied() {
                true => engine.renew_relayed(&stale, &hop, &request),
                false => {
                    engine.fetch_once(&hop, &request, Some(&stale), &Interest::default()).map(drop)
                }
            };
            _ = result.inspect_err(|error| engine.errors.report(error));
            stale.refreshing.store(false, Relaxed);
            drop(probe);
        });
    }
}
