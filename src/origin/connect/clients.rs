//! The HTTP clients. Each has its own connections, so there is one for each way of connecting.
//!
//! Our own requests use reqwest's blocking client. Those that the proxy relays use its asynchronous
//! one, because their bodies pass through with no thread and must stop when their client hangs up.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use reqwest::{Client, ClientBuilder, blocking};

use super::failure::{self, MAX_HEADER_BYTES};
use super::resolver::{Reach, Resolver};
use super::tls::Tls;
use super::windows::{NARROW, WIDE};
use crate::origin::Settings;
use crate::pool::Pool;

const MAX_LOOKUPS: usize = 256;
const MAX_HEADER_LINES: usize = 1000;
const MAX_IDLE_PER_HOST: usize = 32;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsSetupError {
    #[error("cannot set up TLS: {0}")]
    Config(rustls::Error),
    #[error("cannot set up the HTTP client: {}", failure::innermost(.0))]
    Client(reqwest::Error),
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Route {
    /// Which client certificate to present.
    pub identity: Option<usize>,
    /// For ranges, which want a connection each, and for servers that insist.
    pub is_http1: bool,
    /// Whether its HTTP/2 streams have the narrow window.
    pub is_narrow: bool,
    pub reach: Reach,
}

pub struct Clients {
    settings: Arc<Settings>,
    tls: Tls,
    blocking: Mutex<HashMap<Route, blocking::Client>>,
    relaying: Mutex<HashMap<Route, Client>>,
    lookups: Arc<Pool>,
}

impl Clients {
    /// Builds the usual client, which shows whether the settings work. The others wait for their use.
    pub fn new(settings: &Arc<Settings>) -> Result<Self, TlsSetupError> {
        let clients = Self {
            settings: Arc::clone(settings),
            tls: Tls::new(&settings.extra_roots),
            blocking: Mutex::default(),
            relaying: Mutex::default(),
            lookups: Pool::new("resolver", MAX_LOOKUPS),
        };
        clients.blocking(Route::default())?;
        Ok(clients)
    }

    /// Its timeout holds for the head of a response, and for each read of the body.
    pub fn blocking(&self, route: Route) -> Result<blocking::Client, TlsSetupError> {
        let build = |it| blocking::ClientBuilder::from(it).timeout(self.settings.timeout).build();
        self.get(&self.blocking, route, build)
    }

    /// It has no timeout but that for connecting.
    pub fn relaying(&self, route: Route) -> Result<Client, TlsSetupError> {
        self.get(&self.relaying, route, ClientBuilder::build)
    }

    /// Later requests get new connections. Those under way keep theirs.
    pub fn drop_idle_connections(&self) {
        self.blocking.lock().clear();
        self.relaying.lock().clear();
    }

    pub fn resolver(&self, reach: Reach) -> Resolver {
        let targets = Arc::clone(&self.settings.guard.targets);
        Resolver { reach, targets, threads: Arc::clone(&self.lookups) }
    }

    fn get<C: Clone>(
        &self,
        built: &Mutex<HashMap<Route, C>>,
        route: Route,
        build: impl Fn(ClientBuilder) -> reqwest::Result<C>,
    ) -> Result<C, TlsSetupError> {
        if let Some(client) = built.lock().get(&route) {
            return Ok(client.clone());
        }
        let identity = route.identity.and_then(|it| self.settings.credentials.identities().get(it));
        let tls = self.tls.config(identity, route.is_http1).map_err(TlsSetupError::Config)?;
        let builder = builder(route, &self.settings).dns_resolver(self.resolver(route.reach));
        let client =
            build(builder.tls_backend_preconfigured(tls)).map_err(TlsSetupError::Client)?;
        Ok(built.lock().entry(route).or_insert(client).clone())
    }
}

fn builder(route: Route, settings: &Settings) -> ClientBuilder {
    let mut builder = ClientBuilder::new()
        .connect_timeout(settings.timeout)
        .no_proxy()
        // reqwest would take custom headers along to another host.
        .redirect(reqwest::redirect::Policy::none())
        .pool_max_idle_per_host(MAX_IDLE_PER_HOST)
        .http1_title_case_headers()
        .http1_max_headers(MAX_HEADER_LINES)
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_ignore_invalid_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http2_max_header_list_size(MAX_HEADER_BYTES as u32)
        // A middlebox may drop a connection in silence. Pings show that in time for a second try.
        .http2_keep_alive_interval(settings.timeout / 6)
        .http2_keep_alive_timeout(settings.timeout / 3)
        .http2_initial_stream_window_size(if route.is_narrow { NARROW } else { WIDE })
        // Streams that wait for their readers must not use up the window of the whole connection.
        .http2_initial_connection_window_size(1 << 30);
    if !settings.proxies.is_empty() {
        let proxies = settings.proxies.clone();
        let choose = move |url: &url::Url| proxies.for_url(url).map(|proxy| proxy.url.clone());
        builder = builder.proxy(reqwest::Proxy::custom(choose));
    }
    if route.is_http1 {
        builder = builder.http1_only();
    }
    builder
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Kind;

    #[test]
    fn a_name_that_resolves_to_loopback_is_not_connected_to() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let port = listener.local_addr().unwrap().port();
        let url = url::Url::parse(&format!("http://localhost:{port}/")).unwrap();
        let settings = Arc::default();
        let clients = Clients::new(&settings).unwrap();
        for reach in [Reach::Public, Reach::Confined] {
            let client = clients.blocking(Route { reach, ..Route::default() }).unwrap();
            let error = client.get(url.clone()).send().unwrap_err();
            assert_eq!(failure::of(&error, &url, settings.timeout).kind, Kind::NotAllowed);
        }
        assert!(listener.accept().is_err());
    }
}
