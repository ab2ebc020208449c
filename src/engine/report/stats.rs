//! The engine's counters.

use std::time::Duration;

/// The upper bounds of the latency histogram, in seconds.
pub(crate) const LATENCY_BOUNDS: [f64; 12] =
    [0.0001, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

#[derive(Clone, Default)]
pub(crate) struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub hit_bytes: u64,
    pub missed_bytes: u64,
    pub disk_hits: u64,
    pub revalidations: u64,
    pub stale_served: u64,
    /// Bytes that were fetched ahead. Those that are neither used nor wasted still wait.
    pub look_ahead_fetched: u64,
    pub look_ahead_used: u64,
    pub look_ahead_wasted: u64,
    /// The time that all opens together waited for their answers.
    pub waited: Duration,
    /// How many opens took no longer than each of `LATENCY_BOUNDS`.
    pub opens_within: [u64; LATENCY_BOUNDS.len()],
}

impl Stats {
    pub fn requests(&self) -> u64 {
        self.hits + self.misses
    }

    pub(super) fn count_open(&mut self, is_hit: bool, waited: Duration) {
        *if is_hit { &mut self.hits } else { &mut self.misses } += 1;
        self.waited += waited;
        for (count, bound) in self.opens_within.iter_mut().zip(LATENCY_BOUNDS) {
            *count += u64::from(waited.as_secs_f64() <= bound);
        }
    }

    pub(super) fn count_bytes(&mut self, is_hit: bool, bytes: u64) {
        let total = if is_hit { &mut self.hit_bytes } else { &mut self.missed_bytes };
        // The size is the origin's claim, so it can be anything.
        *total = total.saturating_add(bytes);
    }
}
