//! Sharing with other machines: the flags of peers and of Redis, and `webcachefs keygen`.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;

use super::flags::positive_duration;
use super::remark;
use super::settings::read_file;
use crate::cluster::{peers, shared};
use crate::engine::Engine;
use crate::net::{self, Accepted, Limits, Listener};
use crate::pool::Pool;

/// A link from each peer, and the fetches of some of them.
const MAX_CONNECTIONS: usize = 4096;

#[derive(Args)]
#[command(next_help_heading = "Sharing with peers")]
pub(super) struct PeerFlags {
    /// Be a peer, at this address; 0.0.0.0:PORT is every address of this machine
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    peer_listen: Option<SocketAddr>,
    /// The secret that all peers have, from `webcachefs keygen FILE`
    #[arg(long, value_name = "FILE")]
    cluster_key: Option<PathBuf>,
    /// Any running peer (may repeat)
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = seed)]
    join: Vec<String>,
    /// Where the others reach us, as behind NAT [default: where we listen]
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    peer_advertise: Option<SocketAddr>,
    /// Pass over a peer that takes this long for 256 KiB
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = positive_duration)]
    peer_timeout: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "Sharing through Redis")]
pub(super) struct SharedFlags {
    /// redis://HOST:PORT or rediss://HOST:PORT, with the password in $WEBCACHEFS_REDIS_PASSWORD.
    /// For Redis Cluster, any of its nodes (may repeat)
    #[arg(long, value_name = "URL")]
    shared: Vec<String>,
    /// A client certificate and its key, in PEM, for a Redis that asks for one
    #[arg(long, value_name = "FILE")]
    shared_cert: Option<PathBuf>,
    /// Pass over a Redis node that takes this long for 256 KiB
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = positive_duration)]
    shared_timeout: Duration,
}

impl SharedFlags {
    pub fn settings(&self, ca_files: &[PathBuf]) -> Result<Option<shared::Settings>, String> {
        let roots = ca_files.iter().map(|path| read_file(path)).collect::<Result<Vec<_>, _>>()?;
        let roots = (!roots.is_empty()).then(|| roots.join(&b'\n'));
        let identity = self.shared_cert.as_deref().map(read_file).transpose()?;
        shared::Settings::new(&self.shared, roots, identity, self.shared_timeout)
            .map_err(super::describe)
    }
}

/// A name is resolved at each try, since the network may not be up yet.
fn seed(text: &str) -> Result<String, &'static str> {
    let (host, port) = text.trim().rsplit_once(':').unwrap_or(("", text.trim()));
    let port = port.parse::<u16>().ok().filter(|&port| port != 0 && !host.contains('/'));
    let host = if host.is_empty() { "127.0.0.1" } else { host };
    Ok(format!("{host}:{}", port.ok_or("write the peer's HOST:PORT")?))
}

/// A node whose address is ours, but that has not joined yet.
pub(super) struct Node {
    pub listener: Listener,
    settings: peers::Settings,
}

impl PeerFlags {
    pub fn is_empty(&self) -> bool {
        self.peer_listen.is_none()
    }

    pub fn bind(&self) -> Result<Option<Node>, String> {
        let (address, path) = match (self.peer_listen, &self.cluster_key) {
            (Some(address), Some(path)) => (address, path),
            (None, None) if self.join.is_empty() && self.peer_advertise.is_none() => {
                return Ok(None);
            }
            _ => {
                return Err("a peer needs both --peer-listen ADDR and --cluster-key FILE; \
                    `webcachefs keygen FILE` writes a key"
                    .to_owned());
            }
        };
        let key = peers::Key::of_file(path, &read_file(path)?).map_err(super::describe)?;
        // The key decides who gets in.
        let clients = vec![ipnet::Ipv4Net::default().into(), ipnet::Ipv6Net::default().into()];
        let limits =
            Limits { clients, max_connections: MAX_CONNECTIONS, timeout: self.peer_timeout };
        let listener =
            Listener::bind("--peer-listen", address, &limits).map_err(super::describe)?;
        let address = self.peer_advertise.unwrap_or(listener.address);
        let (seeds, timeout) = (self.join.clone(), self.peer_timeout);
        Ok(Some(Node { listener, settings: peers::Settings { key, address, seeds, timeout } }))
    }
}

impl Node {
    pub fn start(self, engine: &Arc<Engine>) -> Result<(), String> {
        let peers = engine.become_peer(&self.settings).map_err(super::describe)?;
        let (threads, serving) = (Pool::new("peer", MAX_CONNECTIONS), Arc::clone(&peers));
        self.listener
            .run(&engine.errors, move |Accepted { stream, slot, .. }| {
                let (peers, Ok(slot)) = (Arc::clone(&serving), slot) else { return };
                threads.run(move || peers.serve(stream, || slot.set_busy()));
            })
            .map_err(super::describe)?;
        peers.join(&self.settings.seeds).map_err(super::describe)
    }
}

pub(super) fn keygen(path: &Path) -> Result<(), String> {
    let shown = path.display();
    peers::Key::write_new(path).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            format!("{shown} exists; remove it first if you want a new key")
        }
        _ => format!("cannot write {shown}: {error}"),
    })?;
    remark(&format!("wrote {shown}; copy it to each peer, and keep it secret"));
    Ok(())
}
