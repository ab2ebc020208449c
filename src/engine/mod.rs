//! A request's way through the cache to the origin. Every front asks this one engine.

mod absence;
pub(crate) mod access_log;
mod advisor;
mod answer;
mod blocking;
mod blocks;
mod borrowing;
mod buffer;
mod download;
mod error_log;
mod feed;
mod fetch;
mod flight;
mod gauge;
mod growing;
mod holdings;
mod intake;
mod lending;
mod memory;
mod object;
mod opens;
mod persistence;
mod prefetch;
mod read_ahead;
mod reader;
mod relay;
mod relay_fetch;
mod request;
mod run;
mod source;
mod stats;
mod store;
mod suitability;
mod turns;
mod unsized_body;
pub(crate) mod variants;

use std::collections::HashMap;
use std::fs::File;
use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

pub(crate) use absence::Absence;
pub(crate) use blocks::BLOCK;
pub(crate) use error_log::ErrorLog;
pub(crate) use flight::Interest;
pub(crate) use holdings::{Holding, OtherUse};
pub(crate) use memory::Share;
pub(crate) use object::Object;
pub(crate) use prefetch::Prefetcher;
pub(crate) use reader::{Read, Reader};
pub(crate) use relay::{Answer, Forwarded, Relayed};
pub(crate) use request::{Audience, Client, Need, Request};
pub(crate) use stats::{LATENCY_BOUNDS, Stats};
pub(crate) use store::{EntryRow, Usage};

use crate::cluster::{Cluster, peers, shared};
use crate::disk::{self, Disk, Matcher, Selects};
use crate::error::{Error, Result};
use crate::http::freshness::Lifetimes;
use crate::origin::{self, Hosts, Origin};
use crate::policy::{self, Tuning};
use crate::pool::Pool;
use crate::shadow::{Event, Score, Shadows};
use crate::units::MIB;
use access_log::AccessLog;
use advisor::Advisor;
use flight::Flights;
use memory::Memory;
use store::Store;

/// Up to this size an object is one entry, held in memory.
const MAX_WHOLE: u64 = 8 * MIB;
const MAX_TRANSFERS: usize = 8192;
const MAX_UNSHARED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// How long a stop waits for transfers, for the disk's sake.
const LAST_TRANSFERS: Duration = Duration::from_secs(3);
const LAST_RECORDINGS: Duration = Duration::from_secs(60);

/// How often `Engine::tidy` is due.
pub(crate) const TIDY_EVERY: Duration = Duration::from_millis(500);

/// Drops a front's own copies of the URLs that match.
type Forget = Box<dyn Fn(&dyn Selects) + Send + Sync>;

pub(crate) struct Settings {
    pub policy: &'static policy::Kind,
    pub capacity: u64,
    pub tuning: Tuning,
    pub lifetimes: Lifetimes,
    pub lifetimes_by_origin: HashMap<url::Origin, Lifetimes>,
    /// The most to take of a body of unknown length.
    pub max_unsized: u64,
    /// The most to take of a large file that cannot be read by range.
    pub max_unranged: u64,
    /// The most that a compressed body may decode to.
    pub max_decoded: u64,
    pub access_log: Option<File>,
    /// An error is why a disk that was asked for cannot be had.
    pub disk: Option<Result<disk::Settings, String>>,
    pub offline: bool,
    pub shared: Option<shared::Settings>,
}

/// Whether a call may wait for the network. A front first tries `Never` on its own thread.
#[derive(Clone, Copy)]
pub(crate) enum Wait<'a> {
    Never,
    While(&'a Interest),
}

