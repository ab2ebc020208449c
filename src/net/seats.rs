//! The bound on one front's connections. When it is reached, the connection that has waited longest
//! for its client makes way, so that idle and slow clients cannot lock the others out.

use std::net::{IpAddr, Shutdown};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use slab::Slab;
use socket2::{SockRef, Socket};

/// One other machine gets at most this part of the seats.
const SHARE_OF_ONE: usize = 4;

/// In place of the time since which a connection has been idle.
const BUSY: u64 = u64::MAX;

/// Marks the time at which a busy connection began to wait for its client.
const WAITING: u64 = 1;

struct Holder {
    address: IpAddr,
    /// `None` once it has been made to leave.
    socket: Option<Socket>,
    idle_since: Arc<AtomicU64>,
}

pub(super) struct Seats {
    limit: usize,
    opened: Instant,
    holders: Mutex<Slab<Holder>>,
}

/// A connection's place. The connection stays open at least until this is dropped.
pub(crate) struct Seat {
    seats: Arc<Seats>,
    number: usize,
    idle_since: Arc<AtomicU64>,
}

impl Seats {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, opened: Instant::now(), holders: Mutex::default() })
    }

    fn now(&self) -> u64 {
        self.opened.elapsed().as_nanos() as u64 & !WAITING
    }

    pub fn take(self: &Arc<Self>, stream: &impl AsFd, address: IpAddr) -> Option<Seat> {
        let socket = SockRef::from(stream).try_clone().ok()?;
        let mut holders = self.holders.lock();
        let share = self.limit.div_ceil(SHARE_OF_ONE);
        if holders.len() >= share {
            let seated = || holders.iter().map(|(_, it)| it).filter(|it| it.socket.is_some());
            let has_its_share = !address.is_loopback()
                && seated().filter(|it| it.address == address).count() >= share;
            if has_its_share || seated().count() >= self.limit {
                let rivals = holders.iter_mut().map(|(_, it)| it);
                let idlest = rivals
                    .filter(|it| it.socket.is_some() && (!has_its_share || it.address == address))
                    .min_by_key(|it| it.idle_since.load(Relaxed))
                    .filter(|it| it.idle_since.load(Relaxed) != BUSY)?;
                _ = idlest.socket.take()?.shutdown(Shutdown::Both);
            }
        }
        let idle_since = Arc::new(AtomicU64::new(self.now()));
        let holder = Holder { address, socket: Some(socket), idle_since: Arc::clone(&idle_since) };
        Some(Seat { seats: Arc::clone(self), number: holders.insert(holder), idle_since })
    }
}

impl Seat {
    /// A whole request has arrived. Until `set_idle`, no newcomer takes this seat.
    pub fn set_busy(&self) {
        self.idle_since.store(BUSY, Relaxed);
    }

    /// A busy connection counts as idle for as long as it waits for its client to send or to read.
    pub fn set_waiting(&self, waits: bool) {
        _ = self.idle_since.fetch_update(Relaxed, Relaxed, |since| match waits {
            true => (since == BUSY).then(|| self.seats.now() | WAITING),
            false => (since & WAITING != 0).then_some(BUSY),
        });
    }

    /// Whether it has had to make way for a newcomer.
    pub fn is_lost(&self) -> bool {
        self.seats.holders.lock().get(self.number).is_none_or(|it| it.socket.is_none())
    }

    pub fn set_idle(&self) {
        self.idle_since.store(self.seats.now(), Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.holders.lock().try_remove(self.number);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// The seat that a client gets, and the client's end of its connection.
    fn arrive(seats: &Arc<Seats>, address: &str) -> (Option<Seat>, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        client.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
        (seats.take(&listener.accept().unwrap().0, address.parse().unwrap()), client)
    }

    #[test]
    fn an_idle_connection_makes_way_and_a_busy_one_does_not() {
        let seats = Seats::new(2);
        let (busy, mut idle) = (arrive(&seats, "127.0.0.1"), arrive(&seats, "127.0.0.1"));
        busy.0.as_ref().unwrap().set_busy();
        let newcomer = arrive(&seats, "127.0.0.1").0.unwrap();
        assert_eq!(idle.1.read(&mut [0]).unwrap(), 0);
        newcomer.set_busy();
        assert!(arrive(&seats, "127.0.0.1").0.is_none());
        drop(busy);
        assert!(arrive(&seats, "127.0.0.1").0.is_some());
    }

    #[test]
    fn one_machine_cannot_take_all_the_seats() {
        let seats = Seats::new(4);
        let first = arrive(&seats, "192.0.2.1").0.unwrap();
        first.set_busy();
        assert!(arrive(&seats, "192.0.2.1").0.is_none());
        assert!(arrive(&seats, "192.0.2.2").0.is_some());
    }
}
