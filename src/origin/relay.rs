//! Requests that are made for a client of the proxy: its own headers, and none of our credentials.
//!
//! They run on the proxy's event loop, so that a body passes through in either direction with no
//! thread, and stops when the client hangs up.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use hyper_util::client::proxy::matcher::Intercept;
use reqwest::Method;
use reqwest::header::HeaderMap;

use super::{Hop, Origin, Reply, Route, guard};
use crate::error::{Error, Kind, Result};

/// Where to connect for a tunnel.
pub(crate) enum Way {
    /// Only these addresses may be tried, since they are the ones that were judged.
    Direct(Vec<SocketAddr>),
    Through(Intercept),
}

impl Origin {
    /// Makes one request, with no timeout but that for connecting.
    pub async fn relay(
        &self,
        hop: &Hop,
        method: Method,
        headers: HeaderMap,
        body: Option<reqwest::Body>,
    ) -> Result<Reply> {
        let route = Route { is_relayed: true, ..self.route(hop)? };
        self.exchange(hop, route, method, headers, body).await
    }

    /// `relay` for a GET or HEAD, on a thread that may wait.
    pub fn relay_and_wait(
        &self,
        hop: &Hop,
        method: &Method,
        headers: &HeaderMap,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Reply> {
        let route = Route { is_relayed: true, ..self.route(hop)? };
        let once = || self.exchange_and_wait(hop, route, method, headers, is_wanted);
        // Most often that is an idle connection which the server had closed. The rest is the client's to repeat.
        once().or_else(|error| if self.retries().pause_after(&error) { once() } else { Err(error) })
    }

    /// For a tunnel to the host and port of `hop`.
    pub async fn way_to(&self, hop: &Hop) -> Result<Way> {
        let url = &*hop.url;
        let reach = self.route(hop)?.reach;
        self.hosts.count_request(url);
        if let Some(proxy) = self.settings.proxies.for_url(url) {
            return Ok(Way::Through(proxy.intercept.clone()));
        }
        let port = url.port_or_known_default().unwrap_or_default();
        let addresses: Vec<IpAddr> = match guard::literal(url) {
            Some(address) => vec![address],
            None => {
                let resolver = self.clients.resolver(reach, &self.settings);
                let found = resolver.look_up(url.host_str().unwrap_or_default().to_owned()).await;
                found.map_err(|error| match error.downcast::<guard::PrivateTarget>() {
                    Ok(refusal) => Error::new(Kind::NotAllowed, url, refusal),
                    Err(error) => Error::new(Kind::NoSuchHost, url, error),
                })?
            }
        };
        Ok(Way::Direct(addresses.into_iter().map(|address| (address, port).into()).collect()))
    }
}

impl Hop {
    /// Marks a first hop as that of a network client.
    pub fn for_client(self, is_remote: bool, is_relayed: bool) -> Self {
        Self { is_anonymous: true, is_confined: is_remote, is_relayed, ..self }
    }

    /// The first hop of this chain, on the same terms.
    pub fn restart(&self) -> Self {
        let url = Arc::clone(&self.asked);
        let (is_behind_login, left_origin, public_only) = (false, false, false);
        Self { url, redirects: 0, is_behind_login, left_origin, public_only, ..self.clone() }
    }
}
