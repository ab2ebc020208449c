//! What every network front shares: where it listens, who gets in, and how many at once.

mod slots;
mod unix;

use std::io;
use std::io::ErrorKind::{AddrInUse, ConnectionAborted, Interrupted, PermissionDenied};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use socket2::Socket;

pub(crate) use slots::ConnectionSlot;
pub(crate) use unix::SocketFile;

use crate::engine::{Client, ErrorLog};
use crate::pool::{self, SpawnError};
use slots::ConnectionSlots;

/// Connections that the kernel holds for us. The usual 128 drops some of a burst.
const BACKLOG: i32 = 4096;

/// After an `accept` that failed, as for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// `3128`, `:3128`, `host:3128` or `[::]:3128`. A bare port is on loopback.
pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim();
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("write a port such as 3128, or an address such as 0.0.0.0:3128 or [::1]:3128")
}

/// `10.0.0.0/8`, or one address.
pub(crate) fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "write a network such as 10.0.0.0/8 or fd00::/8, or one address")
}

/// Who may connect, how many at once, and how slowly.
#[derive(Clone)]
pub(crate) struct Limits {
    /// Besides loopback.
    pub clients: Vec<IpNet>,
    pub max_connections: usize,
    /// How long a client may take over a request, or stay silent, or not read.
    pub timeout: Duration,
}

impl Limits {
    fn admits(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.clients.iter().any(|network| network.contains(&address))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("this client's address matches no --allow-client")]
    NotAllowed,
    #[error("too many connections are busy; --max-connections raises the limit")]
    Full,
}

/// A new connection. One with a refusal is told so, if its protocol can, and closed.
pub(crate) struct Accepted {
    pub socket: Socket,
    pub client: Client,
    pub slot: Result<ConnectionSlot, Refusal>,
    /// That of the listener's `Limits`.
    pub timeout: Duration,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BindError {
    #[error(
        "{flag} {address} can be reached from other machines; say which may connect with \
         --allow-client CIDR, or give only a port to stay on loopback"
    )]
    Exposed { flag: &'static str, address: SocketAddr },
    #[error("cannot listen on {place} for {flag}: {cause}{advice}")]
    Failed { flag: &'static str, place: String, cause: io::Error, advice: &'static str },
}

pub(crate) struct Listener {
    /// The flag that asked for it.
    pub flag: &'static str,
    /// `None` for a Unix socket.
    pub address: Option<SocketAddr>,
    pub limits: Limits,
    socket: Socket,
}

impl Listener {
    pub fn bind(
        flag: &'static str,
        address: SocketAddr,
        limits: &Limits,
    ) -> Result<Self, BindError> {
        if !address.ip().to_canonical().is_loopback() && limits.clients.is_empty() {
            return Err(BindError::Exposed { flag, address });
        }
        let bound = TcpListener::bind(address).map(Socket::from).and_then(|socket| {
            socket.listen(BACKLOG)?;
            let address = socket.local_addr()?.as_socket();
            Ok(Self { flag, address, limits: limits.clone(), socket })
        });
        bound.map_err(|cause| {
            let advice = match cause.kind() {
                AddrInUse => "; stop what listens there, or choose another port",
                PermissionDenied => "; choose a port from 1024 up",
                _ => "",
            };
            BindError::Failed { flag, place: address.to_string(), cause, advice }
        })
    }

    /// Only our own user, and root, can connect to it.
    pub fn bind_unix(
        flag: &'static str,
        path: &Path,
        limits: &Limits,
    ) -> Result<(Self, SocketFile), BindError> {
        let (socket, file) = unix::listen(path, BACKLOG).map_err(|cause| {
            let advice = match cause.kind() {
                AddrInUse => "; stop what listens there, or choose another path",
                _ => "",
            };
            BindError::Failed { flag, place: format!("unix:{}", path.display()), cause, advice }
        })?;
        Ok((Self { flag, address: None, limits: limits.clone(), socket }, file))
    }

    /// Accepts on a thread of its own, for as long as the process lives. `serve` must not wait.
    pub fn run(
        self,
        errors: &Arc<ErrorLog>,
        serve: impl Fn(Accepted) + Send + 'static,
    ) -> Result<(), SpawnError> {
        let (slots, errors) =
            (ConnectionSlots::new(self.limits.max_connections), Arc::clone(errors));
        pool::spawn("accept", move || {
            loop {
                match self.accept(&slots, &errors) {
                    Ok(accepted) => serve(accepted),
                    Err(error) if matches!(error.kind(), ConnectionAborted | Interrupted) => {}
                    Err(error) => {
                        errors.record(self.flag, &format!("cannot accept a connection: {error}"));
                        std::thread::sleep(ACCEPT_PAUSE);
                    }
                }
            }
        })
    }

    fn accept(&self, slots: &Arc<ConnectionSlots>, errors: &ErrorLog) -> io::Result<Accepted> {
        let (socket, peer) = self.socket.accept()?;
        // The client of a Unix socket has no address, and is on this machine.
        let address = peer.as_socket().map_or(Ipv4Addr::LOCALHOST.into(), |it| it.ip());
        let address = address.to_canonical();
        _ = socket.set_tcp_nodelay(true);
        let slot = match self.limits.admits(address) {
            true => slots.take(&socket, address).ok_or(Refusal::Full),
            false => Err(Refusal::NotAllowed),
        };
        if let Err(refusal) = &slot {
            errors.record(self.flag, &format!("refused {address}: {refusal}"));
        }
        let client = if address.is_loopback() { Client::Local } else { Client::Remote };
        Ok(Accepted { socket, client, slot, timeout: self.limits.timeout })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_port_is_on_loopback() {
        for (text, address) in [
            ("3128", "127.0.0.1:3128"),
            (":3128", "127.0.0.1:3128"),
            ("localhost:1", "127.0.0.1:1"),
            ("[::]:1", "[::]:1"),
        ] {
            assert_eq!(parse_address(text).unwrap().to_string(), address);
        }
        for text in ["", "65536", "127.0.0.1", "-1"] {
            assert!(parse_address(text).is_err(), "{text}");
        }
    }

    #[test]
    fn only_loopback_and_the_named_networks_get_in() {
        let clients = ["10.1.0.0/16", "fd00::7"].map(|it| parse_network(it).unwrap()).to_vec();
        let limits = Limits { clients, max_connections: 1, timeout: Duration::ZERO };
        for (address, admitted) in [
            ("127.0.0.9", true),
            ("::1", true),
            ("10.1.2.3", true),
            ("10.2.0.1", false),
            ("fd00::7", true),
            ("fd00::8", false),
        ] {
            assert_eq!(limits.admits(address.parse().unwrap()), admitted, "{address}");
        }
    }
}
