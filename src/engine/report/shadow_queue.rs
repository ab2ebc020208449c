//! Feeds the shadows without making a hit wait for them: a hit only adds to a queue.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::pool::Pool;
use crate::shadow::{Event, Shadows};

/// A run of hits is worked off in the background, in batches of this many.
const BATCH: usize = 512;

/// Should the shadows ever fall this far behind, they miss requests.
const MAX_QUEUED: usize = 128 * BATCH;

pub struct ShadowQueue {
    queue: Mutex<Vec<Event>>,
    shadows: Mutex<Shadows>,
    worker: Arc<Pool>,
}

impl ShadowQueue {
    pub fn new(shadows: Shadows) -> Arc<Self> {
        Arc::new(Self {
            queue: Mutex::default(),
            shadows: Mutex::new(shadows),
            worker: Pool::new("shadows", 1),
        })
    }

    pub fn push(self: &Arc<Self>, event: Event) {
        let mut queue = self.queue.lock();
        if queue.len() < MAX_QUEUED || !matches!(event, Event::Request { .. }) {
            queue.push(event);
        }
        if queue.len() == BATCH {
            drop(queue);
            let shadow_queue = Arc::clone(self);
            self.worker.run(move || drop(shadow_queue.shadows()));
        }
    }

    /// The shadows, once they have seen all that is queued.
    pub fn shadows(&self) -> MutexGuard<'_, Shadows> {
        let mut shadows = self.shadows.lock();
        let events = std::mem::take(&mut *self.queue.lock());
        events.into_iter().for_each(|event| shadows.observe(event));
        shadows
    }
}
