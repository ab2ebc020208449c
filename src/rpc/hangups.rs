//! Notices clients that leave while their calls wait, so that nothing is fetched for nobody.

use std::io::ErrorKind;
use std::mem::MaybeUninit;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slab::Slab;
use socket2::SockRef;

use crate::pool::{self, SpawnError};
use crate::wait::Cancel;

const CHECK_EVERY: Duration = Duration::from_millis(500);

/// A client that has only closed its sending side looks the same, and is given this long.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Call {
    stream: Arc<TcpStream>,
    cancel: Cancel,
    began: Instant,
}

#[derive(Default)]
pub(super) struct Hangups(Mutex<Slab<Call>>);

/// Until it is dropped, a hang-up cancels the call.
pub(super) struct Watch<'a> {
    pub cancel: Cancel,
    hangups: &'a Hangups,
    number: usize,
}

impl Hangups {
    pub fn start() -> Result<Arc<Self>, SpawnError> {
        let hangups = Arc::<Self>::default();
        let watched = Arc::clone(&hangups);
        pool::spawn("rpc-hangups", move || {
            loop {
                std::thread::sleep(CHECK_EVERY);
                watched.check();
            }
        })?;
        Ok(hangups)
    }

    pub fn watch(&self, stream: &Arc<TcpStream>) -> Watch<'_> {
        let cancel = Cancel::default();
        let call =
            Call { stream: Arc::clone(stream), cancel: cancel.clone(), began: Instant::now() };
        Watch { cancel, hangups: self, number: self.0.lock().insert(call) }
    }

    fn check(&self) {
        let calls: Vec<Call> = self.0.lock().iter().map(|(_, call)| call.clone()).collect();
        for call in calls.iter().filter(|it| it.began.elapsed() > GRACE && has_left(&it.stream)) {
            call.cancel.cancel();
        }
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.hangups.0.lock().try_remove(self.number);
    }
}

fn has_left(stream: &TcpStream) -> bool {
    let flags = libc::MSG_PEEK | libc::MSG_DONTWAIT;
    match SockRef::from(stream).recv_with_flags(&mut [MaybeUninit::uninit()], flags) {
        Ok(count) => count == 0,
        Err(error) => !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted),
    }
}
