//! The requests that wait for one host or run on it, and the rules for whose turn it is. It does no I/O.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::{Duration, Instant};

use slab::Slab;

use super::HostLimits;
use super::back_off::BackOff;

const DEFAULT_CONCURRENCY: usize = 32;
const RANGE_CONNECTIONS: usize = 8;

/// Under the default limit, a request that has been silent for this long keeps no reader waiting.
/// Otherwise a few URLs that hang would close the whole host.
const STUCK: Duration = Duration::from_secs(3);

/// Who wants a request's answer. The most urgent comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Demand {
    Reader,
    /// Nobody waits for it yet.
    Ahead,
    Nobody,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    Plain,
    /// It takes one of the connections for ranges.
    Range,
    /// A client of the proxy makes its own decisions, so only limits that the user has named hold it.
    Relayed,
}

/// Whether a reader waits for one of a host's running requests to end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pressure {
    None,
    /// One does, but will be let through if they only rest.
    Soft,
    Hard,
}

/// A place in the queue: by demand, and then by arrival.
pub(super) type Place = (Demand, u64);

pub(super) struct Running {
    class: Class,
    /// When the host last sent anything for it.
    pub heard: Instant,
}

#[derive(Default)]
pub(super) struct Queue {
    pub limits: HostLimits,
    pub back_off: BackOff,
    pub waiting: BTreeMap<Place, (Class, Waker)>,
    pub running: Slab<Running>,
    last_start: Option<Instant>,
}

impl Queue {
    /// How many requests of our own may run at once just now.
    pub fn concurrency(&self) -> usize {
        let limit = self.limits.concurrency.map_or(DEFAULT_CONCURRENCY, |it| it as usize);
        self.back_off.window().map_or(limit, |window| window.min(limit))
    }

    /// Whether anything but the defaults holds requests back.
    pub fn is_paced(&self) -> bool {
        self.limits.rate.is_some() || !self.back_off.gap().is_zero()
    }

    /// The request that starts next, and when it may. `None` while none has room.
    pub fn next(&self, now: Instant) -> Option<(Place, Instant)> {
        let mut seen = Vec::new();
        let firsts = self.waiting.iter().filter(|(place, (class, _))| {
            let is_first = !seen.contains(&(place.0, *class));
            seen.extend(is_first.then_some((place.0, *class)));
            is_first && self.has_room(*class, place.0, now)
        });
        let starts =
            firsts.map(|(place, (class, _))| (*place, self.earliest(*class, place.0, now)));
        starts.min_by_key(|(place, at)| (*at, *place))
    }

    pub fn start(&mut self, place: Place, now: Instant) -> Option<usize> {
        let (class, _) = self.waiting.remove(&place)?;
        self.last_start = Some(now);
        Some(self.running.insert(Running { class, heard: now }))
    }

    /// Books the start of a further request in a slot that is already taken.
    pub fn book_repeat(&mut self, now: Instant) -> Instant {
        *self.last_start.insert(self.earliest(Class::Plain, Demand::Reader, now))
    }

    pub fn pressure(&self, now: Instant) -> Pressure {
        let mut readers = self.waiting.iter().take_while(|(place, _)| place.0 == Demand::Reader);
        let lacks_slot = readers.any(|(_, (class, _))| {
            let class = if *class == Class::Range { Class::Plain } else { *class };
            !self.has_room(class, Demand::Reader, now)
        });
        match lacks_slot {
            false => Pressure::None,
            true if self.is_strict() => Pressure::Hard,
            true => Pressure::Soft,
        }
    }

    /// Whether the limit is the user's or the host's own, and not just our default.
    fn is_strict(&self) -> bool {
        self.limits.concurrency.is_some() || self.concurrency() < DEFAULT_CONCURRENCY
    }

    fn earliest(&self, class: Class, demand: Demand, now: Instant) -> Instant {
        let mut gap =
            self.limits.rate.map_or(Duration::ZERO, |it| Duration::from_secs_f64(1.0 / it));
        let mut held = None;
        if class != Class::Relayed {
            gap = gap.max(self.back_off.gap());
            held = self.back_off.held_until(demand == Demand::Ahead);
        }
        self.last_start.map(|last| last + gap).max(held).map_or(now, |at| at.max(now))
    }

