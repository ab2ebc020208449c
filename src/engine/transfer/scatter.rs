//! When a reader who jumps about in a file is better served by fetching the rest. It does no I/O.
//!
//! Each jump costs a round trip, and nobody knows how many will follow. So the rest is fetched once the
//! round trips have cost as much as that would. The reader then never takes more than about twice the best time.

use std::ops::Range;
use std::time::{Duration, Instant};

/// When this part of the cost has been paid, each jump brings a few more blocks. That gets the
/// connections up to speed, and measures the link.
const HEAD_START: f64 = 0.4;
const BLOCKS_PER_JUMP: u64 = 4;

/// A few jumps are how any archive or database is opened.
const FEWEST_JUMPS: u32 = 6;

/// Of one request, in blocks.
const LONGEST_RUN: u64 = 16;
const MAX_WORKERS: u32 = 6;

#[derive(Default)]
pub struct Scatter {
    /// The round trips that the reader has waited for, and when the last began.
    jumps: u32,
    last_jump: Option<Instant>,
    is_fetching: bool,
    has_ended: bool,
    /// How many more blocks may be fetched, and the first that has not been looked at.
    credit: u64,
    next: u64,
    workers: u32,
}

impl Scatter {
    /// Hears of a read that follows no other, and since when it waits for the origin, if it does.
    /// `time_for_rest` is `None` while the rest cannot be fetched. Returns whether to start a worker.
    pub fn note_jump(
        &mut self,
        missed: Option<Instant>,
        round_trip: Duration,
        time_for_rest: Option<Duration>,
    ) -> bool {
        // Threads that wait side by side pay only once.
        if let Some(now) =
            missed.filter(|now| self.last_jump.is_none_or(|last| *now >= last + round_trip / 2))
        {
            (self.jumps, self.last_jump) = (self.jumps.saturating_add(1), Some(now));
        }
        let paid = round_trip.as_secs_f64() * f64::from(self.jumps);
        let has_paid = |part: f64| {
            self.jumps >= FEWEST_JUMPS
                && time_for_rest.is_some_and(|it| paid >= part * it.as_secs_f64())
        };
        self.credit =
            if has_paid(1.0) { u64::MAX } else { self.credit.saturating_add(BLOCKS_PER_JUMP) };
        self.is_fetching |= has_paid(HEAD_START);
        self.add_worker()
    }

    pub fn add_worker(&mut self) -> bool {
        let is_due =
            self.is_fetching && !self.has_ended && self.credit > 0 && self.workers < MAX_WORKERS;
        self.workers += u32::from(is_due);
        is_due
    }

    /// A worker's next blocks, of `count` in all. With `None` the worker ends.
    pub fn next_run(&mut self, count: u64, is_missing: impl Fn(u64) -> bool) -> Option<Range<u64>> {
        let start = (self.next..count).find(|index| is_missing(*index)).unwrap_or(count);
        let longest = start..count.min(start + self.credit.min(LONGEST_RUN));
        let end = longest.clone().find(|index| !is_missing(*index)).unwrap_or(longest.end);
        self.has_ended |= start == count;
        if self.has_ended || start == end {
            self.workers -= 1;
            return None;
        }
        (self.next, self.credit) = (end, self.credit - (end - start));
        Some(start..end)
    }

    pub fn give_up(&mut self) {
        self.has_ended = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rest_is_fetched_once_the_round_trips_have_cost_as_much() {
        // The round trip, the time between jumps, and the blocks fetched after 20 and after 100 of them.
        for (round_trip, pause, expected) in
            [(1, 1, [0, 0]), (40, 40, [80, 857]), (40, 0, [0, 0]), (150, 150, [857; 2])]
        {
            let (mut scatter, mut fetched, start) = (Scatter::default(), vec![0], Instant::now());
            let [round_trip, pause, rest] = [round_trip, pause, 1000].map(Duration::from_millis);
            for jumps in 1..=100 {
                fetched.push(fetched[jumps - 1]);
                if scatter.note_jump(Some(start + pause * jumps as u32), round_trip, Some(rest)) {
                    while let Some(run) = scatter.next_run(1000, |index| index % 7 != 0) {
                        assert!(run.clone().all(|index| index % 7 != 0));
                        fetched[jumps] += run.end - run.start;
                    }
                }
            }
            assert_eq!((fetched[5], [fetched[20], fetched[100]]), (0, expected), "{round_trip:?}");
        }
    }
}
