//! Replies that were fetched before anybody asked. They wait here, outside the cache, and a fetch
//! takes one in the place of a request. So it is stored and counted as if it had only just arrived.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use url::Url;

use crate::engine::object::{Charge, Gauge, Need};
use crate::engine::report::{Reporter, Unused};
use crate::error::{Error, Kind, Result};
use crate::http::range::Extent;
use crate::origin::{Demand, Hop, Pressure, Reply};
use crate::units::{KIB, MIB};

/// All waiting replies together may take this much memory, with their headers.
const MAX_BYTES: u64 = 32 * MIB;
const REPLY_OVERHEAD: u64 = 2 * KIB;

/// For this long after another machine has answered, the origin is not asked ahead.
const SHARED_LATELY: Duration = Duration::from_secs(2);

/// A reply that the cache could not reuse is still kept this long for the one call that it was fetched
/// for. That is a HEAD for its `stat`, or the GET of a `stat` for the open that follows.
pub const GRACE: Duration = Duration::from_secs(2);

const CHECK_EVERY: Duration = Duration::from_millis(50);

/// A header that asks whether our copy is still current.
pub type Condition = (HeaderName, HeaderValue);

/// The memory that one waiting reply is charged for.
struct Reservation {
    /// Its share of `MAX_BYTES`.
    own: Charge,
    /// Its share of the budget for all bodies.
    bodies: Charge,
    unused: Unused,
}

#[derive(Default)]
struct State {
    /// Without its body, and until when it answers a `stat`.
    head: Option<(Reply, Instant)>,
    /// With as much of its body as has been read, and until when it answers an open.
    whole: Option<(Reply, Instant)>,
    failure: Option<Error>,
    held: Option<Reservation>,
    is_done: bool,
    /// The most that a waiting reader needs.
    awaited: Option<Need>,
}

/// One request that is made ahead.
pub struct Slot {
    hop: Hop,
    logs_in: bool,
    need: Need,
    condition: Option<Condition>,
    state: Mutex<State>,
    changed: Condvar,
}

impl Slot {
    pub fn new(hop: &Hop, logs_in: bool, need: Need, condition: Option<Condition>) -> Arc<Self> {
        let (state, changed) = Default::default();
        Arc::new(Self { hop: hop.clone(), logs_in, need, condition, state, changed })
    }

    pub fn awaited(&self) -> Option<Need> {
        self.state.lock().awaited
    }

    pub fn set_head(&self, reply: &Reply, until: Instant) {
        self.state.lock().head = Some((without_body(reply), until));
        self.changed.notify_all();
    }

    pub fn set_failure(&self, error: &Error) {
        self.state.lock().failure = Some(error.clone());
    }

    /// Whether its head answers a request for the size. A body of unknown length has to be read for that.
    fn tells_size(reply: &Reply) -> bool {
        let head = &reply.head;
        let is_plain = head.headers.get("content-encoding").is_none();
        let has_size =
            is_plain && Extent::of(head.status, &head.headers).is_some_and(|it| it.total > 0);
        has_size || head.status >= 300
    }
}

/// A slot that is being filled. Whoever waits for it is woken when this is dropped.
pub struct Filling<'a> {
    replies: &'a EarlyReplies,
    pub slot: Arc<Slot>,
    held: Reservation,
}

impl Filling<'_> {
    /// Returns false if memory has no room for so much of the body.
    pub fn reserve(&mut self, bytes: u64) -> bool {
        let Reservation { own, bodies, .. } = &mut self.held;
        let bytes = bytes + REPLY_OVERHEAD;
        // Readers come first, so as much again is left for them.
        let has_room = own.has_room_for(bytes) && bodies.has_room_for(2 * bytes);
        if has_room {
            own.set(bytes);
            bodies.set(bytes);
        }
        has_room
    }

    /// False after a purge, or once look-ahead has been switched off.
    pub fn is_listed(&self) -> bool {
        self.replies
            .slots
            .lock()
            .get(&self.slot.hop.url)
            .is_some_and(|it| Arc::ptr_eq(it, &self.slot))
    }

    pub fn count_fetched(&mut self, bytes: u64) {
        self.held.unused.add(bytes);
    }

    pub fn finish(&mut self, mut reply: Reply, until: Instant) {
        reply.fields = copy_of(&reply.fields);
        let mut state = self.slot.state.lock();
        let held = std::mem::replace(&mut self.held, self.replies.nothing_held());
        (state.whole, state.held) = (Some((reply, until)), Some(held));
    }
}

impl Drop for Filling<'_> {
    fn drop(&mut self) {
        let mut state = self.slot.state.lock();
        state.is_done = true;
        if state.head.is_some() && state.held.is_none() {
            state.held.insert(self.replies.nothing_held()).own.set(REPLY_OVERHEAD);
        }
        self.slot.changed.notify_all();
    }
}

pub struct EarlyReplies {
    is_on: AtomicBool,
    slots: Mutex<HashMap<Arc<Url>, Arc<Slot>>>,
    held: Arc<Gauge>,
    /// The budget of all bodies in memory.
    bodies: Arc<Gauge>,
    reporter: Arc<Reporter>,
    last_shared: Mutex<Option<Instant>>,
}

