//! Threads for work that may wait. The pool grows with demand, so that a job stuck on a slow
//! origin holds up no other, and shrinks again when idle.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

const IDLE_EXIT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error("cannot start {what}")]
pub(crate) struct SpawnError {
    pub what: &'static str,
    pub source: std::io::Error,
}

/// Starts a thread that belongs to no pool.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), SpawnError> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.map(drop).map_err(|source| SpawnError { what: "a thread", source })
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

pub(crate) struct Pool {
    name: &'static str,
    max_threads: usize,
    state: Mutex<State>,
    work_arrived: Condvar,
}

impl Pool {
    pub fn new(name: &'static str, max_threads: usize) -> Arc<Self> {
        Arc::new(Self { name, max_threads, state: Mutex::default(), work_arrived: Condvar::new() })
    }

    /// Runs `job` at once, or in its turn if all `max_threads` are busy.
    pub fn run(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        state.queue.push_back(Box::new(job));
        if state.queue.len() <= state.idle || state.threads == self.max_threads {
            drop(state);
            self.work_arrived.notify_one();
            return;
        }
        let pool = Arc::clone(self);
        match std::thread::Builder::new().name(self.name.into()).spawn(move || pool.work()) {
            Ok(_) => state.threads += 1,
            // The job stays queued for a thread that exists.
            Err(error) => tracing::warn!("cannot start a {} thread: {error}", self.name),
        }
    }

    pub fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.queue.is_empty() && state.idle == state.threads
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.queue.pop_front() {
                // The panic hook has reported it, and the job's guards have told its waiters.
                MutexGuard::unlocked(&mut state, || _ = catch_unwind(AssertUnwindSafe(job)));
                continue;
            }
            state.idle += 1;
            let timed_out = self.work_arrived.wait_for(&mut state, IDLE_EXIT).timed_out();
            state.idle -= 1;
            if timed_out && state.queue.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}
