//! What reading has taught us about names: which exist, and which are pinned as plain files.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;
use std::time::{Duration, Instant};

use url::Url;

use crate::cache::Cache;
use crate::disk::Selects;

/// Roughly what a row of either table takes besides its URL.
const ROW_BYTES: u64 = 200;

/// A pin lasts while its response is fresh, within these bounds. Even a short one lets sqlite3,
/// which first opens for writing, be told EROFS and not EISDIR.
const SHORTEST_PIN: Duration = Duration::from_secs(1);
const LONGEST_PIN: Duration = Duration::from_secs(600);

pub(super) struct History {
    read: Cache<Arc<str>, ()>,
    /// The keys of `read`, so that what lies below a directory is one range.
    read_in_order: BTreeSet<Arc<str>>,
    pinned_until: Cache<Arc<str>, Instant>,
}

impl History {
    /// `bytes` bounds each table.
    pub fn new(bytes: u64) -> Self {
        let (read, pinned_until) = (Cache::lru(bytes), Cache::lru(bytes));
        Self { read, read_in_order: BTreeSet::new(), pinned_until }
    }

    pub fn set_bound(&mut self, bytes: u64) {
        self.read.set_capacity(bytes, |old, ()| _ = self.read_in_order.remove(&old));
        self.pinned_until.set_capacity(bytes, |_, _| ());
    }

    pub fn add_read(&mut self, url: &str) {
        if self.read.get(url).is_none() {
            let url: Arc<str> = url.into();
            self.read_in_order.insert(Arc::clone(&url));
            let size = ROW_BYTES + url.len() as u64;
            self.read.insert_evicting(url, (), size, |old, ()| _ = self.read_in_order.remove(&old));
        }
    }

    pub fn pin(&mut self, url: &Url, time_left: Duration) {
        let until = Instant::now() + time_left.clamp(SHORTEST_PIN, LONGEST_PIN);
        self.pinned_until.insert(url.as_str().into(), until, ROW_BYTES + url.as_str().len() as u64);
    }

    pub fn pinned_until(&mut self, url: &Url) -> Option<Instant> {
        self.pinned_until.get(url.as_str()).copied()
    }

    pub fn unpin(&mut self, url: &Url) {
        self.pinned_until.remove(url.as_str());
    }

    /// For a URL that is gone.
    pub fn remove(&mut self, url: &Url) {
        self.unpin(url);
        self.read.remove(url.as_str());
        self.read_in_order.remove(url.as_str());
    }

    pub fn forget(&mut self, selection: &dyn Selects) {
        let stays = |url: &str| !Url::parse(url).is_ok_and(|url| selection.matches(&url));
        self.read_in_order.retain(|url| stays(url));
        self.read.retain(|url, ()| self.read_in_order.contains(url));
        self.pinned_until.retain(|url, _| stays(url));
    }

    /// The rest of each URL that has been read and that starts with `prefix`.
    fn below<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a str> {
        let onwards = self.read_in_order.range::<str, _>((Included(prefix), Unbounded));
        onwards.map_while(move |url| url.strip_prefix(prefix))
    }

    pub fn has_read(&self, url: &Url) -> bool {
        self.read_in_order.contains(url.as_str())
    }

    pub fn has_below(&self, prefix: &str) -> bool {
        self.below(prefix).next().is_some()
    }

    /// The segments that follow `prefix`, each with whether more was read below it.
    pub fn children(&self, prefix: &str) -> Vec<(String, bool)> {
        let mut children: Vec<(&str, bool)> = (self.below(prefix))
            .map(|rest| rest.split_once('/').map_or((rest, false), |(name, _)| (name, true)))
            .filter(|(name, _)| !name.is_empty() && !name.contains('?'))
            .collect();
        children.sort_unstable_by_key(|&(name, has_more)| (name, !has_more));
        children.dedup_by_key(|(name, _)| *name);
        children.into_iter().map(|(name, has_more)| (name.to_owned(), has_more)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_is_listed_once_and_never_with_a_query() {
        let mut history = History::new(10_000);
        for path in ["d/", "d/a", "d/a/b", "d/c", "d/e?q", "dx"] {
            history.add_read(&format!("https://h/{path}"));
        }
        assert_eq!(history.children("https://h/d/"), [("a".into(), true), ("c".into(), false)]);
    }
}
