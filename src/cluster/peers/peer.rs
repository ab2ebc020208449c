//! One other node: what we know of it, and fetching from it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;

use super::channel::Channel;
use super::filter::Filter;
use super::local::LocalNode;
use super::message::{Answer, Ask};
use crate::cluster::breaker::Breaker;
use crate::cluster::{Piece, SharedRecord};
use crate::disk::{Mark, Name};

const MAX_IDLE_CHANNELS: usize = 16;

pub(super) enum LinkTask {
    Gossip(Bytes),
    /// Something has changed.
    Wake,
}

type LinkTasks = SyncSender<LinkTask>;

#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub hits: u64,
    pub false_positives: u64,
    pub bytes: u64,
}

pub(super) struct State {
    pub is_member: bool,
    /// When `is_member` last changed.
    pub since: Instant,
    pub has_been_member: bool,
    /// With the number of the link that brought it, and when.
    pub filter: Option<(Arc<Filter>, u64, Instant)>,
    pub traffic: Traffic,
}

pub(crate) struct Peer {
    pub(super) address: SocketAddr,
    pub(super) node: Arc<LocalNode>,
    pub(super) state: Mutex<State>,
    pub(super) breaker: Breaker,
    pub(super) link_tasks: LinkTasks,
    idle: Mutex<Vec<Channel>>,
}

/// A line of `.ctl/peers`.
pub(crate) struct Row {
    pub address: SocketAddr,
    pub state: &'static str,
    /// Its age, and how many entries it has.
    pub filter: Option<(Duration, u64)>,
    pub traffic: Traffic,
}

impl Peer {
    pub(super) fn new(address: SocketAddr, node: Arc<LocalNode>, link_tasks: LinkTasks) -> Self {
        let state = Mutex::new(State {
            is_member: false,
            since: Instant::now(),
            has_been_member: false,
            filter: None,
            traffic: Traffic::default(),
        });
        let (breaker, idle) = Default::default();
        Self { address, node, state, breaker, link_tasks, idle }
    }

    pub fn subject(&self) -> String {
        format!("peer {}", self.address)
    }

    pub(super) fn row(&self) -> Option<Row> {
        let it = self.state.lock();
        let state = match (it.is_member, &it.filter) {
            _ if !it.has_been_member => return None,
            (false, _) => "down",
            (true, None) => "unheard",
            (true, Some(_)) if self.breaker.is_tripped() => "slow",
            (true, Some(_)) => "up",
        };
        let filter = it.filter.as_ref().map(|(filter, _, when)| (when.elapsed(), filter.entries));
        Some(Row { address: self.address, state, filter, traffic: it.traffic })
    }

    pub(super) fn set_member(&self, is_member: bool) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.is_member, is_member) != is_member {
            (state.since, state.has_been_member) = (Instant::now(), true);
            tracing::info!("{} is {}", self.subject(), if is_member { "up" } else { "down" });
        }
        drop(state);
        self.idle.lock().clear();
        _ = self.link_tasks.try_send(LinkTask::Wake);
    }

    /// `None` if it is not to be asked at all.
    pub(super) fn may_have(&self, mark: Mark) -> Option<bool> {
        let state = self.state.lock();
        let (filter, ..) = state.filter.as_ref().filter(|_| state.is_member)?;
        (!self.breaker.is_tripped()).then(|| filter.may_have(mark))
    }

    pub fn offer(&self, name: &Name, wants_body: bool) -> Option<(SharedRecord, Bytes)> {
        let asked = SystemTime::now();
        let (answer, start) = self.ask(&Ask::Head { name: name.clone(), wants_body })?;
        let Answer::Head { shared } = answer else { return self.count_false_positive() };
        let shared = shared.unpack(name, asked).inspect_err(|error| self.fail(error)).ok()?;
        let is_meant_here = self.address.ip().is_loopback() || !shared.record.is_from_loopback();
        is_meant_here.then_some((shared, start))
    }

    pub fn piece(&self, piece: &Piece) -> Option<Bytes> {
        match self.ask(&Ask::Piece { piece: piece.clone() })? {
            (Answer::Done, data) => Some(data),
            _ => self.count_false_positive(),
        }
    }

    /// It takes no longer than the timeout.
    fn ask(&self, ask: &Ask) -> Option<(Answer, Bytes)> {
        if self.breaker.is_tripped() {
            return None;
        }
        let (started, timeout) = (Instant::now(), self.node.timeout);
        let deadline = started + timeout;
        let on = |mut channel: Channel| {
            channel.set_deadline(deadline);
            let answer = channel.exchange(ask, &[])?;
            let mut idle = self.idle.lock();
            if idle.len() < MAX_IDLE_CHANNELS {
                idle.push(channel);
            }
            Ok::<_, io::Error>(answer)
        };
        let used = self.idle.lock().pop();
        // The peer may have closed a channel that was idle.
        let answer = used.and_then(|channel| on(channel).ok()).map(Ok).unwrap_or_else(|| {
            Channel::connect(self.address, &self.node.key, deadline).and_then(on)
        });
        if answer.is_ok() && self.breaker.is_too_slow(started.elapsed(), timeout) {
            self.fail(&io::Error::other("it is too slow"));
        }
        answer.inspect_err(|error| self.fail(error)).ok()
    }

    fn fail(&self, error: &io::Error) {
        self.idle.lock().clear();
        if self.breaker.trip(Instant::now()) {
            let cause = format!("passed over until it recovers: {error}");
            self.node.monitor.report(&self.subject(), &cause);
        }
    }

    fn count_false_positive<T>(&self) -> Option<T> {
        self.state.lock().traffic.false_positives += 1;
        self.node.monitor.counts.lock().peer_false_positives += 1;
        None
    }

    pub fn count_hit(&self, bytes: u64) {
        let traffic = &mut self.state.lock().traffic;
        (traffic.hits, traffic.bytes) = (traffic.hits + 1, traffic.bytes + bytes);
        let mut counts = self.node.monitor.counts.lock();
        (counts.peer_hits, counts.peer_bytes) = (counts.peer_hits + 1, counts.peer_bytes + bytes);
    }
}
