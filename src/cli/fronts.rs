//! The network fronts, which `serve` and `mount` both run: their flags, and starting them.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use ipnet::IpNet;

use super::cluster::{Node, PeerFlags};
use super::flags::positive_duration;
use crate::control::Control;
use crate::engine::Engine;
use crate::net::{self, Limits, Listener, OwnersListener, SocketFile};
use crate::units::parse_size;
use crate::{proxy, rpc};

#[derive(Args)]
#[command(next_help_heading = "Serving other programs (ADDR is a port on loopback, or HOST:PORT)")]
pub(super) struct FrontFlags {
    /// Be an HTTP proxy, for http_proxy and https_proxy
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    proxy: Option<SocketAddr>,
    /// Answer ONC RPC over TCP
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    rpc: Option<SocketAddr>,
    /// Register --rpc with this machine's rpcbind
    #[arg(long)]
    rpcbind: bool,
    /// Answer Thrift: the binary protocol, buffered or framed
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    thrift: Option<SocketAddr>,
    /// Serve /metrics, /health and the control files over HTTP. With unix:PATH, only you can connect.
    #[arg(long, value_name = "ADDR", value_parser = parse_admin_address)]
    admin: Option<AdminAddress>,
    /// Let clients from this network connect, besides those on loopback (may repeat)
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = net::parse_network)]
    allow_client: Vec<IpNet>,
    /// Let clients from other machines reach this loopback, link-local or private network (may repeat)
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = net::parse_network)]
    pub allow_target: Vec<IpNet>,
    /// Let CONNECT tunnel to this port, besides 443 (may repeat)
    #[arg(long, value_name = "PORT", value_delimiter = ',')]
    allow_connect_port: Vec<u16>,
    /// The most connections to each front
    #[arg(long, value_name = "N", default_value_t = 2048)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// Hang up on a client that takes this long to send a request, or to read an RPC reply
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive_duration)]
    client_timeout: Duration,
    /// Hang up on a tunnel, or a download through the proxy, that its client leaves standing for this long
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = positive_duration)]
    stall_timeout: Duration,
    /// The largest body to give over ONC RPC or Thrift
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_size)]
    max_rpc_body: u64,
    #[command(flatten)]
    peers: PeerFlags,
}

#[derive(Clone)]
enum AdminAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

fn parse_admin_address(text: &str) -> Result<AdminAddress, String> {
    match text.strip_prefix("unix:") {
        Some("") => Err("write the socket's path after unix:".to_owned()),
        Some(path) => Ok(AdminAddress::Unix(super::config::in_home(path).unwrap_or(path.into()))),
        None => net::parse_address(text)
            .map(AdminAddress::Tcp)
            .map_err(|it| format!("{it}, or unix:PATH")),
    }
}

/// Fronts whose addresses are ours, but that do not answer yet.
pub(super) struct Bound {
    flags: FrontFlags,
    listeners: [Option<Listener>; 4],
    admin_socket: Option<(OwnersListener, SocketFile)>,
    node: Option<Node>,
}

/// Dropping it withdraws what was registered.
pub(super) struct Running {
    _registration: Option<rpc::Registration>,
    _admin_socket: Option<SocketFile>,
}

impl FrontFlags {
    pub fn is_empty(&self) -> bool {
        [self.proxy, self.rpc, self.thrift].iter().all(Option::is_none)
            && self.admin.is_none()
            && self.peers.is_empty()
    }

    pub fn bind(self) -> Result<Bound, String> {
        if self.rpcbind && self.rpc.is_none() {
            return Err("--rpcbind needs --rpc ADDR".to_owned());
        }
        let limits = Limits {
            clients: self.allow_client.clone(),
            max_connections: self.max_connections as usize,
            timeout: self.client_timeout,
        };
        let bind = |flag: &'static str, address: Option<SocketAddr>| {
            address
                .map(|address| Listener::bind(flag, address, &limits))
                .transpose()
                .map_err(super::describe)
        };
        let (admin, admin_socket) = match &self.admin {
            Some(AdminAddress::Tcp(address)) => (Some(*address), None),
            Some(AdminAddress::Unix(path)) => (
                None,
                Some(OwnersListener::bind("--admin", path, &limits).map_err(super::describe)?),
            ),
            None => (None, None),
        };
        let listeners = [
            bind("--proxy", self.proxy)?,
            bind("--admin", admin)?,
            bind("--rpc", self.rpc)?,
            bind("--thrift", self.thrift)?,
        ];
        Ok(Bound { node: self.peers.bind()?, flags: self, listeners, admin_socket })
    }
}

impl Bound {
    pub fn start(self, engine: &Arc<Engine>, control: &Arc<Control>) -> Result<Running, String> {
        let Self { flags, listeners, admin_socket, node } = self;
        let (owners_admin, socket_file) = admin_socket.unzip();
        let all = listeners.iter().flatten().chain(node.as_ref().map(|node| &node.listener));
        let addresses: Vec<(&str, SocketAddr)> = all.map(|it| (it.flag, it.address)).collect();
        node.map_or(Ok(()), |node| node.start(engine))?;
        let [forward, admin, onc, thrift] = listeners;
        let tunnels = proxy::Tunnels {
            ports: [&[443], &flags.allow_connect_port[..]].concat(),
            own_addresses: addresses.iter().map(|(_, address)| *address).collect(),
        };
        proxy::start([forward, admin], owners_admin, tunnels, flags.stall_timeout, engine, control)
            .map_err(super::describe)?;
        let to_register = onc.as_ref().map(|it| it.address).filter(|_| flags.rpcbind);
        rpc::start(onc, thrift, flags.max_rpc_body, engine).map_err(super::describe)?;
        let registration =
            to_register.map(rpc::Registration::new).transpose().map_err(super::describe)?;
        addresses.iter().for_each(|(flag, address)| log::info!("{flag} listens on {address}"));
        socket_file
            .as_ref()
            .inspect(|it| log::info!("--admin listens on unix:{}", it.path.display()));
        Ok(Running { _registration: registration, _admin_socket: socket_file })
    }
}
