//! Staying awake for a moment after a reply. One open is about ten requests in a row, and to wake
//! a sleeping core for each takes longer than to answer it.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

const POLL_FOR: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(super) struct BusyPoll(OnceLock<Mutex<OwnedFd>>);

impl BusyPoll {
    /// With one core it would only be in the caller's way.
    pub fn enable(&self, device: impl AsFd) {
        if thread::available_parallelism().is_ok_and(|cores| cores.get() > 1)
            && let Ok(device) = device.as_fd().try_clone_to_owned()
        {
            _ = self.0.set(Mutex::new(device));
        }
    }

    /// Only one thread does so at a time. The others sleep, so one that yields delays no request.
    pub fn until_next_request(&self) {
        let Some(device) = self.0.get().and_then(Mutex::try_lock) else { return };
        let (started, mut watched) =
            (Instant::now(), [PollFd::new(device.as_fd(), PollFlags::POLLIN)]);
        while poll(&mut watched, PollTimeout::ZERO) == Ok(0) && started.elapsed() < POLL_FOR {
            thread::yield_now();
        }
    }
}
