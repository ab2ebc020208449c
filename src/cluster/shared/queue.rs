//! The changes that wait for the thread which writes to Redis.

use std::collections::{BTreeSet, VecDeque};
use std::io::Read;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::cluster::{Piece, SharedRecord};
use crate::disk::Name;
use crate::units::MIB;

const MAX_JOBS: usize = 16_384;

/// Past this, a queued body is written only if the cache still has it when its turn comes.
const MAX_HELD_BYTES: u64 = 32 * MIB;

/// How often removals are tried while Redis is down.
const RETRY: Duration = Duration::from_secs(1);

/// Bytes that are in the cache.
pub(crate) struct Body {
    /// `None` if they have gone.
    pub open: Box<dyn FnOnce() -> Option<Box<dyn Read + Send>> + Send>,
    /// Keeps them from going.
    pub hold: Option<Box<dyn Send>>,
    pub length: u64,
}

pub(super) enum Change {
    Response { shared: Box<SharedRecord>, body: Option<Body>, expiry: Duration },
    Block { piece: Piece, body: Body, expiry: Duration },
    RemovePieces { name: Name, edition: u64, count: u64 },
}

pub(super) enum Work {
    Removals(VecDeque<String>),
    Change(Change),
}

struct Job {
    url: String,
    change: Change,
    held: u64,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    held: u64,
    /// They go first, and stay until Redis has carried them out.
    removals: VecDeque<String>,
    removals_due: Option<Instant>,
    is_working: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

impl Queue {
    /// Returns whether there was room.
    pub fn push(&self, url: String, mut change: Change) -> bool {
        let mut state = self.state.lock();
        if state.jobs.len() >= MAX_JOBS {
            return false;
        }
        let mut held = 0;
        if let Change::Response { body: Some(body), .. } | Change::Block { body, .. } = &mut change
        {
            // A larger body is in a file.
            held = body.length.min(MAX_HELD_BYTES / 4);
            if state.held + held > MAX_HELD_BYTES {
                (body.hold, held) = (None, 0);
            }
        }
        state.held += held;
        state.jobs.push_back(Job { url, change, held });
        self.changed.notify_all();
        true
    }

    pub fn push_first(&self, url: String, change: Change) {
        self.state.lock().jobs.push_front(Job { url, change, held: 0 });
    }

    /// Cancels the queued writes of `url` too. Returns whether there was room.
    pub fn push_removal(&self, url: String) -> bool {
        let mut state = self.state.lock();
        let is_removal = |job: &Job| matches!(job.change, Change::RemovePieces { .. });
        state.jobs.retain(|job| job.url != url || is_removal(job));
        state.held = state.jobs.iter().map(|job| job.held).sum();
        let has_room = state.removals.len() < MAX_JOBS;
        state.removals.extend(has_room.then_some(url));
        self.changed.notify_all();
        has_room
    }

    /// Returns whether they were done in time.
    pub fn wait_for_removals(&self, timeout: Duration) -> bool {
        let is_pending = |state: &mut State| !state.removals.is_empty();
        !self.changed.wait_while_for(&mut self.state.lock(), is_pending, timeout).timed_out()
    }

    /// Returns how many removals are left undone.
    pub fn wait_until_idle(&self, timeout: Duration) -> usize {
        let is_busy =
            |it: &mut State| it.is_working || !(it.jobs.is_empty() && it.removals.is_empty());
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, is_busy, timeout);
        state.removals.len()
    }

    /// Waits for work. The writer counts as working until it asks again.
    pub fn next(&self) -> Work {
        let mut state = self.state.lock();
        state.is_working = false;
        self.changed.notify_all();
        let work = loop {
            if !state.removals.is_empty() && state.removals_due <= Some(Instant::now()) {
                break Work::Removals(state.removals.clone());
            } else if let Some(job) = state.jobs.pop_front() {
                state.held -= job.held;
                break Work::Change(job.change);
            }
            self.changed.wait_for(&mut state, RETRY);
        };
        state.is_working = true;
        work
    }

    /// The first `count` removals have been tried. Those that failed are tried again later.
    pub fn finish_removals(&self, count: usize, failed: BTreeSet<String>) {
        let mut state = self.state.lock();
        state.removals_due = (!failed.is_empty()).then(|| Instant::now() + RETRY);
        state.removals.drain(..count);
        state.removals.extend(failed);
    }
}
