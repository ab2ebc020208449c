//! One exchange with a server: its guards, its connection and its login.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::task::{Context, Waker};
use std::time::{Duration, Instant, SystemTime};

use hyper_util::client::proxy::matcher::Intercept;
use reqwest::header::{ACCEPT_ENCODING, HeaderMap, HeaderValue, RANGE, USER_AGENT};
use reqwest::{Method, StatusCode, blocking};
use tracing::debug;
use url::Url;

use super::body::Wire;
use super::connect::clients::{Clients, Route, TlsSetupError};
use super::connect::failure;
use super::connect::resolver::Reach;
use super::schedule::{Health, Permit, Quirks};
use super::{Body, Call, Demand, Guard, Head, Hop, Hosts, Reply, Settings, guard};
use crate::error::{Error, Kind, Result};
use crate::http::freshness::Exchange;
use crate::redact::masked;
use crate::{event_loop, wait};

/// Where to connect for a tunnel.
pub(crate) enum Way {
    /// Only these addresses may be tried, since they are the ones that were judged.
    Direct(Vec<SocketAddr>),
    Through(Intercept),
}

/// A request that is on its way.
struct Sent<'a> {
    url: &'a Arc<Url>,
    method: Method,
    range: Option<HeaderValue>,
    time: SystemTime,
    started: Instant,
}

/// A response from either HTTP client.
struct Received(StatusCode, HeaderMap, Option<SocketAddr>, Wire);

pub(crate) struct Transport {
    settings: Arc<Settings>,
    clients: Clients,
    hosts: Arc<Hosts>,
    pub health: Arc<Health>,
    pub quirks: Quirks,
    /// While it is set, no request is made.
    pub offline: Arc<AtomicBool>,
}

impl Transport {
    pub(super) fn new(
        settings: Settings,
        offline: Arc<AtomicBool>,
        hosts: Arc<Hosts>,
    ) -> Result<Self, TlsSetupError> {
        let (health, settings) = (Health::new(settings.timeout), Arc::new(settings));
        let (clients, quirks) = (Clients::new(&settings)?, Quirks::default());
        Ok(Self { clients, settings, hosts, health, quirks, offline })
    }

    pub fn guard(&self) -> &Guard {
        &self.settings.guard
    }

    pub fn is_offline(&self) -> bool {
        self.offline.load(Ordering::Relaxed)
    }

    /// Whether the owner has credentials for this URL.
    pub fn has_login_for(&self, url: &Url) -> bool {
        self.settings.credentials.cover(url)
    }

    /// How long a server may stay silent.
    pub fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    /// Where `head`, the answer to `hop`, leads. `None` if it is no redirect.
    pub fn next_hop(&self, hop: &Hop, head: &Head) -> Result<Option<Hop>> {
        let has_logged_in = head.is_redirect() && hop.may_log_in() && self.has_login_for(&hop.url);
        hop.next(head, self.guard(), has_logged_in)
    }

    /// Passes on a client's request from the event loop, with no timeout but that for connecting.
    pub(super) async fn relay(
        &self,
        hop: &Hop,
        method: Method,
        mut headers: HeaderMap,
        body: Option<reqwest::Body>,
    ) -> Result<Reply> {
        let client = self.clients.relaying(self.route(hop)?);
        let client = client.map_err(|cause| Error::new(Kind::Other, &hop.url, cause))?;
        let sent = self.before_sending(&hop.url, &method, &mut headers);
        let mut request = reqwest::Request::new(method, (*hop.url).clone());
        (*request.headers_mut(), *request.body_mut()) = (headers, body);
        let result = client.execute(request).await.map(|mut it| {
            let fields = std::mem::take(it.headers_mut());
            Received(it.status(), fields, it.remote_addr(), Wire::Relayed(it.into()))
        });
        self.after_sending(sent, result.map_err(|it| failure::of(&it, &hop.url, self.timeout())))
    }

    /// For a tunnel to the host and port of `hop`.
    pub async fn way_to(&self, hop: &Hop) -> Result<Way> {
        let (url, reach) = (&*hop.url, self.route(hop)?.reach);
        self.hosts.count_request(url);
        debug!("CONNECT {}", masked(url));
        if let Some(proxy) = self.settings.proxies.for_url(url) {
            return Ok(Way::Through(proxy.intercept.clone()));
        }
        let port = url.port_or_known_default().unwrap_or_default();
        let addresses: Vec<IpAddr> = match guard::literal(url) {
            Some(address) => vec![address],
            None => {
                let name = url.host_str().unwrap_or_default().to_owned();
                let found = self.clients.resolver(reach).look_up(name).await;
                found.map_err(|error| match error.downcast::<guard::PrivateTarget>() {
                    Ok(refusal) => Error::new(Kind::NotAllowed, url, refusal),
                    Err(error) => Error::new(Kind::NoSuchHost, url, error),
                })?
            }
        };
        Ok(Way::Direct(addresses.into_iter().map(|address| (address, port).into()).collect()))
    }

    /// How to connect for this hop, if it may be made at all.
    fn route(&self, hop: &Hop) -> Result<Route> {
        let url = &*hop.url;
        if self.is_offline() {
            return Err(Error::offline(url));
        }
        // A proxy resolves names itself, so behind one only the URL can be judged.
        let is_proxied = self.settings.proxies.for_url(url).is_some();
        // No resolver sees an address that is written out.
        let shown = if is_proxied { guard::evident_address(url) } else { guard::literal(url) };
        let is_confined = hop.client.is_some_and(|client| client.is_remote);
        if is_confined && shown.is_some_and(|it| !guard::is_open(&self.guard().targets, it)) {
            return Err(Error::new(Kind::NotAllowed, url, guard::PrivateTarget::ByClient));
        }
        let reach = match hop {
            _ if is_proxied => Reach::Anywhere,
            Hop { public_only: true, .. } => Reach::Public,
            _ if is_confined => Reach::Confined,
            _ => Reach::Anywhere,
        };
        Ok(Route { reach, ..Route::default() })
    }

