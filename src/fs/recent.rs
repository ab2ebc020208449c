//! The response that a caller's last call has fetched, kept for the `stat` or the open that follows. Without
//! it, a response that is never fresh would be fetched for each of them. Every lookup in `.url` leaves
//! one here, and so does a `stat` of any path that has had to start a slow download.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use super::caller::Caller;
use super::streams::sized_for;
use crate::digest::digest;
use crate::disk::Selects;
use crate::engine::{LookupError, Need, Response, Wait};
use crate::expiring::ExpiringSet;

/// How long a response may answer the same thread's further calls.
const REUSED_FOR: Duration = Duration::from_secs(1);

/// The same for a slow response, which costs more to fetch again. It is also how long a LOOKUP's
/// operation is awaited. That follows within microseconds, unless its process is held up.
const KEPT_FOR: Duration = Duration::from_secs(5);

const MAX_ENDED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const ENDED_KEPT_FOR: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub(super) struct Fetched {
    pub response: Response,
    /// How long the fetch took.
    pub waited: Duration,
    at: Instant,
    /// Whether its body is still arriving, or took long to arrive.
    is_slow: bool,
    /// Set from a LOOKUP until the `stat` or the open that it was for.
    pub awaits_operation: bool,
}

impl Fetched {
    /// For a response that has just come, and was asked for at `started`.
    pub fn new(response: Response, started: Instant) -> Self {
        let (waited, object) = (started.elapsed(), &response.object);
        let is_unsized = object.has_body() && object.head.headers.get("content-length").is_none();
        let is_slow = response.live().is_some() || (is_unsized && waited >= REUSED_FOR);
        Self { response, waited, at: Instant::now(), is_slow, awaits_operation: false }
    }

    fn is_of_use(&self, is_operation: bool) -> bool {
        if is_operation && self.awaits_operation {
            return self.at.elapsed() < KEPT_FOR;
        }
        self.at.elapsed() < if self.is_slow { KEPT_FOR } else { REUSED_FOR }
            && !self.response.live().is_some_and(|live| live.has_failed())
    }
}

pub(super) struct Recent {
    /// One for each thread. Responses are dropped with no lock held, since that may end a transfer.
    responses: Mutex<HashMap<u32, (Arc<Url>, Fetched)>>,
    /// Each process with the digest of a URL whose slow response it has seen end.
    ended: ExpiringSet<(u32, u64)>,
}

impl Default for Recent {
    fn default() -> Self {
        Self { responses: Mutex::default(), ended: ExpiringSet::new(MAX_ENDED, ENDED_KEPT_FOR) }
    }
}

impl Recent {
    pub fn put(&self, caller: Caller, url: &Arc<Url>, fetched: Fetched) {
        let old = self.responses.lock().insert(caller.thread, (Arc::clone(url), fetched));
        drop(old);
    }

    pub fn get(&self, caller: Caller, url: &Url, is_operation: bool) -> Option<Fetched> {
        let all = self.responses.lock();
        let (known, fetched) = all.get(&caller.thread)?;
        (**known == *url && fetched.is_of_use(is_operation)).then(|| fetched.clone())
    }

    /// The slow response that any thread of the caller's process has begun, which is then the caller's.
    /// Go and Node make one call on one thread, and the next on another.
    pub fn resume(&self, caller: Caller, url: &Url) -> Option<Fetched> {
        let mut all = self.responses.lock();
        let (&thread, _) = all.iter().find(|&(&thread, (known, fetched))| {
            fetched.is_slow
                && **known == *url
                && fetched.is_of_use(false)
                && caller.is_in_process_of(thread)
        })?;
        let (url, fetched) = all.remove(&thread)?;
        drop(all);
        self.put(caller, &url, fetched.clone());
        Some(fetched)
    }

    /// Keeps a slow response for the caller's next call. Any other is cheap to fetch again.
    pub fn keep_if_slow(&self, caller: Caller, url: &Arc<Url>, fetched: &Fetched) {
        if fetched.is_slow {
            self.put(caller, url, fetched.clone());
        }
    }

    /// The response with its size. If that means a wait, the caller's next call goes on from there,
    /// even if this one gives up.
    pub fn await_size(
        &self,
        caller: Caller,
        url: &Arc<Url>,
        fetched: &Fetched,
        wait: Wait<'_>,
    ) -> Result<Response, LookupError> {
        let result = sized_for(caller, fetched.response.clone(), Need::Size, wait);
        if fetched.response.live().is_some() && matches!(wait, Wait::Until(_)) {
            let response = result.as_ref().unwrap_or(&fetched.response).clone();
            if response.live().is_none() {
                self.ended.insert((caller.process(), digest(url.as_str())));
            }
            self.put(caller, url, Fetched { response, at: Instant::now(), ..*fetched });
        }
        result
    }

    /// What an open gets. A process that has been told this URL's size gets no stream, since it may
    /// open the file several times and trust each `fstat`, as polars does.
    pub fn await_open(
        &self,
        caller: Caller,
        url: &Url,
        response: Response,
        wait: Wait<'_>,
    ) -> Result<Response, LookupError> {
        let wants_size = response.live().is_some()
            && self.ended.contains(&(caller.process(), digest(url.as_str())));
        sized_for(caller, response, if wants_size { Need::Size } else { Need::Bytes }, wait)
    }

    /// For an open, which uses the response up.
    pub fn remove(&self, caller: Caller, url: &Url) {
        let mut all = self.responses.lock();
        let is_of_url = all.get(&caller.thread).is_some_and(|(known, _)| **known == *url);
        let old = is_of_url.then(|| all.remove(&caller.thread));
        drop(all);
        drop(old);
    }

    pub fn forget(&self, selection: &dyn Selects) {
        self.remove_if(|url, it| {
            selection.matches(url) || selection.matches(&it.response.object.url)
        });
    }

    pub fn tidy(&self) {
        self.remove_if(|_, fetched| !fetched.is_of_use(true));
    }

    fn remove_if(&self, goes: impl Fn(&Url, &Fetched) -> bool) {
        let gone: Vec<_> =
            self.responses.lock().extract_if(|_, (url, fetched)| goes(url, fetched)).collect();
        drop(gone);
    }
}
