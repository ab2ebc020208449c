//! One scheduler for each host. A request waits here for a `Permit`, and holds it until its body ends.

use std::collections::HashMap;
use std::future::poll_fn;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use tracing::debug;
use url::Url;

use super::bandwidth::Bandwidth;
use super::queue::{Class, Place, Queue};
use super::{Demand, Limits, Pressure, Progress, Refusal};
use crate::error::{Error, Result};
use crate::http::range::Extent;
use crate::origin::connect::windows::WideWindow;
use crate::origin::head::Head;
use crate::origin::hosts::server_id;
use crate::policy::ServerId;
use crate::{event_loop, wait};

const MAX_HOSTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// How soon a waiting request notices that a reader has come for it, or that all have left.
const CHECK_EVERY: Duration = Duration::from_millis(20);

pub(crate) struct Schedulers {
    hosts: Mutex<(Limits, LruCache<ServerId, Arc<Scheduler>>)>,
    /// For all hosts together.
    bandwidth: Arc<Mutex<Bandwidth>>,
    timeout: Duration,
}

impl Schedulers {
    pub fn new(limits: Limits, timeout: Duration) -> Self {
        let hosts = Mutex::new((Limits::default(), LruCache::new(MAX_HOSTS)));
        let schedulers = Self { hosts, bandwidth: Arc::default(), timeout };
        schedulers.set_limits(limits);
        schedulers
    }

    /// They hold at once, also for transfers that are under way.
    pub fn set_limits(&self, limits: Limits) {
        let mut hosts = self.hosts.lock();
        self.bandwidth.lock().limit = limits.general.bandwidth;
        hosts.1.iter().for_each(|(_, scheduler)| scheduler.set_limits(&limits));
        hosts.0 = limits;
    }

    /// The requests that are running, the oldest first.
    pub fn transfers(&self) -> Vec<Progress> {
        let schedulers = Vec::from_iter(self.hosts.lock().1.iter().map(|(_, it)| Arc::clone(it)));
        let of_host =
            |it: &Arc<Scheduler>| Vec::from_iter(it.state.lock().progress.values().cloned());
        let mut all = Vec::from_iter(schedulers.iter().flat_map(of_host));
        all.sort_by_key(|progress| progress.started);
        all
    }

    pub fn of(&self, url: &Url) -> Arc<Scheduler> {
        let (limits, hosts) = &mut *self.hosts.lock();
        Arc::clone(hosts.get_or_insert(server_id(url), || {
            let scheduler = Scheduler {
                root: url.join("/").unwrap_or_else(|_| url.clone()),
                state: Mutex::default(),
                shared_bandwidth: Arc::clone(&self.bandwidth),
                timeout: self.timeout,
            };
            scheduler.set_limits(limits);
            Arc::new(scheduler)
        }))
    }
}

#[derive(Default)]
struct State {
    queue: Queue,
    bandwidth: Bandwidth,
    arrivals: u64,
    /// By the slots of the running requests.
    progress: HashMap<usize, Progress>,
    /// When the host last served a request, and when it last sent anything.
    served: Option<Instant>,
    heard: Option<Instant>,
}

impl State {
    fn release(&mut self, slot: usize) {
        self.queue.running.remove(slot);
        self.progress.remove(&slot);
    }

    fn wake_next(&self) {
        if let Some((place, _)) = self.queue.next(Instant::now()) {
            self.queue.waiting[&place].1.wake_by_ref();
        }
    }
}

pub(crate) struct Scheduler {
    root: Url,
    state: Mutex<State>,
    shared_bandwidth: Arc<Mutex<Bandwidth>>,
    timeout: Duration,
}

impl Scheduler {
    /// Whether more requests at once would bring more bytes, as far as the limits go.
    pub fn favours_parallel_ranges(&self) -> bool {
        let is_capped = self.shared_bandwidth.lock().limit.is_some();
        let state = self.state.lock();
        let is_capped = is_capped || state.bandwidth.limit.is_some();
        state.queue.concurrency() > 2 && !state.queue.is_paced() && !is_capped
    }

