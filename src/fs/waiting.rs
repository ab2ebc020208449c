//! Ctrl-C. fuser does not pass interrupts on, and the kernel holds a caller until we reply, even
//! through SIGKILL. So callers that wait are watched for signals, and released with EINTR.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use fuser::{
    Errno, ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty, ReplyOpen, ReplyWrite, ReplyXattr,
};
use parking_lot::{Condvar, Mutex};

use super::caller::{Caller, Signalled};
use super::nodes::Node;
use crate::engine::Interest;

const POLL: Duration = Duration::from_millis(50);

/// A read that is interrupted after some bytes returns those, and no EINTR. Python and bash then
/// read on before they look at their signal. So for this long, that thread's next reads of the same
/// file are interrupted too, unless they need not wait.
const AFTERMATH: Duration = Duration::from_millis(500);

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
refusable!(ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty, ReplyOpen, ReplyWrite, ReplyXattr);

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
    reading: Option<Arc<Node>>,
    waiting: Weak<dyn Interrupt>,
}

#[derive(Default)]
pub(super) struct Watch {
    watched: Mutex<Vec<Watched>>,
    added: Condvar,
}

impl Watch {
    pub fn add<R: Refuse>(
        &self,
        caller: Caller,
        reading: Option<Arc<Node>>,
        reply: R,
    ) -> Arc<Waiting<R>> {
        let waiting =
            Arc::new(Waiting { reply: Mutex::new(Some(reply)), interest: Interest::default() });
        let weak: Weak<Waiting<R>> = Arc::downgrade(&waiting);
        self.watched.lock().push(Watched { caller, since: Instant::now(), reading, waiting: weak });
        self.added.notify_one();
        waiting
    }

    /// Watches for ever. It sleeps while nobody waits.
    pub fn run(&self) {
        // When a signal was last seen on each thread that read each node.
        let mut interrupted: HashMap<(u32, u64), Instant> = HashMap::new();
        loop {
            self.added.wait_while(&mut self.watched.lock(), |watched| watched.is_empty());
            std::thread::sleep(POLL);
            self.watched.lock().retain(|it| it.waiting.strong_count() > 0);
            let (watched, now) = (self.watched.lock().clone(), Instant::now());
            for Watched { caller, since, reading, waiting } in watched {
                let read = reading.as_ref().map(|node| (caller.thread, node.id));
                let is_aftermath = read
                    .and_then(|it| interrupted.get(&it))
                    .is_some_and(|&when| since < when + AFTERMATH);
                let signalled = (now - since >= POLL).then(|| caller.signalled()).flatten();
                let is_released = match signalled {
                    Some(Signalled::Fatally) => true,
                    None if !is_aftermath => false,
                    // The read may be for a page fault, which the kernel would turn into SIGBUS.
                    _ => !reading.is_some_and(|node| caller.may_map(&node)),
                };
                if is_released && let Some(waiting) = waiting.upgrade() {
                    interrupted.extend(signalled.and(read).map(|read| (read, now)));
                    waiting.interrupt();
                }
            }
            interrupted.retain(|_, when| now < *when + AFTERMATH);
        }
    }
}
