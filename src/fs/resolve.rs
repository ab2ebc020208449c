//! What a name means, and whether it is a file or a directory. The latter is asked only of the last
//! name of a path, since it may cost a request.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use nix::errno::Errno;
use parking_lot::Mutex;

use super::caller::Caller;
use super::history::History;
use super::listings::{Apis, Documents, Listings, Refreshes, is_named_as_folder, is_walker};
use super::look_ahead::LookAhead;
use super::nodes::{FileInfo, Form, Node};
use super::place::{Address, Place, Role};
use super::recent::{Fetched, Recent};
use super::streams;
use crate::disk::Selects;
use crate::engine::{Engine, LookupError, Need, Response, Share, Wait};
use crate::error::{Error, Kind};
use crate::expiring::ExpiringSet;
use crate::http::index;
use crate::http::{address, media};

/// Whether the settings name a URL's host, which then exists at the root however it looks.
pub(crate) type IsNamedHost = Box<dyn Fn(&url::Url) -> bool + Send + Sync>;

const MAX_READERS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(super) enum Found<F> {
    File(F),
    Directory,
    /// It cannot be opened, but it may well be a folder on the way to something that can.
    Unreadable(Error),
}

impl<F> Found<F> {
    fn map<T>(self, convert: impl FnOnce(F) -> T) -> Found<T> {
        match self {
            Self::File(file) => Found::File(convert(file)),
            Self::Directory => Found::Directory,
            Self::Unreadable(error) => Found::Unreadable(error),
        }
    }
}

/// A file comes with how long its attributes stay true.
pub(super) type Description = Found<(FileInfo, Duration)>;

/// How much is to be known of a file.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Detail {
    /// That it is a file. The size of a stream is not waited for.
    Kind,
    /// Its size and time, which a listing may give.
    Size,
    Headers,
}

pub(super) struct Resolver {
    pub documents: Documents,
    pub history: Mutex<History>,
    pub look_ahead: Arc<LookAhead>,
    /// The latest directories that were opened, by node, each with the thread that did so.
    pub readers: ExpiringSet<(u64, u32)>,
    pub recent: Recent,
    refreshes: Refreshes,
    is_named_host: IsNamedHost,
}

impl Resolver {
    pub fn new(engine: &Arc<Engine>, is_named_host: IsNamedHost) -> Self {
        let capacity = engine.tiers.usage().capacity;
        let mut history = History::new(Share::NAMES.with_spare(capacity, 0));
        for url in engine.urls_on_disk() {
            // The request for a listing stands for its folder, unless that has a mask in its name.
            let folder = index::listed_folder(&url);
            if !folder.as_ref().is_some_and(|it| it.contains(crate::redact::MASK)) {
                history.add_read(&folder.map_or(url.to_string(), |it| it.replace("%2F", "/")));
            }
        }
        let listings = Arc::new(Listings::new(Share::TABLE.with_spare(capacity, 0)));
        let apis = Apis::new(engine);
        let look_ahead = LookAhead::new(engine, &listings, &apis);
        let documents = Documents { engine: Arc::clone(engine), listings, apis };
        let (readers, refreshes) =
            (ExpiringSet::new(MAX_READERS, Duration::MAX), Refreshes::default());
        Self {
            documents,
            history: Mutex::new(history),
            look_ahead,
            readers,
            recent: Recent::default(),
            refreshes,
            is_named_host,
        }
    }

    pub fn set_bounds(&self, history_bytes: u64, listing_bytes: u64) {
        self.history.lock().set_bound(history_bytes);
        self.documents.listings.set_bound(listing_bytes);
    }

    pub fn forget(&self, selection: &dyn Selects) {
        self.history.lock().forget(selection);
        let outer_pages = self.documents.listings.expire(selection);
        outer_pages.iter().for_each(|page| self.documents.engine.invalidate(page));
        self.documents.apis.forget(selection);
        self.look_ahead.forget();
        self.recent.forget(selection);
    }

