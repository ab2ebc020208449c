//! When to try again, and how long to pause first.

use std::time::Duration;

use crate::error::{Error, Kind};
use crate::origin::{Head, Hosts};

const MAX_RETRIES: u32 = 3;

/// A rate limit says that the request itself is fine, and a rate may be as low as one in a few seconds.
const MAX_RETRIES_AFTER_LIMIT: u32 = 5;

/// Further retries for a request that was turned away while others were served.
const MAX_CROWDED: u32 = 10;

/// Doubles each time. With jitter, three pauses take 2.7 s at most.
const FIRST_PAUSE: Duration = Duration::from_millis(250);

/// The retries of one transfer. Each method gives the pause before the next, or `None` to give up.
pub(crate) struct Retries<'a> {
    made: u32,
    crowded: u32,
    /// How much more waiting a server may ask for.
    patience: Duration,
    hosts: &'a Hosts,
}

impl<'a> Retries<'a> {
    pub(in crate::origin) fn new(patience: Duration, hosts: &'a Hosts) -> Self {
        Self { made: 0, crowded: 0, patience, hosts }
    }

    /// Pauses, if a body that broke off is worth another try.
    pub fn pause_after(&mut self, error: &Error) -> bool {
        self.after_error(error, false).map(std::thread::sleep).is_some()
    }

    pub(in crate::origin) fn is_first_try(&self) -> bool {
        self.made + self.crowded == 0
    }

    /// A timeout has had its wait, and is not tried again.
    pub(in crate::origin) fn after_error(
        &mut self,
        error: &Error,
        is_crowded: bool,
    ) -> Option<Duration> {
        // The first cut is most often an idle connection that the server had closed.
        let is_first = self.is_first_try();
        let pause = (error.kind == Kind::CutOff).then(|| self.next_pause(is_crowded))??;
        Some(if is_first { Duration::ZERO } else { pause })
    }

    /// A 500 is often a server's lasting answer to a URL, but not if it has begun to serve that file.
    pub(in crate::origin) fn after_status(
        &mut self,
        head: &Head,
        is_mid_file: bool,
        is_crowded: bool,
    ) -> Option<Duration> {
        let most = match head.status {
            _ if head.is_rate_limit() => MAX_RETRIES_AFTER_LIMIT,
            408 | 502..=504 | 520..=524 => MAX_RETRIES,
            500 if is_mid_file => MAX_RETRIES,
            _ => return None,
        };
        let asked = head.retry_after().unwrap_or_default();
        self.patience = self.patience.checked_sub(asked / head.patience_factor())?;
        let pause = self.count(most, is_crowded)?;
        Some(if asked.is_zero() {
            pause
        } else {
            pause.max(asked + FIRST_PAUSE.mul_f64(fastrand::f64()))
        })
    }

    pub(in crate::origin) fn next_pause(&mut self, is_crowded: bool) -> Option<Duration> {
        self.count(MAX_RETRIES, is_crowded)
    }

    fn count(&mut self, most: u32, is_crowded: bool) -> Option<Duration> {
        let pause = if is_crowded && self.crowded < MAX_CROWDED {
            // The scheduler has made room by now, and does the waiting.
            self.crowded += 1;
            FIRST_PAUSE * (self.crowded - 1) / 10
        } else if self.made < most {
            self.made += 1;
            FIRST_PAUSE * (1 << (self.made - 1))
        } else {
            return None;
        };
        self.hosts.count_retry();
        Some(pause.mul_f64(0.5 + fastrand::f64()))
    }
}