impl EarlyReplies {
    pub(super) fn new(bodies: &Arc<Gauge>, reporter: &Arc<Reporter>) -> Self {
        let (slots, held, last_shared): (_, Arc<Gauge>, _) = Default::default();
        held.set_limit(MAX_BYTES);
        let (bodies, reporter) = (Arc::clone(bodies), Arc::clone(reporter));
        Self { is_on: true.into(), slots, held, bodies, reporter, last_shared }
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn switch(&self, is_on: bool) {
        self.is_on.store(is_on, Relaxed);
        self.forget(&|_| !is_on);
    }

    /// Hears that a peer or Redis has had what a reader wanted. It will likely have what follows, too.
    pub fn note_shared(&self) {
        *self.last_shared.lock() = Some(Instant::now());
    }

    /// `None` if there is no room or no use, as when the same request has been made already.
    pub fn begin(&self, slot: Arc<Slot>) -> Option<Filling<'_>> {
        let is_shared = self.last_shared.lock().is_some_and(|then| then.elapsed() < SHARED_LATELY);
        let mut slots = self.slots.lock();
        let is_there = slots.get(&slot.hop.url).is_some_and(|it| {
            let state = it.state.lock();
            let answer = if slot.need == Need::Size { &state.head } else { &state.whole };
            let is_coming = !state.is_done && (it.need == Need::Bytes || slot.need == Need::Size);
            is_coming || answer.as_ref().is_some_and(|(_, until)| Instant::now() < *until)
        });
        if is_there || is_shared || !self.is_on() || self.held.room() < REPLY_OVERHEAD {
            return None;
        }
        slots.insert(Arc::clone(&slot.hop.url), Arc::clone(&slot));
        Some(Filling { replies: self, slot, held: self.nothing_held() })
    }

    /// Holds the reply that has answered a `stat`, in case an open follows.
    pub fn keep_for_open(&self, hop: &Hop, logs_in: bool, reply: Reply) {
        let slot = Slot::new(hop, logs_in, Need::Bytes, None);
        self.slots.lock().insert(Arc::clone(&hop.url), Arc::clone(&slot));
        slot.set_head(&reply, Instant::now() + GRACE);
        Filling { replies: self, slot, held: self.nothing_held() }
            .finish(reply, Instant::now() + GRACE);
    }

    /// The reply for this hop, waiting for it if it is on its way, and whether it has its body.
    pub fn take(
        &self,
        (hop, logs_in): (&Hop, bool),
        need: Need,
        condition: Option<&Condition>,
        demand: &dyn Fn() -> Demand,
    ) -> Option<Result<(Reply, bool)>> {
        let slot = self.slots.lock().get(&hop.url).cloned()?;
        let is_same = (&slot.hop.asked, slot.hop.redirects, slot.logs_in)
            == (&hop.asked, hop.redirects, logs_in);
        let is_same = is_same && slot.hop.step_tag() == hop.step_tag();
        if !is_same || hop.client.is_some() || (need, slot.need) == (Need::Bytes, Need::Size) {
            return None;
        }
        let mut state = slot.state.lock();
        let is_told = |state: &State| {
            let tells =
                |(head, _): &(Reply, Instant)| slot.need == Need::Size || Slot::tells_size(head);
            need == Need::Size && state.head.as_ref().is_some_and(tells)
        };
        while !state.is_done && !is_told(&state) {
            state.awaited = state.awaited.filter(|it| *it == Need::Bytes).or(Some(need));
            slot.changed.wait_for(&mut state, CHECK_EVERY);
            if demand() == Demand::Nobody {
                return Some(Err(Error::abandoned(&hop.url)));
            }
        }
        let is_usable = |(reply, until): &(Reply, Instant)| {
            Instant::now() < *until
                && (reply.head.status != 304 || slot.condition.as_ref() == condition)
        };
        // The open that may follow a `stat` needs the reply too.
        if is_told(&state) && slot.need == Need::Bytes {
            let head = state.head.as_ref().filter(|it| is_usable(it));
            return head.map(|(reply, _)| Ok((without_body(reply), reply.head.status >= 300)));
        }
        let has_body = slot.need == Need::Bytes;
        let reply = if has_body { state.whole.take() } else { state.head.take() }.filter(is_usable);
        if let Some(held) = state.held.take().filter(|_| reply.is_some()) {
            held.unused.count_as_used();
        }
        // To ask again would cost a second timeout.
        let failure =
            state.failure.take().filter(|it| state.awaited.is_some() && it.kind == Kind::TimedOut);
        drop(state);
        let mut slots = self.slots.lock();
        if slots.get(&hop.url).is_some_and(|listed| Arc::ptr_eq(listed, &slot)) {
            slots.remove(&hop.url);
        }
        reply.map(|(reply, _)| Ok((reply, has_body))).or(failure.map(Err))
    }

    pub fn forget(&self, matches: &dyn Fn(&Url) -> bool) {
        self.slots.lock().retain(|url, slot| !matches(url) && !matches(&slot.hop.asked));
    }

    pub fn forget_url(&self, url: &Arc<Url>) {
        self.slots.lock().remove(url);
    }

    /// Drops what has waited too long.
    pub fn tidy(&self) {
        let has_expired = |(_, until): &mut (Reply, Instant)| *until <= Instant::now();
        self.slots.lock().retain(|_, slot| {
            let mut state = slot.state.lock();
            // One that has not been read to its end takes up a slot of its host.
            state.whole.take_if(|it| has_expired(it) || it.0.body.pressure() != Pressure::None);
            state.head.take_if(has_expired);
            !state.is_done || state.head.is_some() || state.whole.is_some()
        });
    }

    fn nothing_held(&self) -> Reservation {
        let (own, bodies) = (self.held.charge(0), self.bodies.charge(0));
        Reservation { own, bodies, unused: self.reporter.unused() }
    }
}

/// The values of a response are slices of its connection's buffer, all of which they would keep alive.
fn copy_of(fields: &HeaderMap) -> HeaderMap {
    let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
    fields.iter().filter_map(|(name, value)| Some((name.clone(), copy(value)?))).collect()
}

fn without_body(reply: &Reply) -> Reply {
    let (head, fields) = (reply.head.clone(), copy_of(&reply.fields));
    Reply { head, fields, exchange: reply.exchange, body: reply.body.empty() }
}