    fn has_room(&self, class: Class, demand: Demand, now: Instant) -> bool {
        let named = self.limits.concurrency.map(|limit| limit as usize);
        if named.is_some_and(|limit| self.running.len() >= limit) {
            return false;
        }
        if class == Class::Relayed {
            return true;
        }
        let is_strict = self.is_strict();
        let counts = |it: &&Running| {
            let is_stuck = now.saturating_duration_since(it.heard) > STUCK;
            it.class != Class::Relayed && (is_strict || demand == Demand::Ahead || !is_stuck)
        };
        let own = || self.running.iter().map(|(_, it)| it).filter(counts);
        // Speculative work leaves room, so that a reader who comes later need not wait for it.
        let share =
            |limit: usize| if demand == Demand::Ahead { limit - limit.div_ceil(8) } else { limit };
        let ranges = || own().filter(|it| it.class == Class::Range).count();
        own().count() < share(self.concurrency()).max(1)
            && (class != Class::Range || ranges() < share(RANGE_CONNECTIONS))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn queue_of(limits: HostLimits, requests: &[(Demand, Class)]) -> Queue {
        let places =
            requests.iter().zip(0..).map(|(it, n)| ((it.0, n), (it.1, Waker::noop().clone())));
        Queue { limits, waiting: places.collect(), ..Queue::default() }
    }

    #[test]
    fn requests_that_hang_hold_a_reader_back_only_under_a_named_limit() {
        for (concurrency, is_let_through) in [(None, true), (Some(32), false)] {
            let limits = HostLimits { concurrency, ..HostLimits::default() };
            let (mut queue, now) =
                (queue_of(limits, &[(Demand::Reader, Class::Plain); 33]), Instant::now());
            while let Some((place, _)) = queue.next(now) {
                queue.start(place, now);
            }
            assert!(queue.running.len() == 32 && queue.pressure(now) != Pressure::None);
            assert_eq!(queue.next(now + 2 * STUCK).is_some(), is_let_through);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn the_limits_hold_and_readers_go_first_and_all_get_a_turn(
            concurrency in proptest::option::of(1..40u32),
            rate in proptest::option::of(100.0..1000.0),
            kinds in proptest::collection::vec(any::<(bool, bool)>(), 1..100),
            seed: u64,
        ) {
            let of = |&(is_reader, is_range): &(bool, bool)| {
                let demand = if is_reader { Demand::Reader } else { Demand::Ahead };
                (demand, if is_range { Class::Range } else { Class::Plain })
            };
            let limits = HostLimits { concurrency, rate, bandwidth: None };
            let mut queue = queue_of(limits, &Vec::from_iter(kinds.iter().map(of)));
            let (mut now, mut last, mut rng) = (Instant::now(), None, fastrand::Rng::with_seed(seed));
            while !queue.waiting.is_empty() {
                let Some((place, at)) = queue.next(now) else {
                    let keys = Vec::from_iter(queue.running.iter().map(|(key, _)| key));
                    queue.running.remove(rng.choice(keys).expect("nothing runs, so one must start"));
                    continue;
                };
                let is_plain_reader = |(it, (class, _)): (&Place, &(Class, Waker))| {
                    it.0 == Demand::Reader && *class == Class::Plain
                };
                prop_assert!(place.0 == Demand::Reader || !queue.waiting.iter().any(is_plain_reader));
                if let Some((rate, last)) = rate.zip(last.replace(at)) {
                    prop_assert!(at - last >= Duration::from_secs_f64(1.0 / rate));
                }
                now = at;
                queue.start(place, now);
                let ranges = queue.running.iter().filter(|(_, it)| it.class == Class::Range).count();
                prop_assert!(queue.running.len() <= concurrency.unwrap_or(32) as usize && ranges <= 8);
            }
        }
    }
}
