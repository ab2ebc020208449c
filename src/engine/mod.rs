//! An HTTP cache that every front asks. `Engine` builds its parts, and nothing in them names it. Imports
//! point down this list: `request`, `read`, `transfer`, `tiers`, `report`, `object`.

mod object;
mod prefetch;
mod read;
mod report;
mod request;
mod tiers;
mod transfer;

use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use url::Url;

pub(crate) use object::{BLOCK, Need, Object, Patience, Share};
pub(crate) use prefetch::Prefetcher;
pub(crate) use read::{Read, Reader, Response};
pub(crate) use report::{ErrorLog, LATENCY_BOUNDS, Stats, access_log};
pub(crate) use request::{
    Ahead, Answer, Audience, CacheStatus, Client, Decision, Forwarded, LifetimeRules, LookupError,
    Occasion, OtherUse, Outcome, Relayed, Request, Wait,
};
pub(crate) use tiers::{EntryRow, keys};
pub(crate) use transfer::Limits;

use crate::cluster::{Cluster, peers, shared};
use crate::disk::{self, FolderError, Matcher, Selects};
use crate::error::Result;
use crate::origin::{self, Hop, Origin, TlsSetupError};
use crate::policy::{self, Tuning};
use crate::pool::SpawnError;
use crate::shadow::{Score, Shadows};
use read::Readers;
use report::Reporter;
use request::{Fetcher, Queries, Responder};
use tiers::{DiskTier, LocalCopies, Store, Tiers};
use transfer::Transfers;

/// How often `Engine::tidy` is due.
pub(crate) const TIDY_EVERY: Duration = Duration::from_millis(500);

/// Drops a front's own copies of the URLs that match.
type Forget = Box<dyn Fn(&dyn Selects) + Send + Sync>;

pub(crate) struct Settings {
    pub policy: &'static policy::Kind,
    pub capacity: u64,
    pub tuning: Tuning,
    pub lifetimes: LifetimeRules,
    pub limits: Limits,
    pub access_log: Option<File>,
    /// An error is why a disk that was asked for cannot be had.
    pub disk: Option<Result<disk::Settings, FolderError>>,
    pub offline: bool,
    /// Whether other users read the mount, and may have nothing that the owner's logins brought. The
    /// kernel's caches and our listings are common to all users, so the owner goes without it too.
    pub is_anonymous: bool,
    pub looks_ahead: bool,
    pub shared: Option<shared::Settings>,
}

pub(crate) struct Engine {
    responder: Responder,
    readers: Readers,
    pub transfers: Arc<Transfers>,
    pub tiers: Arc<Tiers>,
    pub reporter: Arc<Reporter>,
    pub errors: Arc<ErrorLog>,
    pub origin: Arc<Origin>,
    on_forget: OnceLock<Forget>,
}

impl Engine {
    pub fn new(settings: Settings, origin: origin::Settings) -> Result<Arc<Self>, TlsSetupError> {
        let Settings { policy, capacity, tuning, lifetimes, is_anonymous, .. } = settings;
        let reporter = Reporter::new(Shadows::new(capacity, policy, tuning), settings.access_log);
        let (errors, offline) = (reporter.errors.clone(), Arc::new(settings.offline.into()));

        let disk = settings
            .disk
            .and_then(|it| DiskTier::start(it, tuning, is_anonymous, &offline, &errors));
        let log = Arc::clone(&errors);
        let report = Arc::new(move |subject: &str, cause: &str| log.record(subject, cause));
        let cluster = Cluster::new(settings.shared, report);
        let memory = Store::new(capacity, policy, tuning);
        let tiers = Arc::new(Tiers::new(memory, disk, cluster, reporter.shadows.clone()));

        let policies = Arc::clone(&tiers);
        let on_link = Box::new(move |server, link| policies.set_link(server, link));
        let origin = Arc::new(Origin::new(origin, offline, on_link)?);
        let limits = settings.limits;
        let transfers =
            Arc::new(Transfers::new(origin.clone(), tiers.clone(), reporter.clone(), limits));
        transfers.early.switch(settings.looks_ahead);
        let queries = Queries { origin: origin.clone(), lifetimes: lifetimes.into(), is_anonymous };
        let fetcher = Fetcher::new(queries, Arc::clone(&transfers));
        let responder = Responder { tiers: tiers.clone(), fetcher };
        let (readers, on_forget) = (Readers::new(&transfers), OnceLock::new());
        Ok(Self { responder, readers, transfers, tiers, reporter, errors, origin, on_forget }
            .into())
    }

    /// Puts other settings in force for later requests. A failure changes nothing.
    pub fn reconfigure(
        &self,
        lifetimes: LifetimeRules,
        origin: origin::Settings,
    ) -> Result<(), TlsSetupError> {
        let limits = origin.limits.clone();
        self.origin.transport.reconfigure(origin)?;
        self.origin.schedulers.set_limits(limits);
        self.transfers.early.forget(&|_| true);
        *self.responder.fetcher.queries.lifetimes.write() = lifetimes;
        Ok(())
    }

