//! Estimates of a server's latency and bandwidth, smoothed from the timings of real fetches.

use std::time::Duration;

/// A body of up to this size measures latency; a larger one measures bandwidth.
const SMALL_BODY: u64 = 2048;

/// No sample counts as quicker than this, which keeps every quotient finite.
const MIN_SECONDS: f64 = 1e-6;

/// What a server is taken to be until it has been measured.
const ASSUMED_LATENCY: f64 = 0.05;
const ASSUMED_BANDWIDTH: f64 = 10e6;

/// The timing of one fetch. Time spent waiting for a slow reader is not part of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub bytes: u64,
    pub to_first_byte: Duration,
    pub to_last_byte: Duration,
}

/// Both estimates are finite and positive.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Link {
    /// Seconds.
    pub latency: Option<f64>,
    /// Bytes a second.
    pub bandwidth: Option<f64>,
}

impl Link {
    pub fn observe(&mut self, sample: Sample) {
        let seconds = |time: Duration| time.as_secs_f64().max(MIN_SECONDS);
        let time = seconds(sample.to_last_byte);
        if sample.bytes <= SMALL_BODY {
            return smooth(&mut self.latency, time);
        }
        // A server of large files only would otherwise never get a latency.
        let latency = *self.latency.get_or_insert(seconds(sample.to_first_byte));
        // A fetch that beat the latency estimate still shows a lower bound on the bandwidth.
        let transfer = Some(time - latency).filter(|&left| left >= MIN_SECONDS);
        let rate = (sample.bytes - SMALL_BODY) as f64 / transfer.unwrap_or(time);
        smooth(&mut self.bandwidth, rate);
    }

    /// Seconds that a fetch of `bytes` is expected to take.
    pub fn cost(&self, bytes: u64) -> f64 {
        self.latency.unwrap_or(ASSUMED_LATENCY)
            + bytes as f64 / self.bandwidth.unwrap_or(ASSUMED_BANDWIDTH)
    }
}

fn smooth(estimate: &mut Option<f64>, sample: f64) {
    *estimate = Some(estimate.map_or(sample, |old| old + (sample - old) / 8.0));
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn sample(bytes: u64, micros: u64) -> Sample {
        let time = Duration::from_micros(micros);
        Sample { bytes, to_first_byte: time, to_last_byte: time }
    }

    #[test]
    fn small_bodies_sample_latency_and_large_ones_bandwidth() {
        let mut link = Link::default();
        link.observe(sample(100, 1_000_000));
        link.observe(sample(2047, 9_000_000));
        assert_eq!(link, Link { latency: Some(2.0), bandwidth: None });
        link.observe(sample(2048 + 8000, 4_000_000));
        link.observe(sample(2048 + 12_000, 3_000_000));
        assert_eq!(link, Link { latency: Some(2.0), bandwidth: Some(5000.0) });
        assert_eq!(link.cost(10_000), 4.0);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn cost_is_always_finite_and_positive(samples in prop::collection::vec((
            prop_oneof![0..4u64, 2046..2051u64, any::<u64>()],
            prop_oneof![0..3u64, any::<u64>()],
        ), 0..20)) {
            let mut link = Link::default();
            for (bytes, micros) in samples {
                link.observe(sample(bytes, micros));
            }
            for cost in [link.cost(0), link.cost(u64::MAX)] {
                prop_assert!(cost.is_finite() && cost > 0.0, "{link:?}");
            }
        }
    }
}
