//! A request's way through the cache to the origin. Every front asks this one engine.

pub(crate) mod access_log;
mod advisor;
mod blocking;
mod blocks;
mod buffer;
mod download;
mod error_log;
mod fetch;
mod flight;
mod object;
mod persistence;
mod prefetch;
mod read_ahead;
mod reader;
mod source;
mod stats;
mod store;
mod unsized_body;

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use reqwest::header::HeaderMap;
use url::Url;

pub(crate) use error_log::ErrorLog;
pub(crate) use flight::Interest;
pub(crate) use object::Object;
pub(crate) use prefetch::Prefetcher;
pub(crate) use reader::{Read, Reader};
pub(crate) use stats::{LATENCY_BOUNDS, Stats};
pub(crate) use store::{EntryRow, Usage};

use crate::disk::{self, Disk, Matcher};
use crate::error::{Error, Result};
use crate::http::freshness::Lifetimes;
use crate::origin::{self, Hop, Hosts, Origin};
use crate::policy::{self, Tuning};
use crate::pool::Pool;
use crate::shadow::{Event, Score, Shadows};
use crate::units::MIB;
use access_log::{AccessLog, Outcome, Row};
use advisor::Advisor;
use flight::{Fetched, Flights};
use store::Store;

/// Up to this size an object is one entry, held in memory.
const MAX_WHOLE: u64 = 8 * MIB;
const MAX_TRANSFERS: usize = 2048;

/// How long a stop waits for transfers, for the disk's sake.
const LAST_TRANSFERS: Duration = Duration::from_secs(3);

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
}

#[derive(Clone)]
pub(crate) struct Request {
    pub url: Arc<Url>,
    pub headers: HeaderMap,
    pub need: Need,
    /// Whether it is made ahead of any reader, so that the first open will be a hit.
    is_early: bool,
}

