//! Ctrl-C. fuser does not pass interrupts on, and the kernel holds a caller until we reply, even
//! through SIGKILL. So callers that wait are watched for signals, and released with EINTR.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use fuser::{Errno, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite, ReplyXattr};
use parking_lot::{Condvar, Mutex};

use super::caller::Caller;
use crate::engine::Interest;

const POLL: Duration = Duration::from_millis(50);

/// A read that is interrupted after some bytes returns those, and no EINTR. Python and bash then
/// read on before they look at their signal. So for this long, that thread's next reads of the same
/// file are interrupted too, unless they need not wait.
const AFTERMATH: Duration = Duration::from_millis(200);

/// A reply that can carry an error.
pub(super) trait Refuse: Send + 'static {
    fn refuse(self, errno: Errno);
}

macro_rules! refusable {
    ($($reply:ty),*) => {$(
        impl Refuse for $reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}
refusable!(ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite, ReplyXattr);

/// A reply that is owed. Whoever takes it first sends it: the worker, or the watch.
pub(super) struct Waiting<R> {
    pub reply: Mutex<Option<R>>,
    pub interest: Interest,
}

impl<R> Waiting<R> {
    pub fn take(&self) -> Option<R> {
        self.reply.lock().take()
    }
}

trait Interrupt: Send + Sync {
    fn interrupt(&self);
}

impl<R: Refuse> Interrupt for Waiting<R> {
    fn interrupt(&self) {
        if let Some(reply) = self.take() {
            self.interest.withdraw();
            reply.refuse(Errno::EINTR);
        }
    }
}

#[derive(Clone)]
struct Watched {
    caller: Caller,
    since: Instant,
    /// The node, if this is a read.
    reading: Option<u64>,
    waiting: Weak<dyn Interrupt>,
}

#[derive(Default)]
pub(super) struct Watch {
    watched: Mutex<Vec<Watched>>,
    added: Condvar,
    /// Each thread and node, with the time.
    interrupted_reads: Mutex<HashMap<(u32, u64), Instant>>,
}

impl Watch {
    pub fn add<R: Refuse>(&self, caller: Caller, reply: R) -> Arc<Waiting<R>> {
        self.add_read(caller, None, reply)
    }

    pub fn add_read<R: Refuse>(
        &self,
        caller: Caller,
        reading: Option<u64>,
        reply: R,
    ) -> Arc<Waiting<R>> {
        let waiting =
            Arc::new(Waiting { reply: Mutex::new(Some(reply)), interest: Interest::default() });
        let weak: Weak<Waiting<R>> = Arc::downgrade(&waiting);
        self.watched.lock().push(Watched { caller, since: Instant::now(), reading, waiting: weak });
        self.added.notify_one();
        waiting
    }

    pub fn just_interrupted(&self, caller: Caller, node: u64) -> bool {
        self.interrupted_reads
            .lock()
            .get(&(caller.thread, node))
            .is_some_and(|when| when.elapsed() < AFTERMATH)
    }

    /// Watches for ever. It sleeps while nobody waits.
    pub fn run(&self) {
        loop {
            self.added.wait_while(&mut self.watched.lock(), |watched| watched.is_empty());
            std::thread::sleep(POLL);
            let mut watched = self.watched.lock();
            watched.retain(|it| it.waiting.strong_count() > 0);
            let overdue: Vec<Watched> =
                watched.iter().filter(|it| it.since.elapsed() >= POLL).cloned().collect();
            drop(watched);
            self.interrupted_reads.lock().retain(|_, when| when.elapsed() < AFTERMATH);
            for stopping in overdue.iter().filter(|it| it.caller.is_stopping()) {
                let read =
                    stopping.reading.map(|node| ((stopping.caller.thread, node), Instant::now()));
                self.interrupted_reads.lock().extend(read);
                stopping.waiting.upgrade().inspect(|waiting| waiting.interrupt());
            }
        }
    }
}
