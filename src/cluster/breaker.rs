//! Passing over a peer or a Redis node that has failed, so that it costs readers one wait and no more.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Doubles with each relapse, since one that answers a probe may still be too slow for real work.
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(64);

/// After this long in good health, its earlier failures are forgotten.
const CLEAN_RECORD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Breaker {
    state: Mutex<Option<State>>,
    /// By how much its latest answers have been late, all told.
    arrears: Mutex<Duration>,
}

struct State {
    is_tripped: bool,
    since: Instant,
    rest: Duration,
}

impl Breaker {
    pub fn is_tripped(&self) -> bool {
        self.state.lock().as_ref().is_some_and(|state| state.is_tripped)
    }

    /// Returns whether it was in good health until now.
    pub fn trip(&self, now: Instant) -> bool {
        let mut state = self.state.lock();
        let rest = match &*state {
            Some(state) if state.is_tripped => return false,
            Some(state) if now - state.since < CLEAN_RECORD => (state.rest * 2).min(LONGEST_REST),
            _ => FIRST_REST,
        };
        *state = Some(State { is_tripped: true, since: now, rest });
        true
    }

    /// Hears of each answer. One that comes just in time would cost as much with each piece, so what
    /// it takes past a quarter of the timeout adds up. Returns whether that has reached the timeout.
    pub fn is_too_slow(&self, took: Duration, timeout: Duration) -> bool {
        let mut arrears = self.arrears.lock();
        *arrears = (*arrears + took).saturating_sub(timeout / 4);
        *arrears >= timeout && !std::mem::take(&mut *arrears).is_zero()
    }

    /// Probes are made in the background, never by a reader.
    pub fn is_probe_due(&self, now: Instant) -> bool {
        self.state.lock().as_ref().is_some_and(|it| it.is_tripped && now - it.since >= it.rest)
    }

    pub fn recover(&self, now: Instant) {
        if let Some(state) = self.state.lock().as_mut().filter(|state| state.is_tripped) {
            (state.is_tripped, state.since) = (false, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_that_are_each_just_in_time_add_up() {
        let answers_until_slow = |each_ms: u64| {
            let (breaker, took) = (Breaker::default(), Duration::from_millis(each_ms));
            (1..1000).find(|_| breaker.is_too_slow(took, Duration::from_secs(1)))
        };
        assert_eq!([250, 600, 999].map(answers_until_slow), [None, Some(3), Some(2)]);
    }

    #[test]
    fn relapses_lengthen_the_rest_and_good_health_shortens_it_again() {
        let (breaker, mut now) = (Breaker::default(), Instant::now());
        let mut rest_after = |healthy_for: u64| {
            now += Duration::from_secs(healthy_for);
            assert!(breaker.trip(now) && !breaker.trip(now) && breaker.is_tripped());
            let rest =
                (0..).find(|&it| breaker.is_probe_due(now + Duration::from_secs(it))).unwrap();
            now += Duration::from_secs(rest);
            breaker.recover(now);
            assert!(!breaker.is_tripped());
            rest
        };
        assert_eq!(
            [0, 1, 1, 1, 1, 1, 1, 1, 60].map(&mut rest_after),
            [1, 2, 4, 8, 16, 32, 64, 64, 1]
        );
    }
}
