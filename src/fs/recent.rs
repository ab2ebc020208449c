//! What a thread has just looked up in `.url`, kept for the `stat` or the open that follows. Without it,
//! a response that is never fresh would be fetched for each of them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use super::caller::Caller;
use crate::disk::Selects;
use crate::engine::Response;

/// How long a response may answer the same thread's further calls.
const REUSED_FOR: Duration = Duration::from_secs(1);

/// The operation follows its own LOOKUP within microseconds, unless its process is held up.
const AWAITED_FOR: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Fetched {
    pub response: Response,
    /// How long the fetch took.
    pub waited: Duration,
    pub at: Instant,
    /// Set from a LOOKUP until the `stat` or the open that it was for.
    pub awaits_operation: bool,
}

impl Fetched {
    fn is_of_use(&self, is_operation: bool) -> bool {
        let is_awaited = is_operation && self.awaits_operation;
        self.at.elapsed() < if is_awaited { AWAITED_FOR } else { REUSED_FOR }
    }
}

/// One for each thread. Responses are dropped with no lock held, since that may end a transfer.
#[derive(Default)]
pub(super) struct Recent(Mutex<HashMap<u32, (Arc<Url>, Fetched)>>);

impl Recent {
    pub fn put(&self, caller: Caller, url: &Arc<Url>, fetched: Fetched) {
        let old = self.0.lock().insert(caller.thread, (Arc::clone(url), fetched));
        drop(old);
    }

    pub fn get(&self, caller: Caller, url: &Url, is_operation: bool) -> Option<Fetched> {
        let all = self.0.lock();
        let (known, fetched) = all.get(&caller.thread)?;
        (**known == *url && fetched.is_of_use(is_operation)).then(|| fetched.clone())
    }

    pub fn remove(&self, caller: Caller) {
        let old = self.0.lock().remove(&caller.thread);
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
            self.0.lock().extract_if(|_, (url, fetched)| goes(url, fetched)).collect();
        drop(gone);
    }
}
