//! What the present readers of one large file share: whether ranges work, the response for the whole
//! file, and whose turn it is to read from that.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Stream;
use super::range_connections::RangeConnections;
use super::scatter::Scatter;
use super::spool::Spool;
use crate::engine::object::{BLOCK, Charge, Epoch};
use crate::units::MIB;
use crate::wait::Cancel;

/// The kernel sends reads a little out of order, and to read past this many blocks costs less than a request.
const GAP: u64 = 4;

/// To read this far is better than to insist on a range that has failed once.
const NEAR: u64 = 64 * MIB / BLOCK;

/// Only a reader who has gone a long way in order gets ranges of this size.
const LONG_RANGE: u64 = 2 * MIB;

const CHECK_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Ranges {
    #[default]
    Untried,
    Proven,
    /// They have failed here or on this host, so they are tried only for what the stream is far from.
    Avoided,
    Unusable,
}

/// A response for the whole file.
pub struct WholeStream {
    pub stream: Stream,
    pub epoch: Epoch,
    /// Counts it among those that are open.
    pub _counted: Charge,
}

#[derive(Default)]
struct State {
    ranges: Ranges,
    /// It is taken out during a turn.
    stream: Option<WholeStream>,
    is_in_use: bool,
    /// The block that the stream brings next, if there is one.
    position: Option<u64>,
    adopted: Option<Instant>,
    last_used: Option<Instant>,
    /// The first block and a number, for each fetch that reads from the stream. The lowest goes first.
    claims: BTreeSet<(u64, u64)>,
    claims_made: u64,
    /// The block after those that have been claimed in order.
    claimed_end: u64,
    /// Whether ranges have taken over from `claimed_end` on.
    ranges_took_over: bool,
}

impl State {
    fn distance_to(&self, index: u64) -> Option<u64> {
        index.checked_sub(self.position?)
    }

    fn avoids_range_for(&self, index: u64) -> bool {
        match self.ranges {
            Ranges::Unusable => true,
            Ranges::Avoided => self.distance_to(index).is_some_and(|it| it <= NEAR),
            Ranges::Untried | Ranges::Proven => false,
        }
    }
}

#[derive(Default)]
pub struct OpenFile {
    state: Mutex<State>,
    turn_ended: Condvar,
    pub spool: Spool,
    /// Whether a reader has left the order of the file. It may then come back to any block.
    pub has_jumped: AtomicBool,
    pub connections: Mutex<RangeConnections>,
    pub scatter: Mutex<Scatter>,
    /// Set when the last reader has left.
    pub closed: Cancel,
}

impl OpenFile {
    pub fn ranges(&self) -> Ranges {
        self.state.lock().ranges
    }

    /// Once they are unusable, only `Untried` changes that.
    pub fn set_ranges(&self, ranges: Ranges) {
        let mut state = self.state.lock();
        if state.ranges != Ranges::Unusable || ranges == Ranges::Untried {
            state.ranges = ranges;
        }
    }

    /// Whether the stream has yet to pass this block.
    pub fn reaches(&self, index: u64) -> bool {
        self.state.lock().distance_to(index).is_some()
    }

    pub fn is_near(&self, index: u64) -> bool {
        self.state.lock().distance_to(index).is_some_and(|distance| distance <= NEAR)
    }

    pub fn avoids_range_for(&self, index: u64) -> bool {
        self.state.lock().avoids_range_for(index)
    }

    pub fn comes_in_order(&self, index: u64) -> bool {
        let state = self.state.lock();
        let is_next = state.position.is_some() && index <= state.claimed_end + GAP;
        state.avoids_range_for(index) || (is_next && !state.ranges_took_over)
    }

    /// Whether a range of so many bytes is worth the handshakes and the slow start of another connection.
    pub fn is_bulk(&self, bytes: u64) -> bool {
        bytes >= LONG_RANGE || self.state.lock().ranges_took_over
    }

    /// Takes a response for the whole file, unless there is one. Returns whether it did.
    pub fn adopt(&self, stream: WholeStream) -> bool {
        let mut state = self.state.lock();
        let is_free = state.stream.is_none() && !state.is_in_use && !self.closed.is_cancelled();
        if is_free {
            (state.stream, state.position, state.last_used) =
                (Some(stream), Some(0), Some(Instant::now()));
            (state.claimed_end, state.ranges_took_over, state.adopted) =
                (0, false, state.last_used);
        }
        is_free
    }

