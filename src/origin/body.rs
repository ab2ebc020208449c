//! A response's body as it comes off the wire, counted and timed.

use std::io::{self, Read};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use reqwest::blocking::Response;
use url::Url;

use super::{Hop, Hosts, failure};
use crate::error::{Error, Kind, Result};
use crate::policy::Sample;

/// Set when a body has ended: to `None` if it failed.
pub(crate) type Timing = Arc<OnceLock<Option<Sample>>>;

pub(crate) struct Body {
    response: Response,
    url: Arc<Url>,
    hosts: Arc<Hosts>,
    timeout: Duration,
    /// Only time spent inside `read` is added, so a slow reader does not count against the server.
    sample: Sample,
    pub timing: Timing,
    length: Option<u64>,
}

impl Body {
    pub(super) fn new(
        response: Response,
        hop: &Hop,
        hosts: Arc<Hosts>,
        waited: Duration,
        timeout: Duration,
    ) -> Self {
        let sample = Sample { bytes: 0, to_first_byte: waited, to_last_byte: waited };
        let (url, length) = (Arc::clone(&hop.url), response.content_length());
        Self { response, url, hosts, timeout, sample, timing: Timing::default(), length }
    }

    /// Reads at least one byte of a body that is known to have more.
    pub fn read_more(&mut self, buffer: &mut [u8]) -> Result<usize> {
        match self.receive(buffer)? {
            0 => Err(Error::new(Kind::CutOff, &self.url, "the body ended early")),
            count => Ok(count),
        }
    }

    fn receive(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let started = Instant::now();
        let count = self.response.read(buffer).map_err(|error| {
            _ = self.timing.set(None);
            failure::of(&error, &self.url, self.timeout)
        })?;
        self.sample.to_last_byte += started.elapsed();
        self.sample.bytes += count as u64;
        self.hosts.count_bytes(&self.url, count as u64);
        if self.length == Some(self.sample.bytes) {
            self.hand_in_sample();
        }
        Ok(count)
    }

    fn hand_in_sample(&mut self) {
        // In whole microseconds, as the access log has it, so that a replay gets the same estimates.
        for time in [&mut self.sample.to_first_byte, &mut self.sample.to_last_byte] {
            *time = Duration::from_micros(time.as_micros() as u64);
        }
        if self.timing.set(Some(self.sample)).is_ok() {
            self.hosts.observe(&self.url, self.sample);
        }
    }
}

/// For decoders. A failure is an `Error` inside the `io::Error`.
impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.receive(buffer).map_err(io::Error::other)
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        self.hand_in_sample();
    }
}
