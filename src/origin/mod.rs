//! Talking to servers: requests, retries, redirects, credentials and timing samples.

mod body;
mod clients;
mod credentials;
mod failure;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod guard;
mod health;
mod hosts;
mod netrc;
mod proxies;
mod redirect;
mod relay;
mod reply;
mod resolver;
mod retry;
mod wait;

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Context;
use std::time::{Duration, Instant};

use reqwest::header::{ACCEPT_ENCODING, HeaderMap, HeaderValue, RANGE, USER_AGENT};
use reqwest::{Certificate, Method};

pub(crate) use body::{Body, Timing};
pub(crate) use clients::EnterEventLoop;
pub(crate) use credentials::{Credentials, Login};
pub(crate) use guard::{Guard, HostPattern};
pub(crate) use health::{Health, Probe};
pub(crate) use hosts::{Hosts, LinkListener, server_id, server_id_of_text};
pub(crate) use netrc::Netrc;
pub(crate) use proxies::Proxies;
pub(crate) use redirect::Hop;
pub(crate) use relay::Way;
pub(crate) use reply::{Head, Reply};
pub(crate) use retry::Retries;
pub(crate) use wait::unparker;

use crate::error::{Error, Kind, Result};
use crate::redact;
use clients::{Clients, Route};
use reply::Sent;
use resolver::Reach;

const MAX_HEADER_BYTES: usize = 256 << 10;

pub(crate) struct Settings {
    /// How long a server may stay silent.
    pub timeout: Duration,
    pub user_agent: HeaderValue,
    pub extra_roots: Vec<Certificate>,
    pub credentials: Credentials,
    pub guard: Guard,
    pub proxies: Proxies,
    /// Takes the most threads for connections, and for work that waits.
    pub start_event_loop: fn(usize, usize) -> std::io::Result<EnterEventLoop>,
}

/// What to ask for at a URL.
#[derive(Clone, Default)]
pub(crate) struct Call {
    pub method: Method,
    pub headers: HeaderMap,
    /// Whether it wants a connection to itself, for the bandwidth. HTTP/2 would share one.
    pub bulk: bool,
}

impl Call {
    pub fn is_for_range(&self) -> bool {
        self.headers.contains_key(RANGE)
    }

    /// `bytes` is not empty.
    pub fn for_range(mut self, bytes: &Range<u64>) -> Self {
        let value = format!("bytes={}-{}", bytes.start, bytes.end - 1);
        self.headers.extend(HeaderValue::try_from(value).map(|value| (RANGE, value)));
        self
    }
}

pub(crate) struct Origin {
    settings: Settings,
    clients: Clients,
    pub hosts: Arc<Hosts>,
    pub health: Arc<Health>,
    /// While it is set, no request is made.
    pub offline: AtomicBool,
}

impl Origin {
    pub fn new(settings: Settings, on_link: LinkListener) -> Result<Self, String> {
        let clients = Clients::new(&settings)?;
        let (hosts, health) = (Arc::new(Hosts::new(on_link)), Health::new(settings.timeout));
        Ok(Self { settings, clients, hosts, health, offline: false.into() })
    }

    pub fn guard(&self) -> &Guard {
        &self.settings.guard
    }

    /// Whether a request on this hop carries any of the user's credentials.
    pub fn logs_in(&self, hop: &Hop) -> bool {
        !hop.is_anonymous && !hop.left_origin && self.has_login_for(&hop.url)
    }

    pub fn has_login_for(&self, url: &url::Url) -> bool {
        self.settings.credentials.cover(url)
    }