impl Request {
    pub fn new(url: Arc<Url>, need: Need) -> Self {
        Self { url, headers: HeaderMap::new(), need, is_early: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Need {
    /// The headers and the true size.
    Size,
    Bytes,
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
    opening_blocks: Vec<blocks::Block>,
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
    flights: Flights,
    transfers: Arc<Pool>,
    read_ahead: Arc<read_ahead::Budget>,
    stats: Mutex<Stats>,
    disk: Option<Arc<Disk>>,
    advisor: Arc<Advisor>,
    access_log: Option<AccessLog>,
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
        Ok(Arc::new(Self {
            disk,
            access_log: settings.access_log.take().map(|file| AccessLog::start(file, &errors)),
            settings,
            origin,
            store,
            flights: Flights::default(),
            transfers: Pool::new("transfer", MAX_TRANSFERS),
            read_ahead: Arc::default(),
            stats: Mutex::default(),
            advisor,
            errors,
        }))
    }

    /// Answers a request, following redirects. It counts no hit or miss: `open` does.
    pub fn get(self: &Arc<Self>, request: &Request, wait: Wait<'_>) -> Result<Response, Stop> {
        self.follow(request, wait, true)
    }

    fn follow(
        self: &Arc<Self>,
        request: &Request,
        wait: Wait<'_>,
        may_forget: bool,
    ) -> Result<Response, Stop> {
        let started = SystemTime::now();
        let mut hop = Hop::first(&request.url, self.origin.guard())?;
        let (mut time_left, mut stale) = (Duration::MAX, false);
        let (mut took_old_redirect, mut took_temporary_redirect) = (false, false);
        let mut visited = Vec::new();
        loop {
            let (Fetched { object, opening_blocks }, was_stale) = self.step(&hop, request, wait)?;
            time_left = time_left.min(object.freshness.time_left(SystemTime::now()));
            stale |= was_stale;
            let is_new = object.freshness.received >= started;
            if let Some(next) = hop.next(&object.head, self.origin.guard())? {
                took_old_redirect |= !is_new;
                took_temporary_redirect |= !matches!(object.head.status, 301 | 308);
                visited.push(std::mem::replace(&mut hop, next).url);
                // A server that sends us back, as after a login, has another answer this time.
                if visited.contains(&hop.url) {
                    self.forget_redirects(&hop.url);
                }
                continue;
            }
            // What leads to a document that must always be asked for is asked for too.
            if took_temporary_redirect
                && is_new
                && matches!(object.head.status, 200..300)
                && time_left.is_zero()
            {
                self.expire_redirect(&request.url);
            }
            // A remembered redirect may lead to a signed URL that has expired since.
            let is_refusal =
                matches!(object.head.status, 400..500) && !hop.url.path().ends_with('/');
            if is_refusal && is_new && took_old_redirect && may_forget {
                self.forget_redirects(&request.url);
                return self.follow(request, wait, false);
            }
            return Ok(Response { object, time_left, stale, opening_blocks });
        }
    }

    /// `forget_redirects`, but the disk keeps its copy for offline use.
    fn expire_redirect(&self, url: &Arc<Url>) {
        let first = self.store.lock().get(url);
        self.store.lock().forget_redirects(url);
        if let Some(place) = first.and_then(|it| self.place_on_disk(&it, disk::Holds::Nothing)) {
            place.disk.put(
                Arc::new(disk::Record { offline_only: true, ..(*place.head).clone() }),
                None,
                true,
            );
        }
    }

    /// Has the chain that starts at `url` asked for anew. Offline there is nobody to ask.
    fn forget_redirects(&self, url: &Arc<Url>) {
        if !self.is_offline() {
            self.store.lock().forget_redirects(url);
            self.disk.as_ref().inspect(|disk| disk.remove(self.disk_key(url), None));
        }
    }

    /// Answers one hop, from the store if it can. The flag says that the answer is stale.
    fn step(
        self: &Arc<Self>,
        hop: &Hop,
        request: &Request,
        wait: Wait<'_>,
    ) -> Result<(Fetched, bool), Stop> {
        let mut known = self.stored(hop, request);
        // Offline, the head of a large file is all that an open can ask for.
        let suffices =
            |it: &Arc<Object>| it.meets(request.need) || (self.is_offline() && it.is_ranged());
        if !known.as_ref().is_some_and(|it| it.meets_whole(request.need))
            && self.may_be_on_disk(&hop.url)
        {
            let Wait::While(_) = wait else { return Err(Stop::WouldWait) };
            known = self.load(hop, request).or(known);
        }
        let stored = known.clone().filter(suffices);
        if self.is_offline() {
            let object = stored.ok_or_else(|| Error::offline(&hop.asked))?;
            let is_stale = !object.freshness.is_fresh(SystemTime::now());
            return Ok((object.into(), is_stale));
        }
        if let Some(object) = &stored {
            let now = SystemTime::now();
            if object.freshness.is_fresh(now) {
                return Ok((Arc::clone(object).into(), false));
            }
            if object.freshness.may_serve_while_revalidating(now) {
                self.refresh_in_background(object, hop, request);
                return Ok((Arc::clone(object).into(), true));
            }
        }
        let Wait::While(interest) = wait else { return Err(Stop::WouldWait) };
        match (self.fetch_once(hop, request, known.as_ref(), interest), stored) {
            (Ok(fetched), _) => Ok((fetched, false)),
            (Err(error), Some(object))
                if error.is_outage() && object.freshness.may_serve_on_error(SystemTime::now()) =>
            {
                self.errors.record(&error.url, &format!("{}; served a stale copy", error.cause));
                Ok((object.into(), true))
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    /// What the store has for this hop, fresh or not.
    fn stored(&self, hop: &Hop, request: &Request) -> Option<Arc<Object>> {
        let object = self.store.lock().get(&hop.url)?;
        self.fits(&object, hop, request).then_some(object)
    }

    /// Offline no login is needed, so that a copied cache works where the secrets are not.
    fn fits(&self, object: &Object, hop: &Hop, request: &Request) -> bool {
        object.answers(
            request,
            if self.is_offline() { object.logged_in } else { self.origin.logs_in(hop) },
        )
    }

    pub fn is_offline(&self) -> bool {
        self.origin.offline.load(Relaxed)
    }

    pub fn set_offline(&self, offline: bool) {
        self.origin.offline.store(offline, Relaxed);
    }

    pub fn disk_usage(&self) -> disk::Usage {
        self.disk.as_ref().map(|disk| disk.usage()).unwrap_or_default()
    }

    /// The URLs that the disk has something for, with their secrets masked.
    pub fn urls_on_disk(&self) -> Vec<Arc<str>> {
        self.disk.as_ref().map(|disk| disk.urls()).unwrap_or_default()
    }

    fn refresh_in_background(self: &Arc<Self>, stale: &Arc<Object>, hop: &Hop, request: &Request) {
        if stale.refreshing.swap(true, Relaxed) {
            return;
        }
        let (engine, stale, hop) = (Arc::clone(self), Arc::clone(stale), hop.clone());
        let need = if stale.meets(Need::Bytes) { Need::Bytes } else { Need::Size };
        let request = Request { need, is_early: true, ..request.clone() };
        self.transfers.run(move || {
            if let Err(error) =
                engine.fetch_once(&hop, &request, Some(&stale), &Interest::default())
            {
                engine.errors.report(&error);
            }
            stale.refreshing.store(false, Relaxed);
        });
    }

    /// Starts reading a response to `Need::Bytes`, as one request: a hit or a miss.
    /// `waited` is how long the caller took to get it.
    pub fn open(self: &Arc<Self>, response: Response, waited: Duration) -> Reader {
        let object = &response.object;
        let is_hit = !object.claim_first_open();
        let is_disk_hit = object.from_disk.swap(false, Relaxed) || object.has_blocks_only_on_disk();
        // For memory's policy, what has just come from the disk is a newcomer.
        if is_hit && !is_disk_hit {
            self.store.lock().touch(object);
        }
        if let Some(disk) = self.disk.as_ref().filter(|_| is_hit) {
            disk.touch(&self.disk_key(&object.url));
        }
        let mut stats = self.stats.lock();
        stats.disk_hits += u64::from(is_hit && is_disk_hit);
        stats.count_open(is_hit, waited);
        stats.stale_served += u64::from(response.stale);
        // The blocks of a large file are counted as they are read.
        if !object.is_ranged() {
            stats.count_bytes(is_hit, object.size);
        }
        drop(stats);
        self.publish_open(object, is_hit);
        Reader::new(self, response, true)
    }

    /// Counts an open that failed.
    pub fn count_failed_open(&self, url: &Arc<Url>, waited: Duration) {
        self.stats.lock().count_open(false, waited);
        if let Some(log) = &self.access_log {
            log.add(Row {
                time: SystemTime::now(),
                url: Arc::clone(url),
                size: 0,
                timing: None,
                outcome: Outcome::Uncacheable,
            });
        }
    }

    /// Tells the shadows and the access log.
    fn publish_open(&self, object: &Object, is_hit: bool) {
        let outcome = match is_hit {
            _ if !object.freshness.storable => Outcome::Uncacheable,
            true => Outcome::Hit,
            false if object.is_replacement => Outcome::Changed,
            false => Outcome::Miss,
        };
        if outcome != Outcome::Uncacheable && !object.is_ranged() {
            self.advisor.tell(Event::Request { label: object.label, size: object.size });
        }
        if let Some(log) = &self.access_log {
            let timing = (!object.is_ranged()).then(|| Arc::clone(&object.timing));
            log.add(Row {
                time: SystemTime::now(),
                url: Arc::clone(&object.url),
                size: object.size,
                timing,
                outcome,
            });
        }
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

    /// Housekeeping, for about twice a second.
    pub fn tidy(&self) {
        self.read_ahead.reclaim();
    }

    /// Finishes what is queued for the disk.
    pub fn close(&self) {
        self.access_log.as_ref().inspect(|log| log.drain());
        let Some(disk) = &self.disk else { return };
        // What a reader has had the start of may still be arriving.
        let started = Instant::now();
        while !self.transfers.is_idle() && started.elapsed() < LAST_TRANSFERS {
            std::thread::sleep(Duration::from_millis(5));
        }
        disk.flush();
    }

    /// Starts reading for our own purposes, which is no request.
    pub fn inspect(self: &Arc<Self>, response: Response) -> Reader {
        Reader::new(self, response, false)
    }

    /// Starts reading a version again that another reader still holds. That is no request.
    pub fn reopen(self: &Arc<Self>, object: Arc<Object>) -> Reader {
        self.inspect(Response {
            object,
            time_left: Duration::ZERO,
            stale: false,
            opening_blocks: Vec::new(),
        })
    }

    pub fn usage(&self) -> Usage {
        self.store.lock().usage()
    }

    pub fn stats(&self) -> Stats {
        self.stats.lock().clone()
    }

    pub fn hosts(&self) -> &Hosts {
        &self.origin.hosts
    }

    pub fn entries(&self) -> Vec<EntryRow> {
        self.store.lock().rows()
    }

    pub fn reset_stats(&self) {
        *self.stats.lock() = Stats::default();
        self.store.lock().reset_evictions();
        self.origin.hosts.reset();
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
    }

    /// Forgets the URLs that match, and what they redirect to. Fetches under way are not stored.
    pub fn purge(&self, matches: Matcher) {
        self.flights.disown(&*matches);
        // The disk first, or memory could be filled from it again.
        self.disk.as_ref().inspect(|disk| disk.purge(Arc::clone(&matches)));
        self.store.lock().purge(&*matches);
    }
}