    /// Answers a request for a file, following redirects. It counts no hit or miss: `open` does.
    pub fn get(&self, request: &Request, wait: Wait<'_>) -> Result<Response, LookupError> {
        self.responder.follow(request, wait)
    }

    /// Fetches a URL for a `get` that is expected soon. It waits for the origin, and changes nothing in the cache.
    pub fn fetch_ahead(&self, ahead: &Ahead<'_>) -> Outcome {
        ahead.fetch(&self.responder.fetcher)
    }

    /// `get` for a client of the proxy: one hop, as the origin sent it.
    pub fn relay(&self, request: &Request, wait: Wait<'_>) -> Result<Relayed, LookupError> {
        self.responder.relay(request, wait)
    }

    /// For a request that passes the cache by.
    pub fn first_hop(&self, request: &Request) -> Result<Hop> {
        self.responder.fetcher.queries.first_hop(request)
    }

    /// Starts reading a response to `Need::Bytes`, as one request: a hit or a miss.
    pub fn open(&self, response: Response, waited: Duration) -> Reader {
        self.readers.open(response, waited)
    }

    /// Starts reading for our own purposes, which is no request.
    pub fn inspect(&self, response: Response) -> Reader {
        self.readers.inspect(response)
    }

    /// What the cache has for each hop of an open of `url`.
    pub fn explain(&self, url: &Arc<Url>) -> Result<Vec<CacheStatus>> {
        request::cache_status(&self.tiers, &self.responder.fetcher.queries, url)
    }

    /// Forgets the URLs that match, and what they redirect to. Fetches under way are not stored.
    pub fn purge(&self, matches: Matcher) {
        self.transfers.early.forget(&|url| matches.matches(url));
        self.tiers.purge(&matches);
        self.responder.fetcher.detach(&|url| matches.matches(url));
        self.on_forget.get().inspect(|forget| forget(&*matches));
    }

    /// Forgets every response for a URL that a request has changed (RFC 9111, section 4.4). Unlike
    /// a purge, it costs little if there is none.
    pub fn invalidate(&self, url: &Arc<Url>) {
        self.transfers.early.forget_url(url);
        if self.tiers.invalidate(url) | self.responder.fetcher.detach(&|other| other == &**url) {
            self.on_forget.get().inspect(|forget| forget(&**url));
        }
    }

    /// For the mount, whose kernel keeps copies. It hears of a purge through any front.
    pub fn on_forget(&self, forget: Forget) {
        _ = self.on_forget.set(forget);
    }

    pub fn become_peer(&self, settings: &peers::Settings) -> Result<Arc<peers::Peers>, SpawnError> {
        self.tiers.cluster.become_peer(settings, Box::new(LocalCopies(Arc::clone(&self.tiers))))
    }

    pub fn set_offline(&self, offline: bool) {
        self.origin.transport.offline.store(offline, Relaxed);
        // What `stat` learned lately may be about a version that we do not have. The disk knows better.
        if offline && self.tiers.disk.is_some() && self.tiers.disk_usage().failed_writes == 0 {
            self.tiers.memory().forget_bodiless();
        }
    }

    /// The URLs that the disk has something for, with their secrets masked.
    pub fn urls_on_disk(&self) -> Vec<Arc<str>> {
        self.tiers.disk.as_deref().map(DiskTier::urls).unwrap_or_default()
    }

    /// Whether `urls_on_disk` has left out some that a login has stored.
    pub fn hides_stored(&self) -> bool {
        self.tiers.disk.as_deref().is_some_and(DiskTier::hides_entries)
    }

    /// What each policy would have done, and the one that `auto` follows or would follow.
    pub fn shadows(&self) -> (Vec<Score>, &'static policy::Kind) {
        let shadows = self.reporter.shadows.shadows();
        (shadows.scores(), shadows.choice())
    }

    pub fn reset_stats(&self) {
        *self.reporter.stats.lock() = Stats::default();
        self.tiers.memory().reset_evictions();
        self.origin.hosts.reset();
        self.tiers.cluster.reset_counts();
        self.reporter.shadows.shadows().reset();
    }

    pub fn tidy(&self) {
        self.readers.reclaim_read_ahead();
        self.transfers.early.tidy();
        self.tiers.budget.adjust();
    }

    /// Finishes what is queued for the access log, the disk and Redis.
    pub fn close(&self) {
        self.reporter.flush();
        if self.tiers.disk.is_some() || self.tiers.cluster.shared().is_some() {
            self.transfers.finish();
            self.tiers.flush();
        }
    }
}
