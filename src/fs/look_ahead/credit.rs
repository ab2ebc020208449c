//! How much may be fetched ahead of a reader, from what it has used. It does no I/O.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Each use after the first pays for this many requests that may be wasted, and each byte for as many bytes.
pub(super) const WASTE_FACTOR: u64 = 4;

/// Only the uses within this time say how fast the reader goes.
const RECENT: Duration = Duration::from_secs(5);

const MAX_AHEAD: usize = 256;

#[derive(Default)]
pub(super) struct Credit {
    requests: usize,
    count: usize,
    /// When the latest uses were made.
    uses: VecDeque<Instant>,
}

impl Credit {
    /// A use that was foreseen also gives back what its request took.
    pub fn earn(&mut self, was_foreseen: bool, now: Instant) {
        if !self.uses.is_empty() {
            let earned = WASTE_FACTOR as usize + usize::from(was_foreseen);
            self.requests = (self.requests + earned).min(MAX_AHEAD);
        }
        self.count += 1;
        self.uses.push_front(now);
        self.uses.truncate(MAX_AHEAD / WASTE_FACTOR as usize + 1);
    }

    /// How many names past the reader's may be fetched. A slow reader gets few, as the rest would expire.
    pub fn window(&self, now: Instant) -> usize {
        let recent =
            self.uses.partition_point(|then| now.saturating_duration_since(*then) < RECENT);
        let least = usize::from(recent > 0 && self.uses.len() > 1);
        (recent.saturating_sub(1) * WASTE_FACTOR as usize).max(least)
    }

    pub fn uses(&self) -> usize {
        self.count
    }

    pub fn spend(&mut self) -> bool {
        self.requests.checked_sub(1).map(|left| self.requests = left).is_some()
    }
}
