//! A response's body as it comes off the wire, counted and timed.

use std::io::{self, Read};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body::Body as _;
use url::Url;

use super::{Hop, Hosts, failure, wait};
use crate::error::{Error, Kind, Result};
use crate::policy::Sample;

/// Set when a body has ended: to `None` if it failed.
pub(crate) type Timing = Arc<OnceLock<Option<Sample>>>;

type IsWanted = Arc<dyn Fn() -> bool + Send + Sync>;

pub(crate) struct Body {
    wire: reqwest::Body,
    /// What a read had no room for, of the last chunk.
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
        wire: reqwest::Body,
        hop: &Hop,
        hosts: Arc<Hosts>,
        waited: Duration,
        timeout: Duration,
    ) -> Self {
        let length = wire.size_hint().exact();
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

    /// Lets a read give up on a silent origin before the timeout.
    pub fn read_only_while(&mut self, is_wanted: impl Fn() -> bool + Send + Sync + 'static) {
        self.is_wanted = Some(Arc::new(is_wanted));
    }

    /// From one byte to `most`, of a body that is known to have more.
    pub fn read_more(&mut self, most: usize) -> Result<Bytes> {
        Some(self.receive(most)?)
            .filter(|data| !data.is_empty())
            .ok_or_else(|| Error::new(Kind::CutOff, &self.url, "the body ended early"))
    }

    /// Up to `most` bytes, or none at the end. They share the connection's buffer, so they are not for keeping.
    pub fn receive(&mut self, most: usize) -> Result<Bytes> {
        let (url, timeout, is_wanted) =
            (Arc::clone(&self.url), self.timeout, self.is_wanted.clone());
        let is_wanted = || is_wanted.as_ref().is_none_or(|is_wanted| is_wanted());
        wait::until_ready(&url, timeout, &is_wanted, |context| self.poll_chunk(context, most))
            .inspect_err(|error| {
                // An abandoned body may yet be read on.
                if error.kind != Kind::Abandoned {
                    _ = self.timing.set(None);
                }
            })
    }

    /// `receive` for an event loop. The caller sees to the timeout.
    pub fn poll_chunk(&mut self, context: &mut Context<'_>, most: usize) -> Poll<Result<Bytes>> {
        while self.unread.is_empty() {
            self.waiting_since.get_or_insert_with(Instant::now);
            let Some(frame) = ready!(Pin::new(&mut self.wire).poll_frame(context)) else { break };
            // Trailers are dropped.
            self.unread = frame.map_err(|it| self.failure(&it))?.into_data().unwrap_or_default();
        }
        // Only what is taken counts, as with what lies unread in the socket.
        let data = self.unread.split_to(most.min(self.unread.len()));
        self.count(data.len());
        Poll::Ready(Ok(data))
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
        let data = self.receive(buffer.len()).map_err(io::Error::other)?;
        buffer[..data.len()].copy_from_slice(&data);
        Ok(data.len())
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        self.hand_in_sample();
    }
}
