//! A response's body as it comes off the wire, counted and timed.

use std::io::Read;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body::Body as _;
use reqwest::Version;
use url::Url;

use super::Hosts;
use super::bursts::Bursts;
use super::connect::connection::Connection;
use super::connect::failure;
use super::schedule::{Permit, Pressure};
use crate::error::{Error, Kind, Result};
use crate::policy::Sample;
use crate::{event_loop, wait};

/// The most that one read takes of a blocking response. Each transfer has a buffer of this size.
const CHUNK: u64 = 64 << 10;

/// How long a body that is read early pauses for others.
const GIVE_WAY: Duration = Duration::from_millis(10);

/// Set when a body has ended: to `None` if it failed.
pub(crate) type Timing = Arc<OnceLock<Option<Sample>>>;

pub(super) enum Wire {
    Blocking(Box<reqwest::blocking::Response>),
    Relayed(reqwest::Body),
    /// All has been read from it.
    Ended,
}

pub(crate) struct Body {
    wire: Wire,
    /// What the last read of a blocking response gave.
    copied: Vec<u8>,
    /// What the last read of a relayed response gave, and what it had no room for.
    taken: Bytes,
    unread: Bytes,
    /// What `read_early` has taken, and nobody has received yet.
    early: Bytes,
    /// Set while it is being read early.
    is_early: bool,
    bursts: Bursts,
    pub url: Arc<Url>,
    hosts: Arc<Hosts>,
    /// How long the origin may stay silent.
    pub timeout: Duration,
    /// Only time spent waiting for bytes is added, so a slow reader does not count against the server.
    sample: Sample,
    began: Instant,
    waiting_since: Option<Instant>,
    pub timing: Timing,
    pub length: Option<u64>,
    /// Held until the body ends.
    permit: Option<Permit>,
    /// What the limits on bandwidth ask for the bytes taken last, and the timer for it on the event loop.
    pause: Duration,
    timer: Option<event_loop::Sleep>,
}

impl Body {
    pub(super) fn new(
        wire: Wire,
        url: &Arc<Url>,
        hosts: Arc<Hosts>,
        waited: Duration,
        timeout: Duration,
    ) -> Self {
        if !matches!(wire, Wire::Ended) {
            let is_http2 = matches!(&wire, Wire::Blocking(it) if it.version() == Version::HTTP_2);
            hosts.note_wait(url, waited, is_http2);
        }
        let length = match &wire {
            Wire::Blocking(response) => response.content_length(),
            Wire::Relayed(body) => body.size_hint().exact(),
            Wire::Ended => Some(0),
        };
        Self {
            wire,
            copied: Vec::new(),
            taken: Bytes::new(),
            unread: Bytes::new(),
            early: Bytes::new(),
            is_early: false,
            bursts: Bursts::new(Instant::now()),
            url: Arc::clone(url),
            hosts,
            timeout,
            sample: Sample { bytes: 0, to_first_byte: waited, to_last_byte: waited },
            began: Instant::now(),
            waiting_since: None,
            timing: Timing::default(),
            length,
            permit: None,
            pause: Duration::ZERO,
            timer: None,
        }
    }

    /// One with no bytes, for a copy of its head.
    pub fn empty(&self) -> Self {
        let waited = self.sample.to_first_byte;
        let body = Self::new(Wire::Ended, &self.url, Arc::clone(&self.hosts), waited, self.timeout);
        // It is no further measurement of the host.
        _ = body.timing.set(Some(body.sample));
        body
    }

    /// Reads into memory, for `receive` to give later. `goes_on` is told how many bytes there are and how
    /// many of those are new. Returns the body if it is whole.
    pub fn read_early(
        &mut self,
        goes_on: &mut dyn FnMut(u64, u64) -> bool,
    ) -> Result<Option<Bytes>> {
        let mut taken = Vec::with_capacity(self.length.unwrap_or(0) as usize);
        self.is_early = true;
        let is_whole = loop {
            let left =
                self.length.map_or(u64::MAX, |length| length.saturating_sub(taken.len() as u64));
            let mut count = 0;
            if left > 0 && self.permit.as_ref().is_some_and(Permit::must_give_way) {
                std::thread::sleep(GIVE_WAY);
            } else {
                let data = if left == 0 { &[] } else { self.receive(left, &|| true)? };
                taken.extend_from_slice(data);
                count = data.len() as u64;
                if count == 0 || count == left {
                    break true;
                }
            }
            if !goes_on(taken.len() as u64, count) {
                break false;
            }
        };
        self.is_early = false;
        self.early = taken.into_boxed_slice().into();
        if is_whole {
            (self.wire, self.copied, self.permit) = (Wire::Ended, Vec::new(), None);
            self.report_sample();
        }
        Ok(is_whole.then(|| self.early.clone()))
    }

    pub(super) fn hold(&mut self, permit: Permit) {
        self.permit = Some(permit).filter(|_| self.length != Some(0));
    }

    /// Whether a reader waits for the host to have room, and this body takes up some of that.
    pub fn pressure(&self) -> Pressure {
        self.permit.as_ref().map_or(Pressure::None, Permit::pressure)
    }

