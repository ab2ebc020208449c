//! The forward proxy: checks a request, and routes it to the cache, the origin or a tunnel.

use std::sync::Arc;

use hyper::body::Body;
use hyper::header::{
    EXPECT, HOST, HeaderMap, HeaderName, HeaderValue, IF_MATCH, IF_UNMODIFIED_SINCE, MAX_FORWARDS,
    TRANSFER_ENCODING, VIA,
};
use hyper::{Method, StatusCode, Uri, Version};
use url::Url;

use super::connection::{Front, Incoming};
use super::outgoing::{Outgoing, Response};
use super::refusal::{Outcome, Refused, refuse};
use super::socket::ClientConnection;
use super::tunnel::Tunnels;
use crate::engine::{Audience, Engine, Need, Request};
use crate::http::address::MAX_URL;
use crate::http::headers::{lines_of, strip_hop_by_hop};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Ends a chain of proxies that do not all pass `Via` on faithfully.
const MAX_PROXIES: usize = 32;

pub(super) struct Proxy {
    pub engine: Arc<Engine>,
    tunnels: Tunnels,
    /// What we go by in `Via`. No other process has it, and it tells nothing of this machine.
    name: String,
    /// For a message that came to us in HTTP/1.0, and in 1.1.
    via: [Option<HeaderValue>; 2],
}

impl Proxy {
    pub fn new(engine: &Arc<Engine>, tunnels: Tunnels) -> Self {
        let name = format!("webcachefs-{:012x}", fastrand::u64(..1 << 48));
        let via = ["1.0", "1.1"].map(|version| format!("{version} {name}").try_into().ok());
        Self { engine: Arc::clone(engine), tunnels, name, via }
    }

    fn add_via(&self, headers: &mut HeaderMap, version: Version) {
        if let Some(via) = &self.via[usize::from(version != Version::HTTP_10)] {
            headers.append(VIA, via.clone());
        }
    }

    /// `outcome` is the parameters of our member of `Cache-Status`.
    pub fn add_cache_headers(&self, response: &mut Response, outcome: &str) {
        self.add_via(response.headers_mut(), Version::HTTP_11);
        if let Ok(value) = HeaderValue::try_from(format!("webcachefs; {outcome}")) {
            response.headers_mut().append(CACHE_STATUS, value);
        }
    }

    fn empty_success(&self, outcome: &str) -> Response {
        let mut response = Response::new(Outgoing::empty());
        self.add_cache_headers(&mut response, outcome);
        response
    }

    async fn route(&self, mut incoming: Incoming, client: &Arc<ClientConnection>) -> Outcome {
        let passed = || lines_of(incoming.headers(), &VIA).flat_map(|it| it.split(','));
        if passed().any(|proxy| proxy.contains(&self.name)) || passed().count() >= MAX_PROXIES {
            let cause =
                "the request has come back to this proxy; does its own http_proxy lead here?";
            self.engine.errors.record("--proxy", cause);
            return refuse(StatusCode::LOOP_DETECTED, cause);
        }
        let (method, version) = (incoming.method().clone(), incoming.version());
        let url = Arc::new(target(&method, incoming.uri())?);
        // Its answer would show the client our login for the next proxy.
        if method == Method::TRACE {
            return refuse(StatusCode::NOT_IMPLEMENTED, "TRACE is not passed on");
        }
        let mut headers = std::mem::take(incoming.headers_mut());
        // hyper undoes only the chunks, and the origin would take what is left for the content.
        let mut codings = headers.get_all(TRANSFER_ENCODING).iter().enumerate();
        if codings.any(|(place, it)| place > 0 || !it.as_bytes().eq_ignore_ascii_case(b"chunked")) {
            return refuse(
                StatusCode::NOT_IMPLEMENTED,
                "only the transfer coding chunked is supported",
            );
        }
        strip_hop_by_hop(&mut headers);
        // The URL says where it goes, and hyper answers an expectation itself.
        [HOST, EXPECT].iter().for_each(|name| _ = headers.remove(name));
        self.add_via(&mut headers, version);
        if method == Method::OPTIONS && !count_hop(&mut headers) {
            return Ok(self.empty_success("detail=max-forwards"));
        }

        let is_for_cache = matches!(method, Method::GET | Method::HEAD)
            && incoming.body().is_end_stream()
            // Only the origin may judge these (RFC 9111, section 4.3.2).
            && ![IF_MATCH, IF_UNMODIFIED_SINCE].iter().any(|name| headers.contains_key(name));
        let need = if method == Method::HEAD { Need::Size } else { Need::Bytes };
        let request = Request::by(Audience::Proxied(client.location), url, need, headers);
        match method {
            Method::CONNECT => {
                self.tunnels.open(&self.engine, incoming, &request, client).await?;
                Ok(self.empty_success("fwd=method"))
            }
            _ if is_for_cache => self.through_cache(request, client).await,
            _ => self.pass(method, request, incoming.into_body(), client).await,
        }
    }
}

impl Front for Proxy {
    async fn answer(&self, request: Incoming, client: &Arc<ClientConnection>) -> Outcome {
        Ok(self.route(request, client).await.unwrap_or_else(|refused| {
            let mut response = refused.into_response();
            self.add_cache_headers(&mut response, "detail=error");
            response
        }))
    }
}

/// Returns whether the request may go further (RFC 9110, section 7.6.2).
fn count_hop(headers: &mut HeaderMap) -> bool {
    let left = lines_of(headers, &MAX_FORWARDS).next().and_then(|it| it.parse::<u64>().ok());
    if let Some(left @ 1..) = left {
        headers.insert(MAX_FORWARDS, (left - 1).into());
    }
    left != Some(0)
}

fn target(method: &Method, uri: &Uri) -> Result<Url, Refused> {
    let bad = |cause: &str| refuse(StatusCode::BAD_REQUEST, cause);
    let Some(authority) = uri.authority() else {
        return bad(
            "this is a proxy, so a request must name a whole URL; set http_proxy to this address",
        );
    };
    let text = match (method, uri.scheme_str()) {
        (&Method::CONNECT, None) if authority.port().is_some() => format!("https://{authority}"),
        (&Method::CONNECT, _) => return bad("CONNECT takes HOST:PORT"),
        (_, Some("http" | "https")) => uri.to_string(),
        _ => return bad("only http and https URLs are served"),
    };
    if text.len() > MAX_URL {
        return refuse(StatusCode::URI_TOO_LONG, "the URL is past the limit of 32 KiB");
    }
    match Url::parse(&text) {
        Ok(url) if authority.as_str().contains('@') || !url.username().is_empty() => {
            bad("a login does not belong in the URL; send it in an Authorization header")
        }
        // A fragment could name another client's variant.
        Ok(url) if url.fragment().is_some() => bad("a request's URL has no fragment"),
        Ok(url) => Ok(url),
        Err(error) => bad(&format!("not a valid URL: {error}")),
    }
}
