//! Where both tiers count their traffic and report their faults.

use std::sync::Arc;

use parking_lot::Mutex;

/// Hears of faults: their subject, and their cause.
pub(crate) type Report = Arc<dyn Fn(&str, &str) + Send + Sync>;

#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    pub peer_hits: u64,
    pub peer_false_positives: u64,
    pub peer_bytes: u64,
    /// Times that a filter ruled a peer out.
    pub peer_filter_misses: u64,
    pub peer_filter_bytes: u64,
    pub shared_hits: u64,
    pub shared_bytes: u64,
    pub shared_dropped: u64,
}

pub(super) struct Monitor {
    pub counts: Mutex<Counts>,
    pub report: Report,
}

impl Monitor {
    pub fn report(&self, subject: &str, cause: &str) {
        (self.report)(subject, cause);
    }
}