/// Why a call has no result.
#[derive(Debug)]
pub(crate) enum Stop {
    WouldWait,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The end of a chain of redirects. Its status may be any.
#[derive(Clone)]
pub(crate) struct Response {
    pub object: Arc<Object>,
    /// How long every step of the chain stays fresh.
    pub time_left: Duration,
    /// Whether some step was served past its lifetime.
    stale: bool,
    opening: blocks::Opening,
    /// For an object that is read in blocks.
    requester: Option<Arc<source::Requester>>,
}

impl Response {
    /// Turns a status that is no success into an error.
    pub fn successful(self, asked: &Url) -> Result<Self> {
        match self.object.head.status {
            200..300 => Ok(self),
            status => Err(Error::status(asked, status)),
        }
    }
}

pub(crate) struct Engine {
    settings: Settings,
    origin: Origin,
    store: Arc<Mutex<Store>>,
    memory: Arc<Memory>,
    turns: turns::Turns,
    flights: Flights,
    /// Digests of the URLs whose last answer through the proxy was of no use to a second client.
    unshared: Mutex<LruCache<u64, ()>>,
    transfers: Arc<Pool>,
    read_ahead: Arc<read_ahead::Budget>,
    stats: Mutex<Stats>,
    disk: Option<Arc<Disk>>,
    pub cluster: Cluster,
    /// Each download that is being finished for `--record` holds a clone.
    recordings: Arc<()>,
    advisor: Arc<Advisor>,
    access_log: Option<AccessLog>,
    on_forget: OnceLock<Forget>,
    pub errors: Arc<ErrorLog>,
}

impl Engine {
    pub fn new(mut settings: Settings, origin: origin::Settings) -> Result<Arc<Self>, String> {
        let store = Arc::new(Mutex::new(Store::new(&settings)));
        let advisor =
            Advisor::new(Shadows::new(settings.capacity, settings.policy, settings.tuning));
        let errors = Arc::<ErrorLog>::default();
        let disks_errors = Arc::clone(&errors);
        let report = Box::new(move |cause: &str| disks_errors.record("--disk", cause));
        let disk =
            settings.disk.take().and_then(|disk| disk.inspect_err(|cause| report(cause)).ok());
        let disk = disk.map(|disk| Disk::start(disk, settings.tuning, report));
        let listeners = (Arc::clone(&store), Arc::clone(&advisor), disk.clone());
        let on_link = Box::new(move |server, link| {
            listeners.0.lock().set_link(server, link);
            listeners.1.tell(Event::Link(server, link));
            listeners.2.as_ref().inspect(|disk| disk.set_link(server, link));
        });
        let origin = Origin::new(origin, on_link)?;
        origin.offline.store(settings.offline, Relaxed);
        let clusters_errors = Arc::clone(&errors);
        let report =
            Arc::new(move |subject: &str, cause: &str| clusters_errors.record(subject, cause));
        Ok(Arc::new(Self {
            memory: Memory::new(&store, disk.as_deref().map(Disk::memory).unwrap_or_default()),
            disk,
            cluster: Cluster::new(settings.shared.take(), report),
            access_log: settings.access_log.take().map(|file| AccessLog::start(file, &errors)),
            settings,
            origin,
            store,
            turns: turns::Turns::default(),
            flights: Flights::default(),
            unshared: Mutex::new(LruCache::new(MAX_UNSHARED)),
            transfers: Pool::new("transfer", MAX_TRANSFERS),
            read_ahead: Arc::default(),
            stats: Mutex::default(),
            recordings: Arc::default(),
            advisor,
            on_forget: OnceLock::new(),
            errors,
        }))
    }

    pub fn become_peer(
        self: &Arc<Self>,
        settings: &peers::Settings,
    ) -> Result<Arc<peers::Peers>, crate::pool::SpawnError> {
        self.cluster.become_peer(settings, Box::new(lending::OurShelf(Arc::clone(self))))
    }

    pub fn is_offline(&self) -> bool {
        self.origin.offline.load(Relaxed)
    }

    pub fn set_offline(&self, offline: bool) {
        self.origin.offline.store(offline, Relaxed);
        // What `stat` learned lately may be about a version that we do not have. The disk knows better.
        if offline && self.disk.as_ref().is_some_and(|disk| disk.usage().failed_writes == 0) {
            self.store.lock().forget_bodiless();
        }
    }

    pub fn disk_usage(&self) -> disk::Usage {
        self.disk.as_ref().map(|disk| disk.usage()).unwrap_or_default()
    }

    /// The URLs that the disk has something for, with their secrets masked.
    pub fn urls_on_disk(&self) -> Vec<Arc<str>> {
        self.disk.as_ref().map(|disk| disk.urls()).unwrap_or_default()
    }

