//! Sending a request in its turn, and repeating it while the fault may pass.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use reqwest::Method;
use reqwest::header::HeaderMap;

use super::connect::clients::TlsSetupError;
use super::connect::windows::WideWindows;
use super::hosts::LinkListener;
use super::regions::Regions;
use super::schedule::{Class, Permit, Refusal, Retries, Schedulers};
use super::transport::Transport;
use super::{Call, Demand, Hop, Hosts, Reply, Settings};
use crate::error::{Error, Kind, Result};
use crate::http::range::Extent;
use crate::pool;

/// How many regions one request may try.
const MAX_REGIONS: usize = 3;

/// A `Transport` whose requests wait for their host's scheduler.
pub(crate) struct Origin {
    pub transport: Transport,
    pub schedulers: Schedulers,
    pub hosts: Arc<Hosts>,
    wide_windows: WideWindows,
    regions: Regions,
}

impl Origin {
    pub fn new(
        settings: Settings,
        offline: Arc<AtomicBool>,
        on_link: LinkListener,
    ) -> Result<Self, TlsSetupError> {
        // The first random number takes tens of milliseconds, which the first handshake would wait for.
        let random = rustls::crypto::aws_lc_rs::default_provider().secure_random;
        _ = pool::spawn("seed", move || _ = random.fill(&mut [0]));
        let schedulers = Schedulers::new(settings.limits.clone(), settings.timeout);
        let hosts = Arc::new(Hosts::new(on_link));
        let transport = Transport::new(settings, offline, Arc::clone(&hosts))?;
        let (wide_windows, regions) = Default::default();
        Ok(Self { transport, schedulers, hosts, wide_windows, regions })
    }

    pub fn is_offline(&self) -> bool {
        self.transport.is_offline()
    }

    pub fn retries(&self) -> Retries<'_> {
        Retries::new(self.transport.timeout(), &self.hosts)
    }

    /// Makes one request, and repeats it while the fault may pass. Any status is a reply. A bucket's URL
    /// is answered by the bucket's region, which is reached by the rules for a redirect.
    pub fn send(&self, hop: &Hop, call: &Call<'_>) -> Result<Reply> {
        if hop.client.is_some_and(|client| client.is_relayed) {
            return self.send_with_retries(hop, call);
        }
        for _ in 0..MAX_REGIONS {
            let redirect = self.regions.redirect_for(&hop.url);
            let moved = redirect.map_or(Ok(None), |head| self.transport.next_hop(hop, &head))?;
            let target = moved.as_ref().unwrap_or(hop);
            let mut reply = self.send_with_retries(target, call)?;
            if !self.regions.note(&hop.url, &target.url, &reply.head) {
                // It is stored under a URL that has no login of its own.
                reply.head.login.has_login |=
                    moved.is_some_and(|it| self.transport.has_login_for(&it.url));
                return Ok(reply);
            }
        }
        Err(Error::new(
            Kind::TooManyRedirects,
            &hop.url,
            "each region says that the bucket is in another",
        ))
    }

    fn send_with_retries(&self, hop: &Hop, call: &Call<'_>) -> Result<Reply> {
        let (mut retries, scheduler) = (self.retries(), self.schedulers.of(&hop.url));
        let class = match (call.is_relayed, call.bulk) {
            (true, _) => Class::Relayed,
            (_, true) => Class::Range,
            _ => Class::Plain,
        };
        loop {
            if self.is_offline() {
                return Err(Error::offline(&hop.url));
            }
            let mut permit = scheduler.admit(&hop.url, class, call.demand)?;
            // Ranges and what is fetched ahead are read at once, and so never fill their windows.
            let may_rest = hop.url.scheme() == "https"
                && call.method == Method::GET
                && !call.is_for_range()
                && (call.demand)() == Demand::Reader;
            let window = may_rest.then(|| self.wide_windows.take()).flatten();
            let call = &Call { is_narrow: may_rest && window.is_none(), ..call.clone() };
            let mut result = self.transport.send(hop, call, &permit);
            permit.window = window;
            let is_crowded = report(&mut permit, &result, retries.is_first_try());
            // The page of an error or a redirect is read only by a client of the proxy.
            match &mut result {
                Ok(reply) if reply.head.status < 300 || call.is_relayed => hold(reply, permit),
                _ => drop(permit),
            }
            let pause = match &result {
                // A first cut is most often an idle connection that the server had closed.
                Err(error) if error.kind == Kind::CutOff && retries.is_first_try() => {
                    retries.after_error(error, false)
                }
                _ if call.is_relayed || call.is_tried_once => None,
                // Its caller goes on to a GET, which has retries of its own.
                Ok(reply) if call.method == Method::HEAD && !reply.head.asks_to_wait() => None,
                Ok(reply) => retries.after_status(&reply.head, call.is_mid_file, is_crowded),
                // In the middle of a file there is no stale copy to go on with.
                Err(error) if error.kind == Kind::Refused && (is_crowded || call.is_mid_file) => {
                    retries.next_pause(is_crowded)
                }
                Err(error) => retries.after_error(error, is_crowded),
            };
            let Some(pause) = pause else { return result };
            drop(result);
            std::thread::sleep(pause);
        }
    }

    /// `send`, following redirects unless the hop is a relayed one.
    pub fn follow(&self, mut hop: Hop, call: &Call<'_>) -> Result<(Hop, Reply)> {
        let is_relayed = hop.client.is_some_and(|client| client.is_relayed);
        loop {
            let reply = self.send(&hop, call)?;
            match if is_relayed { None } else { self.transport.next_hop(&hop, &reply.head)? } {
                Some(next) => hop = next,
                None => return Ok((hop, reply)),
            }
        }
    }

    /// Passes on a client's request from the event loop, with no timeout but that for connecting.
    pub async fn relay(
        &self,
        hop: &Hop,
        method: Method,
        headers: HeaderMap,
        body: Option<reqwest::Body>,
    ) -> Result<Reply> {
        let permit = self.schedulers.of(&hop.url).admit_relayed(&hop.url).await;
        let mut reply = self.transport.relay(hop, method, headers, body).await?;
        hold(&mut reply, permit);
        Ok(reply)
    }
}

fn hold(reply: &mut Reply, permit: Permit) {
    permit.set_extent(Extent::of(reply.head.status, &reply.head.headers));
    reply.body.hold(permit);
}

/// Tells the scheduler how a request went. Returns whether the host has turned it away while serving
/// others, so that the fault lies with our crowding and not with the request.
fn report(permit: &mut Permit, result: &Result<Reply>, is_first_try: bool) -> bool {
    match result {
        Ok(Reply { head, .. }) if head.asks_to_wait() || head.status == 503 => {
            let refusal = match head.status {
                _ if head.is_rate_limit() => Refusal::TooOften,
                _ if is_first_try => Refusal::Unavailable,
                _ => Refusal::UnavailableAgain,
            };
            permit.turned_away(refusal, Some(head))
        }
        Ok(_) => {
            permit.answered();
            false
        }
        // Some servers limit connections by closing those that are too many.
        Err(error) if error.kind == Kind::Refused => permit.not_connected(),
        Err(error) if error.kind == Kind::CutOff && !is_first_try => permit.not_connected(),
        Err(_) => false,
    }
}
