//! Our standing connection to one peer. It carries our membership packets and our filter, and finds
//! out when a peer that was passed over has recovered.

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::channel::Channel;
use super::filter::Filter;
use super::local::LocalNode;
use super::message::{Answer, Ask};
use super::peer::{LinkTask, Peer};
use crate::cluster::shared_record::invalid;

/// For one exchange, which may be a large filter.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);

/// By this the other side knows that our filter still stands, and we that it still has it.
const HEARTBEAT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);

struct Link {
    channel: Channel,
    /// The filter that the other side has had through this channel.
    sent: Option<Arc<Filter>>,
    last_used: Instant,
}

/// Connects and says who we are. Returns the address that the other side goes by.
pub(super) fn connect(node: &LocalNode, address: SocketAddr) -> io::Result<(Channel, SocketAddr)> {
    let mut channel = Channel::connect(address, &node.key, Instant::now() + 2 * node.timeout)?;
    let own = node.own_address_for(channel.local_address()?.ip());
    match channel.exchange(&Ask::Hello { address: own }, &[])? {
        (Answer::Hello { address }, _) => Ok((channel, address)),
        _ => Err(invalid("it does not answer hello with its address")),
    }
}

/// Runs until the peer is forgotten.
pub(super) fn run(peer: &Weak<Peer>, link_tasks: &Receiver<LinkTask>) {
    let (mut link, mut failed) = (None::<Link>, None::<Instant>);
    loop {
        let packet = match link_tasks.recv_timeout(RETRY) {
            Ok(LinkTask::Gossip(packet)) => Some(packet),
            Ok(LinkTask::Wake) | Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => return,
        };
        let Some(peer) = peer.upgrade() else { return };
        let is_member = peer.state.lock().is_member;
        // The membership protocol expects packets to get lost.
        if failed.is_some_and(|when| when.elapsed() < RETRY) || !(is_member || packet.is_some()) {
            continue;
        }
        // The peer may have restarted since the link was last used, so one failure says nothing.
        let update = |link: Link| link.update(&peer, packet.as_deref(), is_member).ok();
        link = link.and_then(update).or_else(|| {
            let channel = connect(&peer.node, peer.address).ok()?.0;
            update(Link { channel, sent: None, last_used: Instant::now() })
        });
        failed = link.is_none().then(Instant::now);
    }
}

impl Link {
    fn update(mut self, peer: &Peer, packet: Option<&[u8]>, is_member: bool) -> io::Result<Self> {
        if let Some(packet) = packet {
            self.tell(&Ask::Gossip, packet)?;
        }
        let filter = Arc::clone(&peer.node.filter.lock());
        if is_member && !self.sent.as_ref().is_some_and(|sent| Arc::ptr_eq(sent, &filter)) {
            let (update, payload) = filter.update_from(self.sent.as_deref());
            self.tell(&Ask::Filter { update }, &payload)?;
            peer.node.monitor.counts.lock().peer_filter_bytes += payload.len() as u64;
            self.sent = Some(filter);
        }
        let is_probe = peer.breaker.is_probe_due(Instant::now());
        if is_probe || self.last_used.elapsed() > HEARTBEAT {
            let started = Instant::now();
            self.tell(&Ask::Ping, &[])?;
            if is_probe && started.elapsed() < peer.node.timeout {
                peer.breaker.recover(Instant::now());
                tracing::info!("{} has recovered", peer.subject());
            }
        }
        Ok(self)
    }

    fn tell(&mut self, ask: &Ask, payload: &[u8]) -> io::Result<()> {
        self.channel.set_deadline(Instant::now() + EXCHANGE_TIMEOUT);
        self.channel.exchange(ask, payload)?;
        self.last_used = Instant::now();
        Ok(())
    }
}
