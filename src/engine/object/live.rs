//! A body with no length that may be read while it arrives, and that may never end.
//!
//! At first all of it is kept, since it may be an ordinary file. Once a lone reader has gone further than
//! the cache could hold, only a window around that reader is kept.

use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};
use url::Url;

use super::patience::Progress;
use super::{Buffer, Object, Patience};
use crate::error::{Error, Kind, Result};
use crate::http::media::Ending;
use crate::units::MIB;
use crate::wait::Cancel;

/// How far the transfer runs ahead of the furthest read, and how much stays behind that.
pub const WINDOW: u64 = MIB;

/// How soon a wait notices that its caller has left.
const CHECK_EVERY: Duration = Duration::from_millis(50);

/// Makes the object for a body that has ended, from its bytes and its size.
type Completion = Box<dyn FnOnce(Arc<Buffer>, u64) -> Arc<Object> + Send>;

pub struct Terms {
    pub url: Arc<Url>,
    pub ending: Ending,
    pub stream_after: Duration,
    /// Past this much, a lone reader's bytes are not worth keeping.
    pub worth_keeping: u64,
    /// The most that is ever kept.
    pub limit: u64,
}

#[derive(Default)]
struct State {
    size: u64,
    first_byte: Option<Instant>,
    /// The bytes before `window_start`.
    kept: Option<Arc<Buffer>>,
    is_windowed: bool,
    window: VecDeque<u8>,
    window_start: u64,
    /// The furthest offset that a read has asked for.
    position: u64,
    is_read: bool,
    holders: usize,
    /// How many wait for the end. For them the transfer does not pause.
    awaiting: usize,
    /// Set once it has been handed to readers.
    completion: Option<Completion>,
    is_released: bool,
    has_ended: bool,
    outcome: Option<Result<()>>,
    whole: Option<Arc<Object>>,
    wakers: Vec<Waker>,
}

pub struct LiveBody {
    terms: Terms,
    started: Instant,
    state: Mutex<State>,
    changed: Condvar,
    on_abandon: Box<dyn Fn() + Send + Sync>,
}

/// How the fetch's own wait for a body has ended.
pub enum Arrival {
    Whole(Arc<Buffer>, u64),
    Ongoing,
}

/// One caller's hold on a body. While there are several, none of its bytes is dropped.
pub struct Live(pub Arc<LiveBody>);

impl Live {
    /// `on_abandon` is called if the last holder leaves before the end.
    pub fn new(terms: Terms, buffer: Arc<Buffer>, on_abandon: Box<dyn Fn() + Send + Sync>) -> Self {
        let state = Mutex::new(State { kept: Some(buffer), holders: 1, ..State::default() });
        let (started, changed) = (Instant::now(), Condvar::new());
        Self(Arc::new(LiveBody { terms, started, state, changed, on_abandon }))
    }
}

impl Clone for Live {
    fn clone(&self) -> Self {
        self.state.lock().holders += 1;
        Self(Arc::clone(&self.0))
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.state.lock().holders -= 1;
    }
}

impl Deref for Live {
    type Target = LiveBody;

    fn deref(&self) -> &LiveBody {
        &self.0
    }
}

impl Drop for LiveBody {
    fn drop(&mut self) {
        if !self.state.get_mut().has_ended {
            (self.on_abandon)();
        }
    }
}

/// The side of the transfer.
impl LiveBody {
    /// Whether more bytes are wanted. If not, it waits for that up to `timeout`. With `hurries` they are
    /// wanted as long as they can be kept.
    pub fn wants_more(&self, hurries: bool, timeout: Duration) -> bool {
        let wants = |it: &State| {
            let wants_all = hurries || it.awaiting > 0 || !it.is_released;
            (wants_all && !it.is_windowed) || it.size < it.position.saturating_add(WINDOW)
        };
        let mut state = self.state.lock();
        !self.changed.wait_while_for(&mut state, |it| !wants(it), timeout).timed_out()
    }

