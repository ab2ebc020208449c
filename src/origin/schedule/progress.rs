//! How far a running request has got, for `.ctl/transfers`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use url::Url;

use super::Demand;
use crate::http::range::Extent;

/// The rate is that of the last one or two of these.
const RATE_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Progress {
    pub url: Arc<Url>,
    /// Who wanted it when it started.
    pub demand: Demand,
    pub started: Instant,
    /// Which bytes of its file it brings, once its response has said so.
    pub extent: Option<Extent>,
    pub received: u64,
    /// Two earlier counts, the older first.
    marks: [(Instant, u64); 2],
}

impl Progress {
    pub(super) fn new(url: &Arc<Url>, demand: Demand, started: Instant) -> Self {
        Self {
            url: Arc::clone(url),
            demand,
            started,
            extent: None,
            received: 0,
            marks: [(started, 0); 2],
        }
    }

    pub(super) fn add(&mut self, bytes: u64, now: Instant) {
        if now.saturating_duration_since(self.marks[1].0) >= RATE_PERIOD {
            self.marks = [self.marks[1], (now, self.received)];
        }
        self.received += bytes;
    }

    /// In bytes a second. It is 0 for one that has been at rest for a while.
    pub fn rate(&self, now: Instant) -> u64 {
        let (since, then) = self.marks[0];
        let is_resting = now.saturating_duration_since(self.marks[1].0) > 2 * RATE_PERIOD;
        let seconds = now.saturating_duration_since(since).as_secs_f64().max(0.001);
        if is_resting { 0 } else { ((self.received - then) as f64 / seconds) as u64 }
    }
}
