//! Holding the bytes of many transfers to one rate.

use std::time::{Duration, Instant};

/// Time that went unused is made up for only this far, which also evens out late wake-ups.
const BURST: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Bandwidth {
    /// In bytes a second.
    pub limit: Option<u64>,
    /// When the bytes taken so far are paid for.
    paid_until: Option<Instant>,
    /// Until when bytes that were not fetched ahead have used it.
    needed_until: Option<Instant>,
}

impl Bandwidth {
    /// The most that one read should take, so that no transfer pauses for long.
    pub fn portion(&self) -> u64 {
        self.limit.map_or(u64::MAX, |limit| (limit / 50).max(1))
    }

    /// Whether look-ahead would take from what others are using.
    pub fn is_needed(&self, now: Instant) -> bool {
        self.needed_until.is_some_and(|until| now < until + BURST)
    }

    /// Notes that the bytes taken last were not fetched ahead.
    pub fn note_need(&mut self) {
        self.needed_until = self.paid_until;
    }

    /// Counts `bytes`, and returns how long their transfer must pause.
    pub fn take(&mut self, bytes: u64, now: Instant) -> Duration {
        let Some(limit) = self.limit else { return Duration::ZERO };
        let earliest = now.checked_sub(BURST).unwrap_or(now);
        let from = self.paid_until.map_or(earliest, |until| until.max(earliest));
        let until = from + Duration::from_secs_f64(bytes as f64 / limit as f64);
        self.paid_until = Some(until);
        until.saturating_duration_since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_take_their_time_and_an_idle_hour_buys_only_a_burst() {
        let mut bandwidth = Bandwidth { limit: Some(1000), ..Bandwidth::default() };
        let mut now = Instant::now() + BURST;
        for _ in 0..2 {
            let started = now;
            (0..100).for_each(|_| now += bandwidth.take(20, now));
            assert_eq!(now - started, Duration::from_secs(2) - BURST);
            now += Duration::from_secs(3600);
        }
    }
}
