//! When a caller that may need a body's size stops waiting for its end.

use std::time::Duration;

use crate::http::media::Ending;
use crate::units::KIB;

/// In bytes a second. A download is faster than this, and most feeds are slower.
const TRICKLE: f64 = (32 * KIB) as f64;

/// These are multiples of `--stream-after`.
const FIRST_BYTE_WAIT: u32 = 3;
const OPEN_WAIT: u32 = 15;
const STAT_WAIT: u32 = 30;
const LONGEST_WAIT: u32 = 300;

/// A likely feed is watched for only this part of `--stream-after`, in case it ends at once.
pub const FEED_DIVISOR: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Patience {
    /// The caller can still read the body as a stream.
    Open,
    /// The caller has nothing to fall back on, and so waits longer.
    Stat,
    ToTheEnd,
}

/// How far a body has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub since_head: Duration,
    pub since_first_byte: Option<Duration>,
    pub size: u64,
}

impl Patience {
    pub fn has_run_out(self, ending: Ending, stream_after: Duration, progress: Progress) -> bool {
        let Progress { since_head, since_first_byte, size } = progress;
        let has_waited = |factor: u32| since_head >= stream_after.saturating_mul(factor);
        let feed_wait = stream_after / FEED_DIVISOR;
        // An export may be slow to start, which says nothing about its pace from then on.
        let trickles = size as f64 <= TRICKLE * since_first_byte.unwrap_or_default().as_secs_f64();
        match (self, ending) {
            (Self::ToTheEnd, _) => false,
            (Self::Open, Ending::Never) => since_head >= feed_wait,
            (Self::Open, Ending::Doubtful) => match since_first_byte {
                None => has_waited(FIRST_BYTE_WAIT),
                Some(time) => (trickles && time >= feed_wait) || has_waited(OPEN_WAIT),
            },
            (Self::Open, Ending::Likely) => trickles && has_waited(OPEN_WAIT),
            (Self::Stat, Ending::Never) => has_waited(STAT_WAIT),
            (Self::Stat, Ending::Doubtful) if has_waited(LONGEST_WAIT) => true,
            (Self::Stat, _) => trickles && has_waited(STAT_WAIT),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Ending::*;
    use super::Patience::*;
    use super::*;
    use crate::units::MIB;

    #[test]
    fn a_download_is_waited_for_and_a_feed_is_not() {
        let seconds = Duration::from_secs;
        // The two times are since the head and since the first byte.
        for (patience, ending, head, first_byte, size, expected) in [
            (Open, Likely, 29, Some(29), 100, false),
            (Open, Likely, 30, Some(30), 100, true),
            (Open, Likely, 3600, Some(3600), 500 * MIB, false),
            (Open, Doubtful, 1, Some(1), 100, true),
            (Open, Doubtful, 5, None, 0, false),
            (Open, Doubtful, 6, None, 0, true),
            (Open, Doubtful, 5, Some(0), 100, false),
            (Open, Doubtful, 5, Some(1), 64 * KIB, false),
            (Open, Doubtful, 29, Some(29), 10 * MIB, false),
            (Open, Doubtful, 30, Some(30), 10 * MIB, true),
            (Open, Never, 0, Some(0), 100, false),
            (Open, Never, 1, None, 0, true),
            (Stat, Likely, 59, Some(59), 100, false),
            (Stat, Likely, 3600, Some(3600), 500 * MIB, false),
            (Stat, Doubtful, 59, Some(59), 100, false),
            (Stat, Doubtful, 60, None, 0, true),
            (Stat, Doubtful, 599, Some(599), 500 * MIB, false),
            (Stat, Doubtful, 600, Some(600), 500 * MIB, true),
            (Stat, Never, 60, Some(60), 500 * MIB, true),
            (ToTheEnd, Doubtful, 3600, Some(3600), 100, false),
        ] {
            let (since_head, since_first_byte) = (seconds(head), first_byte.map(seconds));
            let progress = Progress { since_head, since_first_byte, size };
            let has_run_out = patience.has_run_out(ending, seconds(2), progress);
            assert_eq!(has_run_out, expected, "{patience:?}, {ending:?}, {progress:?}");
        }
    }
}
