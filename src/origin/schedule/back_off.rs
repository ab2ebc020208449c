//! What a host has shown of its own limits by turning requests away. It does no I/O.
//!
//! A host may limit connections or the rate, and rarely says which. So requests first become fewer at
//! once, and when they go one at a time, further apart. Each answer undoes a little of that.

use std::time::{Duration, Instant};

const FIRST_GAP: Duration = Duration::from_millis(50);
const LONGEST_GAP: Duration = Duration::from_secs(2);
const LONGEST_GAP_FOR_503: Duration = Duration::from_millis(300);
const LONGEST_HOLD: Duration = Duration::from_secs(3600);

/// After this many answers in a row, the gap is far wider than it need be.
const LONG_RUN: u32 = 10;

/// A host that has turned nothing away for this long starts afresh.
const MEMORY: Duration = Duration::from_secs(60);

/// Only a rate limit says that the host is asked too often. A 503 may as well be about one URL.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    TooOften,
    Unavailable,
    /// To a request that has had one before.
    UnavailableAgain,
}

#[derive(Default)]
pub(super) struct BackOff {
    /// How many requests may run at once. It grows by about one for each few rounds of answers.
    window: Option<f64>,
    /// Between the starts of two requests.
    gap: Duration,
    /// Since the last refusal.
    answers: u32,
    /// When it last grew stricter. Requests that started before say nothing about the new terms.
    tightened: Option<Instant>,
    /// Before the first nobody may ask, and before the second only a waiting reader.
    hold_all: Option<Instant>,
    hold_ahead: Option<Instant>,
    /// The last pause of speculative work for a host that takes no connections.
    down_pause: Duration,
}

impl BackOff {
    pub fn window(&self) -> Option<usize> {
        self.window.map(|window| window as usize)
    }

    pub fn gap(&self) -> Duration {
        self.gap
    }

    pub fn held_until(&self, is_ahead: bool) -> Option<Instant> {
        self.hold_all.max(self.hold_ahead.filter(|_| is_ahead))
    }

    pub fn forget_if_old(&mut self, now: Instant) {
        if self.tightened.is_some_and(|then| now.saturating_duration_since(then) > MEMORY) {
            (self.window, self.gap, self.tightened) = (None, Duration::ZERO, None);
        }
    }

    pub fn answered(&mut self, started: Instant) {
        self.down_pause = Duration::ZERO;
        if self.tightened.is_none_or(|then| then <= started) {
            self.window = self.window.map(|window| window + 0.25 / window);
            self.answers = self.answers.saturating_add(1);
            let gap = if self.answers > LONG_RUN { self.gap * 3 / 4 } else { self.gap * 19 / 20 };
            self.gap = Some(gap).filter(|gap| *gap > FIRST_GAP / 10).unwrap_or_default();
            self.hold_ahead = None;
        }
    }

    /// `others` are the requests that run beside this one.
    pub fn turned_away(&mut self, refusal: Refusal, started: Instant, others: usize, now: Instant) {
        let is_news = self.tightened.is_none_or(|then| then <= started);
        if others > 0 {
            // As the rest of a crowd is turned away, this comes down to the number that the host serves.
            self.window = Some(self.window.unwrap_or(f64::MAX).min(others as f64));
        }
        if others == 0 && is_news {
            let wider = if self.gap.is_zero() { FIRST_GAP } else { self.gap * 3 / 2 };
            self.gap = self.gap.max(match refusal {
                Refusal::TooOften => wider.min(LONGEST_GAP),
                Refusal::Unavailable => wider.min(LONGEST_GAP_FOR_503),
                Refusal::UnavailableAgain => FIRST_GAP,
            });
        }
        if is_news {
            (self.tightened, self.answers) = (Some(now), 0);
        }
    }

    /// Readers are held too if they can wait that long. Otherwise each may ask, and fail at once.
    pub fn retry_after(&mut self, pause: Duration, patience: Duration, now: Instant) {
        let hold = if pause <= patience { &mut self.hold_all } else { &mut self.hold_ahead };
        *hold = (*hold).max(Some(now + pause.min(LONGEST_HOLD)));
    }

    /// The host seems to be down. Readers may learn that at once, and get their stale copies.
    pub fn is_down(&mut self, now: Instant) {
        self.down_pause = (self.down_pause * 2).clamp(FIRST_GAP, LONGEST_GAP / 4);
        self.hold_ahead = self.hold_ahead.max(Some(now + self.down_pause));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_comes_down_to_what_the_host_serves_and_recovers() {
        let (mut back_off, started) = (BackOff::default(), Instant::now());
        let now = started + Duration::from_millis(40);
        (2..8)
            .rev()
            .for_each(|others| back_off.turned_away(Refusal::Unavailable, started, others, now));
        assert_eq!((back_off.window(), back_off.gap()), (Some(2), Duration::ZERO));
        (0..200).for_each(|_| back_off.answered(now));
        assert!(back_off.window() >= Some(10));
        back_off.forget_if_old(now + 2 * MEMORY);
        assert_eq!(back_off.window(), None);
    }

    #[test]
    fn urls_that_are_always_unavailable_cost_the_others_little() {
        let (mut back_off, now) = (BackOff::default(), Instant::now());
        for refusal in [Refusal::Unavailable, Refusal::UnavailableAgain].repeat(100) {
            back_off.turned_away(refusal, now, 0, now);
        }
        let gaps = std::iter::repeat_with(|| {
            back_off.answered(now);
            back_off.gap()
        });
        assert!(gaps.take(1000).sum::<Duration>() < Duration::from_secs(3));
    }

    #[test]
    fn the_gap_settles_near_the_rate_of_the_host() {
        for allowed in [20, 200, 1000].map(Duration::from_millis) {
            let (mut back_off, start) = (BackOff::default(), Instant::now());
            let (mut now, mut served, mut refusals) = (start, Vec::new(), 0);
            while served.len() < 500 {
                if served.last().is_none_or(|&last| now - last >= allowed) {
                    served.push(now);
                    back_off.answered(now);
                } else {
                    refusals += 1;
                    back_off.turned_away(Refusal::TooOften, now, 0, now);
                }
                now += back_off.gap().max(Duration::from_millis(1));
            }
            assert!(refusals < 80 && now - start < allowed * 900, "{refusals} {:?}", now - start);
        }
    }
}
