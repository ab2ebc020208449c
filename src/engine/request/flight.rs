//! Coalescing: of all who want one URL at the same time, one fetches and the others wait.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use url::Url;

use crate::engine::object::Need;
use crate::engine::read::Response;
use crate::error::{Error, Kind, Result};
use crate::http::negotiation::Codings;
use crate::origin::Demand;
use crate::wait::Cancel;

/// Only those in one group share a fetch.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Group {
    pub logged_in: bool,
    pub is_private: bool,
    pub is_remote: bool,
    /// Those that a client of the proxy accepts.
    pub codings: Option<Codings>,
    /// 0, unless it is a group of one, or of those who send the same cookies.
    pub number: u64,
}

impl Group {
    pub fn alone(self) -> Self {
        Self { number: fastrand::u64(1..), ..self }
    }
}

#[derive(Clone)]
pub(super) struct Caller {
    pub cancel: Cancel,
    pub demand: Demand,
    pub takes_live: bool,
}

type Key = (Arc<Url>, Need, Group);

/// `None` if the answer was for the one who fetched it alone.
type Shared = Result<Option<Response>>;

#[derive(Default)]
pub(super) struct Flight {
    result: OnceLock<Shared>,
    callers: Mutex<Vec<Caller>>,
    /// Set if all have left it and a later flight has taken its place. Its answer may be the older one.
    pub is_superseded: AtomicBool,
}

impl Flight {
    pub fn is_wanted(&self) -> bool {
        self.demand() != Demand::Nobody
    }

    /// That of its most urgent caller.
    pub fn demand(&self) -> Demand {
        let callers = self.callers.lock();
        let present = callers.iter().filter(|it| !it.cancel.is_cancelled());
        present.map(|it| it.demand).min().unwrap_or(Demand::Nobody)
    }

    /// Whether any caller can take a body while it arrives.
    pub fn takes_live(&self) -> bool {
        self.callers.lock().iter().any(|it| it.takes_live && !it.cancel.is_cancelled())
    }
}

#[derive(Default)]
pub(super) struct Flights(Mutex<HashMap<Key, Arc<Flight>>>);

impl Flights {
    /// Runs `fetch`, or waits for the result of the thread that is running it already.
    pub fn share(
        &self,
        key: Key,
        caller: &Caller,
        fetch: impl FnOnce(&Flight) -> Shared,
    ) -> Shared {
        let mut flights = self.0.lock();
        // The bytes tell the size too. A flight that all have left may be about to give up.
        let keys = [&(Arc::clone(&key.0), Need::Bytes, key.2), &key];
        let running = keys.into_iter().filter_map(|key| flights.get(key)).find(|f| f.is_wanted());
        if let Some(flight) = running.cloned() {
            flight.callers.lock().push(caller.clone());
            drop(flights);
            return flight.result.wait().clone();
        }
        let flight = Arc::new(Flight::default());
        flight.callers.lock().push(caller.clone());
        if let Some(abandoned) = flights.insert(key.clone(), Arc::clone(&flight)) {
            abandoned.is_superseded.store(true, Relaxed);
        }
        drop(flights);

        let leader = Leader { flights: self, key, flight };
        let result = fetch(&leader.flight);
        leader.finish(result.clone());
        result
    }

    /// Whether a caller with this key would join a flight.
    pub fn has(&self, key: &Key) -> bool {
        let flights = self.0.lock();
        flights.contains_key(key) || flights.contains_key(&(Arc::clone(&key.0), Need::Bytes, key.2))
    }

    /// Later callers do not join those that match. Returns whether any did.
    pub fn detach(&self, matches: &dyn Fn(&Url) -> bool) -> bool {
        self.0.lock().extract_if(|key, _| matches(&key.0)).count() > 0
    }
}

/// Wakes the waiters even if the fetch panics.
struct Leader<'a> {
    flights: &'a Flights,
    key: Key,
    flight: Arc<Flight>,
}

impl Leader<'_> {
    fn finish(&self, result: Shared) {
        let mut flights = self.flights.0.lock();
        if flights.get(&self.key).is_some_and(|listed| Arc::ptr_eq(listed, &self.flight)) {
            flights.remove(&self.key);
        }
        drop(flights);
        _ = self.flight.result.set(result);
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        if self.flight.result.get().is_none() {
            self.finish(Err(Error::new(Kind::Other, &self.key.0, "internal error in the fetch")));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_joins_a_wanted_flight_of_its_group_and_is_woken_if_that_panics() {
        let flights = Flights::default();
        let cancel =
            Caller { cancel: Cancel::default(), demand: Demand::Reader, takes_live: false };
        let key = (Arc::new(Url::parse("https://h/").unwrap()), Need::Bytes, Group::default());
        let size = || flights.share((key.0.clone(), Need::Size, key.2), &cancel, |_| Ok(None));
        std::thread::scope(|scope| {
            let leader = scope.spawn(|| {
                flights.share(key.clone(), &cancel, |flight| {
                    let alone = (key.0.clone(), key.1, key.2.alone());
                    assert!(flights.share(alone, &cancel, |_| Ok(None)).is_ok());
                    while flight.callers.lock().len() < 2 {
                        std::thread::yield_now();
                    }
                    panic!("the fetch fails");
                })
            });
            while flights.0.lock().is_empty() {
                std::thread::yield_now();
            }
            assert!(size().is_err() && leader.join().is_err());
        });
        assert!(size().is_ok());
    }
}
