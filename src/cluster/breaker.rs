//! A circuit breaker: skips a peer or a Redis node that has failed, so that readers wait for it once.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Doubles with each new failure, since one that answers a probe may still be too slow for real work.
const FIRST_COOLDOWN: Duration = Duration::from_secs(1);
const MAX_COOLDOWN: Duration = Duration::from_secs(64);

/// After this long in good health, its earlier failures are forgotten.
const FORGET_FAILURES_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Breaker {
    state: Mutex<Option<State>>,
    /// By how much its latest answers have been late, all told.
    lateness: Mutex<Duration>,
}

struct State {
    is_tripped: bool,
    since: Instant,
    cooldown: Duration,
}

impl Breaker {
    pub fn is_tripped(&self) -> bool {
        self.state.lock().as_ref().is_some_and(|state| state.is_tripped)
    }

    /// Returns whether it was in good health until now.
    pub fn trip(&self, now: Instant) -> bool {
        let mut state = self.state.lock();
        let cooldown = match &*state {
            Some(state) if state.is_tripped => return false,
            Some(state) if now - state.since < FORGET_FAILURES_AFTER => {
                (state.cooldown * 2).min(MAX_COOLDOWN)
            }
            _ => FIRST_COOLDOWN,
        };
        *state = Some(State { is_tripped: true, since: now, cooldown });
        true
    }

    /// Records each answer's time. One that comes just in time would cost as much with each piece, so what
    /// it takes past a quarter of the timeout adds up. Returns whether that has reached the timeout.
    pub fn is_too_slow(&self, took: Duration, timeout: Duration) -> bool {
        let mut lateness = self.lateness.lock();
        *lateness = (*lateness + took).saturating_sub(timeout / 4);
        *lateness >= timeout && !std::mem::take(&mut *lateness).is_zero()
    }

    /// Probes are made in the background, never by a reader.
    pub fn is_probe_due(&self, now: Instant) -> bool {
        self.state.lock().as_ref().is_some_and(|it| it.is_tripped && now - it.since >= it.cooldown)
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
            let cooldown =
                (0..).find(|&it| breaker.is_probe_due(now + Duration::from_secs(it))).unwrap();
            now += Duration::from_secs(cooldown);
            breaker.recover(now);
            assert!(!breaker.is_tripped());
            cooldown
        };
        assert_eq!(
            [0, 1, 1, 1, 1, 1, 1, 1, 60].map(&mut rest_after),
            [1, 2, 4, 8, 16, 32, 64, 64, 1]
        );
    }
}
