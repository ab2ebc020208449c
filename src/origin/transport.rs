//! One exchange with a server: its guards, its connection and its login.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::task::{Context, Waker};
use std::time::{Duration, Instant, SystemTime};

use hyper_util::client::proxy::matcher::Intercept;
use ipnet::IpNet;
use parking_lot::RwLock;
use reqwest::header::{ACCEPT_ENCODING, HeaderMap, HeaderValue, RANGE, SET_COOKIE, USER_AGENT};
use reqwest::{Method, StatusCode, blocking};
use tracing::debug;
use url::Url;

use super::body::Wire;
use super::connect::clients::{Clients, Route, TlsSetupError};
use super::connect::failure;
use super::connect::resolver::Reach;
use super::login::Attempt;
use super::schedule::{Health, Permit, Quirk, Quirks};
use super::{
    Body, Call, Carried, Demand, Guard, Head, Hop, Hosts, LinkTarget, Proxies, Reply, Settings,
    guard,
};
use crate::error::{Error, Kind, Result};
use crate::http::freshness::Exchange;
use crate::http::index::{ListingChoice, propfind};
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

/// The settings that are in force, and the clients that were built from them.
struct Setup {
    settings: Arc<Settings>,
    clients: Clients,
}

impl Setup {
    fn new(settings: Settings) -> Result<Arc<Self>, TlsSetupError> {
        let settings = Arc::new(settings);
        Ok(Arc::new(Self { clients: Clients::new(&settings)?, settings }))
    }
}

