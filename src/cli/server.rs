//! What `mount`, `run` and `serve` all start: the engine, and the network fronts on it.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use signal_hook::iterator::Signals;

use super::daemon;
use super::settings::{AdminAddress, FrontFlags, PeerFlags, Reloader, read_file};
use crate::cluster::peers;
use crate::control::Control;
use crate::engine::{self, Engine};
use crate::net::{Accepted, Limits, Listener, SocketFile};
use crate::pool::Pool;
use crate::{origin, proxy, rpc};

/// A link from each peer, and the fetches of some of them.
const MAX_PEER_CONNECTIONS: usize = 4096;

/// The fronts once their addresses are ours. They do not answer yet.
pub(super) struct Listeners {
    flags: FrontFlags,
    fronts: [Option<Listener>; 4],
    socket_file: Option<SocketFile>,
    peer: Option<(Listener, peers::Settings)>,
}

pub(super) struct Server {
    pub engine: Arc<Engine>,
    pub control: Arc<Control>,
    /// Dropping these withdraws them.
    published: (Option<rpc::Registration>, Option<SocketFile>),
}

impl Listeners {
    pub fn bind(flags: FrontFlags) -> Result<Self> {
        ensure!(!flags.rpcbind || flags.rpc.is_some(), "--rpcbind needs --rpc ADDR");
        let limits = Limits {
            clients: flags.allow_client.clone(),
            max_connections: flags.max_connections as usize,
            timeout: flags.client_timeout,
        };
        let bind = |flag: &'static str, address: Option<SocketAddr>| {
            address.map(|address| Listener::bind(flag, address, &limits)).transpose()
        };
        let (tcp_admin, unix_admin) = match &flags.admin {
            Some(AdminAddress::Tcp(address)) => (Some(*address), None),
            Some(AdminAddress::Unix(path)) => {
                (None, Some(Listener::bind_unix("--admin", path, &limits)?))
            }
            None => (None, None),
        };
        let (unix_admin, socket_file) = unix_admin.unzip();
        let fronts = [
            bind("--proxy", flags.proxy)?,
            bind("--admin", tcp_admin)?.or(unix_admin),
            bind("--rpc", flags.rpc)?,
            bind("--thrift", flags.thrift)?,
        ];
        Ok(Self { peer: bind_peer(&flags.peers)?, flags, fronts, socket_file })
    }

    /// The signals to stop are caught from here on, so that none leaves a mount or a registration behind.
    pub fn start(
        self,
        engine: engine::Settings,
        origin: origin::Settings,
        mut reloader: Reloader,
    ) -> Result<(Server, Signals)> {
        daemon::raise_file_limit();
        let signals = daemon::stop_signals().context("cannot catch signals")?;
        let engine = Engine::new(engine, origin)?;
        let control = Control::new(&engine, Box::new(move |engine| reloader.reload(engine)));

        let Self { flags, fronts, socket_file, peer } = self;
        let all = fronts.iter().flatten().chain(peer.as_ref().map(|(listener, _)| listener));
        let addresses: Vec<_> = all.filter_map(|it| Some((it.flag, it.address?))).collect();
        peer.map_or(Ok(()), |(listener, settings)| start_peer(listener, &settings, &engine))?;
        let [forward, admin, onc, thrift] = fronts;
        let tunnels = proxy::Tunnels {
            ports: [&[443], &flags.allow_connect_port[..]].concat(),
            own_addresses: addresses.iter().map(|(_, address)| *address).collect(),
        };
        proxy::start(forward, admin, tunnels, flags.stall_timeout, &engine, &control)?;
        let to_register = onc.as_ref().and_then(|it| it.address).filter(|_| flags.rpcbind);
        rpc::start(onc, thrift, flags.max_rpc_body, &engine)?;
        let registration = to_register.map(rpc::Registration::new).transpose()?;
        addresses.iter().for_each(|(flag, address)| tracing::info!("{flag} listens on {address}"));
        if let Some(socket) = &socket_file {
            tracing::info!("--admin listens on unix:{}", socket.path.display());
        }
        Ok((Server { engine, control, published: (registration, socket_file) }, signals))
    }
}

impl Server {
    /// Returns the closed engine.
    pub fn close(self) -> Arc<Engine> {
        drop(self.published);
        self.engine.close();
        self.engine
    }
}

fn bind_peer(flags: &PeerFlags) -> Result<Option<(Listener, peers::Settings)>> {
    let (seeds, timeout) = (flags.join.clone(), flags.peer_timeout);
    let (address, path) = match (flags.peer_listen, &flags.cluster_key) {
        (Some(address), Some(path)) => (address, path),
        (None, None) if seeds.is_empty() && flags.peer_advertise.is_none() => return Ok(None),
        _ => bail!(
            "a peer needs both --peer-listen ADDR and --cluster-key FILE; \
             `webcachefs keygen FILE` writes a key"
        ),
    };
    let key = peers::Key::of_file(path, &read_file(path)?)?;
    // The key decides who gets in.
    let clients = vec![ipnet::Ipv4Net::default().into(), ipnet::Ipv6Net::default().into()];
    let limits = Limits { clients, max_connections: MAX_PEER_CONNECTIONS, timeout };
    let listener = Listener::bind("--peer-listen", address, &limits)?;
    let address = flags.peer_advertise.or(listener.address).unwrap_or(address);
    Ok(Some((listener, peers::Settings { key, address, seeds, timeout })))
}

fn start_peer(listener: Listener, settings: &peers::Settings, engine: &Arc<Engine>) -> Result<()> {
    let peers = engine.become_peer(settings)?;
    let (threads, serving) = (Pool::new("peer", MAX_PEER_CONNECTIONS), Arc::clone(&peers));
    listener.run(&engine.errors, move |Accepted { socket, slot, .. }| {
        let (peers, Ok(slot)) = (Arc::clone(&serving), slot) else { return };
        threads.run(move || peers.serve(socket.into(), || slot.set_busy()));
    })?;
    Ok(peers.join(&settings.seeds)?)
}
