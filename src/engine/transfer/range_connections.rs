//! How many connections bring one file's ranges, and which of them lag. It does no I/O.
//!
//! TCP may settle at a fraction of the speed on one connection of several. Since a reader goes in
//! order, that one then holds up all the others.

use std::time::Duration;

const MAX_CONNECTIONS: u64 = 8;

/// If more than this many lag, it is the server that slows each down, and more connections help.
const MAX_DROPPED: u64 = 2;

/// Where each brings this much in a round trip, more than a few only crowd one another.
const FAST_BYTES_PER_ROUND_TRIP: f64 = 1024.0 * 1024.0;
const CONNECTIONS_WHEN_FAST: u64 = 5;

/// Before this, a slow response may be one whose connection is still getting up to speed.
const GRACE_ROUND_TRIPS: u32 = 6;
const SHORTEST_GRACE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct RangeConnections {
    /// The highest rate among the ranges that have ended lately, in bytes a second.
    best_rate: f64,
    is_each_fast: bool,
    dropped: u64,
}

impl RangeConnections {
    /// How many connections to use. A dropped one is not replaced, since a new one would start slowly too.
    pub fn count(&self) -> u64 {
        if self.is_each_fast && self.dropped <= MAX_DROPPED {
            CONNECTIONS_WHEN_FAST - self.dropped
        } else {
            MAX_CONNECTIONS
        }
    }

    pub fn note_end(&mut self, bytes: u64, time: Duration, round_trip: Duration) {
        let rate = bytes as f64 / (time + round_trip).as_secs_f64().max(1e-6);
        self.best_rate = rate.max(self.best_rate * 0.9);
        self.is_each_fast = self.best_rate * round_trip.as_secs_f64() >= FAST_BYTES_PER_ROUND_TRIP;
    }

    /// Whether to hang up on a response that has brought `received` bytes in `time`, because another
    /// connection would bring the `rest` much sooner.
    pub fn drops(
        &mut self,
        received: u64,
        rest: u64,
        time: Duration,
        round_trip: Duration,
    ) -> bool {
        let own = time.as_secs_f64() * rest as f64 / received.max(1) as f64;
        let other = round_trip.as_secs_f64() + rest as f64 / self.best_rate;
        let has_had_time = time > (round_trip * GRACE_ROUND_TRIPS).max(SHORTEST_GRACE);
        let lags =
            has_had_time && own > 3.0 * other && self.is_each_fast && self.dropped <= MAX_DROPPED;
        self.dropped += u64::from(lags);
        lags
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_is_dropped_only_if_another_has_been_much_faster() {
        let (mut connections, ms) = (RangeConnections::default(), Duration::from_millis);
        assert!(!connections.drops(1 << 20, 3 << 20, ms(400), ms(40)), "none has ended yet");
        connections.note_end(4 << 20, ms(1600), ms(40));
        assert!(!connections.drops(1 << 20, 3 << 20, ms(400), ms(40)), "all are slow");
        connections.note_end(4 << 20, ms(60), ms(40));
        assert!(!connections.drops(1 << 18, 3 << 20, ms(200), ms(40)), "it has only begun");
        assert!(connections.drops(1 << 20, 3 << 20, ms(400), ms(40)));
        assert_eq!(connections.count(), CONNECTIONS_WHEN_FAST - 1);
        let more = (0..9).filter(|_| connections.drops(1 << 20, 3 << 20, ms(400), ms(40))).count();
        assert_eq!(
            (more, connections.count()),
            (2, MAX_CONNECTIONS),
            "when many lag, all connections are needed"
        );
    }
}