    /// Up to `most` bytes, or none at the end. Only a relayed body can be abandoned while its origin is
    /// silent, once `is_wanted` says no, and it can be read on after that.
    pub fn receive(&mut self, most: u64, is_wanted: &dyn Fn() -> bool) -> Result<&[u8]> {
        let (started, timeout, most) = (Instant::now(), self.timeout, self.portion(most));
        if !self.early.is_empty() || matches!(self.wire, Wire::Ended) {
            self.taken = self.early.split_to(most.min(self.early.len()));
            return Ok(&self.taken);
        }
        if let Wire::Blocking(response) = &mut self.wire {
            self.copied.resize(self.copied.len().max(most), 0);
            let count = response.read(&mut self.copied[..most]).map_err(|it| self.failure(&it))?;
            self.waiting_since = Some(started);
            if let Some(speed) = self.bursts.note(count as u64, started..Instant::now()) {
                self.hosts.note_burst(&self.url, speed);
            }
            self.count(count);
            std::thread::sleep(std::mem::take(&mut self.pause));
            return Ok(&self.copied[..count]);
        }
        let poll = |waker: &Waker| self.poll_wire(&mut Context::from_waker(waker), most);
        self.taken = match wait::block_on(|| started.elapsed() < timeout && is_wanted(), poll) {
            Some(data) => data?,
            None if started.elapsed() < timeout => return Err(Error::abandoned(&self.url)),
            None => {
                _ = self.timing.set(None);
                return Err(Error::silent(&self.url, timeout));
            }
        };
        std::thread::sleep(std::mem::take(&mut self.pause));
        Ok(&self.taken)
    }

    /// `receive` for a relayed body on the event loop. The caller sees to the timeout.
    pub fn poll_chunk(&mut self, context: &mut Context<'_>, most: usize) -> Poll<Result<Bytes>> {
        if !self.pause.is_zero() {
            let timer = self.timer.get_or_insert_with(|| event_loop::sleep(self.pause));
            ready!(timer.as_mut().poll(context));
            (self.pause, self.timer) = (Duration::ZERO, None);
        }
        let portion = self.permit.as_ref().map_or(u64::MAX, Permit::portion);
        self.poll_wire(context, portion.min(most as u64) as usize)
    }

    fn portion(&self, most: u64) -> usize {
        self.permit.as_ref().map_or(CHUNK, |permit| permit.portion().min(CHUNK)).min(most) as usize
    }

    fn poll_wire(&mut self, context: &mut Context<'_>, most: usize) -> Poll<Result<Bytes>> {
        while self.unread.is_empty() {
            let Wire::Relayed(wire) = &mut self.wire else {
                let cause = "internal error: a blocking response was polled";
                return Poll::Ready(Err(Error::new(Kind::Other, &self.url, cause)));
            };
            self.waiting_since.get_or_insert_with(Instant::now);
            let Some(frame) = ready!(Pin::new(wire).poll_frame(context)) else { break };
            // Trailers are dropped.
            self.unread = frame.map_err(|it| self.failure(&it))?.into_data().unwrap_or_default();
        }
        // Only what is taken counts, as with what lies unread in the socket.
        let data = self.unread.split_to(most.min(self.unread.len()));
        self.count(data.len());
        Poll::Ready(Ok(data))
    }

    /// That of a blocking response, if it has one to itself.
    pub fn connection(&self) -> Option<Connection> {
        if let Wire::Blocking(response) = &self.wire { Connection::of(response) } else { None }
    }

    /// The time since its head arrived.
    pub fn age(&self) -> Duration {
        self.began.elapsed()
    }

    /// How many bytes have been taken so far.
    pub fn received(&self) -> u64 {
        self.sample.bytes
    }

    fn failure(&mut self, error: &(dyn std::error::Error + 'static)) -> Error {
        self.permit = None;
        _ = self.timing.set(None);
        failure::of(error, &self.url, self.timeout)
    }

    fn count(&mut self, bytes: usize) {
        self.sample.to_last_byte +=
            self.waiting_since.take().map_or(Duration::ZERO, |it| it.elapsed());
        self.sample.bytes += bytes as u64;
        self.hosts.count_bytes(&self.url, bytes as u64);
        self.pause = self.permit.as_ref().map(|it| it.take_bytes(bytes as u64)).unwrap_or_default();
        self.permit
            .as_ref()
            .filter(|_| !self.is_early && !self.pause.is_zero())
            .inspect(|it| it.note_need());
        let is_whole = self.length == Some(self.sample.bytes);
        if is_whole && bytes > 0 {
            self.hosts.note_body(&self.url, self.sample.bytes, self.began.elapsed());
        }
        if is_whole {
            self.report_sample();
        }
        self.permit.take_if(|_| is_whole || bytes == 0);
    }

    fn report_sample(&mut self) {
        // In whole microseconds, as the access log has it, so that a replay gets the same estimates.
        for time in [&mut self.sample.to_first_byte, &mut self.sample.to_last_byte] {
            *time = Duration::from_micros(time.as_micros() as u64);
        }
        if self.timing.set(Some(self.sample)).is_ok() {
            self.hosts.observe(&self.url, self.sample);
        }
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        self.report_sample();
    }
}
