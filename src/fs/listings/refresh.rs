//! Refreshing a folder for `stat`, which has an older answer at hand and so waits only briefly. The
//! work goes on in the background, and a later `stat` sees its result.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use crate::digest::digest;
use crate::engine::Wait;
use crate::origin::server_id;
use crate::policy::ServerId;
use crate::pool::Pool;
use crate::wait::Cancel;

const MAX_WAIT: Duration = Duration::from_secs(1);
const MAX_THREADS: usize = 256;

/// So that one silent host cannot take all the threads.
const MAX_OVERDUE_PER_HOST: usize = 16;

/// The digest of a folder's URL, and when the wait for it ends.
type Job = (u64, Instant);

type Jobs = Arc<Mutex<HashMap<ServerId, Vec<Job>>>>;

/// Takes a job off the list when it ends, even by a panic.
struct Running(Jobs, ServerId, Job);

impl Drop for Running {
    fn drop(&mut self) {
        let mut jobs = self.0.lock();
        let of_host = jobs.entry(self.1).or_default();
        if let Some(position) = of_host.iter().position(|it| *it == self.2) {
            of_host.swap_remove(position);
        }
        if of_host.is_empty() {
            jobs.remove(&self.1);
        }
    }
}

pub(in crate::fs) struct Refreshes {
    pool: Arc<Pool>,
    jobs: Jobs,
}

impl Default for Refreshes {
    fn default() -> Self {
        Self { pool: Pool::new("refresh", MAX_THREADS), jobs: Jobs::default() }
    }
}

impl Refreshes {
    /// The result of `work`, if it comes in time. A host that is overdue already is not waited for,
    /// or each of its folders would cost another second.
    pub fn run<T: Send + 'static>(
        &self,
        folder: &Url,
        work: impl FnOnce(Wait<'_>) -> T + Send + 'static,
    ) -> Option<T> {
        let (host, folder, now) = (server_id(folder), digest(folder.as_str()), Instant::now());
        let mut jobs = self.jobs.lock();
        let of_host = jobs.entry(host).or_default();
        let overdue = of_host.iter().filter(|(_, deadline)| *deadline <= now);
        let overdue = Vec::from_iter(overdue.map(|(folder, _)| *folder));
        if overdue.contains(&folder) || overdue.len() >= MAX_OVERDUE_PER_HOST {
            return None;
        }
        let patience = if overdue.is_empty() { MAX_WAIT } else { Duration::ZERO };
        let job = (folder, now + patience);
        of_host.push(job);
        drop(jobs);
        let (running, (sender, receiver)) =
            (Running(Arc::clone(&self.jobs), host, job), mpsc::channel());
        self.pool.run(move || {
            let result = work(Wait::Until(&Cancel::default()));
            drop(running);
            _ = sender.send(result);
        });
        receiver.recv_timeout(patience).ok()
    }
}
