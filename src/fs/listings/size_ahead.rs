//! `ls -l` stats one name after another. This asks for the next ones' sizes side by side.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::fs::nodes::FileInfo;
use crate::http::index::Link;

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
pub(in crate::fs) struct SizeAhead(Mutex<State>);

impl SizeAhead {
    /// For a new pass over the directory.
    pub fn restart(&self) {
        let mut state = self.0.lock();
        *state = State { workers: state.workers, ..State::default() };
    }

    /// Queues the names that follow. Each call of `spawn` must lead to one of `work`.
    pub fn on_stat(&self, links: &[Link], position: usize, spawn: impl Fn()) -> Option<FileInfo> {
        let mut state = self.0.lock();
        state.statted.insert(position);
        // A lone `stat` asks for nothing more, and a few ask for little.
        let ahead = (4 * (state.statted.len() - 1)).min(MAX_AHEAD);
        for (next, link) in links.iter().enumerate().skip(position + 1).take(ahead) {
            if !link.is_directory && !state.statted.contains(&next) && state.requested.insert(next)
            {
                state.queue.push_back(next);
            }
        }
        for _ in state.workers..state.queue.len().min(AT_ONCE) {
            state.workers += 1;
            spawn();
        }
        let (info, fetched) = state.kept.remove(&position)?;
        (fetched.elapsed() < KEPT_FOR).then_some(info)
    }

    pub fn work(&self, fetch: impl Fn(usize) -> Option<FileInfo>) {
        let mut state = self.0.lock();
        while let Some(position) = state.queue.pop_front() {
            if state.statted.contains(&position) {
                continue;
            }
            let answer = MutexGuard::unlocked(&mut state, || fetch(position));
            if let Some(info) = answer.filter(|_| !state.statted.contains(&position)) {
                state.kept.insert(position, (info, Instant::now()));
            }
        }
        state.workers -= 1;
    }
}
