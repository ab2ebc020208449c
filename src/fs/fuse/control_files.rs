//! The files in `.ctl`, as the kernel sees them.

use std::sync::Arc;

use fuser::{Errno, ReplyData, ReplyEmpty, ReplyWrite};
use parking_lot::Mutex;

use super::call::Reply;
use super::waiting::Waiters;
use crate::control::{Control, File, Lines};
use crate::engine::Audience;
use crate::fs::caller::Caller;

pub(super) fn may_use(caller: Caller, file: &File, writes: bool) -> bool {
    if writes { caller.is_owner && file.is_writable() } else { caller.is_owner || !file.private }
}

pub(super) struct OpenControl {
    file: &'static File,
    control: &'static Control,
    waiters: &'static Waiters,
    /// Taken at each read from the start, so that the reads that follow it fit together.
    snapshot: Mutex<Option<String>>,
    /// With the thread that wrote last.
    lines: Mutex<(Lines, u32)>,
}

impl OpenControl {
    pub fn new(file: &'static File, control: &'static Control, waiters: &'static Waiters) -> Self {
        let lines = Mutex::new((file.lines(), 0));
        Self { file, control, waiters, snapshot: Mutex::default(), lines }
    }

    pub fn read(self: Arc<Self>, offset: u64, size: u32, reply: ReplyData) {
        self.waiters.local_pool.run(move || {
            let mut snapshot = self.snapshot.lock();
            snapshot.take_if(|_| offset == 0);
            let text =
                snapshot.get_or_insert_with(|| self.control.read(self.file, Audience::Owner));
            let rest = text.as_bytes().get(offset as usize..).unwrap_or_default();
            reply.data(&rest[..rest.len().min(size as usize)]);
        });
    }

    pub fn write(&self, caller: Caller, data: &[u8], reply: ReplyWrite) {
        let (lines, last_writer) = &mut *self.lines.lock();
        *last_writer = caller.thread;
        let written = data.len() as u32;
        self.command(caller, lines.feed(data), reply, move |reply| reply.written(written));
    }

    /// A close carries out a last line that had no newline. Every process that inherited the
    /// descriptor closes it too, so only the writer's close counts, or the `final` one.
    pub fn flush(&self, caller: Caller, is_final: bool, reply: ReplyEmpty) {
        let (lines, last_writer) = &mut *self.lines.lock();
        let text = if is_final || *last_writer == caller.thread { lines.finish() } else { None };
        self.command(caller, text.map(Ok), reply, ReplyEmpty::ok);
    }

    fn command<R: Reply>(
        &self,
        caller: Caller,
        text: Option<Result<Vec<u8>, &'static str>>,
        reply: R,
        confirm: impl FnOnce(R) + Send + 'static,
    ) {
        let Some(text) = text else { return confirm(reply) };
        let &Self { file, control, waiters, .. } = self;
        let waiting = waiters.watch(caller, None, reply);
        waiters.local_pool.run(move || {
            let text = text.as_deref().map_err(|cause| *cause);
            let result = control.write(file, text, Audience::Owner, &waiting.cancel);
            let Some(reply) = waiting.take() else { return };
            if result.is_ok() { confirm(reply) } else { reply.fail(Errno::EINVAL) }
        });
    }
}
