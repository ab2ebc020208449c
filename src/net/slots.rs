//! The bound on one front's connections. When it is reached, the connection that has waited longest
//! for its client is closed, so that idle and slow clients cannot lock the others out.

use std::net::{IpAddr, Shutdown};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use slab::Slab;
use socket2::{SockRef, Socket};

/// One other machine gets at most this part of the slots.
const SHARE_OF_ONE: usize = 4;

/// In place of the time since which a connection has been idle.
const BUSY: u64 = u64::MAX;

/// Marks the time at which a busy connection began to wait for its client.
const WAITING: u64 = 1;

struct Occupant {
    address: IpAddr,
    /// `None` once it has been closed to make room.
    socket: Option<Socket>,
    idle_since: Arc<AtomicU64>,
}

pub(super) struct ConnectionSlots {
    limit: usize,
    opened: Instant,
    occupants: Mutex<Slab<Occupant>>,
}

/// Counts one connection towards the limit. The connection stays open at least until this is dropped.
pub(crate) struct ConnectionSlot {
    slots: Arc<ConnectionSlots>,
    number: usize,
    idle_since: Arc<AtomicU64>,
}

impl ConnectionSlots {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, opened: Instant::now(), occupants: Mutex::default() })
    }

    fn now(&self) -> u64 {
        self.opened.elapsed().as_nanos() as u64 & !WAITING
    }

    pub fn take(self: &Arc<Self>, stream: &impl AsFd, address: IpAddr) -> Option<ConnectionSlot> {
        let socket = Some(SockRef::from(stream).try_clone().ok()?);
        let mut occupants = self.occupants.lock();
        let share = self.limit.div_ceil(SHARE_OF_ONE);
        if occupants.len() >= share {
            let open = || occupants.iter().map(|(_, it)| it).filter(|it| it.socket.is_some());
            let has_its_share = !address.is_loopback()
                && open().filter(|it| it.address == address).count() >= share;
            if has_its_share || open().count() >= self.limit {
                let others = occupants.iter_mut().map(|(_, it)| it);
                let idlest = others
                    .filter(|it| it.socket.is_some() && (!has_its_share || it.address == address))
                    .min_by_key(|it| it.idle_since.load(Relaxed))
                    .filter(|it| it.idle_since.load(Relaxed) != BUSY)?;
                _ = idlest.socket.take()?.shutdown(Shutdown::Both);
            }
        }
        let idle_since = Arc::new(AtomicU64::new(self.now()));
        let number = occupants.insert(Occupant { address, socket, idle_since: idle_since.clone() });
        Some(ConnectionSlot { slots: Arc::clone(self), number, idle_since })
    }
}

impl ConnectionSlot {
    /// A whole request has arrived. Until `set_idle`, no new connection takes this slot.
    pub fn set_busy(&self) {
        self.idle_since.store(BUSY, Relaxed);
    }

    /// A busy connection counts as idle for as long as it waits for its client to send or to read.
    pub fn set_waiting(&self, waits: bool) {
        _ = self.idle_since.fetch_update(Relaxed, Relaxed, |since| match waits {
            true => (since == BUSY).then(|| self.slots.now() | WAITING),
            false => (since & WAITING != 0).then_some(BUSY),
        });
    }

    /// Whether it has been closed to make room for a new connection.
    pub fn is_lost(&self) -> bool {
        self.slots.occupants.lock().get(self.number).is_none_or(|it| it.socket.is_none())
    }

    pub fn set_idle(&self) {
        self.idle_since.store(self.slots.now(), Relaxed);
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.slots.occupants.lock().try_remove(self.number);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// The slot that a client gets, and the client's end of its connection.
    fn connect(slots: &Arc<ConnectionSlots>, address: &str) -> (Option<ConnectionSlot>, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        client.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
        (slots.take(&listener.accept().unwrap().0, address.parse().unwrap()), client)
    }

    #[test]
    fn an_idle_connection_is_closed_for_a_new_one_and_a_busy_one_is_not() {
        let slots = ConnectionSlots::new(2);
        let (busy, mut idle) = (connect(&slots, "127.0.0.1"), connect(&slots, "127.0.0.1"));
        busy.0.as_ref().unwrap().set_busy();
        let newcomer = connect(&slots, "127.0.0.1").0.unwrap();
        assert_eq!(idle.1.read(&mut [0]).unwrap(), 0);
        newcomer.set_busy();
        assert!(connect(&slots, "127.0.0.1").0.is_none());
        drop(busy);
        assert!(connect(&slots, "127.0.0.1").0.is_some());
    }

    #[test]
    fn one_machine_cannot_take_all_the_slots() {
        let slots = ConnectionSlots::new(4);
        let first = connect(&slots, "192.0.2.1").0.unwrap();
        first.set_busy();
        assert!(connect(&slots, "192.0.2.1").0.is_none());
        assert!(connect(&slots, "192.0.2.2").0.is_some());
    }
}