    pub fn push(&self, data: &[u8]) -> Result<()> {
        let mut state = self.state.lock();
        let (start, end) = (state.size, state.size + data.len() as u64);
        let is_alone = state.holders <= 1 && state.awaiting == 0;
        let is_passed = is_alone && state.position.min(start) > self.terms.worth_keeping;
        let is_first = state.first_byte.is_none();
        state.first_byte.get_or_insert_with(Instant::now);
        state.is_windowed |= is_passed || end > self.terms.limit;
        match state.kept.clone().filter(|_| !state.is_windowed) {
            Some(kept) => {
                MutexGuard::unlocked(&mut state, || kept.write(0, start, data))?;
                state.window_start = end;
            }
            None => {
                state.window.extend(data);
                let unwanted = state.position.min(start).saturating_sub(WINDOW);
                if let Some(count) = unwanted.checked_sub(state.window_start) {
                    state.window.drain(..count as usize);
                    (state.window_start, state.kept) = (unwanted, None);
                }
            }
        }
        state.size = end;
        if is_first || state.is_windowed {
            self.changed.notify_all();
        }
        wake(state);
        Ok(())
    }

    /// Only the first call counts. A whole body is stored before any reader learns of its end.
    pub fn finish(&self, result: Result<()>) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.has_ended, true) {
            return;
        }
        let (completion, size) = (state.completion.take(), state.size);
        if let Some(kept) = state.kept.clone().filter(|_| result.is_ok() && !state.is_windowed) {
            state.whole = MutexGuard::unlocked(&mut state, || {
                kept.finish(Ok(()));
                completion.map(|complete| complete(kept, size))
            });
        }
        state.outcome = Some(result);
        self.changed.notify_all();
        wake(state);
    }

    /// Waits for the end, or until `is_due` says to hand it to readers. That is told the time since the
    /// first byte, if one has come, and the size so far.
    pub fn await_arrival(
        &self,
        is_due: impl Fn(Option<Duration>, u64) -> Result<bool>,
        completion: Completion,
    ) -> Result<Arrival> {
        let mut state = self.state.lock();
        loop {
            match (&state.outcome, &state.kept) {
                (Some(Err(error)), _) => return Err(error.clone()),
                (Some(Ok(())), Some(kept)) if !state.is_windowed => {
                    return Ok(Arrival::Whole(Arc::clone(kept), state.size));
                }
                _ => {}
            }
            // What cannot be kept any longer has waited long enough.
            let size = if state.is_windowed { u64::MAX } else { state.size };
            let is_being_completed = state.has_ended && !state.is_windowed;
            if !is_being_completed && is_due(state.first_byte.map(|it| it.elapsed()), size)? {
                (state.is_released, state.completion) = (true, Some(completion));
                return Ok(Arrival::Ongoing);
            }
            if state.is_windowed {
                return Err(self.too_large());
            }
            self.changed.wait_for(&mut state, CHECK_EVERY);
        }
    }
}

/// The side of the readers.
impl LiveBody {
    pub fn ending(&self) -> Ending {
        self.terms.ending
    }

