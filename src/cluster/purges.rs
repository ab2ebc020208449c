//! What has been purged here, so that another machine's copy does not bring it back.

use std::collections::{HashSet, VecDeque};
use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use lru::LruCache;
use url::Url;

use crate::digest::digest;
use crate::disk::Matcher;

const MAX_PURGES: usize = 256;
const MAX_CHANGED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// For all purges together. Past it, the oldest is known only by its time.
const MAX_FETCHED: usize = 1 << 18;

/// After this, a copy that is newer than the purge will do for the first fetch too. Otherwise one
/// purge of `all` would end the borrowing of every new URL.
const FIRST_FETCHES_WITHIN: Duration = Duration::from_secs(300);

struct Purge {
    time: SystemTime,
    matches: Matcher,
    /// Digests of the URLs that have had their first fetch since.
    fetched: Option<HashSet<u64>>,
}

pub(super) struct Purges {
    /// The latest first.
    purges: VecDeque<Purge>,
    /// The time of the latest purge that has been forgotten. It is taken to have named everything.
    horizon: SystemTime,
    changed: LruCache<u64, SystemTime>,
}

impl Default for Purges {
    fn default() -> Self {
        let changed = LruCache::sparse(MAX_CHANGED);
        Self { purges: VecDeque::new(), horizon: SystemTime::UNIX_EPOCH, changed }
    }
}

impl Purge {
    fn names(&self, [url, asked]: [&Url; 2]) -> bool {
        self.matches.matches(url) || (url != asked && self.matches.matches(asked))
    }
}

impl Purges {
    pub fn add(&mut self, matches: Matcher) {
        let fetched = Some(HashSet::new());
        self.purges.push_front(Purge { time: SystemTime::now(), matches, fetched });
        if self.purges.len() > MAX_PURGES {
            self.horizon = self.purges.pop_back().map_or(self.horizon, |purge| purge.time);
        }
    }

    pub fn add_changed(&mut self, url: &Url) {
        self.changed.put(digest(url.as_str()), SystemTime::now());
    }

    pub fn is_first_fetch(&mut self, urls: [&Url; 2], counts: bool) -> bool {
        let (name, mut is_first, mut remembered) = (digest(urls[0].as_str()), false, 0);
        for purge in &mut self.purges {
            remembered += purge.fetched.as_ref().map_or(0, HashSet::len);
            let is_old = purge.time.elapsed().is_ok_and(|age| age > FIRST_FETCHES_WITHIN);
            purge.fetched.take_if(|_| is_old || remembered > MAX_FETCHED);
            if purge.fetched.as_ref().is_some_and(|it| !it.contains(&name)) && purge.names(urls) {
                is_first = true;
                purge.fetched.iter_mut().filter(|_| counts).for_each(|it| _ = it.insert(name));
            }
        }
        is_first
    }

    /// Whether a response that was asked for at `sent` is from before a purge or a change.
    pub fn outdates(&self, sent: SystemTime, urls: [&Url; 2]) -> bool {
        let mut later = self.purges.iter().take_while(|purge| purge.time >= sent);
        sent <= self.horizon
            || later.any(|purge| purge.names(urls))
            || self.changed.peek(&digest(urls[0].as_str())).is_some_and(|&time| time >= sent)
    }
}