    /// What `name` means below `parent`. A name that its page lists means what it was listed for.
    pub fn place_of(&self, parent: &Node, name: &[u8]) -> Result<Place, Errno> {
        if let Some(it) = parent.place.address()
            && let Some((listing, position)) = self.documents.listings.find(&it.prefix(), name)
        {
            return it.listed(&listing.url_at(position)).map(Place::Web);
        }
        let place = parent.place.child(name);
        if let (Place::Root, Ok(Place::Web(host))) = (&parent.place, &place) {
            let name = String::from_utf8_lossy(name);
            let name = name.split('?').next().unwrap_or_default();
            // A host named `head` in the settings is no reason for `HEAD` to exist.
            let is_named = !name.contains(char::is_uppercase) && (self.is_named_host)(&host.url);
            if !is_named && !address::looks_like_host(name) {
                return Err(Errno::ENOENT);
            }
        }
        let objection = place.is_err().then(|| parent.place.objection(name)).flatten();
        let cause = match parent.place.address() {
            _ if place.is_ok() => return place,
            _ if let Some(objection) = &objection => objection,
            Some(_) => "no URL can have this name in it",
            None if name.contains(&b'@') => {
                "a user or password does not belong in a path; put it in ~/.netrc"
            }
            // Any other name that is no host is simply not there.
            None => return place,
        };
        // A name below `.url` may have a secret in any part of it.
        let name = if matches!(parent.place, Place::UrlDirectory(_)) { b".url" } else { name };
        let shown = crate::redact::typed(&String::from_utf8_lossy(name));
        self.documents.engine.errors.record(&shown, cause);
        place
    }

    /// The form of a name that is pinned for that long, and how long the kernel may keep it.
    pub fn pinned_form(&self, address: &Address, pinned_for: Duration) -> (Form, Duration) {
        match self.documents.fetch(&address.url, Need::Bytes, Wait::Never) {
            // Nothing tells `stat` from `fstat` on a version, so its name must go when it expires.
            Ok(it) if !it.time_left.is_zero() && !it.object.url.path().ends_with('/') => {
                (Form::Version(FileInfo::of(&it.object)), pinned_for.min(it.time_left))
            }
            _ => (Form::File, pinned_for),
        }
    }