    /// The size, once it has ended well.
    pub fn size(&self) -> Option<u64> {
        let state = self.state.lock();
        matches!(state.outcome, Some(Ok(()))).then_some(state.size)
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.state.lock().outcome, Some(Err(_)))
    }

    /// Whether it has ended well, and all of it is held.
    pub fn is_whole(&self) -> bool {
        self.state.lock().whole.is_some()
    }

    pub fn size_so_far(&self) -> u64 {
        self.state.lock().size
    }

    /// How many bytes have arrived, once any read has been made.
    pub fn size_once_read(&self) -> Option<u64> {
        let state = self.state.lock();
        state.is_read.then_some(state.size)
    }

    /// Waits for the whole body. Returns `None` if `patience` runs out first.
    pub fn await_end(&self, patience: Patience, cancel: &Cancel) -> Result<Option<Arc<Object>>> {
        let mut state = self.state.lock();
        state.awaiting += 1;
        self.changed.notify_all();
        let result = loop {
            let Terms { ending, stream_after, .. } = self.terms;
            let progress = Progress {
                since_head: self.started.elapsed(),
                since_first_byte: state.first_byte.map(|it| it.elapsed()),
                size: state.size,
            };
            // Records that have outgrown the limit can be read as a feed. Any other such body is too large.
            let is_feed = state.is_windowed
                && ((ending == Ending::Never && patience != Patience::ToTheEnd)
                    || (ending, patience) == (Ending::Doubtful, Patience::Open));
            let is_late = is_feed || patience.has_run_out(ending, stream_after, progress);
            match &state.outcome {
                Some(Err(error)) => break Err(error.clone()),
                _ if state.whole.is_some() => break Ok(state.whole.clone()),
                _ if is_late => break Ok(None),
                _ if state.is_windowed => break Err(self.too_large()),
                _ if cancel.is_cancelled() => break Err(Error::abandoned(&self.terms.url)),
                _ => self.changed.wait_for(&mut state, CHECK_EVERY),
            };
        };
        state.awaiting -= 1;
        result
    }

    /// Gives as much of the start of `bytes` as has arrived, once that is any. At the end it is none.
    pub fn poll(&self, bytes: Range<u64>, waker: &Waker) -> Poll<Result<Bytes>> {
        let mut state = self.state.lock();
        (state.position, state.is_read) = (state.position.max(bytes.start), true);
        self.changed.notify_all();
        let (start, end, window_start) =
            (bytes.start, bytes.end.min(state.size), state.window_start);
        if start >= end {
            if let Some(outcome) = &state.outcome {
                return Poll::Ready(outcome.clone().map(|()| Bytes::new()));
            }
            state.wakers.push(waker.clone());
            return Poll::Pending;
        }
        if let Some(offset) = start.checked_sub(window_start) {
            let range = offset as usize..(end - window_start) as usize;
            let (front, back) = state.window.as_slices();
            let within = |part: &[u8], skipped: usize| {
                let clamp = |at: usize| at.saturating_sub(skipped).min(part.len());
                clamp(range.start)..clamp(range.end)
            };
            let parts = [&front[within(front, 0)], &back[within(back, front.len())]];
            return Poll::Ready(Ok(parts.concat().into()));
        }
        let Some(kept) = state.kept.clone() else {
            let cause = "this part of the stream has passed, and is no longer held";
            return Poll::Ready(Err(Error::new(Kind::Other, &self.terms.url, cause)));
        };
        drop(state);
        kept.poll(start..end.min(window_start), waker)
    }

    fn too_large(&self) -> Error {
        let what = "a body of unknown length";
        Error::too_large(&self.terms.url, what, "--max-unsized", self.terms.limit)
    }
}

/// A waker may poll again at once, so the lock goes first.
fn wake(mut state: MutexGuard<'_, State>) {
    let wakers = std::mem::take(&mut state.wakers);
    drop(state);
    wakers.into_iter().for_each(Waker::wake);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::object::MemoryBudget;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(8))]

        #[test]
        fn a_reader_in_order_gets_every_byte_from_a_bounded_window(
            push in 20_000..70_000usize,
            read in 4096..200_000u64,
            worth_keeping in 0..WINDOW,
        ) {
            let url = Arc::new(Url::parse("https://h/").unwrap());
            let buffer = Buffer::for_body(&MemoryBudget::unlimited(), &url, 0);
            let (ending, stream_after, limit) = (Ending::Never, Duration::ZERO, u64::MAX);
            let terms = Terms { url, ending, stream_after, worth_keeping, limit };
            let live = Live::new(terms, buffer, Box::new(|| ()));
            live.state.lock().is_released = true;
            let all: Vec<u8> = (0..6 * WINDOW).map(|it| (it % 251) as u8).collect();
            let (mut pieces, mut got) = (all.chunks(push), Vec::new());
            while got.len() < all.len() {
                while live.wants_more(false, Duration::ZERO) && let Some(piece) = pieces.next() {
                    live.push(piece).unwrap();
                }
                let start = got.len() as u64;
                let Poll::Ready(data) = live.poll(start..start + read, Waker::noop()) else {
                    panic!("the transfer has paused too soon");
                };
                got.extend_from_slice(&data.unwrap());
                prop_assert!(live.state.lock().window.len() <= 2 * WINDOW as usize + push);
            }
            prop_assert!(got == all);
            prop_assert!(matches!(live.poll(0..1, Waker::noop()), Poll::Ready(Err(_))));
        }
    }
}
