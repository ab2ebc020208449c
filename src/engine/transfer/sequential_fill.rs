//! Filling the blocks of a large file from the one response that a client of the proxy asked for.
//!
//! That client expects one request, as it would have made itself: a signed URL may be good for only
//! one, and a mirror's servers may disagree on the validators that ranges need.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use parking_lot::Mutex;

use super::range_fetch::RangeFetch;
use super::{Stream, Transfers};
use crate::engine::object::Block;
use crate::wait::CancelOnDrop;

/// The response is kept open for as long as this is held.
pub struct SequentialFill {
    /// With the block that follows those which are queued.
    queue: Mutex<(Sender<RangeFetch>, u64)>,
    /// The blocks of each queued fetch. One whose reader left would be skipped, and cost the other
    /// readers a request.
    promised: Mutex<VecDeque<Vec<Block>>>,
    /// It is dropped last, so that a fetch which loses the response finds those blocks unwanted.
    _response: CancelOnDrop,
}

impl SequentialFill {
    /// `stream` is the whole object, from its start.
    pub(super) fn start(transfers: &Transfers, stream: Stream) -> Arc<Self> {
        let (sender, fetches) = mpsc::channel::<RangeFetch>();
        let (queue, _response) = (Mutex::new((sender, 0)), CancelOnDrop::default());
        let cancel = _response.0.clone();
        let fill = Arc::new(Self { queue, promised: Mutex::default(), _response });
        let weak = Arc::downgrade(&fill);
        transfers.threads.run(move || {
            let mut stream = Some(stream);
            for fetch in fetches {
                fetch.run(&mut stream, &|| !cancel.is_cancelled());
                weak.upgrade().inspect(|fill| _ = fill.promised.lock().pop_front());
            }
        });
        fill
    }

    /// Takes a fetch that the response brings next, whose blocks are among `blocks`. Any other is
    /// given back.
    pub(super) fn offer(&self, fetch: RangeFetch, blocks: &[Block]) -> Option<RangeFetch> {
        let mut queue = self.queue.lock();
        if fetch.start() != queue.1 {
            return Some(fetch);
        }
        queue.1 = fetch.end();
        self.promised.lock().push_back(blocks.to_vec());
        queue.0.send(fetch).err().map(|refused| refused.0)
    }
}
