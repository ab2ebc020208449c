//! Answering peers. It is only ever from the cache, so no request can loop between peers.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::channel::Channel;
use super::filter::Filter;
use super::membership::Event;
use super::message::{Answer, Ask};
use super::{Peer, Peers};
use crate::cluster::shared_record::{self, invalid};

/// For a new connection to prove that it has the key.
const HANDSHAKE: Duration = Duration::from_secs(5);

/// Several heartbeats of a link.
const IDLE: Duration = Duration::from_secs(30);

struct Session<'a> {
    peers: &'a Peers,
    channel: Channel,
    is_on_this_machine: bool,
    number: u64,
    /// Who it is, if this is a link.
    peer: Option<Arc<Peer>>,
    filter: Option<Arc<Filter>>,
}

impl Peers {
    /// Serves one connection to its end. `on_authenticated` is called when the other side has shown the key.
    pub fn serve(&self, stream: TcpStream, on_authenticated: impl Fn()) {
        let Ok(from) = stream.peer_addr().map(|it| it.ip().to_canonical()) else { return };
        let session = || {
            let channel = Channel::accept(stream, &self.node.key, Instant::now() + HANDSHAKE)?;
            let (is_on_this_machine, number) = (from.is_loopback(), fastrand::u64(..));
            Session { peers: self, channel, is_on_this_machine, number, peer: None, filter: None }
                .run(on_authenticated)
        };
        let worth_reporting = [io::ErrorKind::PermissionDenied, io::ErrorKind::InvalidData];
        if let Some(error) = session().err().filter(|it| worth_reporting.contains(&it.kind())) {
            self.report_throttled("--peer-listen", &format!("refused {from}: {error}"));
        }
    }
}

impl Session<'_> {
    fn run(mut self, on_authenticated: impl Fn()) -> io::Result<()> {
        loop {
            // A handshake can be replayed. Only the message after it proves anything.
            let message = self.channel.receive()?;
            on_authenticated();
            let answer =
                shared_record::decode(message).and_then(|(ask, payload)| self.answer(ask, payload));
            self.channel.set_deadline(Instant::now() + IDLE);
            // Even a refusal shows our version, so that the other side can say what is wrong.
            let nothing = (Answer::Nothing, Bytes::new());
            let (header, payload) = answer.as_ref().unwrap_or(&nothing);
            self.channel.send(&shared_record::encode(header, payload)?)?;
            answer?;
        }
    }

    fn answer(&mut self, ask: Ask, payload: Bytes) -> io::Result<(Answer, Bytes)> {
        let (source, is_here) = (&self.peers.source, self.is_on_this_machine);
        let (done, nothing) = ((Answer::Done, Bytes::new()), (Answer::Nothing, Bytes::new()));
        Ok(match ask {
            Ask::Head { name, wants_body } => match source.offer(&name, wants_body, is_here) {
                Some((shared, start)) => (Answer::Head { shared: Box::new(shared) }, start),
                None => nothing,
            },
            Ask::Piece { piece } => {
                source.piece(&piece, is_here).map_or(nothing, |it| (Answer::Done, it))
            }
            Ask::Unknown => nothing,
            Ask::Hello { address } => {
                (Answer::Hello { address: self.register(address)? }, Bytes::new())
            }
            Ask::Ping => done,
            Ask::Gossip => {
                self.peers.tell(Event::Packet(payload));
                done
            }
            Ask::Filter { update } => {
                let peer = self
                    .peer
                    .as_ref()
                    .ok_or_else(|| invalid("a filter came from a peer that has not said hello"))?;
                let filter = Arc::new(Filter::updated(self.filter.as_deref(), &update, &payload)?);
                peer.state.lock().filter = Some((Arc::clone(&filter), self.number, Instant::now()));
                self.filter = Some(filter);
                done
            }
        })
    }

    /// Returns our own address.
    fn register(&mut self, address: SocketAddr) -> io::Result<SocketAddr> {
        let own = self.peers.node.own_address_for(self.channel.local_address()?.ip());
        if address != own {
            self.peer = self.peers.peer_at(address);
            self.peers.tell(Event::Met(address));
        }
        Ok(own)
    }
}

/// A filter goes with its link, so a peer that has died is not asked even once.
impl Drop for Session<'_> {
    fn drop(&mut self) {
        if let Some(peer) = &self.peer {
            peer.state.lock().filter.take_if(|(_, link, _)| *link == self.number);
        }
    }
}
