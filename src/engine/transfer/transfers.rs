//! What all transfers share: their threads, their limits, and where their bytes come from and go.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::early::EarlyReplies;
use super::open_file::OpenFiles;
use super::prefix_reads::PrefixReads;
use super::throttle::Throttle;
use crate::engine::object::{Gauge, MAX_WHOLE};
use crate::engine::report::Reporter;
use crate::engine::tiers::Tiers;
use crate::origin::Origin;
use crate::pool::Pool;

const MAX_TRANSFERS: usize = 8192;

/// A transfer rests when it is this far ahead of its readers.
pub(super) const LEAD: u64 = 2 * MAX_WHOLE;

/// How soon a resting transfer notices that its readers have left.
pub(super) const REST: Duration = Duration::from_millis(200);

/// How long a stop waits for transfers, for the disk's sake.
const LAST_TRANSFERS: Duration = Duration::from_secs(3);
const LAST_RECORDINGS: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The most to take of a body of unknown length.
    pub max_unsized: u64,
    /// The most to take of a large file that cannot be read by range.
    pub max_unranged: u64,
    /// The most that a compressed body may decode to.
    pub max_decoded: u64,
    /// How long an open waits for the end of a body of unknown length.
    pub stream_after: Duration,
}

pub struct Transfers {
    pub origin: Arc<Origin>,
    pub tiers: Arc<Tiers>,
    pub reporter: Arc<Reporter>,
    pub limits: Limits,
    pub threads: Arc<Pool>,
    pub early: EarlyReplies,
    pub prefix_reads: PrefixReads,
    /// They only watch, so a stop does not wait for them.
    pub(super) monitors: Arc<Pool>,
    pub(super) throttle: Throttle,
    pub(super) open_files: OpenFiles,
    /// Counts the responses for whole large files that are being kept open.
    pub(super) whole_streams: Arc<Gauge>,
    /// Counts the downloads that are being finished for `--record`.
    pub(super) recordings: Arc<Gauge>,
}

impl Transfers {
    pub fn new(
        origin: Arc<Origin>,
        tiers: Arc<Tiers>,
        reporter: Arc<Reporter>,
        limits: Limits,
    ) -> Self {
        Self {
            early: EarlyReplies::new(&tiers.budget.bodies, &reporter),
            prefix_reads: PrefixReads::default(),
            origin,
            tiers,
            reporter,
            limits,
            threads: Pool::new("transfer", MAX_TRANSFERS),
            monitors: Pool::new("monitor", MAX_TRANSFERS),
            throttle: Throttle::default(),
            open_files: OpenFiles::default(),
            whole_streams: Arc::default(),
            recordings: Arc::default(),
        }
    }

    /// The largest body that is worth taking in one piece for the cache's sake.
    pub fn room_for_one(&self) -> u64 {
        let capacity = self.tiers.usage().capacity.max(self.tiers.disk_usage().capacity);
        capacity.min(self.limits.max_unranged)
    }

    pub fn is_recording(&self) -> bool {
        self.recordings.used() > 0
    }

    /// Waits a while for what a reader has had the start of, and is still arriving.
    pub fn finish(&self) {
        let started = Instant::now();
        let limit = || if self.is_recording() { LAST_RECORDINGS } else { LAST_TRANSFERS };
        while !self.threads.is_idle() && started.elapsed() < limit() {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
