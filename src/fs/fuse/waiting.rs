//! Calls that wait, and Ctrl-C. fuser does not pass interrupts on, and the kernel holds a caller until
//! we reply, even through SIGKILL. So callers that wait are watched for signals, and released with EINTR.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use fuser::Errno;
use parking_lot::{Condvar, Mutex};
use slab::Slab;

use super::call::{Call, Reply, errno};
use crate::engine::{Engine, LookupError, Wait};
use crate::error::Error;
use crate::fs::caller::{Caller, Signalled};
use crate::fs::nodes::Node;
use crate::pool::Pool;
use crate::wait::Cancel;

/// How many callers may wait for origins side by side. Hits need none of these threads.
const MAX_ORIGIN_THREADS: usize = 2048;
const MAX_LOCAL_THREADS: usize = 64;

const POLL: Duration = Duration::from_millis(50);

/// A read that is interrupted after some bytes returns those, and no EINTR. Python and bash then
/// read on before they look at their signal. So for this long, that thread's next reads of the same
/// file are interrupted too, unless they need not wait.
const REINTERRUPT_FOR: Duration = Duration::from_millis(500);

/// A reply that is owed. Whoever takes it first sends it: the worker, or the signal watcher.
/// Its caller is watched until this is dropped.
pub(super) struct Waiting<R> {
    pub reply: Mutex<Option<R>>,
    pub cancel: Cancel,
    waiters: &'static Waiters,
    key: usize,
}

impl<R> Waiting<R> {
    pub fn take(&self) -> Option<R> {
        self.reply.lock().take()
    }
}

impl<R> Drop for Waiting<R> {
    fn drop(&mut self) {
        self.waiters.watched.lock().try_remove(self.key);
    }
}

trait Interrupt: Send + Sync {
    fn interrupt(&self);
}

impl<R: Reply> Interrupt for Waiting<R> {
    fn interrupt(&self) {
        if let Some(reply) = self.take() {
            self.cancel.cancel();
            reply.fail(Errno::EINTR);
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

pub(super) struct Waiters {
    engine: Arc<Engine>,
    origin_pool: Arc<Pool>,
    /// For work that waits on no origin, and so must not queue behind what does.
    pub local_pool: Arc<Pool>,
    watched: Mutex<Slab<Watched>>,
    added: Condvar,
}

impl Waiters {
    pub fn new(engine: &Arc<Engine>) -> Self {
        Self {
            engine: Arc::clone(engine),
            origin_pool: Pool::new("waiter", MAX_ORIGIN_THREADS),
            local_pool: Pool::new("local", MAX_LOCAL_THREADS),
            watched: Mutex::default(),
            added: Condvar::new(),
        }
    }

    /// Runs `work` on this thread if it need not wait, and otherwise on a worker, while the caller
    /// is watched for Ctrl-C. A failure is logged and sent as its errno.
    pub fn attempt<R: Reply, T>(
        &'static self,
        call: Call<R>,
        work: impl Fn(&Node, Wait<'_>) -> Result<T, LookupError> + Send + 'static,
        answer: impl FnOnce(T, Call<R>) + Send + 'static,
    ) {
        let conclude = move |result, call: Call<R>| match result {
            Ok(value) => answer(value, call),
            Err(LookupError::Failed(error)) => self.fail(call.reply, &error),
            Err(LookupError::WouldWait) => call.reply.fail(Errno::EIO),
        };
        match work(&call.node, Wait::Never) {
            Err(LookupError::WouldWait) => {}
            result => return conclude(result, call),
        }
        let Call { caller, node, reply } = call;
        let waiting = self.watch(caller, None, reply);
        self.origin_pool.run(move || {
            let result = work(&node, Wait::Until(&waiting.cancel));
            if let Some(reply) = waiting.take() {
                conclude(result, Call { caller, node, reply });
            }
        });
    }

    pub fn fail(&self, reply: impl Reply, error: &Error) {
        self.engine.errors.report(error);
        reply.fail(errno(error));
    }

    pub fn watch<R: Reply>(
        &'static self,
        caller: Caller,
        reading: Option<Arc<Node>>,
        reply: R,
    ) -> Arc<Waiting<R>> {
        let mut watched = self.watched.lock();
        let (key, reply) = (watched.vacant_key(), Mutex::new(Some(reply)));
        let waiting = Arc::new(Waiting { reply, cancel: Cancel::default(), waiters: self, key });
        let weak: Weak<Waiting<R>> = Arc::downgrade(&waiting);
        watched.insert(Watched { caller, since: Instant::now(), reading, waiting: weak });
        self.added.notify_one();
        waiting
    }

    /// Runs for ever. It sleeps while nobody waits.
    pub fn watch_signals(&self) {
        // When a signal was last seen on each thread that read each node.
        let mut interrupted: HashMap<(u32, u64), Instant> = HashMap::new();
        loop {
            // One wake-up starts a round even if its caller has left, or each short wait would cost one.
            let mut watched = self.watched.lock();
            if watched.is_empty() {
                self.added.wait(&mut watched);
            }
            drop(watched);
            std::thread::sleep(POLL);
            let (watched, now) = (self.watched.lock().clone(), Instant::now());
            for (_, Watched { caller, since, reading, waiting }) in watched {
                let read = reading.as_ref().map(|node| (caller.thread, node.id));
                let last_signal = read.and_then(|it| interrupted.get(&it));
                let follows_signal =
                    last_signal.is_some_and(|&when| since < when + REINTERRUPT_FOR);
                let signalled = (now - since >= POLL).then(|| caller.signalled()).flatten();
                let is_released = match signalled {
                    Some(Signalled::Fatally) => true,
                    None if !follows_signal => false,
                    // The read may be for a page fault, which the kernel would turn into SIGBUS.
                    _ => !reading.is_some_and(|node| caller.may_map(&node)),
                };
                if is_released && let Some(waiting) = waiting.upgrade() {
                    interrupted.extend(signalled.and(read).map(|read| (read, now)));
                    waiting.interrupt();
                }
            }
            interrupted.retain(|_, when| now < *when + REINTERRUPT_FOR);
        }
    }
}
