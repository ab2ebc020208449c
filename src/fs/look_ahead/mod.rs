//! Running ahead of a reader who goes from file to file, so that it does not pay a round trip for each.
//!
//! Only calls that have to wait are heard, so a hit costs nothing. `walk` foresees the way through
//! listed folders, and `sequence` that through numbered names. This file makes the requests.

mod credit;
mod folder;
mod host;
mod selection;
mod sequence;
mod walk;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

use super::caller::Caller;
use super::listings::{Apis, Fetched, Gathered, Listings, PageBody, gather};
use super::place::Address;
use crate::engine::{Ahead, Engine, Need, Occasion, Outcome, Response};
use crate::error::Error;
use crate::http::index::{Api, Lister, OwnPage, Page};
use crate::http::{address, media};
use crate::origin::{Demand, LinkTarget, server_id};
use crate::policy::ServerId;
use crate::pool::Pool;
use crate::units::MIB;
use crate::wait::Cancel;
use folder::Use;
use host::{Host, Job};
use sequence::Numbered;

const MAX_HOSTS: NonZeroUsize = NonZeroUsize::new(16).unwrap();

const MAX_WORKERS: usize = 128;

const MAX_PAGE_BYTES: u64 = MIB;

/// Of a listing that comes in pages.
const MAX_PAGES: usize = 4;

/// What a reader did longer ago than this says nothing about its next step.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(30);

/// These open each file that they `stat`, unless they are told to skip some.
const COPIERS: [&str; 2] = ["cp", "install"];

pub(super) struct LookAhead {
    engine: Arc<Engine>,
    listings: Arc<Listings>,
    apis: Arc<Apis>,
    hosts: Mutex<LruCache<ServerId, Arc<Mutex<Host>>>>,
    workers: Arc<Pool>,
}

impl LookAhead {
    pub fn new(engine: &Arc<Engine>, listings: &Arc<Listings>, apis: &Arc<Apis>) -> Arc<Self> {
        let (hosts, workers) =
            (Mutex::new(LruCache::new(MAX_HOSTS)), Pool::new("look-ahead", MAX_WORKERS));
        Arc::new(Self {
            engine: Arc::clone(engine),
            listings: Arc::clone(listings),
            apis: Arc::clone(apis),
            hosts,
            workers,
        })
    }

    /// If an open is likely to follow, this asks for the content, whose headers then answer the `stat`.
    pub fn before_stat(
        self: &Arc<Self>,
        address: &Address,
        name: &[u8],
        caller: Caller,
        cancel: &Cancel,
    ) {
        let (url, listed) = (&address.url, self.find(address, name));
        let is_file = !address.has_query() && media::extension(address::file_name(url)).is_some();
        let pairs_needed = match is_file {
            _ if listed.is_some() || Numbered::of(url).is_some() => 1,
            true => 3,
            false => u32::MAX,
        };
        let is_copier = COPIERS.contains(&caller.program().as_str());
        let Some(opens_next) =
            self.update(url, |host| host.note_stat(url, pairs_needed, is_copier))
        else {
            return;
        };
        if opens_next {
            self.before_open(address, name);
            let demand = &|| if cancel.is_cancelled() { Demand::Nobody } else { Demand::Reader };
            let occasion = if is_copier { Occasion::StatOfCopier } else { Occasion::Stat };
            if let Some(link) = self.link_for(url) {
                let (need, may_take) = (Need::Bytes, &|_| true);
                self.engine.fetch_ahead(&Ahead { url, link, need, occasion, demand, may_take });
            }
        } else if let Some((prefix, page, position)) = listed {
            self.update(url, |host| {
                host.note_listed(Use::Stat, prefix, &page, position, &|it| self.page(it))
            });
        }
    }

    pub fn after_stat(self: &Arc<Self>, address: &Address, response: &Response) {
        if response.object.has_body() {
            self.update(&address.url, |host| host.note_stat_of_cached(&address.url));
        }
    }

    pub fn before_open(self: &Arc<Self>, address: &Address, name: &[u8]) {
        let (url, pages) = (&address.url, &|prefix: &str| self.page(prefix));
        if let Some((prefix, page, position)) = self.find(address, name) {
            self.update(url, |host| host.note_listed(Use::Open, prefix, &page, position, pages));
        } else if let Some(numbered) = Numbered::of(url) {
            self.update(url, |host| host.note_numbered(&numbered));
        }
    }

    pub fn after_open(self: &Arc<Self>, address: &Address, response: &Response) {
        self.update(&address.url, |host| host.note_opened(&address.url, response));
    }

    pub fn before_listing(self: &Arc<Self>, address: &Address, name: &[u8]) {
        if let Some((prefix, page, position)) = self.find(address, name) {
            self.update(&address.url, |host| {
                host.note_listed(Use::List, prefix, &page, position, &|it| self.page(it))
            });
        }
    }

    pub fn after_listing(self: &Arc<Self>, address: &Address) {
        self.update(&address.url, |host| {
            host.set_page(&address.prefix(), None, &|it| self.page(it))
        });
    }

    /// After a purge, what has been fetched ahead is gone.
    pub fn forget(&self) {
        self.hosts.lock().clear();
    }

