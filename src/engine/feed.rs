//! Filling the blocks of a large file from the one response that a client of the proxy asked for.
//!
//! That client expects one request, as it would have made itself: a signed URL may be good for only
//! one, and a mirror's servers may disagree on the validators that ranges need.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use parking_lot::Mutex;

use super::Engine;
use super::blocks::Block;
use super::run::Run;
use super::source::Stream;

/// The response is kept open for as long as this is held.
pub(super) struct Feed {
    /// With the block that follows those which are queued.
    queue: Mutex<(Sender<Run>, u64)>,
    /// The blocks of each queued run. One whose reader left would be skipped, and cost the other
    /// readers a request.
    promised: Mutex<VecDeque<Vec<Block>>>,
    /// It is dropped last, so that a run which loses the response finds those blocks unwanted.
    alive: Arc<()>,
}

impl Feed {
    /// `stream` is the whole object, from its start.
    pub fn start(engine: &Engine, mut stream: Stream) -> Arc<Self> {
        let (sender, runs) = mpsc::channel::<Run>();
        let feed = Arc::new(Self {
            queue: Mutex::new((sender, 0)),
            promised: Mutex::default(),
            alive: Arc::default(),
        });
        let (alive, weak) = (Arc::downgrade(&feed.alive), Arc::downgrade(&feed));
        stream.read_only_while(move || alive.strong_count() > 0);
        engine.transfers.run(move || {
            let mut stream = Some(stream);
            for run in runs {
                run.carry_out(&mut stream);
                weak.upgrade().inspect(|feed| _ = feed.promised.lock().pop_front());
            }
        });
        feed
    }

    /// Takes a run that the response brings next, whose blocks are among `blocks`. Any other is
    /// given back.
    pub fn offer(&self, run: Run, blocks: &[Block]) -> Option<Run> {
        let mut queue = self.queue.lock();
        if run.start() != queue.1 {
            return Some(run);
        }
        queue.1 = run.end();
        self.promised.lock().push_back(blocks.to_vec());
        queue.0.send(run).err().map(|refused| refused.0)
    }
}