    /// How long a server may stay silent.
    pub fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    pub fn retries(&self) -> Retries<'_> {
        Retries::new(self.settings.timeout, &self.hosts)
    }

    /// Makes one request, and repeats it while the fault may pass. Any status is a reply.
    pub fn send(&self, hop: &Hop, call: &Call) -> Result<Reply> {
        let mut retries = self.retries();
        loop {
            let result = self.send_once(hop, call);
            let again = match &result {
                // Its caller goes on to a GET, which has retries of its own.
                Ok(reply) if call.method == Method::HEAD && !reply.head.asks_to_wait() => false,
                Ok(reply) => retries.pause_after_status(&reply.head),
                Err(error) => retries.pause_after(error),
            };
            if !again {
                return result;
            }
        }
    }

    /// Where `head`, the answer to `hop`, leads. `None` if it is no redirect.
    pub fn next_hop(&self, hop: &Hop, head: &Head) -> Result<Option<Hop>> {
        Ok(hop.next(head, self.guard())?.map(|next| {
            let has_secret = redact::url(hop.asked.as_str()) != hop.asked.as_str();
            Hop { is_behind_login: hop.is_behind_login || has_secret || self.logs_in(hop), ..next }
        }))
    }

    /// `send`, following redirects unless the hop is a relayed one.
    pub fn follow(&self, mut hop: Hop, call: &Call) -> Result<(Hop, Reply)> {
        loop {
            let reply = self.send(&hop, call)?;
            match if hop.is_relayed { None } else { self.next_hop(&hop, &reply.head)? } {
                Some(next) => hop = next,
                None => return Ok((hop, reply)),
            }
        }
    }

    /// How to connect for this hop, if it may be made at all.
    fn route(&self, hop: &Hop) -> Result<Route> {
        let url = &*hop.url;
        if self.offline.load(Ordering::Relaxed) {
            return Err(Error::offline(url));
        }
        // A proxy resolves names itself, so behind one only the URL can be judged.
        let is_proxied = self.settings.proxies.for_url(url).is_some();
        // No resolver sees an address that is written out.
        let shown = if is_proxied { guard::evident_address(url) } else { guard::literal(url) };
        if hop.is_confined && shown.is_some_and(|it| !guard::is_open(&self.guard().targets, it)) {
            return Err(Error::new(Kind::NotAllowed, url, guard::PrivateTarget::ByClient));
        }
        let reach = match hop {
            _ if is_proxied => Reach::Anywhere,
            Hop { public_only: true, .. } => Reach::Public,
            Hop { is_confined: true, .. } => Reach::Confined,
            _ => Reach::Anywhere,
        };
        Ok(Route { reach, ..Route::default() })
    }

    fn send_once(&self, hop: &Hop, call: &Call) -> Result<Reply> {
        let url = &*hop.url;
        let mut route = Route { bulk: call.bulk, ..self.route(hop)? };
        let mut headers = call.headers.clone();
        if self.logs_in(hop) {
            route.identity = self.settings.credentials.apply(url, &mut headers);
        }
        // Offsets and sizes must be those of the file itself.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        self.exchange_and_wait(hop, route, &call.method, &headers, &|| true)
    }

    /// `exchange` for a GET or HEAD, on a thread that may wait.
    fn exchange_and_wait(
        &self,
        hop: &Hop,
        route: Route,
        method: &Method,
        headers: &HeaderMap,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Reply> {
        let (_event_loop, sent) = ((self.clients.enter_event_loop)(), Instant::now());
        let once = || self.exchange(hop, route, method.clone(), headers.clone(), None);
        let mut reply = pin!(async {
            match once().await {
                // The second try has only the rest of the timeout, in case the host is silent too.
                Err(error) if failure::is_dead_connection(&error) => once().await,
                result => result,
            }
        });
        let poll = |context: &mut Context<'_>| reply.as_mut().poll(context);
        wait::until_ready(&hop.url, self.timeout(), is_wanted, poll).inspect_err(|error| {
            let is_silence =
                matches!(error.kind, Kind::TimedOut | Kind::NoSuchHost | Kind::NoTunnel);
            // The other idle connections may have been dropped on the way too, and each would cost a timeout.
            if is_silence && self.health.note_silence(&hop.url, sent) {
                self.clients.drop_idle_connections();
            }
        })
    }

    /// One request, up to the head of its answer. A new connection stays with the caller's event loop.
    async fn exchange(
        &self,
        hop: &Hop,
        route: Route,
        method: Method,
        mut headers: HeaderMap,
        body: Option<reqwest::Body>,
    ) -> Result<Reply> {
        let url = &*hop.url;
        let client = self.clients.get(route, &self.settings);
        let client = client.map_err(|cause| Error::new(Kind::Other, url, cause))?;
        headers.entry(USER_AGENT).or_insert_with(|| self.settings.user_agent.clone());
        let mut request = reqwest::Request::new(method, url.clone());
        (*request.headers_mut(), *request.body_mut()) = (headers, body);

        let sent = Sent::now(self, hop);
        let response = client.execute(request).await;
        sent.answered(response.map_err(|error| failure::of(&error, url, self.timeout()))?)
    }
}
