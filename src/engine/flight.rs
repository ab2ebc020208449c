//! Coalescing: of all who want one URL at the same time, one fetches and the others wait.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use url::Url;

use super::blocks::Opening;
use super::{Need, Object};
use crate::error::{Error, Kind, Result};
use crate::http::negotiation::Codings;

/// A caller's wish for an answer. A download stops when all who wished for it have withdrawn.
#[derive(Clone, Default)]
pub(crate) struct Interest {
    withdrawn: Arc<AtomicBool>,
}

impl Interest {
    pub fn withdraw(&self) {
        self.withdrawn.store(true, SeqCst);
    }

    pub fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(SeqCst)
    }
}

#[derive(Clone)]
pub(super) struct Fetched {
    pub object: Arc<Object>,
    pub opening: Opening,
}

impl From<Arc<Object>> for Fetched {
    fn from(object: Arc<Object>) -> Self {
        Self { object, opening: Opening::default() }
    }
}

/// Only those in one lane share a fetch.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Lane {
    pub logged_in: bool,
    pub is_private: bool,
    pub is_remote: bool,
    /// Those that a client of the proxy accepts.
    pub codings: Option<Codings>,
    /// 0, unless it is a lane of one.
    pub number: u64,
}

impl Lane {
    pub fn alone(self) -> Self {
        Self { number: fastrand::u64(1..), ..self }
    }
}

type Key = (Arc<Url>, Need, Lane);

/// `None` if the answer was for the one who fetched it alone.
type Landing = Result<Option<Fetched>>;

#[derive(Default)]
pub(super) struct Flight {
    result: OnceLock<Landing>,
    interests: Mutex<Vec<Interest>>,
    disowned: AtomicBool,
}

impl Flight {
    pub fn is_wanted(&self) -> bool {
        !self.interests.lock().iter().all(Interest::is_withdrawn)
    }

    /// A fetch that began before a purge may bring back the very copy that was purged.
    pub fn may_store(&self) -> bool {
        !self.disowned.load(SeqCst)
    }
}

#[derive(Default)]
pub(super) struct Flights(Mutex<HashMap<Key, Arc<Flight>>>);

impl Flights {
    /// Runs `fetch`, or waits for the result of the thread that is running it already.
    pub fn share(
        &self,
        key: Key,
        interest: &Interest,
        fetch: impl FnOnce(&Flight) -> Landing,
    ) -> Landing {
        let mut flights = self.0.lock();
        // The bytes tell the size too. A flight that all have left may be about to give up.
        let keys = [&(Arc::clone(&key.0), Need::Bytes, key.2), &key];
        let running = keys.into_iter().filter_map(|key| flights.get(key)).find(|f| f.is_wanted());
        if let Some(flight) = running.cloned() {
            flight.interests.lock().push(interest.clone());
            drop(flights);
            return flight.result.wait().clone();
        }
        let flight = Arc::new(Flight::default());
        flight.interests.lock().push(interest.clone());
        if let Some(abandoned) = flights.insert(key.clone(), Arc::clone(&flight)) {
            abandoned.disowned.store(true, SeqCst);
        }
        drop(flights);

        let lead = Lead { flights: self, key, flight };
        let result = fetch(&lead.flight);
        lead.land(result.clone());
        result
    }

    /// Returns whether any matched.
    pub fn disown(&self, matches: &dyn Fn(&Url) -> bool) -> bool {
        let mut flights = self.0.lock();
        let matching = flights.extract_if(|key, _| matches(&key.0));
        matching.inspect(|(_, flight)| flight.disowned.store(true, SeqCst)).count() > 0
    }
}

/// Wakes the waiters even if the fetch panics.
struct Lead<'a> {
    flights: &'a Flights,
    key: Key,
    flight: Arc<Flight>,
}

impl Lead<'_> {
    fn land(&self, result: Landing) {
        let mut flights = self.flights.0.lock();
        if flights.get(&self.key).is_some_and(|listed| Arc::ptr_eq(listed, &self.flight)) {
            flights.remove(&self.key);
        }
        drop(flights);
        _ = self.flight.result.set(result);
    }
}

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        if self.flight.result.get().is_none() {
            self.land(Err(Error::new(Kind::Other, &self.key.0, "internal error in the fetch")));
        }
    }
}