    /// Waits for the request's turn, for as long as somebody wants it and the host is not silent.
    pub(in crate::origin) fn admit(
        self: &Arc<Self>,
        url: &Arc<Url>,
        class: Class,
        demand: &dyn Fn() -> Demand,
    ) -> Result<Permit> {
        let (mut ticket, waker) = (Ticket::new(self, url, class), wait::thread_waker());
        loop {
            let demand = demand();
            if demand == Demand::Nobody {
                return Err(Error::abandoned(url));
            }
            match ticket.poll(demand, &waker) {
                Ok(permit) => return Ok(permit),
                Err(_) if ticket.has_waited_in_silence() => {
                    return Err(Error::silent(url, self.timeout));
                }
                Err(pause) => std::thread::park_timeout(pause),
            }
        }
    }

    /// `admit` for a request on the event loop.
    pub(in crate::origin) async fn admit_relayed(self: &Arc<Self>, url: &Arc<Url>) -> Permit {
        let (mut ticket, mut timer) = (Ticket::new(self, url, Class::Relayed), None);
        poll_fn(|context| match ticket.poll(Demand::Reader, context.waker()) {
            Ok(permit) => Poll::Ready(permit),
            Err(pause) => {
                if timer.insert(event_loop::sleep(pause)).as_mut().poll(context).is_ready() {
                    context.waker().wake_by_ref();
                }
                Poll::Pending
            }
        })
        .await
    }

    fn set_limits(&self, limits: &Limits) {
        let (limits, mut state) = (limits.of(&self.root), self.state.lock());
        (state.queue.limits, state.bandwidth.limit) = (limits, limits.bandwidth);
    }
}

/// A request's place in the queue, which it gives up when this is dropped.
struct Ticket<'a> {
    scheduler: &'a Arc<Scheduler>,
    url: &'a Arc<Url>,
    class: Class,
    place: Option<Place>,
    arrived: Instant,
}

impl<'a> Ticket<'a> {
    fn new(scheduler: &'a Arc<Scheduler>, url: &'a Arc<Url>, class: Class) -> Self {
        Self { scheduler, url, class, place: None, arrived: Instant::now() }
    }

    /// Fails with the time after which to poll again, unless `waker` is woken before.
    fn poll(&mut self, demand: Demand, waker: &Waker) -> Result<Permit, Duration> {
        let (mut state, now) = (self.scheduler.state.lock(), Instant::now());
        state.queue.back_off.forget_if_old(now);
        state.arrivals += u64::from(self.place.is_none());
        let place = (demand, self.place.map_or(state.arrivals, |(_, number)| number));
        self.place.replace(place).inspect(|old| _ = state.queue.waiting.remove(old));
        state.queue.waiting.insert(place, (self.class, waker.clone()));
        let at = state.queue.next(now).filter(|(next, _)| *next == place).map(|(_, at)| at);
        let slot = at.filter(|at| *at <= now).and_then(|_| state.queue.start(place, now));
        let Some(slot) = slot else {
            return Err(at.map_or(CHECK_EVERY, |at| CHECK_EVERY.min(at - now)));
        };
        state.progress.insert(slot, Progress::new(self.url, demand, now));
        let scheduler = Arc::clone(self.scheduler);
        Ok(Permit { scheduler, slot: Some(slot), started: now, window: None })
    }

    /// Whether the requests ahead of it have brought nothing for a whole timeout. It would fare no better.
    fn has_waited_in_silence(&self) -> bool {
        let state = self.scheduler.state.lock();
        let since = state.heard.map_or(self.arrived, |heard| heard.max(self.arrived));
        !state.queue.running.is_empty() && since.elapsed() > self.scheduler.timeout
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut state = self.scheduler.state.lock();
        self.place.inspect(|place| _ = state.queue.waiting.remove(place));
        state.wake_next();
    }
}

/// The right to one request at a time on a host.
pub(in crate::origin) struct Permit {
    scheduler: Arc<Scheduler>,
    slot: Option<usize>,
    started: Instant,
    /// It is held here, since it too is needed until the body ends.
    pub window: Option<WideWindow>,
}

