//! The HTTP clients. Each has its own connections, so there is one for each way of connecting.

use std::collections::HashMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use hyper_util::client::proxy::matcher::Matcher;
use parking_lot::Mutex;
use reqwest::blocking::{Client, ClientBuilder};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::Url;

use super::guard::{self, PrivateTarget};
use super::{MAX_HEADER_BYTES, Settings, failure};
use crate::pool::Pool;

const MAX_HEADER_LINES: usize = 1000;
const MAX_IDLE_PER_HOST: usize = 32;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Route {
    /// Which client certificate to present.
    pub identity: Option<usize>,
    pub bulk: bool,
    pub public_only: bool,
}

pub(super) struct Clients {
    by_route: Mutex<HashMap<Route, Client>>,
    proxies: Matcher,
}

impl Clients {
    /// Builds the clients that show whether the TLS settings work. The others wait for their use.
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let clients = Self { by_route: Mutex::default(), proxies: Matcher::from_env() };
        for identity in (0..settings.credentials.identities().len()).map(Some).chain([None]) {
            clients.get(Route { identity, ..Route::default() }, settings)?;
        }
        Ok(clients)
    }

    pub fn is_proxied(&self, url: &Url) -> bool {
        let origin = url[..url::Position::BeforePath].parse();
        origin.is_ok_and(|origin| self.proxies.intercept(&origin).is_some())
    }

    pub fn get(&self, route: Route, settings: &Settings) -> Result<Client, String> {
        if let Some(client) = self.by_route.lock().get(&route) {
            return Ok(client.clone());
        }
        let roots = || settings.extra_roots.iter().cloned();
        // A machine with no certificate store can still use plain HTTP and `--ca-file`.
        let client = (builder(route, settings).tls_certs_merge(roots()).build())
            .or_else(|_| builder(route, settings).tls_certs_only(roots()).build())
            .map_err(|error| format!("cannot set up TLS: {}", failure::innermost(&error)))?;
        Ok(self.by_route.lock().entry(route).or_insert_with(|| client.clone()).clone())
    }
}

fn builder(route: Route, settings: &Settings) -> ClientBuilder {
    let mut builder = Client::builder()
        // On the blocking client this holds for each read, so it is an idle timeout.
        .timeout(settings.timeout)
        .connect_timeout(settings.timeout)
        // reqwest would take custom headers along to another host.
        .redirect(reqwest::redirect::Policy::none())
        .pool_max_idle_per_host(MAX_IDLE_PER_HOST)
        .http1_title_case_headers()
        .http1_max_headers(MAX_HEADER_LINES)
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_ignore_invalid_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http2_max_header_list_size(MAX_HEADER_BYTES as u32)
        // Streams that wait for their readers must not use up the window of the whole connection.
        .http2_initial_connection_window_size(1 << 30);
    if let Some(identity) = route.identity {
        builder = builder.identity(settings.credentials.identities()[identity].clone());
    }
    if route.bulk {
        builder = builder.http1_only();
    }
    if route.public_only {
        builder = builder.dns_resolver(Arc::new(PublicResolver(Pool::new("resolver", 64))));
    }
    builder
}

/// Resolves to public addresses only. What is judged is thus what is connected to.
struct PublicResolver(Arc<Pool>);

impl Resolve for PublicResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let (sender, receiver) = futures_channel::oneshot::channel();
        self.0.run(move || _ = sender.send((name.as_str(), 0).to_socket_addrs()));
        Box::pin(async move {
            let public: Vec<SocketAddr> =
                receiver.await??.filter(|address| guard::is_public(address.ip())).collect();
            if public.is_empty() {
                return Err(PrivateTarget.into());
            }
            Ok(Box::new(public.into_iter()) as Addrs)
        })
    }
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
        let url = Url::parse(&format!("http://localhost:{port}/")).unwrap();
        let settings = Settings {
            timeout: std::time::Duration::from_secs(5),
            user_agent: "test".parse().unwrap(),
            extra_roots: vec![],
            credentials: Credentials::default(),
            guard: Guard::default(),
        };
        let route = Route { public_only: true, ..Route::default() };
        let client = builder(route, &settings).no_proxy().tls_certs_only([]).build().unwrap();
        let error = client.get(url.clone()).send().unwrap_err();
        assert_eq!(failure::of(&error, &url, settings.timeout).kind, Kind::NotAllowed);
        assert!(listener.accept().is_err());
    }
}
