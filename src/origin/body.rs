//! A response's body as it comes off the wire, counted and timed.

use std::io::{self, Read};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use http_body::Body as _;
use url::Url;

use super::{Hop, Hosts, failure, wait};
use crate::error::{Error, Kind, Result};
use crate::policy::Sample;

/// Set when a body has ended: to `None` if it failed.
pub(crate) type Timing = Arc<OnceLock<Option<Sample>>>;

type IsWanted = Arc<dyn Fn() -> bool + Send + Sync>;

pub(super) enum Wire {
    Blocking(Box<reqwest::blocking::Response>),
    /// Of a relayed request.
    Polled(reqwest::Body),
}

pub(crate) struct Body {
    wire: Wire,
    /// What a read had no room for, of the last chunk that was polled.
    unread: Bytes,
    is_wanted: Option<IsWanted>,
    pub url: Arc<Url>,
    hosts: Arc<Hosts>,
    /// How long the origin may stay silent.
    pub timeout: Duration,
    /// Only time spent waiting for bytes is added, so a slow reader does not count against the server.
    sample: Sample,
    waiting_since: Option<Instant>,
    pub timing: Timing,
    pub length: Option<u64>,
}

impl Body {
    pub(super) fn new(
        wire: Wire,
        hop: &Hop,
        hosts: Arc<Hosts>,
        waited: Duration,
        timeout: Duration,
    ) -> Self {
        let length = match &wire {
            Wire::Blocking(response) => response.content_length(),
            Wire::Polled(body) => body.size_hint().exact(),
        };
        Self {
            wire,
            unread: Bytes::new(),
            is_wanted: None,
            url: Arc::clone(&hop.url),
            hosts,
            timeout,
            sample: Sample { bytes: 0, to_first_byte: waited, to_last_byte: waited },
            waiting_since: None,
            timing: Timing::default(),
            length,
        }
    }

    /// Lets a read of a relayed body give up on a silent origin before the timeout.
    pub fn read_only_while(&mut self, is_wanted: impl Fn() -> bool + Send + Sync + 'static) {
        self.is_wanted = Some(Arc::new(is_wanted));
    }

    /// Reads at least one byte of a body that is known to have more.
    pub fn read_more(&mut self, buffer: &mut [u8]) -> Result<usize> {
        match self.receive(buffer)? {
            0 => Err(Error::new(Kind::CutOff, &self.url, "the body ended early")),
            count => Ok(count),
        }
    }

    /// Reads some bytes, or none at the end.
    pub fn receive(&mut self, buffer: &mut [u8]) -> Result<usize> {
        if let Wire::Blocking(response) = &mut self.wire {
            self.waiting_since = Some(Instant::now());
            let count = response.read(buffer).map_err(|error| self.failure(&error))?;
            self.count(count);
            return Ok(count);
        }
        let (url, timeout, is_wanted) =
            (Arc::clone(&self.url), self.timeout, self.is_wanted.clone());
        let is_wanted = || is_wanted.as_ref().is_none_or(|is_wanted| is_wanted());
        let chunk =
            wait::until_ready(&url, timeout, &is_wanted, |context| self.poll_chunk(context));
        self.unread = chunk.inspect_err(|_| _ = self.timing.set(None))?;
        let count = self.unread.len().min(buffer.len());
        self.unread.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }

    /// The next bytes of a relayed body, or none at its end. The caller sees to the timeout.
    pub fn poll_chunk(&mut self, context: &mut Context<'_>) -> Poll<Result<Bytes>> {
        while self.unread.is_empty() {
            let Wire::Polled(body) = &mut self.wire else {
                return Poll::Ready(Err(Error::new(Kind::Other, &self.url, "it was not relayed")));
            };
            self.waiting_since.get_or_insert_with(Instant::now);
            let Some(frame) = ready!(Pin::new(body).poll_frame(context)) else { break };
            // Trailers are dropped.
            self.unread = frame.map_err(|it| self.failure(&it))?.into_data().unwrap_or_default();
            self.count(self.unread.len());
        }
        Poll::Ready(Ok(std::mem::take(&mut self.unread)))
    }

    fn failure(&self, error: &(dyn std::error::Error + 'static)) -> Error {
        _ = self.timing.set(None);
        failure::of(error, &self.url, self.timeout)
    }

    fn count(&mut self, bytes: usize) {
        self.sample.to_last_byte +=
            self.waiting_since.take().map_or(Duration::ZERO, |it| it.elapsed());
        self.sample.bytes += bytes as u64;
        self.hosts.count_bytes(&self.url, bytes as u64);
        if self.length == Some(self.sample.bytes) {
            self.hand_in_sample();
        }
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
