//! What comes back from a server.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use reqwest::Response;
use reqwest::header::{DATE, HeaderMap, HeaderValue, TRANSFER_ENCODING};

use super::{Body, Hop, MAX_HEADER_BYTES, Origin, failure, guard};
use crate::error::Result;
use crate::http::freshness::Exchange;
use crate::http::headers::{self, Headers};

#[derive(Clone, Debug)]
pub(crate) struct Head {
    pub status: u16,
    pub headers: Headers,
    /// Whether it came from an address on the public internet.
    pub public: bool,
    /// The address that it came from, if that is known.
    pub address: Option<IpAddr>,
}

pub(crate) struct Reply {
    pub head: Head,
    /// The end-to-end headers, byte for byte and with the cookies.
    pub fields: HeaderMap,
    pub exchange: Exchange,
    pub body: Body,
}

impl Reply {
    /// Whether `head` has the headers just as they came, cookies aside.
    pub fn is_head_exact(&self) -> bool {
        self.fields.values().all(|value| str::from_utf8(value.as_bytes()).is_ok())
    }
}

/// A request that is on its way.
pub(super) struct Sent<'a> {
    origin: &'a Origin,
    hop: &'a Hop,
    time: SystemTime,
    started: Instant,
}

impl<'a> Sent<'a> {
    pub fn now(origin: &'a Origin, hop: &'a Hop) -> Self {
        origin.hosts.count_request(&hop.url);
        Self { origin, hop, time: SystemTime::now(), started: Instant::now() }
    }

    pub fn answered(self, mut response: Response) -> Result<Reply> {
        let (status, peer) = (response.status(), response.remote_addr());
        let mut fields = std::mem::take(response.headers_mut());
        let Self { origin, hop, .. } = self;
        origin.health.note_answer(&hop.url);
        let exchange = Exchange { sent: self.time, received: SystemTime::now() };
        // It says how the body is framed and coded, so it stays in the head.
        let framing: Vec<HeaderValue> = fields.get_all(TRANSFER_ENCODING).iter().cloned().collect();
        headers::strip_hop_by_hop(&mut fields);
        // RFC 9110, section 6.6.1.
        if !fields.contains_key(DATE) {
            let now = HeaderValue::try_from(httpdate::fmt_http_date(exchange.received));
            fields.extend(now.map(|now| (DATE, now)));
        }
        let all = fields.iter().chain(framing.iter().map(|value| (&TRANSFER_ENCODING, value)));
        let headers = Headers::new(all.map(|(name, value)| (name.as_str(), value.as_bytes())));
        if headers.size() > MAX_HEADER_BYTES {
            return Err(failure::headers_too_large(&hop.url));
        }
        let peer = peer.filter(|_| origin.settings.proxies.for_url(&hop.url).is_none());
        let address = peer.map(|peer| peer.ip()).or_else(|| guard::evident_address(&hop.url));
        let public = address.is_none_or(guard::is_public);
        let head = Head { status: status.as_u16(), headers, public, address };
        let (hosts, waited) = (Arc::clone(&origin.hosts), self.started.elapsed());
        let body = Body::new(response.into(), hop, hosts, waited, origin.settings.timeout);
        Ok(Reply { head, fields, exchange, body })
    }
}
