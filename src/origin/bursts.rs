//! The speed of a link, from how closely the first bytes of a body follow one another. It does no I/O.
//!
//! A new connection sends in bursts, with a round trip between them. Within a burst, bytes come as fast
//! as the link can bring them, long before the average does.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::units::{KIB, MIB};

const STRETCH: u64 = 192 * KIB;
const WATCHED: u64 = 2 * MIB;

/// After a longer pause of ours, bytes come from a buffer and say nothing about the link.
const LONGEST_PAUSE: Duration = Duration::from_millis(5);

pub(super) struct Bursts {
    /// When each of the latest reads ended, and how many bytes there were by then. It is empty at the end.
    marks: VecDeque<(Instant, u64)>,
}

impl Bursts {
    pub fn new(now: Instant) -> Self {
        Self { marks: VecDeque::from([(now, 0)]) }
    }

    /// Hears of a read. Gives the speed of the last stretch in bytes a second, if there is one.
    pub fn note(&mut self, bytes: u64, read: Range<Instant>) -> Option<f64> {
        let (last, total) = *self.marks.back()?;
        if read.start.saturating_duration_since(last) > LONGEST_PAUSE || total > WATCHED {
            self.marks = VecDeque::new();
            return None;
        }
        let total = total + bytes;
        self.marks.push_back((read.end, total));
        while self.marks.get(1).is_some_and(|(_, then)| total - then >= STRETCH) {
            self.marks.pop_front();
        }
        let (since, then) = *self.marks.front().filter(|(_, then)| total - then >= STRETCH)?;
        Some(
            (total - then) as f64
                / read.end.saturating_duration_since(since).as_secs_f64().max(1e-6),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_start_shows_the_speed_of_the_link_and_a_full_buffer_does_not() {
        for speed in [6e6, 125e6] {
            let (mut now, mut fastest) = (Instant::now(), 0.0f64);
            let mut bursts = Bursts::new(now);
            for round in 0..6 {
                for packet in 0..1 << round {
                    let wait = Duration::from_secs_f64(
                        16384.0 / speed + if packet == 0 { 0.1 } else { 0.0 },
                    );
                    fastest = fastest.max(bursts.note(16384, now..now + wait).unwrap_or(0.0));
                    now += wait;
                }
            }
            assert!((fastest / speed - 1.0).abs() < 0.01, "{fastest}");
            now += Duration::from_secs(1);
            assert!((0..9).all(|_| bursts.note(65536, now..now).is_none()));
        }
    }
}