    /// Any status is a reply. Each request after the first is made only once `permit` allows it.
    pub(super) fn send(&self, hop: &Hop, call: &Call<'_>, permit: &Permit) -> Result<Reply> {
        let (started, is_wanted) = (Instant::now(), || (call.demand)() != Demand::Nobody);
        let attempt = |limit: Duration| match call.is_relayed {
            true => self.relay_and_wait(hop, call, limit, &is_wanted),
            false => self.send_blocking(hop, call, limit),
        };
        let result = match attempt(self.timeout()) {
            // The second try has only the rest of the timeout, in case the host is silent too.
            Err(error) if failure::is_dead_connection(&error) => {
                permit.wait_to_repeat();
                attempt(self.timeout().saturating_sub(started.elapsed()))
            }
            result => result,
        };
        result.inspect_err(|error| {
            let is_silence =
                matches!(error.kind, Kind::TimedOut | Kind::NoSuchHost | Kind::NoTunnel);
            // The other idle connections may have been dropped on the way too, and each would cost a timeout.
            if is_silence && self.health.note_silence(&hop.url, started) {
                self.clients.drop_idle_connections();
            }
        })
    }

    fn send_blocking(&self, hop: &Hop, call: &Call<'_>, limit: Duration) -> Result<Reply> {
        let (url, mut headers) = (&hop.url, call.headers.clone());
        let mut route = Route { bulk: call.bulk, ..self.route(hop)? };
        if hop.may_log_in() {
            route.identity = self.settings.credentials.apply(url, &mut headers);
        }
        // Offsets and sizes must be those of the file itself.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let client = self.clients.blocking(route).map_err(|it| Error::new(Kind::Other, url, it))?;
        let sent = self.before_sending(url, &call.method, &mut headers);
        let mut request = blocking::Request::new(call.method.clone(), (**url).clone());
        *request.headers_mut() = headers;
        let result = if limit == self.timeout() {
            Some(client.execute(request))
        } else {
            // A timeout on the request itself would also cut off a long body.
            let (sender, receiver) = mpsc::channel();
            _ = std::thread::Builder::new().spawn(move || _ = sender.send(client.execute(request)));
            receiver.recv_timeout(limit).ok()
        };
        let received = match result {
            Some(Ok(mut it)) => {
                let fields = std::mem::take(it.headers_mut());
                Ok(Received(it.status(), fields, it.remote_addr(), Wire::Blocking(it.into())))
            }
            Some(Err(error)) => Err(failure::of(&error, url, self.timeout())),
            None => Err(Error::silent(url, self.timeout())),
        };
        self.after_sending(sent, received)
    }

    fn relay_and_wait(
        &self,
        hop: &Hop,
        call: &Call<'_>,
        limit: Duration,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Reply> {
        let event_loop =
            event_loop::handle().map_err(|it| Error::new(Kind::Other, &hop.url, it))?;
        let (_entered, started) = (event_loop.enter(), Instant::now());
        let mut reply = pin!(self.relay(hop, call.method.clone(), call.headers.clone(), None));
        let has_time = || started.elapsed() < limit;
        let poll = |waker: &Waker| reply.as_mut().poll(&mut Context::from_waker(waker));
        let result = wait::block_on(|| has_time() && is_wanted(), poll);
        result.unwrap_or_else(|| match has_time() {
            true => Err(Error::abandoned(&hop.url)),
            false => Err(Error::silent(&hop.url, self.timeout())),
        })
    }

    fn before_sending<'a>(
        &self,
        url: &'a Arc<Url>,
        method: &Method,
        headers: &mut HeaderMap,
    ) -> Sent<'a> {
        headers.entry(USER_AGENT).or_insert_with(|| self.settings.user_agent.clone());
        self.hosts.count_request(url);
        // Any value may be a secret, so only the names are shown.
        tracing::trace!("{method} {}: sending {:?}", masked(url), Vec::from_iter(headers.keys()));
        let (method, range) = (method.clone(), headers.get(RANGE).cloned());
        Sent { url, method, range, time: SystemTime::now(), started: Instant::now() }
    }

    fn after_sending(&self, sent: Sent<'_>, received: Result<Received>) -> Result<Reply> {
        let (Sent { url, method, range, time, .. }, waited) = (&sent, sent.started.elapsed());
        let range = || Some(format!(" ({})", range.as_ref()?.to_str().ok()?));
        let outcome: &dyn Display =
            received.as_ref().map_or_else(|it| &it.cause as _, |it| &it.0 as _);
        debug!(
            "{method} {}{}: {outcome} after {waited:.1?}",
            masked(url),
            range().unwrap_or_default()
        );
        let Received(status, fields, peer, wire) = received?;
        self.health.note_answer(url);
        let peer = peer.filter(|_| self.settings.proxies.for_url(url).is_none());
        let address = peer.map(|peer| peer.ip()).or_else(|| guard::evident_address(url));
        let exchange = Exchange { sent: *time, received: SystemTime::now() };
        let body = Body::new(wire, url, Arc::clone(&self.hosts), waited, self.timeout());
        Reply::new(status.as_u16(), fields, address, exchange, body)
    }
}
