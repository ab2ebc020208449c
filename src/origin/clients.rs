//! The HTTP clients. Each has its own connections, so there is one for each way of connecting.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use reqwest::{Client, ClientBuilder};

use super::resolver::{Reach, Resolver};
use super::{MAX_HEADER_BYTES, Settings, failure};
use crate::pool::Pool;

/// For receiving and decrypting.
const MAX_THREADS: usize = 4;
const MAX_LOOKUPS: usize = 256;
const MAX_HEADER_LINES: usize = 1000;
const MAX_IDLE_PER_HOST: usize = 32;

/// Until its result is dropped, the connections that this thread opens run on an event loop.
pub(crate) type EnterEventLoop = Box<dyn Fn() -> Box<dyn Any> + Send + Sync>;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Route {
    /// Which client certificate to present.
    pub identity: Option<usize>,
    pub bulk: bool,
    pub is_relayed: bool,
    pub reach: Reach,
}

pub(super) struct Clients {
    by_route: Mutex<HashMap<Route, Client>>,
    /// For all connections but those of relayed requests.
    pub enter_event_loop: EnterEventLoop,
    lookups: Arc<Pool>,
}

impl Clients {
    /// Builds the clients that show whether the TLS settings work, and the one for blocks. The others wait for their use.
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let clients = Self {
            by_route: Mutex::default(),
            enter_event_loop: (settings.start_event_loop)(MAX_THREADS, MAX_LOOKUPS)
                .map_err(|error| format!("cannot start the threads for connections: {error}"))?,
            lookups: Pool::new("resolver", MAX_LOOKUPS),
        };
        std::thread::scope(|scope| {
            // It takes as long to build as a megabyte takes to arrive, and a reader would wait for it.
            scope.spawn(|| clients.get(Route { bulk: true, ..Route::default() }, settings));
            let mut identities =
                (0..settings.credentials.identities().len()).map(Some).chain([None]);
            identities.try_for_each(|identity| {
                clients.get(Route { identity, ..Route::default() }, settings).map(drop)
            })
        })?;
        Ok(clients)
    }

    /// Later requests get new connections. Those under way keep theirs.
    pub fn drop_idle_connections(&self) {
        let old = std::mem::take(&mut *self.by_route.lock());
        drop(old);
    }

    pub fn resolver(&self, reach: Reach, settings: &Settings) -> Resolver {
        let (targets, threads) = (Arc::clone(&settings.guard.targets), Arc::clone(&self.lookups));
        Resolver { reach, targets, threads }
    }

    pub fn get(&self, route: Route, settings: &Settings) -> Result<Client, String> {
        if let Some(client) = self.by_route.lock().get(&route) {
            return Ok(client.clone());
        }
        let builder = || match route.reach {
            Reach::Anywhere => builder(route, settings),
            reach => builder(route, settings).dns_resolver(self.resolver(reach, settings)),
        };
        let roots = || settings.extra_roots.iter().cloned();
        // A machine with no certificate store can still use plain HTTP and `--ca-file`.
        let client = (builder().tls_certs_merge(roots()).build())
            .or_else(|_| builder().tls_certs_only(roots()).build())
            .map_err(|error| format!("cannot set up TLS: {}", failure::innermost(&error)))?;
        Ok(self.by_route.lock().entry(route).or_insert(client).clone())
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
        // Streams that wait for their readers must not use up the window of the whole connection.
        .http2_initial_connection_window_size(1 << 30);
    if let Some(identity) = route.identity {
        builder = builder.identity(settings.credentials.identities()[identity].clone());
    }
    if !settings.proxies.is_empty() {
        let proxies = settings.proxies.clone();
        let choose = move |url: &url::Url| proxies.for_url(url).map(|proxy| proxy.url.clone());
        builder = builder.proxy(reqwest::Proxy::custom(choose));
    }
    if route.bulk {
        builder = builder.http1_only();
    }
    builder
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Kind;
    use crate::origin::{Credentials, Guard};

    #[test]
    fn a_name_that_resolves_to_loopback_is_not_connected_to() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let port = listener.local_addr().unwrap().port();
        let url = url::Url::parse(&format!("http://localhost:{port}/")).unwrap();
        let settings = Settings {
            timeout: std::time::Duration::from_secs(5),
            user_agent: "test".parse().unwrap(),
            extra_roots: vec![],
            credentials: Credentials::default(),
            guard: Guard::default(),
            proxies: Default::default(),
            // The blocking client brings its own.
            start_event_loop: |_, _| Ok(Box::new(|| Box::new(()))),
        };
        let clients = Clients::new(&settings).unwrap();
        for reach in [Reach::Public, Reach::Confined] {
            let builder = builder(Route::default(), &settings).no_proxy().tls_certs_only([]);
            let builder = builder.dns_resolver(clients.resolver(reach, &settings));
            let client = reqwest::blocking::ClientBuilder::from(builder).build().unwrap();
            let error = client.get(url.clone()).send().unwrap_err();
            assert_eq!(failure::of(&error, &url, settings.timeout).kind, Kind::NotAllowed);
        }
        assert!(listener.accept().is_err());
    }
}