    /// A claim on these blocks, if the stream brings them soon. `prefers_ranges` is told how many
    /// bytes the stream has brought in what time, and may hand the rest of the file to ranges.
    pub fn claim_in_order(
        self: &Arc<Self>,
        blocks: Range<u64>,
        prefers_ranges: impl FnOnce((u64, Duration)) -> bool,
    ) -> Option<Claim> {
        let mut state = self.state.lock();
        let position = state.position.filter(|position| *position <= blocks.start)?;
        let is_next = blocks.start <= state.claimed_end.max(position) + GAP;
        let may_split = is_next && matches!(state.ranges, Ranges::Untried | Ranges::Proven);
        let speed = (position * BLOCK, state.adopted.map(|it| it.elapsed()).unwrap_or_default());
        state.ranges_took_over = state.ranges_took_over || (may_split && prefers_ranges(speed));
        if !is_next || (may_split && state.ranges_took_over) {
            return None;
        }
        state.claimed_end = state.claimed_end.max(blocks.end);
        Some(self.insert_claim(&mut state, blocks.start))
    }

    /// A claim on the stream, however far it is from these blocks, or on a new one.
    pub fn claim(self: &Arc<Self>, blocks: Range<u64>) -> Claim {
        let mut state = self.state.lock();
        state.claimed_end = state.claimed_end.max(blocks.end);
        self.insert_claim(&mut state, blocks.start)
    }

    fn insert_claim(self: &Arc<Self>, state: &mut State, start: u64) -> Claim {
        state.claims_made += 1;
        let key = (start, state.claims_made);
        state.claims.insert(key);
        Claim { file: Arc::clone(self), key }
    }

    /// A turn for the stream's monitor, if nobody is reading from it just now. It fails if there is no stream.
    pub fn idle_turn(&self) -> Result<Option<Turn<'_>>, NoStream> {
        let mut state = self.state.lock();
        if state.is_in_use {
            return Ok(None);
        }
        state.position.ok_or(NoStream)?;
        Ok(Some(self.begin_turn(&mut state)))
    }

    fn begin_turn(&self, state: &mut State) -> Turn<'_> {
        state.is_in_use = true;
        let is_done = state.ranges_took_over && state.claims.is_empty();
        let idle_for = state.last_used.filter(|_| state.claims.is_empty()).map(|it| it.elapsed());
        Turn { file: self, stream: state.stream.take(), is_done, idle_for }
    }
}

pub struct NoStream;

/// A fetch's place among those that read from the stream.
pub struct Claim {
    file: Arc<OpenFile>,
    key: (u64, u64),
}

impl Claim {
    /// `None` if `index` has reached the spool, or after a short wait, so that the caller can look around.
    pub fn wait_for_turn(&self, index: u64) -> Option<Turn<'_>> {
        let (file, mut state) = (&*self.file, self.file.state.lock());
        let is_mine = |state: &State| !state.is_in_use && state.claims.first() == Some(&self.key);
        let keeps_waiting = |state: &mut State| !is_mine(state) && !file.spool.has(index);
        file.turn_ended.wait_while_for(&mut state, keeps_waiting, CHECK_EVERY);
        (is_mine(&state) && !file.spool.has(index)).then(|| file.begin_turn(&mut state))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.file.state.lock();
        state.claims.remove(&self.key);
        state.last_used = Some(Instant::now());
        self.file.turn_ended.notify_all();
    }
}

/// The sole use of the stream. What is left in `stream` goes back when this is dropped.
pub struct Turn<'a> {
    file: &'a OpenFile,
    pub stream: Option<WholeStream>,
    /// Whether it has brought its share, and ranges bring the rest.
    pub is_done: bool,
    /// `None` while any fetch has a claim.
    pub idle_for: Option<Duration>,
}

impl Turn<'_> {
    /// Hangs up, to make way for a new stream.
    pub fn restart(&mut self) {
        self.stream = None;
        self.file.state.lock().position = Some(0);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.file.state.lock();
        let is_useful =
            |it: &WholeStream| !it.stream.is_used_up() && !self.file.closed.is_cancelled();
        state.stream = self.stream.take().filter(is_useful);
        state.position = state.stream.as_ref().map(|it| it.stream.position / BLOCK);
        state.is_in_use = false;
        self.file.turn_ended.notify_all();
    }
}

/// Held by the readers of an `OpenFile`, and not by its fetches. The last one hangs up on the stream.
pub struct OpenFileGuard(pub Arc<OpenFile>);

impl Drop for OpenFileGuard {
    fn drop(&mut self) {
        self.0.closed.cancel();
        let mut state = self.0.state.lock();
        (state.stream, state.position) = (None, None);
    }
}

/// By the id of their file.
#[derive(Default)]
pub struct OpenFiles(Mutex<HashMap<u64, Weak<OpenFileGuard>>>);

impl OpenFiles {
    pub fn join(&self, id: u64) -> Arc<OpenFileGuard> {
        let mut files = self.0.lock();
        if files.len() == files.capacity() {
            files.retain(|_, file| file.upgrade().is_some());
        }
        let present = files.get(&id).and_then(Weak::upgrade);
        let guard = present.unwrap_or_else(|| Arc::new(OpenFileGuard(Arc::default())));
        files.insert(id, Arc::downgrade(&guard));
        guard
    }
}
