//! Reading files. A read that must wait is answered by the thread that brings its bytes.

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};

use bytes::Bytes;
use fuser::{Errno, ReplyData};

use super::call::{Call, Reply};
use super::mount::Mount;
use super::waiting::Waiting;
use crate::engine::Read;
use crate::error::{Kind, Result};
use crate::fs::nodes::Node;

pub(super) fn start(mount: &'static Mount, call: Call<ReplyData>, read: Read) {
    let Call { caller, node, reply } = call;
    if let Poll::Ready(result) = read.poll(Waker::noop()) {
        return answer(mount, node, result, reply);
    }
    let waiting = mount.waiters.watch(caller, Some(Arc::clone(&node)), (read, reply));
    Arc::new(PendingRead { mount, node, waiting }).wake();
}

fn answer(mount: &'static Mount, node: Arc<Node>, result: Result<Bytes>, reply: ReplyData) {
    match result {
        Ok(data) => reply.data(&data),
        // The next `stat` should show the new version, as the next open will.
        Err(error) if error.kind == Kind::Changed => mount.waiters.local_pool.run(move || {
            mount.invalidate(&[node]);
            mount.waiters.fail(reply, &error);
        }),
        Err(error) => mount.waiters.fail(reply, &error),
    }
}

struct PendingRead {
    mount: &'static Mount,
    node: Arc<Node>,
    waiting: Arc<Waiting<(Read, ReplyData)>>,
}

/// The read goes with the reply, which lets a transfer that nobody else wants stop.
impl Reply for (Read, ReplyData) {
    fn fail(self, errno: Errno) {
        self.1.error(errno);
    }
}

impl Wake for PendingRead {
    fn wake(self: Arc<Self>) {
        let mut owed = self.waiting.reply.lock();
        let polled = owed.as_ref().map(|(read, _)| read.poll(&Waker::from(Arc::clone(&self))));
        if let Some(Poll::Ready(result)) = polled
            && let Some((_, reply)) = owed.take()
        {
            drop(owed);
            answer(self.mount, Arc::clone(&self.node), result, reply);
        }
    }
}
