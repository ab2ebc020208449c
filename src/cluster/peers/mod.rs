//! Peers: nodes that know each other, and each other's Bloom filters, and lend from their caches.

mod channel;
pub(super) mod filter;
mod key;
mod link;
mod local;
mod membership;
pub(super) mod message;
mod peer;
mod rejoin;
mod server;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};

pub(crate) use key::Key;
pub(crate) use peer::{Peer, Row, Traffic};

use super::monitor::Monitor;
use super::{Piece, SharedRecord};
use crate::disk::{Mark, Name};
use crate::pool::{SpawnError, spawn};
use filter::Filter;
use local::LocalNode;
use membership::Event;
use peer::LinkTask;

/// Each takes two threads and two connections.
const MAX_PEERS: usize = 512;
const MAX_QUEUED: usize = 256;

/// How often our filter is made anew while the cache changes. A large one is made less often.
const REFILTER: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(500)..=Duration::from_millis(1500);

/// A node with the wrong key tries to join every second.
const REPORT_EVERY: Duration = Duration::from_secs(300);
const MAX_REPORTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(crate) struct Settings {
    pub key: Key,
    /// Where the others reach us. With no particular IP address, that is found out.
    pub address: SocketAddr,
    /// Each is `HOST:PORT`.
    pub seeds: Vec<String>,
    /// How long a peer may take over one piece.
    pub timeout: Duration,
}

/// What this node can lend. `is_here` says that the borrower is on the same machine.
pub(crate) trait PeerSource: Send + Sync {
    /// It differs whenever `marks` might.
    fn changes(&self) -> u64;

    fn marks(&self) -> Vec<Mark>;

    /// With the first piece of a body that is not in blocks, if that is wanted.
    fn offer(&self, name: &Name, wants_body: bool, is_here: bool) -> Option<(SharedRecord, Bytes)>;

    fn piece(&self, piece: &Piece, is_here: bool) -> Option<Bytes>;
}

pub(crate) struct Peers {
    node: Arc<LocalNode>,
    source: Box<dyn PeerSource>,
    table: RwLock<BTreeMap<SocketAddr, Arc<Peer>>>,
    events: SyncSender<Event>,
    last_reports: Mutex<LruCache<String, Instant>>,
}

impl Peers {
    /// It contacts no peer until `join`.
    pub(super) fn start(
        Settings { key, address, timeout, .. }: &Settings,
        source: Box<dyn PeerSource>,
        monitor: &Arc<Monitor>,
    ) -> Result<Arc<Self>, SpawnError> {
        let changes = source.changes();
        let node = Arc::new(LocalNode {
            key: key.clone(),
            timeout: *timeout,
            own_address: Mutex::new(*address),
            finds_own_address: address.ip().is_unspecified(),
            filter: Mutex::new(Arc::new(Filter::new(&source.marks(), None))),
            monitor: Arc::clone(monitor),
        });
        let (events, inbox) = mpsc::sync_channel(MAX_QUEUED);
        let last_reports = Mutex::new(LruCache::new(MAX_REPORTS));
        let peers = Arc::new(Self { node, source, table: RwLock::default(), events, last_reports });
        let [for_members, for_filter, for_lost] = [(); 3].map(|()| Arc::clone(&peers));
        spawn("membership", move || {
            membership::run(&for_members.node, &inbox, |at| for_members.peer_at(at))
        })?;
        spawn("filter", move || for_filter.keep_filter_current(changes))?;
        spawn("rejoin", move || for_lost.retry_lost_members())?;
        Ok(peers)
    }

    /// Returns once the filters of the others are here, or after a short wait.
    pub fn join(self: &Arc<Self>, seeds: &[String]) -> Result<(), SpawnError> {
        let (first_try, tries) = mpsc::channel();
        for seed in seeds {
            let (peers, seed, first_try) = (Arc::clone(self), seed.clone(), first_try.clone());
            spawn("join", move || peers.follow_seed(&seed, first_try))?;
        }
        self.wait_for_filters(&tries, seeds.len());
        Ok(())
    }

    pub(super) fn rows(&self) -> Vec<Row> {
        self.table.read().values().filter_map(|peer| peer.row()).collect()
    }

    pub(super) fn reset_counts(&self) {
        self.table.read().values().for_each(|peer| peer.state.lock().traffic = Traffic::default());
    }

    /// In an order that spreads the load. A filter is looked at only when its turn comes.
    pub(super) fn likely_to_have(&self, mark: Mark) -> impl Iterator<Item = Arc<Peer>> + use<> {
        let mut peers: Vec<Arc<Peer>> = self.table.read().values().cloned().collect();
        fastrand::shuffle(&mut peers);
        peers.into_iter().filter(move |peer| {
            let may_have = peer.may_have(mark);
            peer.node.monitor.counts.lock().peer_filter_misses +=
                u64::from(may_have == Some(false));
            may_have == Some(true)
        })
    }

    pub(super) fn any_may_have(&self, mark: Mark) -> bool {
        self.table.read().values().any(|peer| peer.may_have(mark) == Some(true))
    }

    /// A new one gets its link.
    fn peer_at(&self, address: SocketAddr) -> Option<Arc<Peer>> {
        let mut table = self.table.write();
        if let Some(peer) = table.get(&address) {
            return Some(Arc::clone(peer));
        }
        if table.len() >= MAX_PEERS {
            let gone = table.values().filter(|it| !it.state.lock().is_member);
            let Some(longest) = gone.min_by_key(|it| it.state.lock().since).cloned() else {
                let cause = "there are more than 512 peers; use --shared instead";
                self.report_throttled("--peer-listen", cause);
                return None;
            };
            table.remove(&longest.address);
        }
        let (link_tasks, queue) = mpsc::sync_channel(MAX_QUEUED);
        let peer = Arc::new(Peer::new(address, Arc::clone(&self.node), link_tasks));
        let weak = Arc::downgrade(&peer);
        spawn("link", move || link::run(&weak, &queue)).ok()?;
        table.insert(address, Arc::clone(&peer));
        Some(peer)
    }

    /// It is dropped if the queue is full, as the network might have dropped it.
    fn tell(&self, event: Event) {
        _ = self.events.try_send(event);
    }

    fn report_throttled(&self, subject: &str, cause: &str) {
        let mut last_reports = self.last_reports.lock();
        if last_reports.get(cause).is_none_or(|when| when.elapsed() > REPORT_EVERY) {
            last_reports.put(cause.to_owned(), Instant::now());
            self.node.monitor.report(subject, cause);
        }
    }

    /// A Bloom filter cannot drop an entry, so it is made anew.
    fn keep_filter_current(&self, mut changes: u64) {
        let mut took = Duration::ZERO;
        loop {
            std::thread::sleep((took * 20).clamp(*REFILTER.start(), *REFILTER.end()));
            let (started, now) = (Instant::now(), self.source.changes());
            if std::mem::replace(&mut changes, now) == now {
                continue;
            }
            let last = Arc::clone(&self.node.filter.lock());
            let filter = Filter::new(&self.source.marks(), Some(&last));
            if filter.words() != last.words() {
                *self.node.filter.lock() = Arc::new(filter);
                let table = self.table.read();
                table.values().for_each(|peer| _ = peer.link_tasks.try_send(LinkTask::Wake));
            }
            took = started.elapsed();
        }
    }
}
