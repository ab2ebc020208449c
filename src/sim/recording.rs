//! The requests to replay. Only a table of the distinct objects stays in memory: the requests go
//! to a temporary file, which each run then reads at its own pace.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::digest::digest;
use crate::policy::{Label, Sample, ServerId};

const RECORD: usize = 24;

/// The model's two servers: latency in seconds, and bytes a second.
const NEAR: (f64, f64) = (0.005, 50e6);
const FAR: (f64, f64) = (0.150, 2e6);
pub(super) const MODEL: &str =
    "half of the servers near (5 ms, 50 MB/s) and half far (150 ms, 2 MB/s)";

/// The time of a fetch in microseconds, up to 71 minutes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Timing {
    pub to_first_byte: u32,
    pub to_last_byte: u32,
}

const UNTIMED: u32 = u32::MAX;

impl Timing {
    pub fn of_milliseconds(first: f64, last: f64) -> Self {
        let micros = |milliseconds: f64| ((milliseconds * 1e3).round() as u32).min(UNTIMED - 1);
        Self { to_first_byte: micros(first), to_last_byte: micros(last) }
    }
}

/// What a mount's log knows about a request, beyond its key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Note {
    #[default]
    Plain,
    /// A new version, which no policy could have had.
    Changed,
    /// It failed, or might not be stored.
    Uncacheable,
}

/// One request, as a trace or a workload gives it.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Request<'a> {
    pub key: &'a [u8],
    pub server: Option<&'a [u8]>,
    pub size: u64,
    pub timing: Option<Timing>,
    pub note: Note,
}

/// What is kept of one key.
pub(super) struct Object {
    pub label: Label,
    /// The first that was seen, until a request says that it has changed. `None` before any.
    size: Option<u64>,
    /// The first one seen, for the requests that have none.
    timing: Option<Timing>,
}

pub(super) struct Recorder {
    by_key: HashMap<Box<[u8]>, u32>,
    objects: Vec<Object>,
    file: BufWriter<File>,
    requests: u64,
    other_sizes: u64,
}

impl Recorder {
    pub fn new() -> io::Result<Self> {
        let file = BufWriter::with_capacity(1 << 16, crate::spill::file().map_err(spill_error)?);
        Ok(Self { by_key: HashMap::new(), objects: Vec::new(), file, requests: 0, other_sizes: 0 })
    }

    pub fn add(&mut self, request: &Request<'_>) -> io::Result<()> {
        self.requests += 1;
        if self.requests >= u32::MAX.into() {
            return Err(io::Error::other("there are more than 4 billion requests"));
        }
        let id = self.by_key.get(request.key).copied().unwrap_or_else(|| {
            // 0 stands for "not named" until `finish`.
            let label =
                Label { server: request.server.map_or(0, digest), key: digest(request.key) };
            self.objects.push(Object { label, size: None, timing: None });
            self.by_key.insert(request.key.into(), self.objects.len() as u32 - 1);
            self.objects.len() as u32 - 1
        });
        let object = &mut self.objects[id as usize];
        object.timing = object.timing.or(request.timing);
        let size = match request.note {
            Note::Uncacheable => request.size,
            Note::Changed => *object.size.insert(request.size),
            Note::Plain => *object.size.get_or_insert(request.size),
        };
        self.other_sizes += u64::from(size != request.size);
        let [first, last] =
            request.timing.map_or([UNTIMED; 2], |it| [it.to_first_byte, it.to_last_byte]);
        let record = [id, request.note as u32, (size >> 32) as u32, size as u32, first, last];
        self.file.write_all(record.map(u32::to_le_bytes).as_flattened()).map_err(spill_error)
    }

    pub fn finish(mut self) -> io::Result<Recording> {
        let timed = || self.objects.iter().filter_map(|object| object.timing);
        let total: u64 = timed().map(|timing| u64::from(timing.to_last_byte)).sum();
        let mean = total.checked_div(timed().count() as u64).map(|mean| mean as u32);
        if mean.is_none() {
            // The model needs servers to tell apart. Where none are named, each key picks one.
            let unnamed = self.objects.iter_mut().filter(|object| object.label.server == 0);
            unnamed.for_each(|object| object.label.server = object.label.key >> 63);
        }
        Ok(Recording {
            mean_timing: mean.map(|mean| Timing { to_first_byte: mean, to_last_byte: mean }),
            objects: self.objects,
            file: self.file.into_inner()?,
            requests: self.requests,
            other_sizes: self.other_sizes,
        })
    }
}

pub(crate) struct Recording {
    pub(super) objects: Vec<Object>,
    file: File,
    pub requests: u64,
    /// How many requests gave another size than their object has.
    pub other_sizes: u64,
    /// For objects that were never timed. `None` if none was.
    mean_timing: Option<Timing>,
}

impl Recording {
    pub fn distinct_objects(&self) -> usize {
        self.objects.len()
    }

    pub fn distinct_bytes(&self) -> u64 {
        self.objects.iter().fold(0, |sum, object| sum.saturating_add(object.size.unwrap_or(0)))
    }

    pub fn has_timings(&self) -> bool {
        self.mean_timing.is_some()
    }

    /// Gives `each` every request in order: its object's number, its note, and what a miss of it would take.
    /// `progress` hears how many more are done.
    pub(super) fn play(
        &self,
        progress: &dyn Fn(u64),
        mut each: impl FnMut(u32, Note, Sample),
    ) -> io::Result<()> {
        const BATCH: u64 = 8192;
        let mut buffer = vec![0; BATCH as usize * RECORD];
        for first in (0..self.requests).step_by(BATCH as usize) {
            let count = BATCH.min(self.requests - first);
            let records = &mut buffer[..count as usize * RECORD];
            self.file.read_exact_at(records, first * RECORD as u64)?;
            for record in records.as_chunks::<4>().0.as_chunks::<6>().0 {
                let [id, note, size_high, size_low, to_first_byte, to_last_byte] =
                    record.map(u32::from_le_bytes);
                let own =
                    (to_last_byte != UNTIMED).then_some(Timing { to_first_byte, to_last_byte });
                let note = [Note::Plain, Note::Changed, Note::Uncacheable][note as usize];
                let size = u64::from(size_high) << 32 | u64::from(size_low);
                each(id, note, self.sample(&self.objects[id as usize], size, own));
            }
            progress(count);
        }
        Ok(())
    }

    fn sample(&self, object: &Object, size: u64, own: Option<Timing>) -> Sample {
        let timing = own.or(object.timing).or(self.mean_timing);
        let timing = timing.unwrap_or_else(|| modelled(object.label.server, size));
        let [to_first_byte, to_last_byte] = [timing.to_first_byte, timing.to_last_byte]
            .map(|micros| Duration::from_micros(micros.into()));
        Sample { bytes: size, to_first_byte, to_last_byte }
    }
}

fn spill_error(error: io::Error) -> io::Error {
    io::Error::other(format!("cannot hold the requests in a temporary file (see TMPDIR): {error}"))
}

fn modelled(server: ServerId, size: u64) -> Timing {
    let (latency, bandwidth) = if server.is_multiple_of(2) { NEAR } else { FAR };
    Timing::of_milliseconds(1e3 * latency, 1e3 * (latency + size as f64 / bandwidth))
}
