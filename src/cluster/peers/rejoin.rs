//! Finding the cluster: at the start, and again after a restart of others or a split of the network.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use super::membership::Event;
use super::{Peers, link};
use crate::pool::Pool;

const ROUND: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// A node that has been gone for this long has to join by itself.
const FORGET_AFTER: Duration = Duration::from_secs(3600);

/// How long the start waits for the cluster, so that the first read can already use it.
const START: Duration = Duration::from_secs(2);

impl Peers {
    /// Tries every address of a name, since one name may stand for all the nodes. Returns who is there.
    fn try_join(&self, name: &str) -> io::Result<Vec<SocketAddr>> {
        let (mut found, mut failure) = (Vec::new(), io::Error::other("it has no address"));
        for address in name.to_socket_addrs()? {
            match link::connect(&self.node, address) {
                Ok((_, address)) => found.push(address),
                Err(error) => failure = error,
            }
        }
        if found.is_empty() {
            return Err(failure);
        }
        found.retain(|address| *address != *self.node.own_address.lock());
        found.iter().for_each(|&address| self.tell(Event::Met(address)));
        Ok(found)
    }

    fn is_member(&self, address: &SocketAddr) -> bool {
        self.table.read().get(address).is_some_and(|peer| peer.state.lock().is_member)
    }

    /// Keeps trying one `--join` address whenever nobody behind it is a member.
    pub(super) fn follow_seed(&self, name: &str, first_try: Sender<bool>) {
        let (mut found, mut first_try) = (Vec::new(), Some(first_try));
        let mut missed_since = Instant::now();
        loop {
            if found.iter().any(|address| self.is_member(address)) {
                missed_since = Instant::now();
            } else {
                let result = self.try_join(name);
                let has_found = result.as_ref().is_ok_and(|found| !found.is_empty());
                first_try.take().map(|it| it.send(has_found));
                // Once we are in, the node that let us in may leave.
                if let Err(error) = &result
                    && self.rows().iter().all(|row| row.state == "down")
                {
                    let cause = format!("cannot join {name}, and will keep trying: {error}");
                    self.report_throttled("--join", &cause);
                }
                found = result.unwrap_or_default();
            }
            std::thread::sleep(pause_after(missed_since.elapsed()));
        }
    }

    /// `tries` tells of each of `count` first attempts whether it found a node.
    pub(super) fn wait_for_filters(&self, tries: &Receiver<bool>, count: usize) {
        let deadline = Instant::now() + START;
        let is_settled = || {
            let rows = self.rows();
            !rows.is_empty() && rows.iter().all(|row| row.filter.is_some() || row.state == "down")
        };
        if (0..count).any(|_| tries.recv_timeout(deadline - Instant::now()) == Ok(true)) {
            while !is_settled() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }

    /// A former member may come back knowing nobody, as the first node does.
    pub(super) fn retry_lost_members(self: &Arc<Self>) {
        let threads = Pool::new("rejoin", 8);
        let mut last_tried = HashMap::<SocketAddr, Instant>::new();
        loop {
            std::thread::sleep(ROUND);
            let mut lost = Vec::new();
            self.table.write().retain(|&address, peer| {
                let state = peer.state.lock();
                let gone_for = (!state.is_member).then(|| state.since.elapsed());
                lost.extend(gone_for.map(|gone_for| (address, gone_for)));
                gone_for < Some(FORGET_AFTER)
            });
            last_tried.retain(|address, _| lost.iter().any(|it| it.0 == *address));
            if !threads.is_idle() {
                continue;
            }
            for (address, gone_for) in lost {
                if last_tried.get(&address).is_none_or(|it| it.elapsed() >= pause_after(gone_for)) {
                    last_tried.insert(address, Instant::now());
                    let peers = Arc::clone(self);
                    threads.run(move || _ = peers.try_join(&address.to_string()));
                }
            }
        }
    }
}

fn pause_after(missed_for: Duration) -> Duration {
    (missed_for / 20).clamp(ROUND, LONGEST_PAUSE)
}
