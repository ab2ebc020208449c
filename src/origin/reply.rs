//! What comes back from a server.

use std::net::IpAddr;

use reqwest::header::{DATE, HeaderMap, HeaderValue, TRANSFER_ENCODING};

use super::connect::failure::{self, MAX_HEADER_BYTES};
use super::{Body, Head, guard};
use crate::error::Result;
use crate::http::freshness::Exchange;
use crate::http::headers::{self, Headers};

pub(crate) struct Reply {
    pub head: Head,
    /// The end-to-end headers, byte for byte and with the cookies.
    pub fields: HeaderMap,
    pub exchange: Exchange,
    pub body: Body,
}

impl Reply {
    pub(super) fn new(
        status: u16,
        mut fields: HeaderMap,
        address: Option<IpAddr>,
        exchange: Exchange,
        body: Body,
    ) -> Result<Self> {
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
            return Err(failure::headers_too_large(&body.url));
        }
        let head = Head::new(status, headers, address.is_none_or(guard::is_public), address);
        Ok(Self { head, fields, exchange, body })
    }

    /// Whether `head` has the headers just as they came, cookies aside.
    pub fn is_head_exact(&self) -> bool {
        self.fields.values().all(|value| str::from_utf8(value.as_bytes()).is_ok())
    }

    /// One that has just arrived, with these header lines and no body.
    #[cfg(test)]
    pub fn fake(url: &std::sync::Arc<url::Url>, status: u16, lines: &str) -> Self {
        let (now, wait) = (std::time::SystemTime::now(), std::time::Duration::ZERO);
        let hosts = super::Hosts::new(Box::new(|_, _| ())).into();
        let mut body = Body::new(super::body::Wire::Relayed("".into()), url, hosts, wait, wait);
        let fields = headers::request_of(lines);
        body.length = fields.get("content-length").map(|it| it.to_str().unwrap().parse().unwrap());
        Self::new(status, fields, None, Exchange { sent: now, received: now }, body).unwrap()
    }
}
