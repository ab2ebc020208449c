//! The requests in their final form, which every run reads.

use std::io;
use std::time::Duration;

use super::records::{BATCH, Record, Records};
use super::request::{Note, Timing};
use crate::policy::{Label, Sample, ServerId};

/// The model's two servers: latency in seconds, and bytes a second.
const NEAR: (f64, f64) = (0.005, 50e6);
const FAR: (f64, f64) = (0.150, 2e6);
pub(in crate::sim) const MODEL: &str =
    "half of the servers near (5 ms, 50 MB/s) and half far (150 ms, 2 MB/s)";

pub(crate) struct Recording {
    pub(super) records: Records,
    pub requests: u64,
    pub distinct_objects: usize,
    pub distinct_bytes: u64,
    pub has_timings: bool,
    /// Whether some object has more than one version.
    pub has_changes: bool,
    /// How many requests gave another size than their object has.
    pub other_sizes: u64,
    /// How many requests are for an object whose size no request gives.
    pub without_size: u64,
}

impl Recording {
    /// Whether enough sizes are known to rank the policies by bytes.
    pub fn has_sizes(&self) -> bool {
        self.distinct_bytes > 0 && self.without_size <= self.requests / 10
    }

    /// Gives `each` every request in order: its object's number and label, its note, and what a
    /// miss of it would take. `progress` hears how many more are done.
    pub(in crate::sim) fn play(
        &self,
        progress: &dyn Fn(u64),
        mut each: impl FnMut(u32, Label, Note, Sample),
    ) -> io::Result<()> {
        for range in self.records.ranges(BATCH) {
            let count = range.end - range.start;
            self.records.read(range, |[id, server, key, bytes, timing]| {
                let timing = Timing::unpack(timing);
                let [to_first_byte, to_last_byte] = [timing.to_first_byte, timing.to_last_byte]
                    .map(|micros| Duration::from_micros(micros.into()));
                let sample = Sample { bytes, to_first_byte, to_last_byte };
                each(id as u32, Label { server, key }, Note::of((id >> 32) as u8), sample);
            })?;
            progress(count);
        }
        Ok(())
    }
}

/// The record that `play` reads.
pub(super) fn pack(id: u32, note: Note, label: Label, size: u64, timing: Timing) -> Record {
    [(note as u64) << 32 | u64::from(id), label.server, label.key, size, timing.pack()]
}

pub(super) fn modelled(server: ServerId, size: u64) -> Timing {
    let (latency, bandwidth) = if server.is_multiple_of(2) { NEAR } else { FAR };
    Timing::of_milliseconds(1e3 * latency, 1e3 * (latency + size as f64 / bandwidth))
}
