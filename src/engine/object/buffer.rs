//! Bytes that can be read at any offset while they are still arriving.
//!
//! One transfer writes and any number of readers poll. A byte never changes once it is readable.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};
use url::Url;

use super::blocking::Blocking;
use super::gauge::Charge;
use super::{MAX_WHOLE, MemoryBudget};
use crate::allocator::prefault;
use crate::disk::Body;
use crate::error::{Error, Kind, Result};

/// How far the transfer has got, and what the readers want of it.
#[derive(Clone, Default)]
pub struct Progress {
    pub readable: Range<u64>,
    /// Spans every read so far.
    pub wanted: Option<Range<u64>>,
    /// Whether any reader has been given any byte.
    pub served: bool,
}

struct State {
    progress: Progress,
    memory: Vec<u8>,
    charge: Charge,
    /// For the room in `memory` that is still empty.
    awaited: Charge,
    /// Whether it is known from the start not to fit in memory.
    is_for_file: bool,
    /// Takes the place of `memory` for what does not fit. It has no name, so it goes when we do.
    file: Option<Arc<File>>,
    outcome: Option<Result<(), Box<(Error, Instant)>>>,
    waiting: Vec<(Range<u64>, Waker)>,
}

impl State {
    fn recount(&mut self) {
        self.charge.set(self.memory.capacity() as u64);
        self.awaited.set((self.memory.capacity() - self.memory.len()) as u64);
    }
}

pub struct Buffer {
    url: Arc<Url>,
    budget: Arc<MemoryBudget>,
    /// A complete body in memory, which is read with no lock and no copy.
    frozen: OnceLock<Bytes>,
    state: Mutex<State>,
    demand_grew: Condvar,
}

/// A body of up to this size stays in memory even when memory is short.
const ALWAYS_IN_MEMORY: u64 = 256 << 10;

impl Buffer {
    /// The largest body that can be held in memory just now.
    pub fn room_in_memory(budget: &MemoryBudget) -> u64 {
        budget.room_for_a_body().clamp(ALWAYS_IN_MEMORY, MAX_WHOLE)
    }

    /// `expected` is the size, or 0 if that is unknown.
    pub fn for_body(budget: &Arc<MemoryBudget>, url: &Arc<Url>, expected: u64) -> Arc<Self> {
        let fits = expected <= Self::room_in_memory(budget);
        Self::new(budget, url, fits.then(|| Vec::with_capacity(expected as usize)))
    }

    pub fn for_block(budget: &Arc<MemoryBudget>, url: &Arc<Url>, size: u64) -> Arc<Self> {
        let fits = budget.has_room_for_a_block();
        Self::new(budget, url, fits.then(|| Vec::with_capacity(size as usize)))
    }

    /// For a body that is all here, as from the disk.
    pub fn complete(
        budget: &Arc<MemoryBudget>,
        url: &Arc<Url>,
        body: Body,
        size: u64,
    ) -> Arc<Self> {
        let (memory, file) = match body {
            Body::Memory(bytes) => (bytes, None),
            Body::File(file) => (Vec::new(), Some(Arc::new(file))),
        };
        let in_memory = memory.len() as u64;
        let buffer = Self::new(budget, url, Some(memory));
        budget.count_arrival(in_memory);
        let mut state = buffer.state.lock();
        (state.progress.readable, state.file) = (0..size, file);
        drop(state);
        buffer.finish(Ok(()));
        buffer
    }

    /// With no `memory`, its bytes go to a temporary file.
    fn new(budget: &Arc<MemoryBudget>, url: &Arc<Url>, memory: Option<Vec<u8>>) -> Arc<Self> {
        let mut state = State {
            progress: Progress::default(),
            is_for_file: memory.is_none(),
            memory: memory.unwrap_or_default(),
            charge: budget.bodies.charge(0),
            awaited: budget.awaited.charge(0),
            file: None,
            outcome: None,
            waiting: Vec::new(),
        };
        state.recount();
        let (url, budget, state) = (Arc::clone(url), Arc::clone(budget), Mutex::new(state));
        Arc::new(Self { url, budget, frozen: OnceLock::new(), state, demand_grew: Condvar::new() })
    }

    /// Its `size` bytes in order, for a thread that may wait.
    pub fn stream(self: &Arc<Self>, size: u64) -> Box<dyn io::Read + Send> {
        let buffer = Arc::clone(self);
        Box::new(Blocking::new(move |offset: u64, length: u64| {
            let (buffer, bytes) = (Arc::clone(&buffer), offset..size.min(offset + length));
            move |waker: &Waker| buffer.poll(bytes.clone(), waker)
        }))
    }

