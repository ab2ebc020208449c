//! When to try again, and how long to pause first.

use std::time::Duration;

use super::{Head, Hosts};
use crate::error::{Error, Kind};

const MAX_RETRIES: u32 = 3;

/// Doubles each time. With jitter, three pauses take 2.7 s at most.
const FIRST_PAUSE: Duration = Duration::from_millis(250);

/// The retries of one transfer.
pub(crate) struct Retries<'a> {
    made: u32,
    /// How much more waiting a server may ask for.
    patience: Duration,
    hosts: &'a Hosts,
}

impl<'a> Retries<'a> {
    pub(super) fn new(patience: Duration, hosts: &'a Hosts) -> Self {
        Self { made: 0, patience, hosts }
    }

    /// Pauses, if another try is in order. A timeout has had its wait, and is not tried again.
    pub fn pause_after(&mut self, error: &Error) -> bool {
        // The first cut is most often an idle connection that the server had closed.
        let pause = if self.made == 0 { Duration::ZERO } else { self.back_off() };
        error.kind == Kind::CutOff && self.pause(pause)
    }

    pub(super) fn is_first_try(&self) -> bool {
        self.made == 0
    }

    pub(super) fn pause_after_status(&mut self, head: &Head) -> bool {
        if !matches!(head.status, 408 | 429 | 502..=504) {
            return false;
        }
        let asked = head.retry_after().unwrap_or_default();
        let Some(left) = self.patience.checked_sub(asked) else { return false };
        self.patience = left;
        self.pause(self.back_off().max(asked + FIRST_PAUSE.mul_f64(fastrand::f64())))
    }

    fn back_off(&self) -> Duration {
        (FIRST_PAUSE * (1 << self.made)).mul_f64(0.5 + fastrand::f64())
    }

    fn pause(&mut self, pause: Duration) -> bool {
        if self.made == MAX_RETRIES {
            return false;
        }
        self.made += 1;
        self.hosts.count_retry();
        std::thread::sleep(pause);
        true
    }
}
