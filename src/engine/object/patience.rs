//! When a caller that may need a body's size stops waiting for its end, and takes it for a stream.

use std::time::Duration;

use crate::http::media::Ending;
use crate::units::KIB;

/// In bytes a second. A download is faster than this, and most feeds are slower.
const TRICKLE: f64 = (32 * KIB) as f64;

/// These are multiples of `--stream-after`.
const STAT_WAIT: u32 = 3;
const LONG_WAIT: u32 = 15;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Patience {
    Open,
    Stat,
    ToTheEnd,
}

impl Patience {
    /// For a body of which `size` bytes have arrived in `age`.
    pub fn has_run_out(
        self,
        ending: Ending,
        stream_after: Duration,
        age: Duration,
        size: u64,
    ) -> bool {
        let has_waited = |factor: u32| age >= stream_after.saturating_mul(factor);
        let trickles = size as f64 <= TRICKLE * age.as_secs_f64();
        match (self, ending) {
            (Self::ToTheEnd, _) => false,
            (_, Ending::Never) => true,
            (_, Ending::Likely) => trickles && has_waited(LONG_WAIT),
            (Self::Open, Ending::Doubtful) => trickles || has_waited(LONG_WAIT),
            (Self::Stat, Ending::Doubtful) => {
                (trickles && has_waited(STAT_WAIT)) || has_waited(LONG_WAIT)
            }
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
        for (patience, ending, age, size, expected) in [
            (Open, Likely, 29, 100, false),
            (Open, Likely, 30, 100, true),
            (Open, Likely, 3600, 500 * MIB, false),
            (Stat, Likely, 29, 100, false),
            (Open, Doubtful, 1, 100, true),
            (Open, Doubtful, 29, 10 * MIB, false),
            (Open, Doubtful, 30, 10 * MIB, true),
            (Stat, Doubtful, 5, 100, false),
            (Stat, Doubtful, 6, 100, true),
            (ToTheEnd, Doubtful, 3600, 100, false),
        ] {
            let has_run_out = patience.has_run_out(ending, seconds(2), seconds(age), size);
            assert_eq!(has_run_out, expected, "{patience:?}, {ending:?}, {size} bytes in {age} s");
        }
    }
}
