//! `ls -l` stats one name after another. This asks for the next ones' sizes side by side.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use super::Web;
use super::attributes::FileInfo;
use super::listings::Listing;
use crate::engine::{Interest, Need, Request, Wait};

const AT_ONCE: usize = 16;
const MAX_AHEAD: usize = 64;

/// An answer that the cache may not reuse is kept this long, for the one `stat` that it was for.
const KEPT_FOR: Duration = Duration::from_secs(2);

#[derive(Default)]
struct State {
    /// The positions that `stat` has asked about since the directory was opened.
    statted: HashSet<usize>,
    requested: HashSet<usize>,
    queue: VecDeque<usize>,
    workers: usize,
    kept: HashMap<usize, (FileInfo, Instant)>,
}

#[derive(Default)]
pub(super) struct SizeAhead(Mutex<State>);

impl SizeAhead {
    /// For a new pass over the directory.
    pub fn restart(&self) {
        let mut state = self.0.lock();
        *state = State { workers: state.workers, ..State::default() };
    }
}

impl Web {
    /// Hears of a `stat` of a listed name. Returns the answer, if one was kept for it.
    pub(super) fn stat_ahead(
        self: &Arc<Self>,
        listing: &Arc<Listing>,
        position: usize,
    ) -> Option<FileInfo> {
        let links = &listing.page.links;
        let mut state = listing.size_ahead.0.lock();
        state.statted.insert(position);
        // A lone `stat` asks for nothing more, and a few ask for little.
        let ahead = (4 * (state.statted.len() - 1)).min(MAX_AHEAD);
        for next in
            (position + 1..links.len()).take(ahead).filter(|&next| !links[next].is_directory)
        {
            if !state.statted.contains(&next) && state.requested.insert(next) {
                state.queue.push_back(next);
            }
        }
        for _ in state.workers..state.queue.len().min(AT_ONCE) {
            state.workers += 1;
            let (web, listing) = (Arc::clone(self), Arc::clone(listing));
            self.waiters.run(move || web.fetch_sizes(&listing));
        }
        let (info, fetched) = state.kept.remove(&position)?;
        (fetched.elapsed() < KEPT_FOR).then_some(info)
    }

    fn fetch_sizes(&self, listing: &Listing) {
        let mut state = listing.size_ahead.0.lock();
        while let Some(position) = state.queue.pop_front() {
            if state.statted.contains(&position) {
                continue;
            }
            drop(state);
            let answer = self.uncached_answer(&listing.url_at(position));
            state = listing.size_ahead.0.lock();
            if let Some(info) = answer.filter(|_| !state.statted.contains(&position)) {
                state.kept.insert(position, (info, Instant::now()));
            }
        }
        state.workers -= 1;
    }

    /// Asks for the size. A failure is left for the `stat` itself to meet and report.
    fn uncached_answer(&self, url: &str) -> Option<FileInfo> {
        let request = Request::new(Arc::new(Url::parse(url).ok()?), Need::Size);
        let response = self.engine.get(&request, Wait::While(&Interest::default())).ok()?;
        let response = response.successful(&request.url).ok()?;
        let is_plain = !response.object.url.path().ends_with('/');
        (is_plain && response.time_left.is_zero()).then(|| FileInfo::of(&response.object))
    }
}