    /// Gives all of `bytes`, or wakes `waker` when there is more to say.
    pub fn poll(&self, bytes: Range<u64>, waker: &Waker) -> Poll<Result<Bytes>> {
        match self.frozen.get() {
            Some(frozen) => Poll::Ready(Ok(frozen.slice(bytes.start as usize..bytes.end as usize))),
            None => self.poll_locked(self.state.lock(), bytes, waker),
        }
    }

    /// Gives as much of the start of `bytes` as has arrived, once that is any. At the end it is none.
    pub fn poll_some(&self, bytes: Range<u64>, waker: &Waker) -> Poll<Result<Bytes>> {
        if let Some(size) = self.frozen.get().map(|frozen| frozen.len() as u64) {
            return self.poll(bytes.start.min(size)..bytes.end.min(size), waker);
        }
        let state = self.state.lock();
        let readable = &state.progress.readable;
        let end = match state.outcome {
            _ if readable.contains(&bytes.start) => bytes.end.min(readable.end),
            Some(Ok(())) => return Poll::Ready(Ok(Bytes::new())),
            _ => bytes.start + 1,
        };
        self.poll_locked(state, bytes.start..end, waker)
    }

    fn poll_locked(
        &self,
        mut state: MutexGuard<'_, State>,
        bytes: Range<u64>,
        waker: &Waker,
    ) -> Poll<Result<Bytes>> {
        let in_memory = bytes.start as usize..bytes.end as usize;
        let wanted = state.progress.wanted.get_or_insert(bytes.clone());
        *wanted = wanted.start.min(bytes.start)..wanted.end.max(bytes.end);
        self.demand_grew.notify_one();

        if !contains(&state.progress.readable, &bytes) {
            if let Some(Err(failure)) = &state.outcome {
                return Poll::Ready(Err(failure.0.clone()));
            }
            state.waiting.push((bytes, waker.clone()));
            return Poll::Pending;
        }
        state.progress.served = true;
        Poll::Ready(match (self.frozen.get(), state.file.clone()) {
            (Some(frozen), _) => Ok(frozen.slice(in_memory)),
            (None, None) => Ok(Bytes::copy_from_slice(&state.memory[in_memory])),
            (None, Some(file)) => {
                drop(state);
                self.read_file(&file, bytes).map(Bytes::from)
            }
        })
    }

    pub fn is_complete(&self) -> bool {
        matches!(self.state.lock().outcome, Some(Ok(())))
    }

    pub fn is_for_file(&self) -> bool {
        self.state.lock().is_for_file
    }

    pub fn has_ended(&self) -> bool {
        self.state.lock().outcome.is_some()
    }

    /// How long ago the transfer failed, if it did.
    pub fn failed_for(&self) -> Option<Duration> {
        let state = self.state.lock();
        state.outcome.as_ref()?.as_ref().err().map(|failure| failure.1.elapsed())
    }

    pub fn progress(&self) -> Progress {
        self.state.lock().progress.clone()
    }

    /// Returns when the readers want something other than `wanted`, or after `timeout`.
    pub fn wait_for_demand(&self, wanted: &Option<Range<u64>>, timeout: Duration) {
        let mut state = self.state.lock();
        self.demand_grew.wait_while_for(&mut state, |s| s.progress.wanted == *wanted, timeout);
    }

    /// Drops all that has arrived, unless a reader has seen some of it.
    pub fn start_over(&self) -> bool {
        let mut state = self.state.lock();
        if !state.progress.served {
            state.progress.readable = 0..0;
            state.memory.clear();
        }
        !state.progress.served
    }