    pub fn tidy(&self) {
        let is_idle = |host: &Mutex<Host>| {
            host.try_lock().is_some_and(|it| it.last_use.elapsed() > FORGOTTEN_AFTER)
        };
        let mut hosts = self.hosts.lock();
        while hosts.peek_lru().is_some_and(|(_, host)| is_idle(host)) {
            hosts.pop_lru();
        }
    }

    fn page(&self, prefix: &str) -> Option<Arc<Page>> {
        self.listings
            .get(prefix)
            .map(|listing| Arc::clone(&listing.page))
            .filter(|page| page.is_index())
    }

    /// The link that a reader's request for `url` would take, if any. `None` if the reader would first
    /// list its folder, or would make no request.
    fn link_for(&self, url: &Url) -> Option<Option<LinkTarget>> {
        if !self.listings.may_lead_elsewhere(url) {
            return Some(None);
        }
        let entry = self.listings.entry(url).filter(|it| it.listing.trusted_until().is_some())?;
        entry.target_for(url).map(Some)
    }

    /// The folder whose index has this name, with the name's position.
    fn find<'a>(&self, address: &'a Address, name: &[u8]) -> Option<(&'a str, Arc<Page>, usize)> {
        let prefix = address.directory.as_deref()?;
        let (listing, position) = self.listings.find(prefix, name)?;
        listing.page.is_index().then(|| (prefix, Arc::clone(&listing.page), position))
    }

    /// Tells a host what its reader does, unless look-ahead is off.
    fn update<T>(self: &Arc<Self>, url: &Url, change: impl FnOnce(&mut Host) -> T) -> Option<T> {
        (self.engine.transfers.early.is_on() && !self.engine.origin.is_offline()).then_some(())?;
        let new = || Arc::new(Mutex::new(Host::new()));
        let host = Arc::clone(self.hosts.lock().get_or_insert(server_id(url), new));
        let mut locked = host.lock();
        locked.last_use = Instant::now();
        let result = change(&mut locked);
        self.start_workers(&host, &mut locked);
        Some(result)
    }

    fn start_workers(self: &Arc<Self>, host: &Arc<Mutex<Host>>, locked: &mut Host) {
        while locked.wants_worker()
            && let Some(first) = locked.next_job()
        {
            locked.workers += 1;
            let (look_ahead, host) = (Arc::clone(self), Arc::clone(host));
            self.workers.run(move || {
                let mut next = Some(first);
                while let Some(job) = next {
                    next = look_ahead.work(&host, &job);
                }
            });
        }
    }

    /// Returns the worker's next job.
    fn work(self: &Arc<Self>, host: &Arc<Mutex<Host>>, job: &Job) -> Option<Job> {
        let demand = &|| if host.lock().is_due(job) { Demand::Ahead } else { Demand::Nobody };
        let may_take = &|bytes| match job.kind {
            Use::List => bytes <= MAX_PAGE_BYTES,
            _ => host.lock().take_bytes(bytes),
        };
        let need = if job.kind == Use::Stat { Need::Size } else { Need::Bytes };
        let is_linked = |url: &Url| host.lock().has_linked(url.as_str());
        let fetch = |url: &Arc<Url>| {
            let Some(link) = self.link_for(url).filter(|it| it.is_some() || !is_linked(url)) else {
                return Outcome::Other;
            };
            let occasion = Occasion::Guess;
            self.engine.fetch_ahead(&Ahead { url, link, need, occasion, demand, may_take })
        };
        let (outcome, page) = match Url::parse(&job.url).map(Arc::new) {
            Ok(url) if job.kind == Use::List => fetch_listing(self.apis.known(&url), &url, &fetch),
            Ok(url) => (fetch(&url), None),
            Err(_) => (Outcome::Other, None),
        };
        let mut locked = host.lock();
        match outcome {
            Outcome::Missing => locked.note_missing(job),
            Outcome::TooLarge if job.kind == Use::Open => locked.note_too_large(),
            Outcome::Futile => locked.note_futile(job.kind),
            _ if page.is_some() => locked.set_page(&job.url, page, &|it| self.page(it)),
            _ => {}
        }
        let next = locked.next_job();
        locked.workers -= usize::from(next.is_none());
        self.start_workers(host, &mut locked);
        next
    }
}

/// Makes the requests that a reader's listing of `directory` will make. Gives the outcome of the last,
/// and the page if all have brought their bodies.
fn fetch_listing(
    api: Option<Api>,
    directory: &Arc<Url>,
    fetch: &dyn Fn(&Arc<Url>) -> Outcome,
) -> (Outcome, Option<Page>) {
    let lister: &dyn Lister = match api.map(Api::lister) {
        Some(lister) if lister.first_url(directory).is_some() => lister,
        _ => &OwnPage { is_index: false },
    };
    // A link needs the guards of the response that it is from, which only the reader's own fetch has.
    let get = |url: &Arc<Url>, is_link: bool| if is_link { Outcome::Other } else { fetch(url) };
    let mut last = Outcome::Other;
    let gathered =
        gather(lister, directory, MAX_PAGES, &mut |url, is_link| match get(url, is_link) {
            Outcome::Body(url, headers, body) => {
                let size = body.len() as u64;
                Ok(Fetched { url, headers, size, body: PageBody::Early(body) })
            }
            outcome => {
                last = outcome;
                Err(Error::abandoned(url))
            }
        });
    (last, if let Ok(Gathered::Whole(page)) = gathered { Some(page) } else { None })
}