    /// Puts the cache under the policy that `auto` has chosen by now. It is called before each
    /// insertion and at no other time, so the moment of a switch depends on the requests alone.
    fn steer(&self, newcomer: Option<&Object>) {
        if let Some(replacement) = newcomer.filter(|object| object.is_replacement) {
            self.advisor.tell(Event::Changed { key: replacement.label.key });
        }
        let shadows = self.advisor.shadows();
        self.store.lock().follow(shadows.choice());
    }

    /// What each policy would have done, and the one that `auto` follows or would follow.
    pub fn shadows(&self) -> (Vec<Score>, &'static policy::Kind) {
        let shadows = self.advisor.shadows();
        (shadows.scores(), shadows.choice())
    }

    pub fn tidy(&self) {
        self.read_ahead.reclaim();
        self.memory.adjust();
    }

    /// Whether a download is still being finished for `--record`.
    pub fn is_recording(&self) -> bool {
        Arc::strong_count(&self.recordings) > 1
    }

    /// Finishes what is queued for the disk and for Redis.
    pub fn close(&self) {
        self.access_log.as_ref().inspect(|log| log.drain());
        if self.disk.is_none() && self.cluster.shared().is_none() {
            return;
        }
        // What a reader has had the start of may still be arriving.
        let started = Instant::now();
        let patience = || if self.is_recording() { LAST_RECORDINGS } else { LAST_TRANSFERS };
        while !self.transfers.is_idle() && started.elapsed() < patience() {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.disk.as_ref().inspect(|disk| disk.flush());
        self.cluster.close();
    }

    /// Starts reading for our own purposes, which is no request.
    pub fn inspect(self: &Arc<Self>, response: Response) -> Reader {
        Reader::new(self, response, false)
    }

    pub fn usage(&self) -> Usage {
        self.store.lock().usage()
    }

    /// How long an origin may stay silent.
    pub fn timeout(&self) -> Duration {
        self.origin.timeout()
    }

    /// The largest body that is worth taking in one piece for the cache's sake.
    fn room_for_one(&self) -> u64 {
        self.usage().capacity.max(self.disk_usage().capacity).min(self.settings.max_unranged)
    }

    pub fn stats(&self) -> Stats {
        self.stats.lock().clone()
    }

    pub fn hosts(&self) -> &Hosts {
        &self.origin.hosts
    }

    /// Whether the owner's requests to this server carry credentials.
    pub fn has_login_for(&self, server: &Url) -> bool {
        self.origin.has_login_for(server)
    }

    pub fn entries(&self) -> Vec<EntryRow> {
        self.store.lock().rows()
    }

    pub fn reset_stats(&self) {
        *self.stats.lock() = Stats::default();
        self.store.lock().reset_evictions();
        self.origin.hosts.reset();
        self.cluster.reset_counts();
        self.advisor.shadows().reset();
    }

    pub fn set_policy(&self, kind: &'static policy::Kind) {
        let mut shadows = self.advisor.shadows();
        shadows.set_policy(kind);
        self.store.lock().set_policy(kind, shadows.choice());
    }

    pub fn set_capacity(&self, capacity: u64) {
        let mut shadows = self.advisor.shadows();
        shadows.set_capacity(capacity);
        self.store.lock().set_capacity(capacity);
        drop(shadows);
        self.memory.adjust();
    }

    /// Forgets the URLs that match, and what they redirect to. Fetches under way are not stored.
    pub fn purge(&self, matches: Matcher) {
        // From the far end, or a nearer tier could be filled from it again.
        self.cluster.purge(&matches);
        self.flights.disown(&|url| matches.matches(url));
        self.disk.as_ref().inspect(|disk| disk.purge(Arc::clone(&matches)));
        self.store.lock().purge(&|url| matches.matches(url));
        self.on_forget.get().inspect(|forget| forget(&*matches));
    }

    /// For the mount, whose kernel keeps copies. It hears of a purge through any front.
    pub fn on_forget(&self, forget: Forget) {
        _ = self.on_forget.set(forget);
    }
}