    /// Takes `data`, which lies at `offset`, from a response that began at `response_start`.
    ///
    /// A response that begins before what is readable must repeat that exactly, and nothing of it
    /// is readable until it has. So what readers see is always part of one response.
    pub fn write(&self, response_start: u64, offset: u64, data: &[u8]) -> Result<()> {
        self.budget.count_arrival(data.len() as u64);
        let end = offset + data.len() as u64;
        let mut state = self.state.lock();
        let readable = state.progress.readable.clone();
        if !readable.is_empty() && offset > readable.end {
            return Err(Error::new(Kind::Other, &self.url, "the origin sent the wrong range"));
        }
        // Memory holds bytes from offset 0 only.
        let needs_file = end > MAX_WHOLE || offset > state.memory.len() as u64;
        let is_crowded =
            state.is_for_file || (end > ALWAYS_IN_MEMORY && !state.charge.has_room_for(end));
        if state.file.is_none() && (needs_file || is_crowded) {
            let in_memory = state.memory.clone();
            match MutexGuard::unlocked(&mut state, || self.spill(&in_memory)) {
                Ok(file) => (state.file, state.memory) = (Some(file), Vec::new()),
                Err(error) if needs_file => return Err(error),
                // To take more memory is better than to fail.
                Err(_) => state.is_for_file = false,
            }
        }

        let known = offset.max(readable.start)..end.min(readable.end);
        let known = if known.is_empty() { offset..offset } else { known };
        let repeated = &data[(known.start - offset) as usize..(known.end - offset) as usize];
        let mut agrees = None;
        if let Some(file) = state.file.clone() {
            let written = MutexGuard::unlocked(&mut state, || {
                let agrees = self.read_file(&file, known.clone())? == repeated;
                if agrees {
                    file.write_all_at(data, offset).map_err(|error| self.file_error(&error))?;
                }
                Ok::<bool, Error>(agrees)
            });
            let is_from_start = readable.start == 0 && offset <= readable.end;
            if written.is_err() && is_from_start && end.max(readable.end) <= MAX_WHOLE {
                // The disk is full, so it is memory after all.
                state.memory = self.read_file(&file, readable.clone())?;
                (state.file, state.is_for_file) = (None, false);
            } else {
                agrees = Some(written?);
            }
        }
        let agrees = agrees.unwrap_or_else(|| {
            let agrees =
                state.memory.get(known.start as usize..known.end as usize) == Some(repeated);
            if state.memory.is_empty() {
                prefault(&mut state.memory);
            }
            state.memory.extend_from_slice(&data[repeated.len()..]);
            agrees
        });
        state.recount();
        if !agrees {
            return Err(Error::changed(&self.url));
        }

        if end >= readable.end {
            let start = if readable.is_empty() { response_start } else { readable.start };
            state.progress.readable = start.min(response_start)..end;
        }
        let readable = state.progress.readable.clone();
        let ready = state.waiting.extract_if(.., |(bytes, _)| contains(&readable, bytes)).collect();
        wake(state, ready);
        Ok(())
    }

    /// Ends the transfer. Only the first call counts.
    pub fn finish(&self, result: Result<()>) {
        let mut state = self.state.lock();
        if state.outcome.is_some() {
            return;
        }
        if result.is_ok() && state.file.is_none() {
            state.memory.shrink_to_fit();
            state.recount();
            _ = self.frozen.set(std::mem::take(&mut state.memory).into_boxed_slice().into());
        }
        state.outcome = Some(result.map_err(|error| Box::new((error, Instant::now()))));
        let waiting = std::mem::take(&mut state.waiting);
        wake(state, waiting);
    }

    fn spill(&self, in_memory: &[u8]) -> Result<Arc<File>> {
        let file = crate::spill::file();
        let filled = file.and_then(|file| file.write_all_at(in_memory, 0).map(|()| Arc::new(file)));
        filled.map_err(|error| self.file_error(&error))
    }

    fn read_file(&self, file: &File, bytes: Range<u64>) -> Result<Vec<u8>> {
        let mut data = vec![0; (bytes.end - bytes.start) as usize];
        file.read_exact_at(&mut data, bytes.start).map_err(|error| self.file_error(&error))?;
        Ok(data)
    }

    fn file_error(&self, error: &io::Error) -> Error {
        let cause = format!("cannot hold the body in a temporary file (see TMPDIR): {error}");
        Error::new(Kind::Other, &self.url, cause)
    }
}

fn contains(outer: &Range<u64>, inner: &Range<u64>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

/// A waker may poll again at once, so the lock goes first.
fn wake(state: MutexGuard<'_, State>, waiting: Vec<(Range<u64>, Waker)>) {
    drop(state);
    waiting.into_iter().for_each(|(_, waker)| waker.wake());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_response_must_repeat_what_is_readable() {
        let url = Arc::new(Url::parse("https://h/").unwrap());
        let buffer = Buffer::for_body(&MemoryBudget::unlimited(), &url, 6);
        buffer.write(0, 0, b"abc").unwrap();
        assert!(buffer.poll(0..4, Waker::noop()).is_pending());
        buffer.write(0, 0, b"abcd").unwrap();
        assert!(matches!(buffer.poll(0..4, Waker::noop()), Poll::Ready(Ok(it)) if it == "abcd"));
        assert_eq!(buffer.write(0, 0, b"abXdef").unwrap_err().kind, Kind::Changed);
        assert_eq!(buffer.progress().readable, 0..4);
    }
}
