//! Talking to servers: requests, retries, redirects, credentials and timing samples.

mod body;
mod clients;
mod credentials;
mod failure;
mod guard;
mod hosts;
mod netrc;
mod redirect;
mod retry;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use reqwest::header::{ACCEPT_ENCODING, HeaderMap, HeaderValue, RANGE, USER_AGENT};
use reqwest::{Certificate, Method};

pub(crate) use body::{Body, Timing};
pub(crate) use credentials::{Credentials, Login};
pub(crate) use guard::{Guard, HostPattern};
pub(crate) use hosts::{Hosts, LinkListener, server_id, server_id_of_text};
pub(crate) use netrc::Netrc;
pub(crate) use redirect::Hop;
pub(crate) use retry::Retries;

use crate::error::{Error, Kind, Result};
use crate::http::Headers;
use crate::http::freshness::Exchange;
use clients::{Clients, Route};

const MAX_HEADER_BYTES: usize = 256 << 10;

pub(crate) struct Settings {
    /// How long a server may stay silent.
    pub timeout: Duration,
    pub user_agent: HeaderValue,
    pub extra_roots: Vec<Certificate>,
    pub credentials: Credentials,
    pub guard: Guard,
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

#[derive(Clone, Debug)]
pub(crate) struct Head {
    pub status: u16,
    pub headers: Headers,
    /// Whether it came from an address on the public internet.
    pub public: bool,
}

pub(crate) struct Reply {
    pub head: Head,
    pub exchange: Exchange,
    pub body: Body,
}

pub(crate) struct Origin {
    settings: Settings,
    clients: Clients,
    pub hosts: Arc<Hosts>,
    /// While it is set, no request is made.
    pub offline: AtomicBool,
}

impl Origin {
    pub fn new(settings: Settings, on_link: LinkListener) -> Result<Self, String> {
        let clients = Clients::new(&settings)?;
        Ok(Self { settings, clients, hosts: Arc::new(Hosts::new(on_link)), offline: false.into() })
    }

    pub fn guard(&self) -> &Guard {
        &self.settings.guard
    }

    /// Whether a request on this hop carries any of the user's credentials.
    pub fn logs_in(&self, hop: &Hop) -> bool {
        !hop.left_origin && self.settings.credentials.cover(&hop.url)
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

    /// `send`, following redirects.
    pub fn follow(&self, mut hop: Hop, call: &Call) -> Result<(Hop, Reply)> {
        loop {
            let reply = self.send(&hop, call)?;
            match hop.next(&reply.head, self.guard())? {
                Some(next) => hop = next,
                None => return Ok((hop, reply)),
            }
        }
    }

    fn send_once(&self, hop: &Hop, call: &Call) -> Result<Reply> {
        let url = &*hop.url;
        if self.offline.load(Ordering::Relaxed) {
            return Err(Error::offline(url));
        }
        let mut headers = call.headers.clone();
        headers.insert(USER_AGENT, self.settings.user_agent.clone());
        let mut identity = None;
        if self.logs_in(hop) {
            identity = self.settings.credentials.apply(url, &mut headers);
        }
        // Offsets and sizes must be those of the file itself.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));

        // A proxy resolves names itself, so behind one only the URL can be judged.
        let proxied = self.clients.is_proxied(url);
        let route = Route { identity, bulk: call.bulk, public_only: hop.public_only && !proxied };
        let client = self.clients.get(route, &self.settings);
        let client = client.map_err(|cause| Error::new(Kind::Other, url, cause))?;

        self.hosts.count_request(url);
        let (sent, started) = (SystemTime::now(), Instant::now());
        let response = client.request(call.method.clone(), url.clone()).headers(headers).send();
        let response = response.map_err(|error| failure::of(&error, url, self.settings.timeout))?;
        let exchange = Exchange { sent, received: SystemTime::now() };

        let fields =
            response.headers().iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        // Of two dates the first counts, so this is for responses that have none (RFC 9110, 6.6.1).
        let now = httpdate::fmt_http_date(exchange.received);
        let headers = Headers::new(fields.chain([("date", now.as_bytes())]));
        if headers.size() > MAX_HEADER_BYTES {
            return Err(failure::headers_too_large(url));
        }
        let public = match response.remote_addr().filter(|_| !proxied) {
            Some(peer) => guard::is_public(peer.ip()),
            None => !guard::names_private_host(url),
        };
        let head = Head { status: response.status().as_u16(), headers, public };
        let hosts = Arc::clone(&self.hosts);
        let body = Body::new(response, hop, hosts, started.elapsed(), self.settings.timeout);
        Ok(Reply { head, exchange, body })
    }
}