    /// A folder that has been listed stays a folder unless its host promptly says otherwise.
    pub fn describe(
        &'static self,
        node: &Node,
        caller: Caller,
        detail: Detail,
        wait: Wait<'_>,
    ) -> Result<Description, LookupError> {
        let address = match (node.undecided_address(), node.version()) {
            (Some(address), _) => address,
            (None, Some(info)) => return Ok(Found::File((info.clone(), Duration::MAX))),
            (None, None) => return Ok(Found::Directory),
        };
        if !self.was_listed(node) {
            return self.describe_name(address, node.name(), caller, detail, wait);
        }
        let (asked, name) = (address.clone(), node.name().to_vec());
        let work = move |wait: Wait<'_>| {
            let found = self.describe_name(&asked, &name, caller, detail, wait);
            match &found {
                Err(LookupError::Failed(error)) if error.is_outage() => {
                    return Ok(Found::Directory);
                }
                Err(LookupError::Failed(error)) if !error.is_missing() => {}
                Err(LookupError::Failed(_)) | Ok(Found::File(_)) => {
                    self.documents.listings.note_gone(&asked.prefix());
                }
                _ => {}
            }
            found
        };
        match wait {
            Wait::Never => work(wait),
            Wait::Until(_) => {
                self.refreshes.run(&address.url, work).unwrap_or(Ok(Found::Directory))
            }
        }
    }

    fn was_listed(&self, node: &Node) -> bool {
        let address = node.place.address().filter(|it| {
            node.is_directory() && matches!(it.role, Role::Host | Role::Name) && !it.has_query()
        });
        address.is_some_and(|it| self.documents.listings.was_listed(&it.prefix()))
    }

    fn describe_name(
        &self,
        address: &Address,
        name: &[u8],
        caller: Caller,
        detail: Detail,
        wait: Wait<'_>,
    ) -> Result<Description, LookupError> {
        if detail != Detail::Headers
            && let Some(listed) = self.documents.listed_file(address, name, wait)?
        {
            // The kernel must not keep it, since any open may show the listing's sizes to be wrong.
            return Ok(Found::File((listed, Duration::ZERO)));
        }
        if let Wait::Until(cancel) = wait {
            self.look_ahead.before_stat(address, name, caller, cancel);
        }
        Ok(match self.resume_or_find(address, name, caller, Need::Size, wait)? {
            Found::File(fetched) => {
                self.recent.keep_if_slow(caller, &address.url, &fetched);
                let response = match detail {
                    Detail::Size => self.recent.await_size(caller, &address.url, &fetched, wait)?,
                    Detail::Kind | Detail::Headers => fetched.response,
                };
                if matches!(wait, Wait::Until(_)) {
                    self.look_ahead.after_stat(address, &response);
                }
                self.consider_pinning(address, &response);
                // What a stream shows depends on who asks, so the kernel must not keep it.
                let lifetime = response.live().map_or(response.time_left, |_| Duration::ZERO);
                Found::File((streams::describe(caller, &response), lifetime))
            }
            Found::Directory => Found::Directory,
            Found::Unreadable(error) => Found::Unreadable(error),
        })
    }

    /// Lists a folder anew if it was listed before and that has expired, so that its mtime tells of any
    /// change. A listing made `since` then will do. A failure or a slow host leaves the time as it was.
    pub fn refresh(
        &'static self,
        node: &Node,
        since: Instant,
        wait: Wait<'_>,
    ) -> Result<(), LookupError> {
        let Some(address) = node.place.address().filter(|_| self.was_listed(node)) else {
            return Ok(());
        };
        let last = self.documents.listings.get(&address.prefix());
        if last.is_some_and(|it| it.is_fresh() || it.is_newer_than(since)) {
            return Ok(());
        }
        let Wait::Until(_) = wait else { return Err(LookupError::WouldWait) };
        let (asked, name) = (address.clone(), node.name().to_vec());
        self.refreshes.run(&address.url, move |wait| {
            // A program that walks a tree lists each folder after its `stat`, and that is then a hit.
            self.look_ahead.before_listing(&asked, &name);
            if self.documents.listing(&asked, &name, wait).is_ok() {
                self.look_ahead.after_listing(&asked);
            }
        });
        Ok(())
    }

    /// Whether the caller is going through the names of `directory`, as `ls -l` does.
    pub fn is_reading(&self, directory: &Node, caller: Caller) -> bool {
        directory.opens.load(Relaxed) > 0
            && self.readers.contains(&(directory.id, caller.thread))
            && caller.holds(directory) != Some(false)
    }

    /// When a folder's listing last changed, if it has since it was first seen.
    pub fn changed_at(&self, node: &Node) -> Option<SystemTime> {
        self.documents.listings.stamp(&node.place.address()?.prefix())?.changed
    }

    /// As `find`, unless an earlier call of the same process has begun a slow download of this file.
    fn resume_or_find(
        &self,
        address: &Address,
        name: &[u8],
        caller: Caller,
        need: Need,
        wait: Wait<'_>,
    ) -> Result<Found<Fetched>, LookupError> {
        if let Some(fetched) = self.recent.resume(caller, &address.url) {
            return Ok(Found::File(fetched));
        }
        let started = Instant::now();
        Ok(self.find(address, name, need, wait)?.map(|it| Fetched::new(it, started)))
    }

    pub fn find(
        &self,
        address: &Address,
        name: &[u8],
        need: Need,
        wait: Wait<'_>,
    ) -> Result<Found<Response>, LookupError> {
        if address.role == Role::Host
            || matches!(self.documents.listed_as(address, name, need), Some((true, _)))
        {
            return Ok(Found::Directory);
        }
        let is_slow_open = need == Need::Bytes && matches!(wait, Wait::Until(_));
        if is_slow_open {
            self.look_ahead.before_open(address, name);
        }
        let error = match self.documents.document(address, name, need, wait) {
            Ok(Some(response)) => {
                let directory = address.directory.as_ref();
                let listed = directory.and_then(|it| self.documents.listings.find(it, name));
                if let Some((listing, position)) = listed
                    && let Some(details) = listing.page.links[position].details
                {
                    listing.sizes.check(details.size, response.object.size);
                }
                if is_slow_open {
                    self.look_ahead.after_open(address, &response);
                }
                return Ok(Found::File(response));
            }
            Ok(None) => {
                self.history.lock().unpin(&address.url);
                return Ok(Found::Directory);
            }
            Err(LookupError::WouldWait) => return Err(LookupError::WouldWait),
            Err(LookupError::Failed(error)) => error,
        };
        let mut history = self.history.lock();
        if error.is_missing() {
            history.remove(&address.url);
        }
        let is_unread_offline = error.kind == Kind::Offline && !history.has_read(&address.url);
        match history.has_below(&address.prefix()) {
            true if error.is_missing() || is_unread_offline => Ok(Found::Directory),
            true => Ok(Found::Unreadable(error)),
            false if error.is_forbidden() && is_named_as_folder(address) => {
                Ok(Found::Unreadable(error))
            }
            false => Err(error.into()),
        }
    }

    /// Whether a plain open by this caller means the folder, even if the name is a file as well.
    pub fn is_opened_to_walk(&self, address: &Address, node: &Node, caller: Caller) -> bool {
        // Java opens each folder of a tree in this way, after it has found it in the parent's listing.
        let is_from_listing = || {
            self.readers.contains(&(node.parent, caller.thread))
                && self
                    .documents
                    .listings
                    .entry(&address.url)
                    .is_some_and(|it| it.listing.page.is_also_file)
        };
        self.documents.is_listed_directory(address, node.name())
            && (is_from_listing() || is_walker(caller))
    }

    /// As `find`, for a plain open. A program that walks trees gets the folder even if nothing has listed it.
    pub fn find_to_open(
        &self,
        address: &Address,
        name: &[u8],
        caller: Caller,
        wait: Wait<'_>,
    ) -> Result<Found<Response>, LookupError> {
        let found = self.resume_or_find(address, name, caller, Need::Bytes, wait);
        let found = found.map(|found| found.map(|it| it.response));
        let outcome = match &found {
            Ok(Found::File(document)) => Ok(document),
            Ok(Found::Unreadable(error)) | Err(LookupError::Failed(error)) => Err(error),
            _ => return found,
        };
        if !self.documents.may_hide_folder(address, outcome) || !is_walker(caller) {
            return found;
        }
        match self.documents.document(address, name, Need::Size, wait) {
            Ok(None) => Ok(Found::Directory),
            Err(error) if found.is_ok() || matches!(error, LookupError::WouldWait) => Err(error),
            _ => found,
        }
    }

    /// For how long the kernel may take the name for a plain file, and so refuse to walk through it.
    pub fn pinned_for(&self, address: &Address, name: &[u8]) -> Option<Duration> {
        let by_index = match self.documents.listed_as(address, name, Need::Size) {
            Some((true, _)) => return None,
            listed => listed.map(|(_, until)| until),
        };
        let mut history = self.history.lock();
        let until = history.pinned_until(&address.url).max(by_index)?;
        let time_left = until.checked_duration_since(Instant::now());
        time_left.filter(|_| !history.has_below(&address.prefix()))
    }

    /// Pins the name if its response bears out its extension.
    pub fn consider_pinning(&self, address: &Address, response: &Response) {
        let object = &response.object;
        if !address.has_query()
            && !object.url.path().ends_with('/')
            && media::agrees_with_name(address::file_name(&address.url), &object.head.headers)
        {
            self.history.lock().pin(&address.url, response.time_left);
        }
    }
}
