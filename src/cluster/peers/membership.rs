//! Who is in the cluster: SWIM, by the foca library, whose packets go through our encrypted links.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foca::{AccumulatingRuntime, Config, Foca, OwnedNotification, PostcardCodec, Timer};
use serde::{Deserialize, Serialize};

use super::local::LocalNode;
use super::peer::{LinkTask, Peer};
use crate::cluster::shared_record::now_us;

/// The size that the protocol's timings are set for. Larger clusters work, and gossip a little longer.
const USUAL_SIZE: NonZeroU32 = NonZeroU32::new(16).unwrap();

/// Over TCP, one packet can list all the members to a newcomer.
const MAX_PACKET: NonZeroUsize = NonZeroUsize::new(32 << 10).unwrap();

pub(super) enum Event {
    Packet(Bytes),
    /// A node with our key is at this address.
    Met(SocketAddr),
}

/// Its fields are part of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Member {
    address: SocketAddr,
    /// Tells a node that has come back from the one that was declared down.
    since_us: u64,
}

impl Member {
    fn new(address: SocketAddr) -> Self {
        Self { address, since_us: now_us() }
    }
}

impl foca::Identity for Member {
    type Addr = SocketAddr;

    fn renew(&self) -> Option<Self> {
        let new = Self::new(self.address);
        Some(Self { since_us: new.since_us.max(self.since_us.saturating_add(1)), ..new })
    }

    fn addr(&self) -> SocketAddr {
        self.address
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.since_us > other.since_us
    }
}

/// Runs for as long as the process lives.
pub(super) fn run(
    node: &LocalNode,
    events: &Receiver<Event>,
    peer_at: impl Fn(SocketAddr) -> Option<Arc<Peer>>,
) {
    let config = Config {
        max_packet_size: MAX_PACKET,
        remove_down_after: Some(Duration::from_secs(60)),
        // `rejoin` does that, and goes on when no member is left.
        periodic_announce_to_down_members: None,
        ..Config::new_lan(USUAL_SIZE)
    };
    let own_address = || *node.own_address.lock();
    let mut foca = Foca::new(Member::new(own_address()), config, rand::rng(), PostcardCodec);
    let mut runtime = AccumulatingRuntime::new();
    let mut timers = BinaryHeap::<Reverse<(Instant, Timer<Member>)>>::new();
    loop {
        let next = timers.peek().map_or(Duration::from_secs(60), |it| it.0.0 - Instant::now());
        let event = events.recv_timeout(next);
        // Its errors are about packets that are late or odd, which the protocol gets over.
        if foca.identity().address != own_address() {
            _ = foca.change_identity(Member::new(own_address()), &mut runtime);
        }
        _ = match event {
            Ok(Event::Packet(packet)) => foca.handle_data(&packet, &mut runtime),
            Ok(Event::Met(address)) if foca.iter_members().all(|it| it.id().address != address) => {
                foca.announce(Member { address, since_us: 0 }, &mut runtime)
            }
            _ => Ok(()),
        };
        while timers.peek().is_some_and(|timer| timer.0.0 <= Instant::now()) {
            timers.pop().map(|Reverse((_, timer))| foca.handle_timer(timer, &mut runtime));
        }

        while let Some((delay, timer)) = runtime.to_schedule() {
            timers.push(Reverse((Instant::now() + delay, timer)));
        }
        while let Some(notification) = runtime.to_notify() {
            let (member, is_up) = match notification {
                OwnedNotification::MemberUp(member) => (member, true),
                OwnedNotification::MemberDown(member) => (member, false),
                _ => continue,
            };
            peer_at(member.address).inspect(|peer| peer.set_member(is_up));
        }
        while let Some((member, packet)) = runtime.to_send() {
            peer_at(member.address)
                .inspect(|it| _ = it.link_tasks.try_send(LinkTask::Gossip(packet)));
        }
    }
}