pub(crate) struct Transport {
    /// A request keeps the one that it began with.
    setup: RwLock<Arc<Setup>>,
    /// These three stay as they were at the start.
    timeout: Duration,
    proxies: Proxies,
    targets: Arc<[IpNet]>,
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
        let (timeout, proxies) = (settings.timeout, settings.proxies.clone());
        let (health, targets) = (Health::new(timeout), Arc::clone(&settings.guard.targets));
        let (setup, quirks) = (RwLock::new(Setup::new(settings)?), Quirks::default());
        Ok(Self { setup, timeout, proxies, targets, hosts, health, quirks, offline })
    }

    /// Later requests use these settings, on new connections. A failure changes nothing.
    pub fn reconfigure(&self, settings: Settings) -> Result<(), TlsSetupError> {
        let guard = Guard { targets: Arc::clone(&self.targets), ..settings.guard };
        let (timeout, proxies) = (self.timeout, self.proxies.clone());
        let setup = Setup::new(Settings { timeout, proxies, guard, ..settings })?;
        // To drop a client waits for its thread, which must not hold up the hits.
        let old = std::mem::replace(&mut *self.setup.write(), setup);
        drop(old);
        Ok(())
    }

    fn setup(&self) -> Arc<Setup> {
        Arc::clone(&self.setup.read())
    }

    /// The networks of `--allow-target`.
    pub fn targets(&self) -> &[IpNet] {
        &self.targets
    }

    pub fn is_offline(&self) -> bool {
        self.offline.load(Ordering::Relaxed)
    }

    /// Whether the owner has credentials for this URL.
    pub fn has_login_for(&self, url: &Url) -> bool {
        self.setup.read().settings.credentials.cover(url)
    }

    pub fn logins_of(&self, hop: &Hop) -> Carried {
        self.setup.read().settings.credentials.carried_by(hop)
    }

    /// How the settings say that this URL's host lists its folders.
    pub fn listing_choice(&self, url: &Url) -> Option<ListingChoice> {
        let listings = &self.setup.read().settings.listings;
        (!listings.is_empty()).then(|| listings.get(&url.origin()).copied())?
    }

    /// How long a server may stay silent.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// The owner's, if the guard allows it.
    pub fn first_hop(&self, url: &Arc<Url>, link: Option<&LinkTarget>) -> Result<Hop> {
        let guard = &self.setup.read().settings.guard;
        link.map_or_else(|| Hop::first(url, guard), |link| Hop::linked(url, link, guard))
    }

    /// Where `head`, the answer to `hop`, leads. `None` if it is no redirect.
    pub fn next_hop(&self, hop: &Hop, head: &Head) -> Result<Option<Hop>> {
        let has_logged_in = head.is_redirect() && self.logins_of(hop) != Carried::Nothing;
        hop.next(head, &self.setup.read().settings.guard, has_logged_in)
    }

    /// Passes on a client's request from the event loop, with no timeout but that for connecting.
    pub(super) async fn relay(
        &self,
        hop: &Hop,
        method: Method,
        headers: HeaderMap,
        body: Option<reqwest::Body>,
    ) -> Result<Reply> {
        // An upload cannot be sent twice, but the client's next one goes the right way.
        let spare = (body.is_none() && hop.url.scheme() == "https").then(|| headers.clone());
        let result = self.relay_once(hop, method.clone(), headers, body).await;
        match spare.filter(|_| result.as_ref().is_err_and(failure::wants_http1)) {
            Some(headers) => self.relay_once(hop, method, headers, None).await,
            None => result,
        }
    }

    async fn relay_once(
        &self,
        hop: &Hop,
        method: Method,
        mut headers: HeaderMap,
        body: Option<reqwest::Body>,
    ) -> Result<Reply> {
        let client = self.setup().clients.relaying(self.route(hop)?);
        let client = client.map_err(|cause| Error::new(Kind::Other, &hop.url, cause))?;
        let sent = self.before_sending(&hop.url, &method, &mut headers);
        let mut request = reqwest::Request::new(method, (*hop.url).clone());
        (*request.headers_mut(), *request.body_mut()) = (headers, body);
        let result = client.execute(request).await.map(|mut it| {
            let fields = std::mem::take(it.headers_mut());
            Received(it.status(), fields, it.remote_addr(), Wire::Relayed(it.into()))
        });
        let result = result.map_err(|it| failure::of(&it, &hop.url, self.timeout()));
        let mut reply = self.after_sending(sent, result)?;
        // Whoever took such a redirect from the cache would go on without its cookies.
        reply.head.login.has_cookies =
            reply.head.is_redirect() && reply.fields.contains_key(SET_COOKIE);
        Ok(reply)
    }

    /// For a tunnel to the host and port of `hop`.
    pub async fn way_to(&self, hop: &Hop) -> Result<Way> {
        let (url, reach) = (&*hop.url, self.route(hop)?.reach);
        self.hosts.count_request(url);
        debug!("CONNECT {}", masked(url));
        if let Some(proxy) = self.proxies.for_url(url) {
            return Ok(Way::Through(proxy.intercept.clone()));
        }
        let port = url.port_or_known_default().unwrap_or_default();
        let addresses: Vec<IpAddr> = match guard::literal(url) {
            Some(address) => vec![address],
            None => {
                let name = url.host_str().unwrap_or_default().to_owned();
                let resolver = self.setup().clients.resolver(reach);
                let found = resolver.look_up(name).await;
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
        // The lists may have changed since a file was opened.
        self.setup.read().settings.guard.check(url)?;
        // A proxy resolves names itself, so behind one only the URL can be judged.
        let is_proxied = self.proxies.for_url(url).is_some();
        // No resolver sees an address that is written out.
        let shown = if is_proxied { guard::evident_address(url) } else { guard::literal(url) };
        let is_confined = hop.client.is_some_and(|client| client.is_remote);
        if is_confined && shown.is_some_and(|it| !guard::is_open(&self.targets, it)) {
            return Err(Error::new(Kind::NotAllowed, url, guard::PrivateTarget::ByClient));
        }
        let reach = match hop {
            _ if is_proxied => Reach::Anywhere,
            Hop { public_only: true, .. } => Reach::Public,
            _ if is_confined => Reach::Confined,
            _ => Reach::Anywhere,
        };
        let is_narrow = hop.client.is_some_and(|client| client.is_relayed);
        Ok(Route {
            reach,
            is_http1: self.quirks.has(url, Quirk::NeedsHttp1),
            is_narrow,
            identity: None,
        })
    }

    /// Any status is a reply. Each request after the first is made only once `permit` allows it.
    pub(super) fn send(&self, hop: &Hop, call: &Call<'_>, permit: &Permit) -> Result<Reply> {
        if call.is_relayed {
            let is_wanted = || (call.demand)() != Demand::Nobody;
            return self.exchange(hop, permit, |it| self.relay_and_wait(hop, call, it, &is_wanted));
        }
        let setup = self.setup();
        let mut login = Attempt::new(&setup.settings.credentials, hop, self.timeout)?;
        let mut may_fall_back = true;
        loop {
            let send = |limit| self.send_blocking(&setup.clients, hop, call, &mut login, limit);
            match self.exchange(hop, permit, send) {
                Ok(reply) if login.improves_on(&reply)? => {}
                Ok(mut reply) => {
                    login.finish(&mut reply);
                    return Ok(reply);
                }
                Err(error) if may_fall_back && failure::wants_http1(&error) => {
                    may_fall_back = false
                }
                Err(error) => return Err(error),
            }
            permit.wait_to_repeat();
        }
    }

    /// Makes `attempt` with the time that it has, and once more if its connection turns out to be dead.
    fn exchange(
        &self,
        hop: &Hop,
        permit: &Permit,
        mut attempt: impl FnMut(Duration) -> Result<Reply>,
    ) -> Result<Reply> {
        let started = Instant::now();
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
                self.setup().clients.drop_idle_connections();
            }
        })
    }

    fn send_blocking(
        &self,
        clients: &Clients,
        hop: &Hop,
        call: &Call<'_>,
        login: &mut Attempt<'_>,
        limit: Duration,
    ) -> Result<Reply> {
        let (url, mut headers, mut route) = (&hop.url, call.headers.clone(), self.route(hop)?);
        (route.is_http1, route.identity) = (route.is_http1 || call.bulk, login.identity());
        route.is_narrow = call.is_narrow && !route.is_http1;
        let is_propfind = propfind::is_meant_by(url);
        let method =
            if is_propfind { propfind::prepare(&mut headers) } else { call.method.clone() };
        login.apply(&method, &mut headers);
        // Offsets and sizes must be those of the file itself.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let client = clients.blocking(route).map_err(|it| Error::new(Kind::Other, url, it))?;
        let sent = self.before_sending(url, &method, &mut headers);
        let mut request = blocking::Request::new(method, (**url).clone());
        *request.body_mut() = is_propfind.then(|| propfind::BODY.into());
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
        headers.entry(USER_AGENT).or_insert_with(|| self.setup.read().settings.user_agent.clone());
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
        if received.as_ref().is_err_and(failure::wants_http1) {
            self.quirks.note(url, Quirk::NeedsHttp1);
        }
        let Received(mut status, mut fields, peer, wire) = received?;
        if propfind::is_meant_by(url) {
            status = propfind::as_file(status, &mut fields);
        }
        self.health.note_answer(url);
        let peer = peer.filter(|_| self.proxies.for_url(url).is_none());
        let address = peer.map(|peer| peer.ip()).or_else(|| guard::evident_address(url));
        let exchange = Exchange { sent: *time, received: SystemTime::now() };
        let body = Body::new(wire, url, Arc::clone(&self.hosts), waited, self.timeout());
        Reply::new(status.as_u16(), fields, address, exchange, body)
    }
}
