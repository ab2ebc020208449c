//! What has been purged or has changed lately, so that nothing older brings it back: neither a
//! download that was under way, nor another machine's copy.

use std::collections::{HashSet, VecDeque};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

use crate::digest::digest;
use crate::disk::Matcher;

const MAX_PURGES: usize = 256;
const MAX_CHANGED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// For all purges together. Past it, the oldest is known only by its time.
const MAX_FETCHED: usize = 1 << 18;

/// After this, a copy that is newer than the purge will do for the first fetch too. Otherwise one
/// purge of `all` would keep every new URL from coming from another machine.
const FIRST_FETCHES_WITHIN: Duration = Duration::from_secs(300);

/// Our own requests are compared by the steady clock, and other machines' by the date.
#[derive(Clone, Copy)]
struct Moment(Option<Instant>, SystemTime);

impl Moment {
    fn now() -> Self {
        Self(Some(Instant::now()), SystemTime::now())
    }
}

struct Purge {
    /// `None` while it is still being carried out.
    ended: Option<Moment>,
    matches: Matcher,
    /// Digests of the URLs that have had their first fetch since.
    fetched: Mutex<Option<HashSet<u64>>>,
}

pub struct Purges {
    /// The latest first.
    purges: VecDeque<Purge>,
    /// When the latest purge was forgotten. It is taken to have named everything.
    horizon: Option<Moment>,
    changed: LruCache<u64, Moment>,
}

impl Default for Purges {
    fn default() -> Self {
        Self { purges: VecDeque::new(), horizon: None, changed: LruCache::sparse(MAX_CHANGED) }
    }
}

impl Purges {
    pub(super) fn begin(&mut self, matches: &Matcher) {
        let fetched = Mutex::new(Some(HashSet::new()));
        self.purges.push_front(Purge { ended: None, matches: Arc::clone(matches), fetched });
        if self.purges.len() > MAX_PURGES {
            self.horizon = self.purges.pop_back().map(|it| it.ended.unwrap_or_else(Moment::now));
        }
    }

    pub(super) fn end(&mut self, matches: &Matcher) {
        let purge = self.purges.iter_mut().find(|it| Arc::ptr_eq(&it.matches, matches));
        purge.into_iter().for_each(|purge| purge.ended = Some(Moment::now()));
    }

    pub(super) fn add_changed(&mut self, url: &Url) {
        self.changed.put(digest(url.as_str()), Moment::now());
    }

    /// For a change that we have only noticed. Our own requests under way may well bring the new version.
    pub(super) fn add_changed_elsewhere(&mut self, url: &Url) {
        self.changed.get_or_insert_mut(digest(url.as_str()), || Moment(None, UNIX_EPOCH)).1 =
            SystemTime::now();
    }

    /// Whether `url` has been purged, or has changed, since we began to ask for it.
    pub fn overtook(&self, url: &Url, requested: Instant) -> bool {
        self.any(&[url], |moment| moment.0 >= Some(requested))
    }

    /// The same for another machine's request. `urls` are those of a hop and of its chain's start.
    pub fn overtook_remote(&self, urls: [&Url; 2], sent: SystemTime) -> bool {
        self.any(&urls, |moment| moment.1 >= sent)
    }

    /// Whether this is the first fetch since a purge. Only one that `counts` uses that up.
    pub fn is_first_fetch(&self, urls: [&Url; 2], counts: bool) -> bool {
        let (name, mut is_first, mut remembered) = (digest(urls[0].as_str()), false, 0);
        for purge in &self.purges {
            let mut fetched = purge.fetched.lock();
            remembered += fetched.as_ref().map_or(0, HashSet::len);
            let is_old = purge
                .ended
                .is_some_and(|it| it.1.elapsed().is_ok_and(|age| age > FIRST_FETCHES_WITHIN));
            fetched.take_if(|_| is_old || remembered > MAX_FETCHED);
            if let Some(fetched) = fetched.as_mut().filter(|it| !it.contains(&name))
                && urls.iter().any(|url| purge.matches.matches(url))
            {
                is_first = true;
                fetched.extend(counts.then_some(name));
            }
        }
        is_first
    }

    fn any(&self, urls: &[&Url], is_later: impl Fn(Moment) -> bool) -> bool {
        let mut later = self.purges.iter().filter(|purge| purge.ended.is_none_or(&is_later));
        self.horizon.is_some_and(&is_later)
            || later.any(|purge| urls.iter().any(|url| purge.matches.matches(url)))
            || self.changed.peek(&digest(urls[0].as_str())).is_some_and(|&moment| is_later(moment))
    }
}
