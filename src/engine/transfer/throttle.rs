//! A limit on how many transfers read ahead at once, and on all fetching of blocks while memory is short. Each fast
//! connection has buffers of up to 1 MiB, and with a hundred readers the processor is the limit anyway.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const AT_ONCE: usize = 16;

/// A transfer that takes longer is a slow one. Its buffers stay small, and it must hold up nobody.
const LONGEST_TURN: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Throttle {
    /// When each that is running began, the oldest first.
    running: Mutex<VecDeque<Instant>>,
    ended: Condvar,
}

pub(super) struct Turn<'a>(&'a Throttle, Instant);

impl Throttle {
    pub fn wait(&self) -> Turn<'_> {
        let mut running = self.running.lock();
        loop {
            running.retain(|began| began.elapsed() < LONGEST_TURN);
            match running.front().filter(|_| running.len() >= AT_ONCE) {
                Some(&oldest) => _ = self.ended.wait_until(&mut running, oldest + LONGEST_TURN),
                None => break,
            }
        }
        let now = Instant::now();
        running.push_back(now);
        Turn(self, now)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.running.lock().retain(|began| *began != self.1);
        self.0.ended.notify_one();
    }
}
