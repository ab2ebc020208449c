//! The tiers between the disk and the origin: peers, and then Redis. `docs/cluster-protocol.md` has
//! the formats. Nothing here can fail a read: whatever goes wrong is a miss.

mod breaker;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod monitor;
mod parcel;
pub(crate) mod peers;
mod purges;
pub(crate) mod shared;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use url::Url;

pub(crate) use parcel::{PIECE, Parcel, Piece};

use crate::disk::{Mark, Matcher, Name, Record};
use crate::pool::SpawnError;
use monitor::{Counts, Monitor, Report};
use peers::{Peer, Peers};
use purges::Purges;
use shared::Shared;

/// How long a stop waits for what is queued for Redis.
const LAST_WRITES: Duration = Duration::from_secs(5);

/// Who has a copy.
#[derive(Clone)]
pub(crate) enum Holder {
    Peer(Arc<Peer>),
    Shared(Arc<Shared>),
}

impl Holder {
    fn offer(self, name: &Name, wants_body: bool) -> Option<Offer> {
        let (parcel, start) = match &self {
            Self::Peer(peer) => peer.offer(name, wants_body),
            Self::Shared(shared) => shared.offer(name),
        }?;
        Some(Offer { parcel, start, holder: self })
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
    pub parcel: Parcel,
    /// The first piece of its body, or nothing.
    pub start: Bytes,
    pub holder: Holder,
}

pub(crate) struct Cluster {
    peers: OnceLock<Arc<Peers>>,
    shared: Option<Arc<Shared>>,
    purges: Mutex<Purges>,
    monitor: Arc<Monitor>,
}

impl Cluster {
    pub fn new(shared: Option<shared::Settings>, report: Report) -> Self {
        let monitor = Arc::new(Monitor { counts: Mutex::default(), report });
        let shared = shared.map(|settings| Shared::start(settings, &monitor));
        Self { peers: OnceLock::new(), shared, purges: Mutex::default(), monitor }
    }

    pub fn become_peer(
        &self,
        settings: &peers::Settings,
        shelf: Box<dyn peers::Shelf>,
    ) -> Result<Arc<Peers>, SpawnError> {
        let peers = Peers::start(settings, shelf, &self.monitor)?;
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

    /// Asks one holder after another, for as long as the iterator is used.
    pub fn offers<'a>(
        &'a self,
        name: &'a Name,
        wants_body: bool,
    ) -> impl Iterator<Item = Offer> + 'a {
        // Peers that all have the same stale copy are not worth asking to the last.
        let offer = move |holder: Holder| holder.offer(name, wants_body);
        let from_peers = self.likely_peers(name.mark()).filter_map(offer).take(3);
        from_peers.chain(self.shared.iter().cloned().map(Holder::Shared).filter_map(offer))
    }

    fn likely_peers(&self, mark: Mark) -> impl Iterator<Item = Holder> {
        let peers = self.peers.get().into_iter();
        peers.flat_map(move |peers| peers.likely_to_have(mark)).map(Holder::Peer)
    }

    /// A block of a large file, which is `length` bytes long.
    pub fn block(&self, piece: &Piece, length: u64) -> Option<Bytes> {
        let shared = self.shared.clone().map(Holder::Shared);
        self.likely_peers(piece.mark()).chain(shared).find_map(|holder| {
            let data = holder.piece(piece).filter(|data| data.len() as u64 == length)?;
            self.count_hit(&holder, length);
            Some(data)
        })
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

    /// Returns once the URLs that it names exactly are gone from Redis, or after a short wait.
    pub fn purge(&self, matches: &Matcher) {
        if self.is_in_use() {
            self.purges.lock().add(Arc::clone(matches));
            self.shared.as_ref().inspect(|shared| shared.remove_and_wait(matches.urls()));
        }
    }

    /// For a URL that is known to have changed: every copy from before now is out of date.
    pub fn outdate(&self, url: &Url) {
        if self.is_in_use() {
            self.purges.lock().add_changed(url);
            self.shared.as_ref().inspect(|shared| shared.remove(url));
        }
    }

    /// `urls` are those of a hop and of its chain's start. With `is_for_bytes`, this is that fetch.
    pub fn is_first_after_purge(&self, urls: [&Url; 2], is_for_bytes: bool) -> bool {
        self.purges.lock().is_first_fetch(urls, is_for_bytes)
    }

    /// Whether it left its origin before one of `urls` was purged, or changed.
    pub fn is_outdated(&self, record: &Record, urls: [&Url; 2]) -> bool {
        self.purges.lock().outdates(record.sent(), urls)
    }

    pub fn close(&self) {
        self.shared.as_ref().inspect(|shared| shared.flush(LAST_WRITES));
    }
}
