//! The tiers between the disk and the origin: peers, and then Redis. `docs/cluster-protocol.md` has
//! the formats. Nothing here can fail a read: whatever goes wrong is a miss.

mod breaker;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod monitor;
pub(crate) mod peers;
pub(crate) mod shared;
mod shared_record;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;

pub(crate) use shared_record::{PIECE, Piece, SharedRecord};

use crate::disk::{Mark, Name};
use crate::pool::SpawnError;
use monitor::{Counts, Monitor, Report};
use peers::{Peer, Peers};
use shared::Shared;

/// Who has a copy.
#[derive(Clone)]
pub(crate) enum Holder {
    Peer(Arc<Peer>),
    Shared(Arc<Shared>),
}

impl Holder {
    pub fn offer(self, name: &Name, wants_body: bool) -> Option<Offer> {
        let (shared, start) = match &self {
            Self::Peer(peer) => peer.offer(name, wants_body),
            Self::Shared(shared) => shared.offer(name),
        }?;
        Some(Offer { shared, start, holder: self })
    }

    pub fn piece(&self, piece: &Piece) -> Option<Bytes> {
        match self {
            Self::Peer(peer) => peer.piece(piece),
            Self::Shared(shared) => shared.piece(piece),
        }
    }
}

/// What a holder says of a response. Its times are by our clock.
pub(crate) struct Offer {
    pub shared: SharedRecord,
    /// The first piece of its body, or nothing.
    pub start: Bytes,
    pub holder: Holder,
}

pub(crate) struct Cluster {
    peers: OnceLock<Arc<Peers>>,
    shared: Option<Arc<Shared>>,
    monitor: Arc<Monitor>,
}

impl Cluster {
    pub fn new(shared: Option<shared::Settings>, report: Report) -> Self {
        let monitor = Arc::new(Monitor { counts: Mutex::default(), report });
        let shared = shared.map(|settings| Shared::start(settings, &monitor));
        Self { peers: OnceLock::new(), shared, monitor }
    }

    pub fn become_peer(
        &self,
        settings: &peers::Settings,
        source: Box<dyn peers::PeerSource>,
    ) -> Result<Arc<Peers>, SpawnError> {
        let peers = Peers::start(settings, source, &self.monitor)?;
        Ok(Arc::clone(self.peers.get_or_init(|| peers)))
    }

    pub fn is_in_use(&self) -> bool {
        self.peers.get().is_some() || self.shared.is_some()
    }

    pub fn peers(&self) -> Vec<peers::Row> {
        self.peers.get().map(|peers| peers.rows()).unwrap_or_default()
    }

    pub fn shared(&self) -> Option<&Arc<Shared>> {
        self.shared.as_ref()
    }

    pub fn counts(&self) -> Counts {
        *self.monitor.counts.lock()
    }

    pub fn reset_counts(&self) {
        *self.monitor.counts.lock() = Counts::default();
        self.peers.get().inspect(|peers| peers.reset_counts());
    }

    /// Those whose filters say that they may have it.
    pub fn peers_with(&self, mark: Mark) -> impl Iterator<Item = Holder> {
        let peers = self.peers.get().into_iter();
        peers.flat_map(move |peers| peers.likely_to_have(mark)).map(Holder::Peer)
    }

    /// A block of a large file, which is `length` bytes long.
    pub fn block(&self, holder: &Holder, piece: &Piece, length: u64) -> Option<Bytes> {
        let data = holder.piece(piece).filter(|data| data.len() as u64 == length)?;
        self.count_hit(holder, length);
        Some(data)
    }

    /// It asks nobody.
    pub fn may_be_at_a_peer(&self, piece: &Piece) -> bool {
        self.peers.get().is_some_and(|peers| peers.any_may_have(piece.mark()))
    }

    pub fn count_hit(&self, holder: &Holder, bytes: u64) {
        match holder {
            Holder::Peer(peer) => peer.count_hit(bytes),
            Holder::Shared(_) => {
                let mut counts = self.monitor.counts.lock();
                counts.shared_hits += 1;
                counts.shared_bytes += bytes;
            }
        }
    }

    pub fn report(&self, holder: &Holder, cause: &str) {
        match holder {
            Holder::Peer(peer) => self.monitor.report(&peer.subject(), cause),
            Holder::Shared(_) => self.monitor.report(shared::FLAG, cause),
        }
    }
}