impl Permit {
    /// Waits until the host's rate allows a further request in the place of this one.
    pub fn wait_to_repeat(&self) {
        let at = self.scheduler.state.lock().queue.book_repeat(Instant::now());
        std::thread::sleep(at.saturating_duration_since(Instant::now()));
    }

    pub fn answered(&self) {
        self.take_bytes(0);
        let mut state = self.scheduler.state.lock();
        state.served = Some(Instant::now());
        state.queue.back_off.answered(self.started);
    }

    /// For a rate limit or a 503. Returns whether the host is serving other requests.
    pub fn turned_away(&mut self, refusal: Refusal, head: Option<&Head>) -> bool {
        let (scheduler, now) = (&self.scheduler, Instant::now());
        let mut state = scheduler.state.lock();
        state.heard = Some(now);
        self.slot.take().inspect(|slot| state.release(*slot));
        let Queue { back_off, running, waiting, .. } = &mut state.queue;
        back_off.turned_away(refusal, self.started, running.len(), now);
        if let Some((head, pause)) = head.and_then(|it| Some((it, it.retry_after()?))) {
            let patience = scheduler.timeout.saturating_mul(head.patience_factor());
            back_off.retry_after(pause, patience, now);
        }
        let (gap, has_rivals) = (back_off.gap(), !running.is_empty() || !waiting.is_empty());
        let (root, at_once) = (&scheduler.root, state.queue.concurrency());
        debug!("{root}: backing off to {at_once} requests at once, {gap:.0?} apart");
        let is_recent = |served: Instant| served.elapsed() < scheduler.timeout;
        has_rivals && state.served.is_some_and(is_recent)
    }

    /// For a connection that was refused or closed. Returns whether the host is serving other requests.
    pub fn not_connected(&mut self) -> bool {
        let mut state = self.scheduler.state.lock();
        let mut others = state.queue.running.iter().filter(|(slot, _)| Some(*slot) != self.slot);
        if others.next().is_some() && state.served.is_some() {
            drop(state);
            return self.turned_away(Refusal::Unavailable, None);
        }
        state.queue.back_off.is_down(Instant::now());
        false
    }

    pub fn pressure(&self) -> Pressure {
        self.scheduler.state.lock().queue.pressure(Instant::now())
    }

    pub fn set_extent(&self, extent: Option<Extent>) {
        let mut state = self.scheduler.state.lock();
        if let Some(progress) = self.slot.and_then(|slot| state.progress.get_mut(&slot)) {
            progress.extent = extent;
        }
    }

    /// The most to read at once.
    pub fn portion(&self) -> u64 {
        let shared = self.scheduler.shared_bandwidth.lock().portion();
        shared.min(self.scheduler.state.lock().bandwidth.portion())
    }

    /// Whether a limit on bandwidth is being used up by others, whom look-ahead must leave it to.
    pub fn must_give_way(&self) -> bool {
        let is_needed = self.scheduler.shared_bandwidth.lock().is_needed(Instant::now());
        is_needed || self.scheduler.state.lock().bandwidth.is_needed(Instant::now())
    }

    pub fn note_need(&self) {
        self.scheduler.shared_bandwidth.lock().note_need();
        self.scheduler.state.lock().bandwidth.note_need();
    }

    /// Counts bytes that have arrived, and returns how long to pause for them.
    pub fn take_bytes(&self, bytes: u64) -> Duration {
        let now = Instant::now();
        let shared = self.scheduler.shared_bandwidth.lock().take(bytes, now);
        let mut state = self.scheduler.state.lock();
        let pause = shared.max(state.bandwidth.take(bytes, now));
        // The pause is our own, and so no silence of the host.
        state.heard = state.heard.max(Some(now + pause));
        if let Some(slot) = self.slot {
            state.queue.running[slot].heard = now + pause;
            state.progress.entry(slot).and_modify(|progress| progress.add(bytes, now));
        }
        pause
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.scheduler.state.lock();
        self.slot.inspect(|slot| state.release(*slot));
        state.wake_next();
    }
}
