//! CONNECT: a tunnel whose bytes we neither read nor store.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hyper::StatusCode;
use hyper::header::{HeaderMap, VIA};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::Intercept;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tower_service::Service;

use super::connection::Incoming;
use super::refusal::{Refused, refuse};
use super::socket::ClientConnection;
use crate::engine::{Engine, Request};
use crate::error::{Error, Kind, Result};
use crate::origin::Way;

/// How long one of a host's addresses gets before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;
const BUFFER: usize = 32 << 10;
const CHECK_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Tunnels {
    pub ports: Vec<u16>,
    /// Through a tunnel to one of our own fronts, any client would seem to be on this machine.
    pub own_addresses: Vec<SocketAddr>,
}

impl Tunnels {
    fn leads_to_us(&self, target: &SocketAddr) -> bool {
        let address = target.ip().to_canonical();
        let is_here = address.is_loopback() || address.is_unspecified();
        self.own_addresses.iter().any(|own| {
            let takes_any = own.ip().is_unspecified() || address.is_unspecified();
            own.port() == target.port() && (own.ip() == address || (takes_any && is_here))
        })
    }

    /// Connects, and starts the copying that follows our answer.
    pub(super) async fn open(
        &self,
        engine: &Engine,
        incoming: Incoming,
        request: &Request,
        client: &Arc<ClientConnection>,
    ) -> Result<(), Refused> {
        let (url, limit) = (&request.url, engine.origin.transport.timeout());
        let port = url.port_or_known_default().unwrap_or_default();
        if !self.ports.contains(&port) {
            let cause = format!("no tunnel to port {port}; --allow-connect-port {port} permits it");
            engine.errors.report_for_client(&Error::new(Kind::NotAllowed, url, &cause));
            return refuse(StatusCode::FORBIDDEN, cause);
        }
        let connected = timeout(limit, self.connect(engine, request, port)).await;
        let connected = connected.unwrap_or_else(|_| Err(Error::silent(url, limit)));
        let mut server = connected.map_err(|error| Refused::logged(error, &engine.errors))?;
        _ = server.set_nodelay(true);

        let client = Arc::clone(client);
        tokio::spawn(async move {
            let Ok(upgraded) = hyper::upgrade::on(incoming).await else { return };
            let mut upgraded = TokioIo::new(upgraded);
            tokio::select! {
                _ = tokio::io::copy_bidirectional_with_sizes(&mut upgraded, &mut server, BUFFER, BUFFER) => {}
                () = until_stalled(&client) => {}
            }
        });
        Ok(())
    }

    async fn connect(&self, engine: &Engine, request: &Request, port: u16) -> Result<TcpStream> {
        let url = &request.url;
        let connected = match engine.origin.transport.way_to(&engine.first_hop(request)?).await? {
            Way::Direct(addresses) if addresses.iter().any(|it| self.leads_to_us(it)) => {
                return Err(Error::new(
                    Kind::NotAllowed,
                    url,
                    "a tunnel may not lead back to this proxy",
                ));
            }
            Way::Direct(addresses) => connect_to_any(addresses).await,
            Way::Through(proxy) => {
                let authority = format!("{}:{port}", url.host_str().unwrap_or_default());
                connect_through(&proxy, &authority, &request.headers).await
            }
        };
        connected.map_err(|error| Error::new(Kind::Other, url, format!("cannot connect: {error}")))
    }
}

async fn connect_to_any(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let mut untried = addresses.into_iter().take(MAX_ADDRESSES).peekable();
    let (mut attempts, mut failure) = (JoinSet::new(), io::Error::other("it has no address"));
    loop {
        attempts.extend(untried.next().map(TcpStream::connect));
        let delay = if untried.peek().is_some() { HEAD_START } else { Duration::MAX };
        match timeout(delay, attempts.join_next()).await {
            Ok(Some(Ok(Ok(stream)))) => return Ok(stream),
            Ok(Some(Ok(Err(error)))) => failure = error,
            Ok(None) => return Err(failure),
            _ => {}
        }
    }
}

/// Through the proxy that our own `https_proxy` names.
async fn connect_through(
    proxy: &Intercept,
    authority: &str,
    sent: &HeaderMap,
) -> io::Result<TcpStream> {
    if proxy.uri().scheme_str() != Some("http") {
        return Err(io::Error::other("a tunnel can be forwarded only through an http:// proxy"));
    }
    let via = sent.get_all(VIA).iter().map(|value| (VIA, value.clone())).collect();
    let mut tunnel = Tunnel::new(proxy.uri().clone(), HttpConnector::new()).with_headers(via);
    if let Some(login) = proxy.basic_auth() {
        tunnel = tunnel.with_auth(login.clone());
    }
    let target = format!("https://{authority}").parse().map_err(io::Error::other)?;
    let connected = tunnel.call(target).await.map(TokioIo::into_inner);
    connected.map_err(|error| io::Error::other(format!("https_proxy: {error}")))
}

/// Meanwhile, a tunnel counts as idle whenever it is quiet.
async fn until_stalled(client: &ClientConnection) {
    let (mut io_count, mut quiet_since) = (client.io_count.load(Relaxed), Instant::now());
    // To the copying, a lost slot is only a half-close, which the server need not answer.
    while quiet_since.elapsed() < client.stall && !client.slot.is_lost() {
        sleep(CHECK_EVERY.min(client.stall / 4)).await;
        if std::mem::replace(&mut io_count, client.io_count.load(Relaxed)) != io_count {
            quiet_since = Instant::now();
            client.slot.set_idle();
        }
    }
}
